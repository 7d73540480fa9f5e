"""Which attractor does each start reach?"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxdyn.analysis.common import grid_for, require_a_steady_rule, state_variables, wrapped_angles
from jaxdyn.analysis.sweep import sweep_of
from jaxdyn.arrays import ByName
from jaxdyn.attractors.ends import Ends
from jaxdyn.attractors.grouping import grouped
from jaxdyn.backends.runner import Runner
from jaxdyn.dynamics.clock import CLOCK
from jaxdyn.engine.grid import Named
from jaxdyn.engine.job import Job
from jaxdyn.engine.legs import Executed, results_of
from jaxdyn.errors import InputError
from jaxdyn.models.catalogue import ModelLike
from jaxdyn.options import Options, takes_options
from jaxdyn.regimes import Regime
from jaxdyn.storage.memory import in_tile_order, tally
from jaxdyn.storage.provenance import refuse_clashes

_BATCH = 2**18  # numbers of the state, in the cells that are run again together


@takes_options
def basins(model: ModelLike, vary: Named = None, *, at: Named = None, **options: Any) -> xr.Dataset:
    """A sweep over starts, with its cells grouped by the attractor that they reach.

    One cell's orbit is traced, and every cell that ended on that trace shares its basin, so the
    phases of a cycle are one attractor. Attractors are numbered from the largest share down.
    Undecided cells are run again for longer. `out` saves and resumes the sweep alone.

    Args:
        model: A model, a built-in's name, or "file.py:name".
        vary: Starting values for each state variable to vary.
        at: Parameters and starts to hold at other than their defaults.
    """
    chosen = Options.of("basins", options)
    grid = grid_for(model, vary, at, chosen)
    system = grid.system
    require_a_steady_rule(system, "basins")
    if not grid.varied or not set(grid.varied) <= set(system.names):
        raise InputError(
            f"basins vary the starts of {', '.join(system.names)}; hold parameters with `at`"
        )
    refuse_clashes(system.names, ["basin", "attractor", "share", "label", "regime", "period"])
    result, job = sweep_of(grid, chosen), Job.of(grid, chosen)
    results = in_tile_order({name: np.array(result[name].values) for name in job.variables()})
    params = _decide(job, results, chosen.local_device)
    with np.errstate(all="ignore"):
        ends = Ends.of(job, results, params)
        found = sorted(grouped(job, ends), key=lambda basin: -len(basin.cells))

    basin, seeds = np.empty(grid.size, np.int16), [each.cells[0] for each in found]
    for number, each in enumerate(found):
        basin[each.cells] = number
    variables: dict[str, Any] = {
        name: result[name].copy(data=np.moveaxis(values, -1, 0).reshape(result[name].shape))
        for name, values in results.items()
    }
    variables |= {
        "basin": (grid.dims, basin.reshape(grid.shape)),
        "share": ("attractor", np.bincount(basin) / grid.size),
        "attractor_period": ("attractor", ends.period[seeds]),
        **state_variables(
            system, wrapped_angles(system, ends.point[:, seeds]), ("attractor",), "attractor_"
        ),
    }
    totals = tally(results, Executed(result.attrs["executed_steps"]))
    result = result.assign(variables).assign_attrs(totals, analysis="basins")
    labels = np.array([each.label for each in found])
    return result.assign_coords(attractor=np.arange(len(found)), label=("attractor", labels))


def _decide(job: Job, results: ByName, device: str) -> ByName:
    """Run the undecided cells again for three times as long, since a basin needs a regime.

    Returns the parameters that go with every cell's last state.
    """
    params = job.final_params(job.grid.cells(np.arange(job.grid.size))[1], results.__getitem__)
    total = job.options.total_steps
    longer = replace(job, options=replace(job.options, transient=total, steps=2 * total))
    undecided = np.flatnonzero(results["regime"] == Regime.UNDECIDED)
    runner, size = Runner.on(device, job.grid.size, job.options.precision), _BATCH // job.weight + 1
    for first in range(0, len(undecided), size):
        cells = undecided[first : first + size]
        starts, given = job.grid.cells(cells)
        again = results_of(longer, runner, starts, given)
        for name, values in again.items():
            results[name][..., cells] = values
        if job.system.traits.is_forced:
            params[CLOCK][cells] = longer.final_params(given, again.__getitem__)[CLOCK]
    return params

"""Compile the programs that a sweep will need side by side, and not each when its turn comes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdyn.backends.runner import Rehearsal
from jaxdyn.engine.job import Job
from jaxdyn.engine.rounds import begin, leg_from
from jaxdyn.measures.stepping import advanced
from jaxdyn.verdicts.closeness import Scales, scales_of
from jaxdyn.verdicts.cycles.limit_cycles import Orbits, flow_periods
from jaxdyn.verdicts.cycles.recurrence import first_returns
from jaxdyn.verdicts.cycles.turns import go_round
from jaxdyn.verdicts.windows import with_excursions


def rehearsals(job: Job, device: jax.Device) -> list[Callable[[], Any]]:
    """Each makes a call that the sweep will make, on one cell. It ends by raising `Stopped`."""
    experiment, options, runner = (
        job.experiment,
        job.options,
        Rehearsal(device, job.options.precision),
    )
    cell, one = begin(job, range(1)).cells, np.ones(1, np.int64)
    scales = Scales(*[cell.state] * len(Scales._fields))
    last_leg, _ = leg_from(experiment, runner, options.total_steps - 1, cells=1)
    if job.system.is_noisy:  # it has no cycles to look for
        return [partial(advanced, experiment, runner, cell, last_leg)]
    calls: list[Callable[[], Any]] = [
        partial(go_round, experiment, runner, cell, one, 0),
        partial(scales_of, experiment, runner, cell),
        partial(first_returns, experiment, runner, cell, scales),
        partial(advanced, experiment, runner, cell, last_leg),
        partial(with_excursions, job.system, runner, cell, scales),
    ]
    if job.system.is_autonomous_flow:
        orbit = Orbits(cell.state, cell.params, scales, one)
        calls.append(partial(flow_periods, experiment, runner, orbit))
    return calls

"""Where and how each cell of a sweep ended, in the terms that grouping needs."""

from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import ByName, Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.dynamics.clock import PERIOD, step_time
from jaxdyn.dynamics.interface import Traits
from jaxdyn.engine.job import Job
from jaxdyn.engine.recording import to_next_period, trajectory
from jaxdyn.measures.linear.monodromy import MOST_FOR_MULTIPLIERS
from jaxdyn.regimes import Regime
from jaxdyn.stepping import first_cells
from jaxdyn.verdicts.criteria.rest import is_neutral_rest
from jaxdyn.verdicts.evidence.ensemble import Ensemble
from jaxdyn.verdicts.evidence.resting import Rest, rest_ahead
from jaxdyn.verdicts.evidence.rounding import sizes_of_terms
from jaxdyn.verdicts.evidence.scales import with_scales
from jaxdyn.verdicts.thresholds import Closeness

_SCOUTS = 4  # orbits that are followed to see how far each variable travels


class Ends(NamedTuple):
    """Where and how each cell of a sweep ended."""

    regime: PerCell
    period: PerCell
    unstable: Mask
    neutral: Mask  # at rest, with a multiplier of 1
    no_exponent: Mask
    dead: PerCell  # per population
    # Flattened, and as a period of any forcing begins. If it is still arriving, where it will be.
    point: PerCell
    slack: PerCell  # how far that may be out

    @classmethod
    def of(cls, job: Job, results: ByName, params: ByName) -> "Ends":
        system, regime = job.system, results["regime"]
        state = job.final_state(results.__getitem__)
        at_rest = regime == Regime.FIXED_POINT
        if system.traits.is_forced:
            state = to_next_period(system, Runner.on("cpu", job.grid.size), state, params)[0]
            at_rest |= np.rint(results["period"] / step_time(params)) == params[PERIOD]
        point = trees.stacked(state)
        arriving = np.flatnonzero(at_rest & (results["lyapunov_error"] > 0))
        closeness = Closeness.of(job.options)
        neutral = at_rest & (abs(results["lyapunov"]) < closeness.marginal / step_time(params))
        slack = np.zeros(point.shape)
        if arriving.size and system.size <= MOST_FOR_MULTIPLIERS:
            rest = _rest(job, arriving, point[:, arriving])
            trees.put((point, slack), arriving, (rest.point, rest.slack))
            neutral[arriving] = is_neutral_rest(rest.path, closeness)
        dead = [results[f"extinct_{name}"] for name in system.model.populations]
        return cls(
            regime=regime,
            period=results["period"],
            unstable=results["on_unstable_cycle"],
            neutral=neutral,
            no_exponent=np.isnan(results["lyapunov"]),
            dead=np.array(dead, bool).reshape(len(dead), len(regime)),
            point=point,
            slack=slack,
        )

    def kinds(self, traits: Traits) -> PerCell:
        """Return a code that is equal for cells that may share a basin, a flow's periods aside."""
        facts = [
            self.regime,
            self.period * (not traits.has_continuous_path),
            self.unstable,
            *self.dead,
        ]
        return np.unique(np.array(facts, int), axis=1, return_inverse=True)[1].ravel()


def units(job: Job, ends: Ends) -> np.ndarray:
    """Return a length for each number of the state, which follows its unit and not its zero.

    It is the spread of the ends, unless that is small beside how far orbits travel, or is noise.
    """
    system, runner = job.system, Runner.on("cpu", 1)
    living = np.flatnonzero(ends.regime > Regime.EXTINCT)
    scouts = np.random.default_rng(0).permutation(living)[:_SCOUTS]
    lengths = [np.ptp(ends.point[:, living], axis=1), np.full(system.size, 1e-300)]
    for cell in scouts[:, None]:
        state, params = job.grid.cells(cell)
        path = np.hstack(
            [trajectory(system, runner, state, params, 2048)[:, 0], ends.point[:, cell]]
        )
        terms = sizes_of_terms(system, runner, system.unflatten(ends.point[:, cell]), params)
        lengths += [0.1 * np.ptp(path, axis=1), 1e-4 * trees.stacked(terms)[:, 0]]
    return np.where(system.angles.flat, system.angles.flat, np.nan_to_num(lengths, posinf=0).max(0))


def _rest(job: Job, position: PerCell, point: PerCell) -> Rest:
    """Return the fixed point ahead. The sweep has found one, so it need not be near."""
    experiment, runner = job.experiment, Runner.on("cpu", job.grid.size, job.options.precision)
    cells = first_cells(experiment, position, *job.grid.cells(position))
    ends = Ensemble(experiment, runner, cells).at(job.system.unflatten(point))
    return rest_ahead(with_scales(ends), nearness=np.inf)

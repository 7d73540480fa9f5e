"""One turn says little of a model with time in it. Follow its cells for longer."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, Mask, Params, PerCell, State, States
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells
from jaxdyn.system.clock import later, period_steps, remainder
from jaxdyn.verdicts.closeness import Closeness, Scales, reach, scales_of
from jaxdyn.verdicts.cycles.limit_cycles import ENOUGH_RETURNS, ROUGHLY
from jaxdyn.verdicts.cycles.recurrence import MOST_COUNTED, first_returns

LONGEST = 2**18  # steps
_SHORT_LAG = 4  # periods, which are tried even in a short run
_CLOSELY = 5e-4  # of the extent; a torus seldom comes back this near in a run
_EVEN_PACE = 0.97  # the mean drift of its returns, over that of the first
_FEWEST_PERIODS = 16  # in which a torus can be told from a cycle


class Locking(NamedTuple):
    lag: PerCell  # in steps, after which it keeps coming back closely; 0 if it does not
    is_possible: Mask  # it may be on its way to such a cycle, for all that the run can show


def keeps_returning(
    experiment: Experiment, runner: Runner, cells: Cells, scales: Scales, lag: PerCell
) -> Mask:
    """For half as long again as it has run, it is back within `near` after every `lag` steps."""
    steps = np.full(len(lag), np.clip(experiment.lookahead // 2, 2 * lag.max(), LONGEST))
    strays = _strays(experiment, runner, cells, lag, steps)
    return _within(strays, Closeness.of(experiment).near, scales.forgiving)


def stays_still(experiment: Experiment, runner: Runner, cells: Cells) -> Mask:
    """The forcing does not move it at any step of a period."""
    count, scales = len(cells.position), scales_of(experiment, runner, cells)
    strays = _strays(experiment, runner, cells, np.ones(count), period_steps(cells.params, count))
    return _within(strays, Closeness.of(experiment).near, scales.forgiving)


def locking(experiment: Experiment, runner: Runner, cells: Cells, scales: Scales) -> Locking:
    """For forced flows whose tangents neither grow nor shrink, as with a conserved total.

    Take the shortest lag that comes back roughly, and follow it for half as long again as the run.
    A torus near a resonance soon drifts off, and a cycle that is still converging does not. A lag
    that comes round too seldom to prove a cycle still rules out a torus, if it comes back closely
    and does not drift at an even pace.
    """
    closeness, unit = Closeness.of(experiment), reach(experiment, scales)
    steps = min(experiment.lookahead // 2, MOST_COUNTED)
    forcing = period_steps(cells.params, len(cells.position))

    def shortest_lag(share: float, longest: PerCell | int) -> PerCell:
        loose = tuple(share / closeness.near * x for x in unit)
        return first_returns(
            experiment, runner, cells, scales._replace(own=loose, forgiving=loose), longest
        ).loose

    def drift(lag: PerCell, during: PerCell | int) -> PerCell:
        """The furthest that its returns stray, as a share of the extent."""
        strays = np.full(trees.stacked(unit).shape, np.inf)
        returning = trees.take((cells, lag, np.broadcast_to(during, len(lag))), lag > 0)
        strays[:, lag > 0] = _strays(experiment, runner, *returning)
        return np.where(strays == 0, 0, strays / trees.stacked(unit)).max(0)

    often = np.maximum(steps // ENOUGH_RETURNS, np.minimum(_SHORT_LAG * forcing, steps // 2))
    lag, seldom = shortest_lag(ROUGHLY, often), shortest_lag(_CLOSELY, steps // 2)
    strayed, in_all = drift(lag, steps), drift(seldom, steps)
    pace = in_all / (drift(seldom, seldom) * (steps // np.maximum(seldom, 1)))
    is_closing_in = (in_all <= 3 * _CLOSELY) & ~(pace > _EVEN_PACE)
    is_too_short = steps < _FEWEST_PERIODS * forcing
    return Locking(
        lag * (strayed <= closeness.section), (strayed <= ROUGHLY) | is_closing_in | is_too_short
    )


def _within(strays: PerCell, share: float, scale: States) -> Mask:
    return np.asarray((strays <= share * trees.stacked(scale)).all(0))


def _strays(
    experiment: Experiment, runner: Runner, cells: Cells, lag: PerCell, steps: PerCell
) -> PerCell:
    start = Strays(cells.state, np.zeros(len(lag)), trees.zeros_like(cells.state))
    vigil = Vigil(cells.params, cells.state, lag, steps)
    found = runner.run(WatchStrays(experiment.system), start, vigil, int(steps.max(initial=0)))
    return trees.stacked(found.furthest)


class Vigil(NamedTuple):
    params: Params
    origin: State
    lag: Array
    steps: Array


class Strays(NamedTuple):
    state: State
    steps: Array
    furthest: State  # from the origin, at the steps when it was due back


@dataclass(frozen=True)
class WatchStrays(Loop[Strays, Vigil]):
    def update(self, seen: Strays, vigil: Vigil) -> Strays:
        state, steps = self.system.step(seen.state, later(vigil.params, seen.steps)), seen.steps + 1
        is_due = (remainder(steps, vigil.lag) == 0) & (steps <= vigil.steps)

        def further(so_far: Array, x: Array, origin: Array) -> Array:
            return jnp.where(is_due, jnp.maximum(so_far, jnp.abs(x - origin)), so_far)

        nearest = self.system.angles.nearest(state, vigil.origin)
        return Strays(state, steps, jax.tree.map(further, seen.furthest, nearest, vigil.origin))

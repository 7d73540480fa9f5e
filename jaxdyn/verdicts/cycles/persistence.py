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


def keeps_returning(
    experiment: Experiment, runner: Runner, cells: Cells, scales: Scales, lag: PerCell
) -> Mask:
    """For half as long again as it has run, it is back within `near` after every `lag` steps."""
    steps = np.full(len(lag), np.clip(experiment.lookahead // 2, 2 * lag.max(), LONGEST))
    return _returns(experiment, runner, cells, _nearly(experiment, scales), lag, steps)


def roughly_locked(experiment: Experiment, runner: Runner, cells: Cells, scales: Scales) -> Mask:
    """A forced cell keeps coming back roughly, as one does that is converging to a cycle.

    That must last for `ENOUGH_RETURNS` laps or more, which a torus near a resonance seldom does.
    """
    steps = min(experiment.lookahead // 2, MOST_COUNTED)
    allowed = tuple(ROUGHLY * x for x in reach(experiment, scales))
    loose = tuple(x / Closeness.of(experiment).near for x in allowed)
    rough = scales._replace(own=loose, forgiving=loose)
    lag = first_returns(experiment, runner, cells, rough, within=steps // ENOUGH_RETURNS).loose
    found = lag > 0
    some = trees.take((cells, allowed, lag, np.full(len(lag), steps)), found)
    found[found] = _returns(experiment, runner, *some)
    return found


def stays_still(experiment: Experiment, runner: Runner, cells: Cells) -> Mask:
    """The forcing does not move it at any step of a period."""
    count, scales = len(cells.position), scales_of(experiment, runner, cells)
    steps = period_steps(cells.params, count)
    return _returns(experiment, runner, cells, _nearly(experiment, scales), np.ones(count), steps)


def _nearly(experiment: Experiment, scales: Scales) -> States:
    return tuple(Closeness.of(experiment).near * x for x in scales.forgiving)


def _returns(
    experiment: Experiment,
    runner: Runner,
    cells: Cells,
    allowed: States,
    lag: PerCell,
    steps: PerCell,
) -> Mask:
    start = Strays(cells.state, np.zeros(len(lag)), trees.zeros_like(cells.state))
    vigil = Vigil(cells.params, cells.state, lag, steps)
    found = runner.run(WatchStrays(experiment.system), start, vigil, int(steps.max(initial=0)))
    return np.asarray((trees.stacked(found.furthest) <= trees.stacked(allowed)).all(0))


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

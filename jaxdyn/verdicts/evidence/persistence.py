"""Follow a model with time in it for longer, since one period says little of it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, Mask, Params, PerCell, State
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.dynamics.clock import later, period_steps, remainder
from jaxdyn.verdicts import thresholds
from jaxdyn.verdicts.criteria.cycles import Straying
from jaxdyn.verdicts.evidence.ensemble import Ensemble, Scales
from jaxdyn.verdicts.evidence.recurrence import MOST_COUNTED, first_returns
from jaxdyn.verdicts.evidence.scales import reach, with_scales


def keeps_returning(ensemble: Ensemble, lag: PerCell) -> Mask:
    """Return which cells are back within `near` after every `lag` steps, for half a run more."""
    steps = np.clip(ensemble.experiment.lookahead // 2, 2 * lag.max(), thresholds.LONGEST_WATCH)
    return _stays_near(ensemble, lag, np.full(len(lag), steps))


def stays_still(ensemble: Ensemble) -> Mask:
    """Return which cells the forcing does not move at any step of a period."""
    steps = period_steps(ensemble.cells.params, len(ensemble))
    return _stays_near(with_scales(ensemble), np.ones(len(ensemble)), steps)


def straying_of(ensemble: Ensemble) -> Straying:
    """Return how a forced flow's returns stray, over half a run more.

    One lag is the shortest that comes back roughly, and often enough to prove a cycle. The other
    comes back closely; it may be too long to prove one, and yet rule out a torus.
    """
    unit, steps = reach(ensemble), min(ensemble.experiment.lookahead // 2, MOST_COUNTED)
    forcing = period_steps(ensemble.cells.params, len(ensemble))

    def shortest_lag(share: float, longest: PerCell | int) -> PerCell:
        loose = tuple(share / ensemble.closeness.near * x for x in unit)
        return first_returns(replace(ensemble, scales=Scales(loose, loose)), longest).loose

    def furthest(lag: PerCell, during: PerCell | int) -> PerCell:
        """Return the furthest that its returns stray, as a share of the extent."""
        strays, back = np.full(trees.stacked(unit).shape, np.inf), lag > 0
        strays[:, back] = _strays(ensemble[back], lag[back], np.full(len(lag), during)[back])
        return np.where(strays == 0, 0, strays / trees.stacked(unit)).max(0)

    short = np.minimum(thresholds.FEW_PERIODS * forcing, steps // 2)
    lag = shortest_lag(thresholds.ROUGHLY, np.maximum(steps // thresholds.ENOUGH_RETURNS, short))
    close_lag = shortest_lag(thresholds.CLOSELY, steps // 2)
    closely, returns = furthest(close_lag, steps), steps // np.maximum(close_lag, 1)
    pace = closely / (furthest(close_lag, close_lag) * returns)
    return Straying(lag, furthest(lag, steps), closely, pace, periods=steps / forcing)


def _stays_near(ensemble: Ensemble, lag: PerCell, steps: PerCell) -> Mask:
    allowed = ensemble.closeness.near * trees.stacked(ensemble.scales.forgiving)
    return (_strays(ensemble, lag, steps) <= allowed).all(0)


def _strays(ensemble: Ensemble, lag: PerCell, steps: PerCell) -> PerCell:
    """Return how far each number is from its start, at worst, at multiples of `lag` steps."""
    loop, (_, params, state, _) = WatchStrays(ensemble.system), ensemble.cells
    start = Strays(state, np.zeros(len(lag)), trees.zeros_like(state))
    schedule = ReturnSchedule(params, state, lag, steps)
    found = ensemble.runner.run(loop, start, schedule, int(steps.max(initial=0)))
    return trees.stacked(found.furthest)


class ReturnSchedule(NamedTuple):
    """When an orbit is due back at `origin`: every `lag` steps, for `steps` in all."""

    params: Params
    origin: State
    lag: Array
    steps: Array


class Strays(NamedTuple):
    """What `WatchStrays` carries."""

    state: State
    steps: Array
    furthest: State  # from the origin, at the steps when it was due back


class WatchStrays(Loop[Strays, ReturnSchedule]):
    """Notes how far an orbit is from its origin, whenever it is due back there."""

    def update(self, seen: Strays, schedule: ReturnSchedule) -> Strays:
        state = self.system.step(seen.state, later(schedule.params, seen.steps))
        steps = seen.steps + 1
        is_due = (remainder(steps, schedule.lag) == 0) & (steps <= schedule.steps)

        def further(so_far: Array, x: Array, origin: Array) -> Array:
            return jnp.where(is_due, jnp.maximum(so_far, jnp.abs(x - origin)), so_far)

        nearest = self.system.angles.nearest(state, schedule.origin)
        return Strays(state, steps, jax.tree.map(further, seen.furthest, nearest, schedule.origin))

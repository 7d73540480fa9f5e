"""One turn says little of a model with time in it. Follow its cells for longer."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, Mask, Params, PerCell, State
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells
from jaxdyn.system.clock import later, period_steps, remainder
from jaxdyn.verdicts.closeness import Closeness, Scales, scales_of

LONGEST = 2**18  # steps


def keeps_returning(
    experiment: Experiment, runner: Runner, cells: Cells, scales: Scales, lag: PerCell
) -> Mask:
    """For half as long again as it has run, it is back within `near` after every `lag` steps."""
    steps = np.full(len(lag), np.clip(experiment.lookahead // 2, 2 * lag.max(), LONGEST))
    return _returns(experiment, runner, cells, scales, lag, steps)


def stays_still(experiment: Experiment, runner: Runner, cells: Cells) -> Mask:
    """The forcing does not move it at any step of a period."""
    count, scales = len(cells.position), scales_of(experiment, runner, cells)
    steps = period_steps(cells.params, count)
    return _returns(experiment, runner, cells, scales, np.ones(count), steps)


def _returns(
    experiment: Experiment,
    runner: Runner,
    cells: Cells,
    scales: Scales,
    lag: PerCell,
    steps: PerCell,
) -> Mask:
    start = Strays(cells.state, np.zeros(len(lag)), trees.zeros_like(cells.state))
    vigil = Vigil(cells.params, cells.state, lag, steps)
    found = runner.run(WatchStrays(experiment.system), start, vigil, int(steps.max(initial=0)))
    allowed = Closeness.of(experiment).near * trees.stacked(scales.forgiving)
    return np.asarray((trees.stacked(found.furthest) <= allowed).all(0))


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

"""Does a cell move after its run as it did halfway through? Compare a window of steps at each.

The means are weighted Birkhoff averages (Das, Sander, Saiki and Yorke). With a weight that fades
smoothly at both ends, they converge very quickly on a torus, and only as N^-1/2 in chaos.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, ByName, Mask, Params, PerCell, State, States
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells
from jaxdyn.system import System
from jaxdyn.system.clock import later, step_time
from jaxdyn.verdicts.closeness import Scales, scales_of

FIRST_WINDOW = 2048  # steps, or a sixteenth of a short run
ROUND = {"float64": 2**16, "float32": 2**12}  # short enough for sums to keep their digits


class Change(NamedTuple):
    """From the early window to the late one, in the variables that move in the late one."""

    mismatch: PerCell  # the most that a mean or spread differs, over the spread; inf if none moves
    growth: PerCell  # the logarithm of the largest ratio of spreads; -inf if none moves
    time_scale: PerCell  # the least of spread / speed, which for an oscillation is period / 2 pi
    overran: Mask  # the early window itself went on past the end of the run
    end: States  # of the late window
    params: ByName  # there


@dataclass(frozen=True)
class Windows:
    experiment: Experiment
    runner: Runner
    cells: Cells  # after their last step
    floor: States  # per variable, a spread too small to be motion

    def first_change(self) -> Change:
        return self._change(np.arange(len(self.cells.position)), self._lengths()[0])

    def lengthened(self, first: Change, enough: Callable[[Change, PerCell], Mask]) -> Change:
        """Each cell's change at the first length that is `enough(change, indices)`, if any."""
        waiting = np.arange(len(self.cells.position))
        found = trees.take(first, waiting)
        for length in self._lengths()[1:]:
            if (waiting := waiting[~enough(trees.take(found, waiting), waiting)]).size:
                trees.put(found, waiting, self._change(waiting, length))
        return found

    def _lengths(self) -> list[int]:
        """Up to half the run, so that all of them together cost about as much as it did.

        A run that could go on stops at an eighth, since its next stage is the cheaper way to wait.
        """
        longest = self.experiment.lookahead // (8 if self.experiment.is_interim else 2)
        lengths = [int(np.clip(self.experiment.options.steps // 16, 8, FIRST_WINDOW))]
        while 8 * lengths[-1] <= longest:
            lengths.append(4 * lengths[-1])
        return sorted({*lengths, max(lengths[-1], longest)})

    def _change(self, which: PerCell, length: int) -> Change:
        experiment, (cells, floors) = self.experiment, trees.take((self.cells, self.floor), which)
        system, halfway = experiment.system, experiment.landmarks.totals_of(cells).halfway
        since = experiment.options.total_steps - experiment.options.halfway
        at_halfway, overruns = later(cells.params, -since), length > since
        if overruns:
            early = _moments(system, self.runner, halfway, at_halfway, length)
            late = _moments(system, self.runner, early.end, later(at_halfway, length), length)
        else:  # side by side, since few cells cost as much as a few more
            starts = trees.joined((halfway, at_halfway), (cells.state, cells.params))
            both = _moments(system, self.runner, *starts, length)
            early, late = (
                trees.take(both, half) for half in np.arange(2 * len(which)).reshape(2, -1)
            )
        floor = trees.stacked(floors)
        moves = late.spread > floor
        gap = np.maximum(abs(late.mean - early.mean), abs(late.spread - early.spread))
        mismatch = np.where(gap <= floor, 0, gap / np.maximum(late.spread, floor)).max(0)
        ratio = np.where(moves & (early.spread > 0), late.spread / early.spread, 0).max(0)
        steps_to_cross = np.where(moves, late.spread / late.pace, np.inf).min(0)
        return Change(
            mismatch=np.where(moves.any(0), mismatch, np.inf),
            growth=np.log(ratio),
            time_scale=steps_to_cross * step_time(cells.params),
            overran=np.full(len(which), overruns),
            end=late.end,
            params=later(at_halfway, max(length, since) + length),
        )


def scales_in_motion(experiment: Experiment, runner: Runner, cells: Cells) -> Scales:
    """For cells that have not settled."""
    scales = scales_of(experiment, runner, cells)
    if experiment.system.model.is_flow:
        return with_excursions(experiment.system, runner, cells, scales)
    return scales


def with_excursions(system: System, runner: Runner, cells: Cells, scales: Scales) -> Scales:
    """Each travel is at least the swing in one window, since a cycle can end where it began."""
    spread = _moments(system, runner, cells.state, cells.params, FIRST_WINDOW).spread
    swing = system.unflatten(2 * np.nan_to_num(spread, posinf=0))
    return scales._replace(travel=tuple(map(np.maximum, scales.travel, swing)))


class Moments(NamedTuple):
    mean: PerCell  # of the flattened state
    spread: PerCell  # its standard deviation
    pace: PerCell  # the root mean square of its steps
    end: States


def _moments(system: System, runner: Runner, start: States, params: ByName, length: int) -> Moments:
    zeros, blank = np.zeros(trees.count(start)), trees.zeros_like(start)
    centre, tick = system.angles.as_waves(start), zeros + 1 / (length + 1)
    state, weight, totals = start, zeros, np.zeros((3, system.size, len(zeros)))
    round = ROUND[runner.precision]
    for done in range(0, length, round):
        window = Window(later(params, done), centre, tick, done=zeros + done)
        sums = Sums(state, steps=zeros, weight=zeros, first=blank, second=blank, moves=blank)
        sums = runner.run(WeightedSums(system), sums, window, min(round, length - done))
        state, weight = tuple(map(np.asarray, sums.state)), weight + sums.weight
        totals += [trees.stacked(part) for part in (sums.first, sums.second, sums.moves)]
    first, second, moves = totals / weight
    spread = np.sqrt(np.maximum(second - first**2, 0))
    return Moments(trees.stacked(centre) + first, spread, np.sqrt(moves), state)


class Window(NamedTuple):
    params: Params
    centre: State  # sums are taken from here, so that a large mean costs no digits
    tick: Array  # one step, as a share of the window
    done: Array  # steps before this round


class Sums(NamedTuple):
    state: State
    steps: Array
    weight: Array
    first: State
    second: State
    moves: State  # the sum for the squares of the steps


@dataclass(frozen=True)
class WeightedSums(Loop[Sums, Window]):
    """The weight is (4 t (1 - t))^8, for t from 0 to 1, which needs no exponential."""

    hot = True

    def update(self, sums: Sums, window: Window) -> Sums:
        system, steps = self.system, sums.steps + 1
        state = system.step(sums.state, later(window.params, sums.steps))
        t = (window.done + steps) * window.tick
        weight = (4 * t * (1 - t)) ** 8
        before, after = map(system.angles.as_waves, (sums.state, state))
        offset = jax.tree.map(jnp.subtract, after, window.centre)
        move = jax.tree.map(jnp.subtract, after, before)
        return Sums(
            state=state,
            steps=steps,
            weight=sums.weight + weight,
            first=jax.tree.map(lambda total, x: total + weight * x, sums.first, offset),
            second=jax.tree.map(lambda total, x: total + weight * x * x, sums.second, offset),
            moves=jax.tree.map(lambda total, x: total + weight * x * x, sums.moves, move),
        )

"""After how many steps does a cell's state first come back? Those are its candidate periods."""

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
from jaxdyn.measures.linear.tangents import max_norm
from jaxdyn.measures.measure import Cells
from jaxdyn.system.clock import CLOCK, later, period_steps
from jaxdyn.verdicts.closeness import Closeness, Scales
from jaxdyn.verdicts.rounding import one_step_on

MOST_COUNTED = 2**23  # steps; float32 counts exactly to twice that


class Lags(NamedTuple):
    """The least n with max |x_n - x_0| / scale <= a distance; 0 if there is none.

    Each is taken at a loose and a tight distance. If the two agree, nothing shorter came near.
    """

    # With the scales that forgive a faded variable.
    loose: PerCell  # within `near`
    tight: PerCell  # within `settled`
    # With every variable on its own scale.
    relative_loose: PerCell  # within the geometric mean of those two
    relative_tight: PerCell  # within `settled`


def first_returns(
    experiment: Experiment,
    runner: Runner,
    cells: Cells,
    scales: Scales,
    within: PerCell | int | None = None,
) -> Lags:
    """Unless it is forced, a flow does not repeat in whole steps, so it is only tested for rest.

    A forced model's lags are whole periods, and fit `within` so many steps; by default, a run's.
    """
    system, options, closeness = experiment.system, experiment.options, Closeness.of(experiment)
    near, settled = closeness.near, closeness.settled
    loop = FindLags(system, distances=((near, settled), (closeness.faint, settled)))
    tiny = np.finfo(options.precision).tiny
    both_scales = (scales.forgiving, scales.own)
    weights = jax.tree.map(lambda scale: 1 / np.maximum(scale, tiny), both_scales)
    if system.model.is_flow and not system.is_forced:
        move = _next_move(experiment, runner, cells)
        gaps = [abs(move * trees.stacked(x)).max(0) for x in weights]
        pairs = zip(gaps, loop.distances, strict=True)
        return Lags(*(1.0 * (gap <= distance) for gap, each in pairs for distance in each))
    zeros = np.zeros(len(cells.position))
    start = Search(cells.state, steps=zeros, lags=((zeros,) * 2,) * 2)
    forcing = period_steps(cells.params, len(zeros))
    longest = options.max_period * forcing
    if system.is_forced:
        room = np.minimum(experiment.lookahead if within is None else within, MOST_COUNTED)
        longest = np.minimum(longest, room // forcing * forcing)
    target = Target(cells.params, cells.state, weights)
    found = runner.run(loop, start, target, int(longest.max(initial=0)))
    return Lags(*(lag * (lag <= longest) for lag in jax.tree.leaves(found.lags)))


def _next_move(experiment: Experiment, runner: Runner, cells: Cells) -> PerCell:
    ahead = one_step_on(experiment.system, runner, cells.state, cells.params)
    return np.asarray(trees.stacked(ahead) - trees.stacked(cells.state))


def clearly_flowing(experiment: Experiment, runner: Runner, cells: Cells) -> Mask:
    """A quick test that spares most of a flow's cells from `first_returns`, and from its scales.

    One step moves some variable by over `near` of the most that any has been.
    """
    if not experiment.system.is_autonomous_flow:
        return np.zeros(len(cells.position), bool)
    move = abs(_next_move(experiment, runner, cells)).max(0)
    peak = trees.stacked(experiment.divergence.totals_of(cells)).max(0)
    return np.asarray(move > Closeness.of(experiment).near * peak)


class Target(NamedTuple):
    params: Params
    origin: State
    weights: tuple[State, ...]  # per norm, one over the scale of each variable


class Search(NamedTuple):
    state: State
    steps: Array
    lags: tuple[tuple[Array, ...], ...]  # per norm and distance; 0 until a step comes within it


@dataclass(frozen=True)
class FindLags(Loop[Search, Target]):
    hot = True
    distances: tuple[tuple[float, ...], ...]  # per norm

    def update(self, search: Search, target: Target) -> Search:
        system, params, steps = self.system, target.params, search.steps + 1
        state, lags = system.step(search.state, later(params, search.steps)), []
        nearest = system.angles.nearest(state, target.origin)
        for weight, distances, so_far in zip(
            target.weights, self.distances, search.lags, strict=True
        ):
            gap = max_norm(
                jax.tree.map(lambda x, x0, w: (x - x0) * w, nearest, target.origin, weight)
            )
            if system.is_forced:
                gap = jnp.where(later(params, steps)[CLOCK] == params[CLOCK], gap, jnp.inf)
            pairs = zip(so_far, distances, strict=True)
            lags.append(tuple(jnp.where((lag == 0) & (gap <= d), steps, lag) for lag, d in pairs))
        return Search(state, steps, tuple(lags))

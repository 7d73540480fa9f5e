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
from jaxdyn.measures.measure import Cells
from jaxdyn.measures.tangents import max_norm
from jaxdyn.verdicts.closeness import Closeness, Scales
from jaxdyn.verdicts.rounding import one_step_on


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


def first_returns(experiment: Experiment, runner: Runner, cells: Cells, scales: Scales) -> Lags:
    """A flow's orbit does not repeat in whole steps, so it is only tested for being at rest."""
    system, options, closeness = experiment.system, experiment.options, Closeness.of(experiment)
    near, settled = closeness.near, closeness.settled
    loop = FindLags(system, distances=((near, settled), (closeness.faint, settled)))
    tiny = np.finfo(options.precision).tiny
    both_scales = (scales.forgiving, scales.own)
    weights = jax.tree.map(lambda scale: 1 / np.maximum(scale, tiny), both_scales)
    if system.model.is_flow:
        move = trees.stacked(one_step_on(system, runner, cells.state, cells.params))
        gaps = [abs((move - trees.stacked(cells.state)) * trees.stacked(x)).max(0) for x in weights]
        pairs = zip(gaps, loop.distances, strict=True)
        return Lags(*(1.0 * (gap <= distance) for gap, each in pairs for distance in each))
    zeros = np.zeros(len(cells.position))
    start = Search(cells.state, steps=zeros, lags=((zeros,) * 2,) * 2)
    found = runner.run(loop, start, Target(cells.params, cells.state, weights), options.max_period)
    return Lags(*jax.tree.leaves(found.lags))


def clearly_flowing(experiment: Experiment, runner: Runner, cells: Cells) -> Mask:
    """A quick test that spares most of a flow's cells from `first_returns`, and from its scales.

    One step moves some variable by over `near` of the most that any has been.
    """
    if not experiment.system.model.is_flow:
        return np.zeros(len(cells.position), bool)
    ahead = one_step_on(experiment.system, runner, cells.state, cells.params)
    move = abs(trees.stacked(ahead) - trees.stacked(cells.state)).max(0)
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
        state, steps = self.system.step(search.state, target.params), search.steps + 1
        lags = []
        for weight, distances, so_far in zip(
            target.weights, self.distances, search.lags, strict=True
        ):
            gap = max_norm(
                jax.tree.map(lambda x, x0, w: (x - x0) * w, state, target.origin, weight)
            )
            pairs = zip(so_far, distances, strict=True)
            lags.append(tuple(jnp.where((lag == 0) & (gap <= d), steps, lag) for lag, d in pairs))
        return Search(state, steps, tuple(lags))

"""Is a cell on its way to rest? Newton's method finds where, if it is."""

from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells
from jaxdyn.system.clock import period_steps
from jaxdyn.verdicts.closeness import Closeness, Scales, reach
from jaxdyn.verdicts.cycles.turns import go_round

NEWTON_STEPS = 48  # at a multiple root, each gains only a fixed share
CONTRACTION = 0.2  # from one step to the next, where the rule is nearly linear
NEARBY = 0.05  # of each variable's reach


class Rest(NamedTuple):
    point: PerCell  # flattened; the state itself where no fixed point was found
    slack: PerCell  # how far it may be from the true one, which matters at a multiple root
    is_neutral: Mask
    # The point does not repel, and somebody lives there. Besides that:
    attracts_from_here: Mask  # the Jacobian attracted all the way, and the rule was nearly linear
    is_nearby: Mask


def rest_ahead(
    experiment: Experiment, runner: Runner, cells: Cells, scales: Scales, nearness: float = NEARBY
) -> Rest:
    """For a system that has multipliers. A bottleneck has no such point, and a saddle repels.

    For a forced one, it is a point to which each period brings it back.
    """
    system, closeness = experiment.system, Closeness.of(experiment)
    state, unit = trees.stacked(cells.state), trees.stacked(reach(experiment, scales))
    unit = np.where(unit > 0, unit, 1)
    rounding = closeness.rounding * np.maximum(unit, trees.stacked(scales.terms))
    point, count = state.copy(), len(cells.position)
    found, linear, last_length = np.zeros(count, bool), np.ones(count, bool), np.full(count, np.inf)
    going, slack, neutral = np.arange(count), np.zeros(state.shape), np.zeros(count, bool)
    for _ in range(NEWTON_STEPS):
        here = trees.take(cells, going)._replace(state=system.unflatten(point[:, going]))
        step = _newton_step(experiment, runner, here, unit[:, going])
        arrived = (abs(step.gap) <= rounding[:, going]).all(0)
        found[going] = arrived & (step.log_multiplier <= 10 * closeness.neutral)
        slack[:, going] = 4 * abs(step.offset)
        neutral[going] = step.log_multiplier >= -10 * closeness.neutral
        length = abs(step.offset / unit[:, going]).max(0)
        linear[going] &= step.log_multiplier < -closeness.neutral
        linear[going] &= arrived | (length <= CONTRACTION * last_length[going])
        point[:, going] += np.where(arrived, 0, step.offset)
        last_length[going], nearby = length, (abs(point - state) <= nearness * unit).all(0)
        if not (going := going[~arrived & (linear | nearby)[going]]).size:
            break

    if system.model.populations:
        least = np.maximum(system.model.extinct_below, closeness.near * unit)
        found &= (point > least)[system.is_population].any(0)
    return Rest(
        np.where(found, point, state),
        found * slack,
        found & neutral,
        found & linear,
        found & nearby,
    )


class NewtonStep(NamedTuple):
    gap: PerCell  # F(x) - x
    offset: PerCell  # the shortest solution of (I - M) offset = gap, since rest may be a line
    log_multiplier: PerCell  # of the largest; NaN if the Jacobian M is not finite


def _newton_step(experiment: Experiment, runner: Runner, cells: Cells, unit: PerCell) -> NewtonStep:
    period = period_steps(cells.params, len(cells.position))
    turn = go_round(experiment, runner, cells, period, experiment.options.total_steps)
    assert turn.monodromy is not None
    gap = turn.gap(experiment, cells)
    jacobian = np.asarray(turn.monodromy.matrix) * np.exp(turn.monodromy.log_scale, dtype=float)
    matrix = np.moveaxis(jacobian * unit[None] / unit[:, None], -1, 0)
    finite = np.isfinite(matrix).all((1, 2))
    matrix[~finite] = 0
    closeness, equations = Closeness.of(experiment), np.eye(len(unit)) - matrix
    # Rows of one size, so that a slow variable is not taken for a neutral one.
    rows = np.maximum(abs(equations).max(2, keepdims=True), closeness.near)
    inverse = np.linalg.pinv(equations / rows, closeness.settled / 10)
    offset = (inverse @ ((gap / unit).T[..., None] / rows))[..., 0].T * unit
    log_multiplier = np.log(abs(np.linalg.eigvals(matrix)).max(1))
    return NewtonStep(gap, offset, np.where(finite, log_multiplier, np.nan))

"""Has a cell converged to its candidate cycle? The Floquet multipliers say how far off it is."""

from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.linear.monodromy import Monodromy
from jaxdyn.measures.measure import Cells
from jaxdyn.system.clock import step_time
from jaxdyn.verdicts.closeness import Closeness, Scales

LARGEST_LOG_SCALE = 600  # beyond this, the monodromy matrix overflows


class Candidate(NamedTuple):
    """With F the step and p the period, for cells at the state x."""

    cells: Cells
    scales: Scales
    period: PerCell
    gap: PerCell  # F^p(x) - x, flattened
    monodromy: Monodromy | None  # M, the Jacobian of F^p at x


class Linearisation(NamedTuple):
    log_multiplier: PerCell  # ln |m|, for the eigenvalue m of M that is largest in modulus
    exponents: PerCell  # ln |m_i| over the time of a turn, descending; NaN where not known
    offset: PerCell  # from x to the cycle; NaN unless that attracts
    noise: PerCell | float = 0  # how far rounding alone could put that offset out


def converged(
    experiment: Experiment, candidate: Candidate, distance: float, at_end: bool
) -> tuple[Mask, PerCell]:
    """Whether each cell is on its cycle, and the cycle's exponents.

    A small gap proves nothing by itself: the orbit may be creeping, or passing a repeller. So take
    one Newton step for F^p(x) = x, offset = (I - M)^-1 gap. The cell has converged if

        ln |m| < -neutral,  and  |offset_i| <= distance * own_i + noise_i  for every variable i,

    with the `Scales` of that name, and noise = |(I - M)^-1| e for the rounding error e of a turn.
    A variable that is heading for zero, |x_i + offset_i| <= |x_i| / 1000 + noise_i, is given its
    forgiving scale in place of its own.

    At the end of the run, a cycle that does not attract is accepted too if it repeats to within
    rounding: of the forgiving scale if it is neutral, and of the step's own terms if it repels.
    """
    closeness, gap = Closeness.of(experiment), candidate.gap
    if candidate.monodromy is not None:
        found = linearised(experiment, candidate, candidate.monodromy)
    else:
        found = _from_the_largest_exponent(experiment, candidate, at_end)

    state = trees.stacked(candidate.cells.state)
    own, forgiving, _, terms = map(trees.stacked, candidate.scales)
    offset = np.where(forgiving == 0, gap, found.offset)  # what is exactly zero must stay so
    noise = np.minimum(found.noise, closeness.settled * forgiving) + closeness.noise * forgiving
    heading_for_zero = abs(state + offset) <= 1e-3 * abs(state) + noise
    allowed = distance * np.where(heading_for_zero, forgiving, own) + noise
    attracts = found.log_multiplier < -closeness.neutral
    on_cycle = attracts & (abs(offset) <= allowed).all(0)
    if at_end:
        is_neutral = found.log_multiplier <= closeness.neutral
        allowed = closeness.rounding * np.maximum(terms, is_neutral * forgiving)
        on_cycle |= ~attracts & (abs(gap) <= allowed).all(0)
    return on_cycle, found.exponents


def stranded_by_underflow(experiment: Experiment, candidate: Candidate) -> Mask:
    """A flow is on a saddle only because a variable that would grow back fell out of range.

    That is the fate of a heteroclinic cycle. Such a variable was once not 0, and no other feeds it.
    """
    cells, monodromy = candidate.cells, candidate.monodromy
    if monodromy is None or not experiment.system.model.is_flow:
        return np.zeros(len(cells.position), bool)
    limits, peaks = np.finfo(experiment.options.precision), experiment.divergence.totals_of(cells)
    gone = abs(trees.stacked(cells.state)) < limits.tiny / limits.eps
    was_there = trees.stacked([peaks[name] for name in experiment.system.names]) > 0
    matrix = abs(np.asarray(monodromy.matrix)) * np.exp(monodromy.log_scale)
    own = np.diagonal(matrix).T
    grows_alone = (own > 1 + Closeness.of(experiment).neutral) & (matrix.sum(1) == own)
    return np.asarray((gone & was_there & grows_alone).any(0))


def linearised(experiment: Experiment, candidate: Candidate, monodromy: Monodromy) -> Linearisation:
    closeness, size = Closeness.of(experiment), experiment.system.size
    log_scale = np.asarray(monodromy.log_scale)
    matrix, logs = monodromy.matrices(), _log_multipliers(experiment, monodromy, candidate.period)

    offset = np.full(candidate.gap.shape, np.nan)
    solvable = (logs[0] < -closeness.neutral) & (log_scale < LARGEST_LOG_SCALE)
    unscaled = matrix[solvable] * np.exp(log_scale[solvable], dtype=float)[:, None, None]
    inverse = np.linalg.inv(np.eye(size) - unscaled)
    offset[:, solvable] = (inverse @ candidate.gap.T[solvable, :, None])[..., 0].T
    errors = rounding_in_a_turn(experiment, candidate.scales, candidate.period).T[solvable, :, None]
    noise = np.zeros(offset.shape)
    noise[:, solvable] = (abs(inverse) @ errors)[..., 0].T
    turn_time = candidate.period * step_time(candidate.cells.params)
    return Linearisation(logs[0], logs[: exponent_rows(experiment)] / turn_time, offset, noise)


def rounding_in_a_turn(experiment: Experiment, scales: Scales, period: PerCell) -> PerCell:
    return np.asarray(Closeness.of(experiment).noise * 4 * period * trees.stacked(scales.terms))


def _log_multipliers(experiment: Experiment, monodromy: Monodromy, period: PerCell) -> PerCell:
    """With exponents off, a bound that shows the cycle to attract will do for the largest."""
    resolution = Closeness.of(experiment).near
    if experiment.exponents.count:
        return monodromy.log_multipliers(period, resolution)
    largest = monodromy.log_bound()
    if (unknown := np.isnan(largest)).any():
        rest = trees.take(monodromy, unknown)
        largest[unknown] = rest.log_multipliers(period[unknown], resolution)[0]
    return largest[None]


def _from_the_largest_exponent(
    experiment: Experiment, candidate: Candidate, at_end: bool
) -> Linearisation:
    """With no matrix, take M to be the scalar exp(l T), from the exponent l of the finished run.

    Before the end, or if l cannot be told from 0, the cycle counts as neutral.
    """
    period, rate = candidate.period, np.zeros(len(candidate.period))
    if at_end:
        (measured, *_), error = experiment.estimate(candidate.cells)
        resolution = np.maximum(3 * error, experiment.exponents.tolerance)
        rate = np.where(abs(measured) > resolution, measured, 0)
    log_multiplier = rate * period * step_time(candidate.cells.params)
    unknown = np.full((exponent_rows(experiment), len(period)), np.nan)
    return Linearisation(log_multiplier, unknown, candidate.gap / -np.expm1(log_multiplier))


def exponent_rows(experiment: Experiment) -> int:
    """Even with exponents off, a cycle's largest says whether it is unstable."""
    return max(experiment.exponents.count, 1)

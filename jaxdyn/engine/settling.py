"""Which cells are on a cycle of the step map, and what the rest of their run would give."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.engine.cells import Cells, gone_for_good, measured_exponents
from jaxdyn.engine.job import Job
from jaxdyn.kernels.cycles import FindLags, GoRound, Lags, Plan, Turn

MOST_FOR_MULTIPLIERS = 40  # state variables; past this a dense Jacobian costs more than it saves


class Cycles(NamedTuple):
    which: np.ndarray  # among the cells that were searched
    cells: Cells  # as they would be after the last step
    period: np.ndarray
    exponents: np.ndarray  # from the multipliers; NaN where they give none


def find_cycles(job: Job, runner: Runner, cells: Cells, step: int) -> Iterator[Cycles]:
    """The cells that have settled by `step`, in groups. None is given twice."""
    at_end = step == job.total
    gone = gone_for_good(job, cells)
    if gone.any():
        yield _confirmed(job, runner, cells, np.flatnonzero(gone), np.ones(gone.sum()), step, 0)
    if gone.all() or not (at_end or job.looks_for_cycles_at(step)):
        return
    index = np.flatnonzero(~gone)
    (near, close), (fairly_exact, exact) = _lags(job, runner, trees.take(cells, index))
    # The shortest lag that comes near goes first, since an orbit that alternates as it converges
    # comes back closer after two periods than after one. A longer lag counts only if every
    # shorter one is much further off, as deep in a period-doubling cascade.
    strict = job.closeness.settled
    attempts = [
        (near, (close == near) | at_end, job.closeness.near / 8 if at_end else strict),
        (exact, (exact == fairly_exact) & (exact != near), strict),
    ]
    unsettled = np.ones(len(index), bool)
    for lag, promising, distance in attempts:
        bracket = np.where(unsettled & promising, np.searchsorted([0, 1, 4, 16, 64], lag), 0)
        for group in (bracket == size for size in np.unique(bracket[bracket > 0])):
            found = _confirmed(job, runner, cells, index[group], lag[group], step, distance)
            unsettled[np.searchsorted(index, found.which)] = False
            yield found


def scales(job: Job, cells: Cells) -> Any:
    """Each value is its own scale, but for a variable that has faded to nothing.

    A population never fades: while it is above zero, it is still changing or it is not.
    """
    return tuple(
        np.abs(value)
        if name in job.system.model.populations
        else np.where(
            abs(value) < job.closeness.settled * cells.peak[name], cells.peak[name], abs(value)
        )
        for name, value in zip(job.system.names, cells.state, strict=True)
    )


def _lags(job: Job, runner: Runner, cells: Cells) -> Any:
    """The first returns within two distances that forgive a faded variable, and two that do not."""
    near, settled = job.closeness.near, job.closeness.settled
    loop = FindLags(job.system, ((near, settled), (math.sqrt(near * settled), settled)))
    tiny, zeros = np.finfo(job.settings.precision).tiny, np.zeros(len(cells.position))
    rulers = jax.tree.map(lambda x: 1 / np.maximum(abs(x), tiny), (scales(job, cells), cells.state))
    longest = 1 if job.system.model.is_flow else job.settings.max_period
    start = Lags(cells.state, zeros, [[zeros, zeros], [zeros, zeros]])
    return runner.run(loop, start, (cells.params, cells.state, rulers), longest).first


def _confirmed(
    job: Job,
    runner: Runner,
    among: Cells,
    index: np.ndarray,
    lag: np.ndarray,
    step: int,
    distance: float,
) -> Cycles:
    """Those of `index` that repeat after `lag`, or are within `distance` of an attracting cycle."""
    cells, period, at_end = trees.take(among, index), lag.astype(np.int64), step == job.total
    turns_before, first = np.divmod(max(job.settings.transient - step, 0), period)
    turns_in_all, last = np.divmod(job.total - step, period)
    turn = _go_round(job, runner, cells, Plan(cells.params, period, first, last))

    state = trees.stacked(cells.state)
    gap = trees.stacked(turn.state) - state
    accepted = (gap == 0).all(0)
    zero_steps = list(turn.zero_steps.values())
    extinct = accepted & np.all([n == period for n in zero_steps], 0) & bool(zero_steps)
    exponents = np.full((max(job.settings.exponents, 1), len(index)), np.nan)
    if not extinct.all():
        live = np.flatnonzero(~extinct)
        subset = trees.take(cells, live), trees.take(turn, live), period[live], gap[:, live]
        converged, exponents[:, live] = _converged(job, *subset, distance, at_end)
        accepted[live] |= converged
    if at_end:
        return trees.take(Cycles(index, cells, period, exponents), accepted)

    # Leave to the full run what one turn cannot tell: a missing exponent, or a flickering death.
    if job.settings.exponents:
        accepted &= extinct | ~np.isnan(exponents).any(0)
    for count in zero_steps:
        accepted &= (count == 0) | (count == period)
    finished = cells._replace(
        state=turn.final,
        sums=jax.tree.map(
            lambda so_far, whole, part: so_far + (turns_in_all - turns_before) * whole + part,
            cells.sums,
            turn.whole_sums,
            turn.part_sums,
        ),
        zero_for={
            name: so_far + (job.total - step) * (turn.zero_steps[name] > 0)
            for name, so_far in cells.zero_for.items()
        },
    )
    return trees.take(Cycles(index, finished, period, exponents), accepted)


def _go_round(job: Job, runner: Runner, cells: Cells, plan: Plan) -> Turn:
    size, zeros, sums = job.system.size, np.zeros(len(plan.period)), trees.zeros_like(cells.sums)
    identity = None
    if size <= MOST_FOR_MULTIPLIERS:
        identity = np.broadcast_to(np.eye(size)[..., None], (size, size, len(zeros)))
    zero_steps = dict.fromkeys(cells.zero_for, zeros)
    start = Turn(cells.state, zeros, cells.state, sums, sums, zero_steps, identity, zeros)
    steps = int(plan.period.max())
    turn = runner.run(GoRound(job.system), start, plan, steps)
    singular = np.flatnonzero(~np.isfinite(turn.log_scale) & ~gone_for_good(job, cells))
    runner.rerun(turn, singular, GoRound(job.system, careful=True), start, plan, steps)
    return turn


def _converged(
    job: Job,
    cells: Cells,
    turn: Turn,
    period: np.ndarray,
    gap: np.ndarray,
    distance: float,
    at_end: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each cell is on its cycle, and the cycle's exponents."""
    closeness, count = job.closeness, max(job.settings.exponents, 1)
    if turn.product is not None:
        logs, offset = _multipliers(turn, period, gap, closeness.neutral, closeness.settled)
        leading, exponents = logs[0], logs[:count] / (period * job.step_time)
    else:
        exponents = np.full((count, len(period)), np.nan)
        leading = np.zeros(len(period))
        if at_end and cells.growth is not None:
            measured = measured_exponents(job, cells)[0][0]
            leading = np.where(abs(measured) > job.settings.tolerance, measured, 0)
        offset = gap / -np.expm1(leading * period * job.step_time)

    state, scale = trees.stacked(cells.state), trees.stacked(scales(job, cells))
    offset = np.where(scale == 0, gap, offset)
    # A faded variable is judged by its peak only if it really is heading for zero.
    bound_for_zero = abs(state + offset) <= 1e-3 * abs(state) + 1e-2 * closeness.rounding * scale
    allowed = distance * np.where(bound_for_zero, scale, abs(state))
    attracting = leading < -closeness.neutral
    converged = attracting & (abs(offset) <= allowed).all(0)
    if at_end:  # with no attraction to prove, a repeat to within rounding is the best evidence
        allowed = closeness.rounding * np.where(leading <= closeness.neutral, scale, abs(state))
        converged |= ~attracting & (abs(gap) <= allowed).all(0)
    return converged, exponents


def _multipliers(
    turn: Turn, period: np.ndarray, gap: np.ndarray, neutral: float, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """Log moduli of the multipliers, descending, and a Newton step from the state to the cycle."""
    finite = np.isfinite(turn.log_scale)
    product = np.moveaxis(np.where(finite, turn.product, 0), -1, 0).astype(np.float64)
    size = product.shape[-1]
    moduli = -np.sort(-np.abs(np.linalg.eigvals(product)).T, axis=0)
    logs = np.log(moduli) + turn.log_scale
    # A long product rounds its small multipliers away; those of extinct populations are true zeros.
    rank = (product != 0).any(-1).sum(-1)
    rounded_away = (moduli < resolution * moduli[0]) & (np.arange(size)[:, None] < rank)
    logs[rounded_away & (period > 1) | ~finite] = np.nan

    offset = np.full(gap.shape, np.nan)
    solvable = (logs[0] < -neutral) & (turn.log_scale < 600)
    monodromy = product[solvable] * np.exp(turn.log_scale[solvable], dtype=float)[:, None, None]
    steps = np.linalg.solve(np.eye(size) - monodromy, gap.T[solvable, :, None])
    offset[:, solvable] = steps[..., 0].T
    return logs, offset

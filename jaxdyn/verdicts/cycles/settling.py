"""Which cells are on a cycle of the step map, and what the rest of their run would give."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.linear.monodromy import MOST_FOR_MULTIPLIERS
from jaxdyn.measures.measure import Cells, Cycle
from jaxdyn.system.clock import later, period_steps, step_time
from jaxdyn.verdicts.closeness import Closeness, Scales, scales_of
from jaxdyn.verdicts.cycles.convergence import (
    Candidate,
    converged,
    exponent_rows,
    stranded_by_underflow,
)
from jaxdyn.verdicts.cycles.persistence import keeps_returning
from jaxdyn.verdicts.cycles.recurrence import clearly_flowing, first_returns
from jaxdyn.verdicts.cycles.turns import Turn, go_round

_PERIOD_BRACKETS = (0, 1, 4, 16, 64)  # tested apart, so that short cycles do not wait on long ones
_MATRIX_NUMBERS = 2**19  # in the monodromy matrices of the cells that are tested at once


class Settled(NamedTuple):
    which: PerCell  # indices among the cells that were searched
    cells: Cells  # as they would be after the last step
    period: PerCell  # in steps


def settled_cells(
    experiment: Experiment, runner: Runner, cells: Cells, step: int
) -> Iterator[Settled]:
    """The cells that have settled by `step`, in groups. None is given twice.

    The shortest lag that comes near is tried first, since an orbit that alternates as it converges
    comes back closer after two periods than after one. A longer lag is tried only if every shorter
    one is much further off, as deep in a period-doubling cascade.
    """
    at_end, closeness = step == experiment.options.total_steps, Closeness.of(experiment)
    system = experiment.system
    may_cycle = not system.is_noisy and (at_end or not system.is_open_ended)

    def tested(which: PerCell, scales: Scales, period: PerCell, distance: float) -> Settled:
        some, period = trees.subset(cells, which), period.astype(np.int64)
        turn = go_round(experiment, runner, some, period, step)
        candidate = Candidate(some, scales, period, turn.gap(experiment, some), turn.monodromy)
        accepted, finished = _on_cycle(experiment, candidate, turn, step, distance)
        if may_cycle and system.is_open_ended and accepted.any():
            hopeful = trees.take((some, scales, period), accepted)
            accepted[accepted] = keeps_returning(experiment, runner, *hopeful)
        return trees.subset(Settled(which, finished, period), accepted)

    extinction = experiment.extinction
    gone = np.broadcast_to(extinction.has_ended(extinction.totals_of(cells)), len(cells.position))
    if gone.any():
        nothing = Scales(*[trees.take(cells.state, gone)] * len(Scales._fields))
        yield tested(np.flatnonzero(gone), nothing, period=np.ones(gone.sum()), distance=0)
    if gone.all() or not may_cycle or not (at_end or _is_time_to_look(experiment, step)):
        return

    hopeful = ~gone if at_end else ~gone & ~clearly_flowing(experiment, runner, cells)
    if not (living := np.flatnonzero(hopeful)).size:
        return
    survivors = trees.subset(cells, hopeful)
    scales = scales_of(experiment, runner, survivors)
    lags = first_returns(experiment, runner, survivors, scales, None if at_end else step // 8)
    forcing = period_steps(survivors.params, len(living))
    shortest_is_clear = (lags.tight == lags.loose) | at_end
    longer_is_clear = (lags.relative_tight == lags.relative_loose) & (
        lags.relative_tight != lags.loose
    )
    attempts = [
        (lags.loose, shortest_is_clear, closeness.near / 8 if at_end else closeness.settled),
        (lags.relative_tight, longer_is_clear, closeness.settled),
    ]
    unsettled = np.ones(len(living), bool)
    for lag, worth_trying, distance in attempts:
        bracket = np.searchsorted(_PERIOD_BRACKETS, lag // forcing) * (unsettled & worth_trying)
        for each in np.unique(bracket[bracket > 0]):
            for group in _in_groups(np.flatnonzero(bracket == each), system.size):
                found = tested(living[group], trees.take(scales, group), lag[group], distance)
                unsettled[np.searchsorted(living, found.which)] = False
                yield found


def _in_groups(cells: PerCell, size: int) -> list[PerCell]:
    """Few enough for their matrices to stay in cache."""
    most = _MATRIX_NUMBERS // min(size, MOST_FOR_MULTIPLIERS) ** 2
    return np.array_split(cells, math.ceil(len(cells) / most)) if len(cells) else []


def _is_time_to_look(experiment: Experiment, step: int) -> bool:
    """At each doubling of the step count, then at intervals that keep the search cheap."""
    longest_lag = max(experiment.options.max_period, 256)
    interval = 1 << (256 * longest_lag - 1).bit_length()
    is_regular = step % interval == 0 and not experiment.system.is_forced  # whose lags are long
    return step > longest_lag and (step.bit_count() == 1 or is_regular)


def _on_cycle(
    experiment: Experiment, candidate: Candidate, turn: Turn, step: int, distance: float
) -> tuple[Mask, Cells]:
    """Which cells can stop here, and how all would end their run if they could.

    A cell can stop if it repeats exactly after `period` steps, or has converged to within
    `distance`; and if, before the end, one turn tells every measure what it needs.
    """
    steps_left = experiment.options.total_steps - step
    cells, scales, period, gap, *_ = candidate
    accepted = (gap == 0).all(0)
    extinct = accepted & experiment.extinction.all_dead_throughout(turn.over_turn, period)
    exponents = np.full((exponent_rows(experiment), len(period)), np.nan)
    if (live := np.flatnonzero(~extinct)).size:
        candidate = trees.subset(candidate, ~extinct)
        is_near, exponents[:, live] = converged(experiment, candidate, distance, not steps_left)
        accepted[live] |= is_near
        accepted[live] &= ~stranded_by_underflow(experiment, candidate)

    # An observable, such as a logarithm, may still be following a variable that has faded.
    scale = abs(trees.stacked(cells.state))
    if not experiment.system.model.observables:
        scale = np.maximum(scale, trees.stacked(scales.forgiving))
    rounding = Closeness.of(experiment).rounding * scale
    cycle = Cycle(
        period=period,
        turns=turn.turns,
        extra=turn.extra,
        over_turn=turn.over_turn,
        over_extra=turn.over_extra,
        steps_left=steps_left,
        step_time=step_time(cells.params),
        exponents=exponents,
        repeats=trees.at_every_site(abs(gap) <= rounding),
    )
    totals = {}
    for measure in experiment.measures:
        totals[measure.name] = measure.on_cycle(measure.totals_of(cells), cycle)
        if steps_left:
            accepted &= extinct | measure.is_known_from(cycle)
    final = tuple(map(np.asarray, turn.final)) if steps_left else cells.state
    return accepted, Cells(cells.position, later(cells.params, steps_left), final, totals)

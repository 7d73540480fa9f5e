"""Which cells are on a cycle that lasts whole steps, and what the rest of their run would give."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.dynamics.clock import later, period_steps, step_time
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.linear.monodromy import MOST_FOR_MULTIPLIERS
from jaxdyn.measures.measure import Cells, Cycle
from jaxdyn.options import Options
from jaxdyn.verdicts.criteria.cycles import has_converged, repeats_without_attracting
from jaxdyn.verdicts.evidence.convergence import approach_to, exponent_rows, stranded_by_underflow
from jaxdyn.verdicts.evidence.ensemble import Ensemble, Scales
from jaxdyn.verdicts.evidence.monodromy import follow_cycle
from jaxdyn.verdicts.evidence.persistence import keeps_returning
from jaxdyn.verdicts.evidence.recurrence import clearly_flowing, first_returns
from jaxdyn.verdicts.evidence.scales import with_scales
from jaxdyn.verdicts.thresholds import AT_THE_END, EARLY_LAGS, STEPS_A_LOOK

_PERIOD_BRACKETS = (0, 1, 4, 16, 64)  # tested apart, so that short cycles do not wait on long ones
_MATRIX_NUMBERS = 2**19  # in the monodromy matrices of the cells that are tested at once


def settled_cells(ensemble: Ensemble, step: int) -> Iterator[tuple[PerCell, Ensemble, PerCell]]:
    """Yield groups of cells that have settled by `step`: their indices, their ends, their periods.

    The shortest lag that comes near is tried first, since an orbit that alternates as it converges
    comes back closer after two periods than after one. A longer lag is tried only if every shorter
    one is much further off, as deep in a period-doubling cascade.
    """
    experiment, closeness, traits = ensemble.experiment, ensemble.closeness, ensemble.system.traits
    at_end, extinction = step == experiment.options.total_steps, experiment.extinction
    gone = np.full(len(ensemble), extinction.has_ended(extinction.totals_of(ensemble.cells)))
    if gone.any():
        dead, one = ensemble[gone], np.ones(gone.sum(), np.int64)
        dead = replace(dead, scales=Scales(*[dead.cells.state] * len(Scales._fields)))
        stops, ends = _on_cycle(dead, one, step, distance=0)
        yield np.flatnonzero(gone)[stops], ends[stops], one[stops]
    may_cycle = traits.is_deterministic and (at_end or traits.is_stationary)
    if gone.all() or not may_cycle or not (at_end or _is_time_to_look(experiment, step)):
        return

    hopeful = ~gone if at_end else ~gone & ~clearly_flowing(ensemble)
    if not (living := np.flatnonzero(hopeful)).size:
        return
    survivors = with_scales(ensemble[hopeful])
    longest = None if at_end else int(EARLY_LAGS * step)
    loose, tight, own_loose, own_tight = first_returns(survivors, longest)
    shortest_distance = AT_THE_END * closeness.near if at_end else closeness.settled
    attempts = [  # a lag, whether it is worth trying, and how near the cell must be to stop
        (loose, (tight == loose) | at_end, shortest_distance),
        (own_tight, (own_tight == own_loose) & (own_tight != loose), closeness.settled),
    ]
    unsettled = np.ones(len(living), bool)
    forcing = period_steps(survivors.cells.params, len(living))
    for lag, is_clear, distance in attempts:
        bracket = np.searchsorted(_PERIOD_BRACKETS, lag // forcing) * (unsettled & is_clear)
        for each in np.unique(bracket[bracket > 0]):
            for group in _in_groups(np.flatnonzero(bracket == each), ensemble.system.size):
                tried, period = survivors[group], lag[group].astype(np.int64)
                stops, ends = _on_cycle(tried, period, step, distance)
                if not traits.is_stationary and stops.any():
                    stops[stops] = keeps_returning(tried[stops], period[stops])
                unsettled[group[stops]] = False
                yield living[group[stops]], ends[stops], period[stops]


def _in_groups(cells: PerCell, size: int) -> list[PerCell]:
    """Split cells into groups few enough for their matrices to stay in cache."""
    most = _MATRIX_NUMBERS // min(size, MOST_FOR_MULTIPLIERS) ** 2
    return np.array_split(cells, math.ceil(len(cells) / most))


def _is_time_to_look(experiment: Experiment, step: int) -> bool:
    """Return whether to look for cycles: at each doubling, then at intervals that keep it cheap."""
    longest_lag = max(experiment.options.max_period, Options.max_period)
    interval = 1 << (STEPS_A_LOOK * longest_lag - 1).bit_length()
    has_long_lags = experiment.system.traits.is_forced
    is_regular = step % interval == 0 and not has_long_lags
    return step > longest_lag and (step.bit_count() == 1 or is_regular)


def _on_cycle(
    ensemble: Ensemble, period: PerCell, step: int, distance: float
) -> tuple[Mask, Ensemble]:
    """Return which cells can stop here, and how all would end their run if they could.

    A cell can stop if it repeats exactly after `period` steps, or has converged to within
    `distance`; and if, before the end, one period tells every measure what it needs.
    """
    experiment, cells, closeness = ensemble.experiment, ensemble.cells, ensemble.closeness
    steps_left = experiment.options.total_steps - step
    followed = follow_cycle(ensemble, period, step)
    stops = (followed.gap == 0).all(0)
    extinct = stops & experiment.extinction.all_dead_throughout(followed.over_period, period)
    exponents = np.full((exponent_rows(experiment), len(period)), np.nan)
    if (live := ~extinct).any():
        lag, gap, monodromy = trees.subset((period, followed.gap, followed.monodromy), live)
        alive = ensemble[live]
        approach, exponents[:, live] = approach_to(alive, lag, gap, monodromy, not steps_left)
        stops[live] |= has_converged(approach, closeness, distance)
        if not steps_left:
            stops[live] |= repeats_without_attracting(approach, closeness)
        stops[live] &= ~stranded_by_underflow(alive, monodromy)

    # An observable, such as a logarithm, may still be following a variable that has faded.
    scale = abs(trees.stacked(cells.state))
    if not experiment.system.model.observables:
        scale = np.maximum(scale, trees.stacked(ensemble.scales.forgiving))
    rounding = closeness.rounding * scale
    cycle = Cycle(
        period=period,
        periods=followed.periods,
        extra=followed.extra,
        over_period=followed.over_period,
        over_extra=followed.over_extra,
        steps_left=steps_left,
        step_time=step_time(cells.params),
        exponents=exponents,
        resolution=closeness.near,
        repeats=trees.at_every_site(abs(followed.gap) <= rounding),
    )
    totals = {}
    for measure in experiment.measures:
        totals[measure.name] = measure.on_cycle(measure.totals_of(cells), cycle)
        if steps_left:
            stops &= extinct | measure.is_known_from(cycle)
    final = followed.final if steps_left else cells.state
    ends = Cells(cells.position, later(cells.params, steps_left), final, totals)
    return stops, Ensemble(experiment, ensemble.runner, ends)

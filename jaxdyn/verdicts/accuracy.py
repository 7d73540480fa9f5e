"""With `accuracy`: which cells can stop at the end of a stage, short of their last step?

They need the evidence that a finished run needs, and more, since waiting is an option.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells
from jaxdyn.regimes import Regime
from jaxdyn.verdicts.cycles.limit_cycles import Orbits, flow_periods
from jaxdyn.verdicts.cycles.recurrence import first_returns
from jaxdyn.verdicts.evidence import under_noise
from jaxdyn.verdicts.motion import by_motion
from jaxdyn.verdicts.stretching import SIGMAS, Stretching
from jaxdyn.verdicts.windows import scales_in_motion

_ROUNDING = 1e-9  # e-foldings, which the tangents of a rigid rotation can lose


class Established(NamedTuple):
    which: PerCell  # indices among the cells that were judged
    cells: Cells
    regime: PerCell
    period: PerCell


def established_cells(stage: Experiment, runner: Runner, cells: Cells) -> Iterator[Established]:
    """Limit cycles, tori and chaos, in groups. Whatever is still converging runs on."""
    stretching = Stretching.of(stage, cells)
    is_known = stage.are_accurate(cells)
    if stage.system.is_noisy:
        yield _under_noise(stage, runner, cells, np.asarray(is_known.all(0)))
        return
    may_cycle = is_known[1:].all(0) & ~stretching.grows & ~stretching.shrinks
    may_cycle &= stage.system.is_autonomous_flow
    # Neither a weak attraction, nor growth that the tolerance may yet excuse.
    least = stretching.exponent - SIGMAS * stretching.error
    is_clear = np.where(
        stretching.grows,
        least > stage.exponents.tolerance,
        ~(stretching.significant & (stretching.late < -_ROUNDING)),
    )
    may_wander = is_known.all(0) & is_clear & ~np.isnan(stretching.exponent)

    if may_cycle.any():
        cycling = _limit_cycles(stage, runner, cells, may_cycle)
        may_wander[cycling.which] = False
        yield cycling
    if may_wander.any():
        yield _tori_and_chaos(stage, runner, cells, may_wander)


def _under_noise(stage: Experiment, runner: Runner, cells: Cells, known: Mask) -> Established:
    """An exponent that is positive, but not yet clearly so, runs on."""
    cells = trees.subset(cells, known)
    regime, exponent = under_noise(stage, runner, cells), stage.estimate(cells).exponents[0]
    stops = (regime == Regime.CHAOTIC) | (regime == Regime.NOISY) & (exponent <= 0)
    found = Established(np.flatnonzero(known), cells, regime, np.zeros(len(regime)))
    return trees.subset(found, stops)


def _limit_cycles(stage: Experiment, runner: Runner, cells: Cells, tried: Mask) -> Established:
    """The exponent along a cycle is exactly 0, which no short run could measure."""
    cells = trees.subset(cells, tried)
    most_crossings = np.full(tried.sum(), stage.options.max_period)
    orbits = Orbits(
        cells.state, cells.params, scales_in_motion(stage, runner, cells), most_crossings
    )
    period = flow_periods(stage, runner, orbits)
    if stage.exponents.count:
        growth = stage.exponents.totals_of(cells)
        exponents = np.full(growth.total.shape, np.nan)
        exponents[0] = 0
        totals = {stage.exponents.name: growth._replace(of_cycle=exponents)}
        cells = cells._replace(totals=cells.totals | totals)
    regime = np.full(len(period), Regime.PERIODIC)
    return trees.take(Established(np.flatnonzero(tried), cells, regime, period), period > 0)


def _tori_and_chaos(stage: Experiment, runner: Runner, cells: Cells, tried: Mask) -> Established:
    cells = trees.subset(cells, tried)
    scales = scales_in_motion(stage, runner, cells)
    motion = by_motion(stage, runner, cells, scales, Stretching.of(stage, cells))
    stops = np.isin(motion.regime, (Regime.QUASIPERIODIC, Regime.CHAOTIC)) & ~motion.unstable
    if not stage.system.is_autonomous_flow:  # a cycle is as regular as a torus
        stops &= first_returns(stage, runner, cells, scales).loose == 0
    found = Established(np.flatnonzero(tried), cells, motion.regime, motion.period)
    return trees.subset(found, stops)

"""With `accuracy`: which cells can stop at the end of a stage, short of their last step?

They need the evidence that a finished run needs, and more, since waiting is an option.
"""

from collections.abc import Iterator

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.regimes import Regime
from jaxdyn.verdicts.classification import Classified, classify_noisy
from jaxdyn.verdicts.criteria.motion import is_repelling_torus, regime_of
from jaxdyn.verdicts.criteria.tangents import is_unambiguous
from jaxdyn.verdicts.evidence.ensemble import Ensemble
from jaxdyn.verdicts.evidence.limit_cycles import flow_periods
from jaxdyn.verdicts.evidence.motion import motion_of
from jaxdyn.verdicts.evidence.recurrence import first_returns
from jaxdyn.verdicts.evidence.stretching import stretching_of
from jaxdyn.verdicts.evidence.windows import with_scales_in_motion


def established_cells(ensemble: Ensemble) -> Iterator[tuple[PerCell, Classified]]:
    """Yield the limit cycles, tori and chaos at the end of a stage, in groups with their indices.

    Whatever is still converging runs on.
    """
    tangents, traits = stretching_of(ensemble), ensemble.system.traits
    is_known = ensemble.experiment.are_accurate(ensemble.cells)
    if traits.is_deterministic:
        may_cycle = is_known[1:].all(0) & ~tangents.clearly_grows & ~tangents.clearly_shrinks
        tests = [
            (_limit_cycles, may_cycle & traits.has_limit_cycles),
            (_tori_and_chaos, is_known.all(0) & is_unambiguous(tangents)),
        ]
    else:
        tests = [(_noisy_or_chaotic, np.asarray(is_known.all(0)))]
    running = np.ones(len(ensemble), bool)
    for test, is_worth_trying in tests:
        if (tried := is_worth_trying & running).any():
            classified, stops = test(ensemble[tried])
            if (which := np.flatnonzero(tried)[stops]).size:
                running[which] = False
                yield which, trees.subset(classified, stops)


def _limit_cycles(ensemble: Ensemble) -> tuple[Classified, Mask]:
    """Find the cells on limit cycles. Their exponent is exactly 0, which no short run measures."""
    stage, cells = ensemble.experiment, ensemble.cells
    period = flow_periods(with_scales_in_motion(ensemble))
    if stage.exponents.count:
        growth = stage.exponents.totals_of(cells)
        exponents = np.full(growth.total.shape, np.nan)
        exponents[0] = 0
        totals = {stage.exponents.name: growth._replace(of_cycle=exponents)}
        cells = cells._replace(totals=cells.totals | totals)
    return Classified.all(cells, Regime.PERIODIC)._replace(period=period), period > 0


def _tori_and_chaos(ensemble: Ensemble) -> tuple[Classified, Mask]:
    """Find the cells that are surely quasiperiodic or chaotic."""
    motion = motion_of(ensemble := with_scales_in_motion(ensemble))
    regime = regime_of(motion)
    stops = np.isin(regime, (Regime.QUASIPERIODIC, Regime.CHAOTIC)) & ~is_repelling_torus(motion)
    if ensemble.system.traits.cycles_in_whole_steps:  # a cycle is as regular as a torus
        stops &= first_returns(ensemble).loose == 0
    return Classified.all(ensemble.cells, Regime.UNDECIDED)._replace(regime=regime), stops


def _noisy_or_chaotic(ensemble: Ensemble) -> tuple[Classified, Mask]:
    """Find the noisy cells that can stop. An exponent that is positive, but not clearly, cannot."""
    found, is_calm = classify_noisy(ensemble), stretching_of(ensemble).exponent <= 0
    return found, (found.regime == Regime.CHAOTIC) | (found.regime == Regime.NOISY) & is_calm

"""Which cells are beside a change of stability or a fold, and what that change is called."""

import numpy as np

from jaxdyn.dynamics.spectra import Spectrum
from jaxdyn.engine.tiles import Box
from jaxdyn.equilibria.branches.following import neighbour_slices
from jaxdyn.equilibria.linearisation import Linearised

BOUNDARIES = ("none", "fold", "flip", "neimark_sacker", "hopf", "branch_point")
FOLD, FLIP, BRANCH_POINT = map(BOUNDARIES.index, ("fold", "flip", "branch_point"))


def boundary_cells(linearised: Linearised, spectrum: Spectrum) -> np.ndarray:
    """Return the code of the boundary beside each cell, if any, with shape (*grid, branch)."""
    values, count, marginal = linearised.values, linearised.unstable, linearised.marginal
    present, odd = ~np.isnan(values[0]), spectrum.parity(values)
    degenerate = marginal.copy()
    degenerate[marginal] = _slowest_code(values[:, marginal], spectrum) == BRANCH_POINT
    pairs = list(neighbour_slices(present.ndim - 1))
    folds = np.zeros(present.shape, bool)
    for here, there in pairs:
        folds[here] |= _folds(present, odd, degenerate, here, there)
    codes, judged = np.zeros(present.shape, np.int8), present & ~(folds & degenerate)
    for here, there in pairs[::2]:  # the lower cell of the pair is enough
        changed = judged[here] & judged[there] & (count[here] != count[there])
        rank = np.minimum(count[here], count[there])[changed]
        crossing = values[:, *here][:, changed][rank, np.arange(len(rank))]
        single = (count[here] - count[there])[changed] % 2 == 1
        # In a cell on a branch point, the parity is rounding's choice.
        at_one = (odd[here] != odd[there]) | degenerate[here] | degenerate[there]
        real_kind = np.where(spectrum.can_flip & ~at_one[changed], FLIP, BRANCH_POINT)
        codes[here][changed] = np.where(single, real_kind, crossing_code(crossing, spectrum))
    codes[folds] = FOLD
    return codes


def _slowest_code(values: np.ndarray, spectrum: Spectrum) -> np.ndarray:
    slowest = abs(spectrum.growth(values)).argmin(0)
    return crossing_code(values[slowest, np.arange(len(slowest))], spectrum)


def _folds(
    present: np.ndarray, odd: np.ndarray, degenerate: np.ndarray, here: Box, there: Box
) -> np.ndarray:
    """Return the branches that end towards `there`, along with a partner of the other parity.

    In a cell on the fold itself both are degenerate; at a pitchfork, so is one that carries on.
    """
    ends = present[here] & ~present[there]
    cells = np.nonzero(ends.any(-1))
    ending, parity, neutral = ends[cells], odd[here][cells], degenerate[here][cells]
    clear = ending & ~neutral
    paired = (clear & parity).any(-1) & (clear & ~parity).any(-1)
    met = ((ending & neutral).sum(-1) > 1) & ~(neutral & present[there][cells]).any(-1)
    ends[cells] = clear & paired[:, None] | ending & neutral & met[:, None]
    return ends


def crossing_code(crossing: np.ndarray, spectrum: Spectrum) -> np.ndarray:
    """Return the code of the bifurcation at which this eigenvalue is marginal."""
    real = np.where(spectrum.can_flip & (crossing.real <= 0), FLIP, BRANCH_POINT)
    return np.where(
        spectrum.is_complex(crossing), BOUNDARIES.index(spectrum.complex_crossing), real
    )

"""What a run's tangents show by themselves: whether they grow, shrink, or do neither."""

from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.verdicts.thresholds import HALVING, RIGID_ROTATION, SIGMAS, SUSTAINED


class Stretching(NamedTuple):
    """The growth of the leading tangent over the measured steps."""

    exponent: PerCell  # the largest Lyapunov exponent; NaN if there is none
    error: PerCell  # its standard error
    at_most: PerCell  # how far from 0 it might be
    late_growth: PerCell  # e-foldings in the second half of the run
    still_growing: Mask  # in the last segment
    tolerance: PerCell  # within which the user counts an exponent as 0; 0 if none was chosen

    @property
    def is_significant(self) -> Mask:
        return (abs(self.exponent) > SIGMAS * self.error) | np.isinf(self.exponent)

    @property
    def is_tolerated(self) -> Mask:
        return (abs(self.exponent) <= self.tolerance) & (self.tolerance > 0)

    @property
    def clearly_grows(self) -> Mask:
        """Whether the growth is both significant and sustained."""
        return self.is_significant & (self.exponent > 0) & (self.late_growth > SUSTAINED)

    @property
    def clearly_shrinks(self) -> Mask:
        """Whether the decay is both significant and sustained."""
        return self.is_significant & (self.exponent < 0) & (self.late_growth < -SUSTAINED)


def grows(tangents: Stretching) -> Mask:
    """Return where tangents clearly grow, and no tolerance excuses that."""
    return tangents.clearly_grows & ~tangents.is_tolerated


def shrinks(tangents: Stretching) -> Mask:
    """Return where tangents clearly shrink, and no tolerance excuses that."""
    return tangents.clearly_shrinks & ~tangents.is_tolerated


def is_neutral(tangents: Stretching) -> Mask:
    return ~grows(tangents) & ~shrinks(tangents)


def may_be_stopping(tangents: Stretching) -> Mask:
    """Return where tangents shrink enough for it to be worth looking for rest ahead."""
    return tangents.is_significant & (tangents.exponent < 0) & (tangents.late_growth < -HALVING)


def is_unambiguous(tangents: Stretching) -> Mask:
    """Return where a longer run would not change what the tangents suggest.

    That rules out a weak attraction, and growth that the tolerance may yet excuse.
    """
    clears_tolerance = tangents.exponent - SIGMAS * tangents.error > tangents.tolerance
    is_attracted = tangents.is_significant & (tangents.late_growth < -RIGID_ROTATION)
    return np.where(
        tangents.clearly_grows, clears_tolerance, ~is_attracted & ~np.isnan(tangents.exponent)
    )

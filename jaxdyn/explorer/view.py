"""The part of parameter space that is on the screen."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxdyn.display.cells import scale_of
from jaxdyn.errors import InputError
from jaxdyn.model import finite_array

# By the number of axes: the values along each, for a plain range, and at most after a zoom.
USUAL_COUNT = {1: 1000, 2: 200}
MOST_COUNT = {1: 4000, 2: 500}
SHARPENING = 16  # each draft has this many times the cells of the last, so drafts cost little


@dataclass(frozen=True, eq=False)
class View:
    axes: dict[str, np.ndarray]
    held: dict[str, Any]

    @property
    def cells(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def holding(self, name: str, value: float) -> "View":
        return replace(self, held=self.held | {name: value})

    def holds_the_same_as(self, other: "View") -> bool:
        return self.held.keys() == other.held.keys() and all(
            np.array_equal(value, other.held[name]) for name, value in self.held.items()
        )

    def zoomed(self, ranges: Mapping[str, Sequence[float]]) -> "View":
        axes = {}
        for name, values in self.axes.items():
            count = min(len(values), MOST_COUNT[len(self.axes)])
            low, high = sorted(finite_array(f"the range of {name}", ranges[name]))
            tidy = _tidy(low, high, is_log(values))
            # Rounding must not take a lowest capacity of 0.001, say, to 0.
            ends = np.clip(tidy, min(low, values.min()), max(high, values.max()))
            axes[name] = spaced(ends[0], ends[1], count, is_log(values))
            if len(np.unique(axes[name])) < count:
                raise InputError(f"the values of {name} would be closer than numbers can be")
        return replace(self, axes=axes)

    def drafts(self, cells: int) -> list["View"]:
        """Coarser views of the same window, starting from one with about so many `cells`."""
        found = []
        while 4 * cells <= self.cells:
            shrink = (cells / self.cells) ** (1 / len(self.axes))
            axes = {
                name: spaced(x.min(), x.max(), max(round(len(x) * shrink), 2), is_log(x))
                for name, x in self.axes.items()
            }
            found.append(replace(self, axes=axes))
            cells *= SHARPENING
        return found


def spaced(low: float, high: float, count: int, logarithmic: bool) -> np.ndarray:
    return (np.geomspace if logarithmic else np.linspace)(low, high, count)


def is_log(values: np.ndarray) -> bool:
    return scale_of(np.sort(values)) == "log"


def _tidy(low: float, high: float, logarithmic: bool) -> tuple[float, float]:
    """The ends, with no more digits than a hand can mean."""
    if not low < high or logarithmic and low <= 0:
        raise InputError(f"cannot zoom in to the range from {low} to {high}")

    def rounded(value: float) -> float:
        span = min(high - low, value) if logarithmic else high - low
        return round(float(value), 2 - math.floor(math.log10(span)))

    return rounded(low), rounded(high)

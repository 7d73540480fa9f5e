"""The part of parameter space that is on the screen."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxdyn.display.cells import scale_of
from jaxdyn.errors import InputError
from jaxdyn.model import finite_array
from jaxdyn.tracing.whole_numbers import are_whole

# By the number of axes: the values along each, for a plain range, and at most after a zoom.
USUAL_COUNT = {1: 1000, 2: 200}
MOST_COUNT = {1: 4000, 2: 500}
SHARPENING = 16  # each draft has this many times the cells of the last, so drafts cost little


@dataclass(frozen=True, eq=False)
class View:
    axes: dict[str, np.ndarray]
    held: dict[str, Any]
    whole: frozenset[str] = frozenset()  # the names that take only whole numbers

    @property
    def cells(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def holding(self, name: str, value: float) -> "View":
        if name in self.whole and not are_whole(value):
            raise InputError(f"{name} is a whole number, so it cannot be {value}")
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
            if low < high and self._steps_wholly(name):
                axes[name] = whole_spaced(low, high, count)
                continue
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
            axes = {name: self._coarser(name, shrink) for name in self.axes}
            found.append(replace(self, axes=axes))
            cells *= SHARPENING
        return found

    def _coarser(self, name: str, shrink: float) -> np.ndarray:
        values = self.axes[name]
        low, high, count = values.min(), values.max(), max(round(len(values) * shrink), 2)
        if self._steps_wholly(name):
            return whole_spaced(low, high, count)
        return spaced(low, high, count, is_log(values))

    def _steps_wholly(self, name: str) -> bool:
        """A logarithmic axis does not, since rounding would take its scale away."""
        return name in self.whole and are_whole(self.axes[name]) and not is_log(self.axes[name])


def spaced(low: float, high: float, count: int, logarithmic: bool) -> np.ndarray:
    return (np.geomspace if logarithmic else np.linspace)(low, high, count)


def whole_spaced(low: float, high: float, most: int) -> np.ndarray:
    """Whole numbers that span the range: all of them, if there are at most `most`."""
    return np.unique(np.linspace(math.floor(low), math.ceil(high), most).round())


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

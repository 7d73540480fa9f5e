"""Millions of points as an image, which is quicker and sharper than a scatter plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

_BATCH = 2**21


def span(*arrays: np.ndarray) -> tuple[float, float]:
    """A range that holds every value that has not run off to infinity, with a margin."""
    low = min(np.min(values, where=abs(values) < 1e30, initial=np.inf) for values in arrays)
    high = max(np.max(values, where=abs(values) < 1e30, initial=-np.inf) for values in arrays)
    if low > high:
        return 0, 1
    margin = 0.03 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1)
    return low - margin, high + margin


def pixels(ax: Axes) -> tuple[int, int]:
    """Columns and rows of an image that needs no blurring when saved at 150 dots an inch."""
    width, height = np.array(ax.get_window_extent().size) / ax.figure.dpi * 150
    return max(int(width), 50), max(int(height), 50)


def bins_of(values: np.ndarray, limits: tuple[float, float], bins: int) -> np.ndarray:
    """Each value's bin; `bins` itself for one that is outside."""
    with np.errstate(all="ignore"):
        place = (values - limits[0]) * (bins / (limits[1] - limits[0]))
    return np.where((place >= 0) & (place < bins), place, bins).astype(np.int32)


def counts_of(x: np.ndarray, y: np.ndarray, limits: Any, shape: tuple[int, int]) -> np.ndarray:
    """A 2-D histogram, (columns, rows). `x` and `y` broadcast along all but their first axis."""
    columns, rows = shape
    counts = np.zeros((columns + 1) * (rows + 1))
    batch = max(_BATCH * len(y) // max(y.size, 1), 1)
    for part in (slice(first, first + batch) for first in range(0, len(y), batch)):
        place = bins_of(x[part], limits[0], columns) * (rows + 1) + bins_of(
            y[part], limits[1], rows
        )
        counts += np.bincount(place.ravel(), minlength=counts.size)
    return counts.reshape(columns + 1, rows + 1)[:-1, :-1]


def inked(darkness: np.ndarray, colour: str, widen: tuple[int, int] = (1, 1)) -> np.ndarray:
    """An RGBA image of one colour. Any visit at all leaves a visible mark."""
    from scipy.ndimage import maximum_filter  # slow to import, and most plots need none

    alpha = maximum_filter(np.where(darkness > 0, np.clip(darkness, 0.15, 1), 0), widen).T
    return np.dstack([np.broadcast_to(to_rgb(colour), (*alpha.shape, 3)), alpha])

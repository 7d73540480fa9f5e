"""False roots, where a rule such as exp(-x) or 1 - tanh(x) only fades below rounding error."""

import numpy as np

from jaxdyn.arrays import ByName
from jaxdyn.backends import trees
from jaxdyn.equilibria.finder import Finder
from jaxdyn.equilibria.roots import EPSILON, Roots, SearchBox, scattered, singular_ones


def saturated(finder: Finder, box: SearchBox, roots: Roots) -> np.ndarray:
    """Return which singular roots are on a tail, or on a plateau that has no edge."""
    found = np.zeros(len(roots.valid), bool)
    for test in _on_tail, _on_plateau:
        index = singular_ones(roots._replace(valid=roots.valid & ~found))
        if index.size:
            found[index] = test(finder, *trees.take((box, roots), index))
    return found


def _on_tail(finder: Finder, box: SearchBox, roots: Roots) -> np.ndarray:
    """Return which roots are only far along a tail.

    Twenty Newton steps at once overshoot a root, to a slope as steep. A tail only flattens.
    """
    cells, slopes = np.arange(len(roots.valid)), roots.jacobian * roots.width[None]
    steepest = abs(slopes).max(1)
    worst = np.nan_to_num(abs(roots.residual) / steepest, posinf=0).argmax(0)
    residual, steepest = roots.residual[worst, cells], steepest[worst, cells]
    direction = slopes[worst, :, cells].T / steepest
    step = residual / steepest * direction / (direction**2).sum(0)
    beyond = finder.evaluate(box.params, roots.point - 20 * step * roots.width)
    return abs(beyond.jacobian[worst, :, cells].T * roots.width).max(0) < 0.1 * steepest


def _on_plateau(finder: Finder, box: SearchBox, roots: Roots) -> np.ndarray:
    """Return where the rule is flatter around the root than elsewhere, with no kink between.

    An analytic rule cannot be flat in one region alone, so there the flatness is rounding's doing.
    """
    offset = 0.03 * (0.5 + scattered(len(roots.point), 1)) * roots.width
    sides = np.array([roots.point + offset, roots.point - offset])
    flatness = np.array([_flatness(finder, box.params, side, roots.width) for side in sides])
    found = np.zeros(len(roots.valid), bool)
    if not (index := np.flatnonzero(flatness.max(0))).size:
        return found
    flat = np.where(flatness.argmax(0), sides[1], sides[0])
    box, flat, level, width = trees.take((box, flat, flatness.max(0), roots.width), index)
    landmarks = _landmarks(finder, box)
    levels = [_flatness(finder, box.params, x, finder.width(box, x)) for x in landmarks]
    steep = np.take_along_axis(landmarks, np.argmin(levels, axis=0)[None, None], axis=0)[0]
    lower = np.min(levels, axis=0) < level
    if lower.any():
        ends = trees.take((box, flat, steep, level), lower)
        found[index[lower]] = ~_has_edge(finder, *ends)
    return found


def _has_edge(
    finder: Finder, box: SearchBox, flat: np.ndarray, steep: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """Return where the rule or its slope jumps as the flatness ends, which bisection finds."""

    def entries(point: np.ndarray) -> np.ndarray:
        at = finder.evaluate(box.params, point)
        return np.concatenate([at.residual, *at.jacobian])

    landmark = steep
    for _ in range(56):
        middle = (flat + steep) / 2
        is_flat = _flatness(finder, box.params, middle, finder.width(box, middle)) >= level
        flat, steep = np.where(is_flat, middle, flat), np.where(is_flat, steep, middle)
    nudge = 1e-7 * (landmark - steep)
    inner, outer, far = entries(flat - nudge), entries(steep + nudge), abs(entries(landmark))
    return (abs(outer - inner) > 0.01 * (abs(inner) + abs(outer) + far)).any(0)


def _flatness(finder: Finder, params: ByName, point: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return in how many directions a step of 1e-9 of the width is lost in rounding error."""
    at = finder.evaluate(params, point)
    noise = (abs(at.jacobian) * (abs(point) + 0.01 * width)[None]).sum(1)
    noise += 0 if finder.system.traits.has_velocity else abs(point)
    noise = EPSILON * noise + finder.jitter(params, at, width, np.full(width.shape, np.inf))
    matrix = np.nan_to_num(at.jacobian * width[None] / noise[:, None], posinf=0, neginf=0)
    return (np.linalg.svd(np.moveaxis(matrix, -1, 0), compute_uv=False) < 1e9).sum(1)


def _landmarks(finder: Finder, box: SearchBox) -> np.ndarray:
    """Return points where the rule is likely to be in its working range: (number, size, cells)."""
    start = trees.stacked(finder.grid.cells(np.arange(1))[0])
    centres = [np.clip(centre, box.low, box.high) for centre in (start, 0.0)]
    shares = (2 * scattered(len(start), 3) - 1) * [0.001, 0.03, 1]
    points = [x + u[:, None] * finder.width(box, x) for x in centres for u in shares.T[::-1]]
    return np.array([*points[1::3], *points[::3], *points[2::3]])

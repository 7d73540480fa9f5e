"""What is known of a root: how far rounding could have moved it, and which copies are one."""

from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import ByName
from jaxdyn.backends import trees

EPSILON = np.finfo(float).eps


class SearchBox(NamedTuple):
    """Each cell's parameters, and the box in which its roots are sought."""

    params: ByName
    low: np.ndarray  # infinite for a variable with no bounds
    high: np.ndarray
    width: np.ndarray  # the unit of each variable: the box's side, or see `NaturalUnits`
    weight: np.ndarray  # one over the typical size of each residual

    def holds(self, point: np.ndarray, slack: np.ndarray | float = 0.0) -> np.ndarray:
        return ((point >= self.low - slack) & (point <= self.high + slack)).all(0)


class Roots(NamedTuple):
    """Where Newton's method ended from each start, and whether that is a root."""

    point: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray  # of the residual
    noise: np.ndarray  # how large rounding alone could make the residual
    valid: np.ndarray
    width: np.ndarray  # as in `SearchBox`, at the point
    weight: np.ndarray

    @property
    def scaled_jacobian(self) -> np.ndarray:
        """The Jacobian, free of units, with shape (cells, n, n)."""
        matrix = self.weight[:, None] * self.jacobian * self.width[None]
        return np.moveaxis(np.where(np.isfinite(matrix), matrix, 1e8), -1, 0)


def resolution(point: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return how well a double root can be known, in widths: 1e-7, or worse far from zero."""
    return 1e-7 * np.sqrt(np.maximum((abs(point) / width).max(0), 1))


def uncertainty(roots: Roots) -> np.ndarray:
    """Return how far rounding could have moved each root: 1e-8 of a width at a double one."""
    matrix = roots.scaled_jacobian
    size = matrix.shape[-1]
    if size == 2:  # the common case, which LAPACK is slow at
        (a, b), (c, d) = matrix.transpose(1, 2, 0)
        inverse = abs(np.array([[d, b], [c, a]]) / (a * d - b * c))
    else:
        regular = np.linalg.slogdet(matrix)[0] != 0
        inverse = np.full(matrix.shape, np.inf)
        inverse[regular] = np.linalg.inv(matrix[regular])
        inverse = abs(inverse).transpose(1, 2, 0)
    spread = 8 * (inverse * (roots.noise * roots.weight)[None]).sum(1)
    return np.clip(np.nan_to_num(spread, nan=1), 1e-14, 1e-3) * roots.width


def singular(roots: Roots) -> np.ndarray:
    """Return which roots are multiple or on a continuum: known little better than double ones."""
    limit = 0.01 * resolution(roots.point, roots.width)
    return (uncertainty(roots) > limit * roots.width).any(0)


def singular_ones(roots: Roots) -> np.ndarray:
    """Return the index of the valid roots that are singular."""
    index = np.flatnonzero(roots.valid)
    return index[singular(trees.take(roots, index))]


def distinct(roots: Roots, cells: int) -> np.ndarray:
    """Return the index of one copy of each valid root, in order of cell.

    Two simple roots are one if either is within the other's uncertainty. A singular root's can be
    far too large, so there each must be within the other's.
    """
    size, found = len(roots.point), trees.take(roots, roots.valid)
    radius, simple = np.zeros_like(roots.point), np.zeros_like(roots.valid)
    radius[:, roots.valid], simple[roots.valid] = uncertainty(found), ~singular(found)
    # The best copy of a simple root is the most certain. That of a multiple root is the least.
    doubt = (radius / roots.width).max(0)
    rank = np.where(roots.valid, np.where(simple, 1 / doubt, doubt), -1).reshape(cells, -1)
    point, radius = roots.point.reshape(size, cells, -1), radius.reshape(size, cells, -1)
    simple, kept = simple.reshape(cells, -1), []
    while (rows := np.flatnonzero(rank.max(1) >= 0)).size:
        best = rank[rows].argmax(1)
        kept.append(rows * rank.shape[1] + best)
        gap = abs(point[:, rows] - point[:, rows, best, None])
        radii = radius[:, rows], radius[:, rows, best, None]
        reach = np.where(simple[rows], np.maximum(*radii), np.minimum(*radii))
        rank[rows] = np.where((gap <= 4 * reach).all(0), -1, rank[rows])
    return np.sort(np.concatenate([np.arange(0), *kept]))


def scattered(dimensions: int, count: int) -> np.ndarray:
    """Return evenly spread points of the unit box, from steps of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + ratio ** -np.arange(1.0, dimensions + 1)[:, None] * np.arange(1, count + 1)) % 1

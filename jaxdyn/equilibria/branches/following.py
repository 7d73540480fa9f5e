"""Follow fixed points across a parameter grid, so that each keeps its identity.

A coarse grid is searched from many starts, and its roots are linked into branches. The grid is
then halved repeatedly. A new cell interpolates each branch and polishes it; only where a branch
appears or vanishes is the full search repeated.
"""

from collections.abc import Iterator

import numpy as np

from jaxdyn.backends import trees
from jaxdyn.equilibria.branches.linking import RootTable, branch_of_each, links
from jaxdyn.equilibria.finder import Finder
from jaxdyn.equilibria.roots import Roots, singular
from jaxdyn.equilibria.search import search, with_partners
from jaxdyn.equilibria.survey import Survey
from jaxdyn.storage.memory import require_memory

_BATCH_NUMBERS = 2**19  # in the Jacobians of one batch
_CROWD = 8  # so many new roots in one cell may be part of an endless row


class Branches:
    """The branches of fixed points over a grid.

    `points` has shape (*grid, branch, state size), and is NaN where a branch is absent.
    """

    def __init__(self, finder: Finder, starts: int) -> None:
        self._finder, self._starts, grid = finder, starts, finder.grid
        self._survey = Survey(finder)
        side = max(3, round((512 if len(grid.shape) == 1 else 2000) ** (1 / len(grid.shape))))
        strides = [1 << (max(n - 2, 0) // side).bit_length() for n in grid.shape]
        self._kept = [_every(stride, n) for stride, n in zip(strides, grid.shape, strict=True)]
        self.points = np.full((*map(len, self._kept), 0, finder.system.size), np.nan)
        # How many roots a cell's neighbours had when it was last searched with their help.
        self._searched = np.zeros(self.points.shape[:-2], np.int32)
        self._search(np.argwhere(self._searched == 0))
        self._complete()
        while max(strides) > 1:
            axis = int(np.argmax(strides))
            strides[axis] //= 2
            self._subdivide(axis, _every(strides[axis], grid.shape[axis]))
            self._complete()

    def _subdivide(self, axis: int, kept: np.ndarray) -> None:
        old, values = self._kept[axis], list(self._finder.grid.axes.values())[axis]
        is_new = ~np.isin(kept, old)
        after = np.searchsorted(old, kept)
        before = after - is_new
        span = np.where(is_new, values[old[after]] - values[old[before]], 1)
        along = [-1 if i == axis else 1 for i in range(self._searched.ndim)]
        share = ((values[kept] - values[old[before]]) / span).reshape(*along, 1, 1)
        first, second = self.points.take(before, axis), self.points.take(after, axis)
        if self._finder.system.angles:
            turned = self._finder.nearest(second.T, to=first.T).T
            second = np.where(is_new.reshape(*along, 1, 1), turned, second)
        self.points = first + share * (second - first)
        self._searched = self._searched.take(after, axis) * ~is_new.reshape(along)
        self._kept[axis] = kept

        guessed = np.argwhere(self._present() & is_new.reshape(*along, 1))
        for part in _batches(guessed, _BATCH_NUMBERS // self._finder.system.size**2):
            box, guess = self._finder.box(self._flat(part[:, :-1])), self.points[*part.T].T
            roots = self._finder.accepted(box, self._finder.refine(box, guess, 4, guess != 0))
            self.points[*part.T] = np.where(roots.valid, roots.point, np.nan).T
        # Two branches that fell onto one root are dropped here, and sorted out by the search.
        fresh = self.points[*[slice(None)] * axis, is_new]
        for one in range(fresh.shape[-2]):
            for other in range(one):
                a, b = fresh[..., one, :], fresh[..., other, :]
                fallen = (abs(a - b) <= 1e-9 * abs(a)).all(-1)
                a[fallen] = b[fallen] = np.nan
        self.points[*[slice(None)] * axis, is_new] = fresh

    def _complete(self) -> None:
        """Search every cell that lacks a branch that its neighbour has.

        That is repeated if the neighbours gain roots, so a branch that few starts find still grows.
        """
        while True:
            present = np.packbits(self._present(), axis=-1)
            counts = self._present().sum(-1, np.int32)
            lacking, nearby = np.zeros(counts.shape, bool), np.zeros_like(counts)
            for here, there in neighbour_slices(lacking.ndim):
                lacking[here] |= (present[there] & ~present[here]).any(-1)
                nearby[here] += counts[there]
            if not (lacking := lacking & (nearby > self._searched)).any():
                return
            self._searched[lacking] = nearby[lacking]
            self._search(np.argwhere(lacking))

    def _search(self, cells: np.ndarray) -> None:
        """Find the roots of these cells afresh, and work out which branch each is on."""
        shape, (known, size) = self._searched.shape, self.points.shape[-2:]
        unit = np.eye(len(shape), dtype=int)
        # Links that skip a cell carry branches over one where they meet, or nearly do.
        around = cells[:, None] + np.concatenate([unit, -unit, 2 * unit, -2 * unit])
        inside = ((around >= 0) & (around < shape)).all(-1)
        own = np.ravel_multi_index(cells.T, shape)
        pairs = np.stack(
            [own[np.nonzero(inside)[0]], np.ravel_multi_index(around[inside].T, shape)]
        )
        involved = np.union1d(own, pairs)
        pairs = np.unique(np.searchsorted(involved, np.hstack([pairs, pairs[::-1]])), axis=1)
        places = np.unravel_index(involved, shape)

        guesses = self.points[*cells.T]
        for neighbour in np.moveaxis(np.clip(around, 0, np.subtract(shape, 1)), 1, 0):
            guesses = np.where(np.isnan(guesses), self.points[*neighbour.T], guesses)
        owner, slot, found, multiple = self._roots(cells, guesses)
        if slot.max(initial=0) >= known + _CROWD:
            (busiest,) = self._flat(cells[owner[[slot.argmax()]]])
            if self._survey.narrows(busiest):
                owner, slot, found, multiple = self._roots(cells, guesses)
        row = np.searchsorted(involved, own[owner])
        roots = np.full((len(involved), known + slot.max(initial=-1) + 1, size), np.nan)
        shared = np.zeros(roots.shape[:2], bool)
        roots[:, :known] = self.points[places]
        roots[np.searchsorted(involved, own)] = np.nan
        roots[row, known + slot], shared[row, known + slot] = found, multiple
        table = RootTable(self._finder.box(self._flat(np.transpose(places))), roots, shared)

        self.points[*cells.T] = np.nan
        self._relabel(places, table, known, links(self._finder, table, pairs))

    def _roots(self, cells: np.ndarray, guesses: np.ndarray) -> list[np.ndarray]:
        """Return each isolated root's cell, its number there, its place, and if branches meet."""
        finder, found = self._finder, []
        for part in _batches(
            np.arange(len(cells)), _BATCH_NUMBERS // (finder.system.size**2 * self._starts)
        ):
            flat = self._flat(cells[part])
            starts = np.concatenate([guesses[part].T, self._survey.guesses(flat)], axis=1)
            seen = with_partners(finder, search(finder, finder.box(flat), self._starts, starts))
            (owner, slot), roots = seen.slots(), trees.take(seen.roots, seen.isolated)
            meeting = self._meeting(cells[part[owner]], roots)
            found.append((part[owner], slot, roots.point.T, meeting))
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def _meeting(self, cells: np.ndarray, roots: Roots) -> np.ndarray:
        """Return where branches meet: at a multiple root, unless that is a branch itself."""
        meeting = singular(roots)
        index = np.flatnonzero(meeting)
        if not index.size:
            return meeting
        point, stays = roots.point[:, index], np.ones(len(index), bool)
        for axis, length in enumerate(self._searched.shape):
            beside = cells[index]
            beside[:, axis] = abs(beside[:, axis] - 1) % length
            there = self._finder.refine(self._finder.box(self._flat(beside)), point, 80, point != 0)
            stays &= there.valid & singular(there)
        meeting[index[stays]] = False
        return meeting

    def _relabel(
        self, places: tuple[np.ndarray, ...], table: RootTable, known: int, edges: np.ndarray
    ) -> None:
        entries, merged = branch_of_each(table, edges, self._present(), places)
        row, slot, branch = entries.T
        if born := branch.max(initial=known - 1) + 1 - known:
            cells, size = self._finder.grid.size, self.points.shape[-1]
            require_memory(
                100.0 * cells * size * (known + born), "use fewer cells or tighter bounds"
            )
            blank = np.full((*self._searched.shape, born, size), np.nan)
            self.points = np.concatenate([self.points, blank], axis=-2)
        for old, new in merged.items():
            self.points[..., new, :] = np.fmin(self.points[..., new, :], self.points[..., old, :])
            self.points[..., old, :] = np.nan
        self.points[*(axis[row] for axis in places), branch] = table.roots[row, slot]
        if not (used := self._present().any(tuple(range(self._searched.ndim)))).all():
            self.points = self.points[..., used, :]

    def _present(self) -> np.ndarray:
        return ~np.isnan(self.points[..., 0])

    def _flat(self, cells: np.ndarray) -> np.ndarray:
        position = [kept[i] for kept, i in zip(self._kept, cells.T, strict=True)]
        return np.ravel_multi_index(position, self._finder.grid.shape)


def neighbour_slices(axes: int) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Yield pairs of slices that set every cell against its neighbour, each way on each axis."""
    for axis in range(axes):
        lower, upper = (
            tuple(side if i == axis else slice(None) for i in range(axes))
            for side in (slice(None, -1), slice(1, None))
        )
        yield from ((lower, upper), (upper, lower))


def _every(stride: int, length: int) -> np.ndarray:
    return np.union1d(np.arange(0, length, stride), [length - 1])


def _batches(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (rows[first : first + max(size, 1)] for first in range(0, len(rows), max(size, 1)))

"""Many scalars of a batch as the rows of one matrix.

XLA:CPU compiles, launches or copies something for each array that a loop carries.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxdyn.arrays import Array, PerCell
from jaxdyn.rewriting.graph import Node, copy_of
from jaxdyn.rewriting.lanes import Lanes

Packed = list[Array]  # the matrix, if there are any scalars; then the rest, as they are


class Packing(NamedTuple):
    """Which nodes travel as the rows of a pack's matrix, and which beside it."""

    rows: list[Node]
    others: list[Node]
    precision: str

    @classmethod
    def of(cls, nodes: Iterable[Node], precision: str) -> "Packing":
        """Return a packing of `nodes`. A truth value travels as 0 or 1."""
        packing = cls([], [], precision)
        for node in nodes:
            fits = not node.shape and node.dtype in (precision, bool)
            (packing.rows if fits else packing.others).append(node)
        return packing

    def blank(self, width: int) -> Packed:
        matrix: Packed = [np.empty((len(self.rows), width), self.precision)] if self.rows else []
        return matrix + [np.empty((*x.shape, width), x.dtype) for x in self.others]

    def sources(self, new: Mapping[Node, Node]) -> "Packing":
        """Return the nodes that packed values come from. A pass writes even an unchanged row."""
        rows = [copy_of(new.get(x, x), self.precision) for x in self.rows]
        return self._replace(rows=rows, others=[new.get(x, x) for x in self.others])

    @property
    def nodes(self) -> list[Node]:
        return [*self.rows, *self.others]

    def packed(self, lanes: Lanes) -> Packed:
        rows = [lax.concatenate(list(map(lanes.spread, self.rows)), 0)] if self.rows else []
        return [*rows, *map(lanes.spread, self.others)]

    def unpacked(self, packed: Packed, lanes: int) -> dict[Node, Array]:
        found = dict(zip(self.others, packed[bool(self.rows) :], strict=True))
        for index, node in enumerate(self.rows):
            row = lax.slice(packed[0], [index * lanes], [(index + 1) * lanes])
            found[node] = row != 0 if node.dtype == bool else row
        return found

    def group(self, batch: Packed, first: Array, lanes: int) -> Packed:
        """Return one group of lanes of a batch.

        Its matrix is flat, since XLA would fuse a reshape with the packing, into slow code.
        """
        place: Any = {"axis": -1, "allow_negative_indices": False}
        cut: Packed = [lax.dynamic_slice_in_dim(x, first, lanes, **place) for x in batch]
        return [cut[0].ravel(), *cut[1:]] if self.rows else cut

    def with_group(self, batch: Packed, first: Array, group: Packed) -> Packed:
        place: Any = {"axis": -1, "allow_negative_indices": False}
        group = [group[0].reshape(len(self.rows), -1), *group[1:]] if self.rows else group
        pairs = zip(batch, group, strict=True)
        return [lax.dynamic_update_slice_in_dim(old, new, first, **place) for old, new in pairs]

    def on_host(self, packed: Packed) -> dict[Node, PerCell]:
        """Return views, through which a batch can be read or filled."""
        arrays = list(map(np.asarray, packed))
        parts = [*arrays[0], *arrays[1:]] if self.rows else arrays
        return dict(zip(self.nodes, parts, strict=True))

    def filled(self, values: Mapping[Node, PerCell], used: int, padded: int, width: int) -> Packed:
        """Return a batch of `values`, with the first cell repeated from `used` to `padded`.

        The cells beyond that are never read.
        """
        packed = self.blank(width)
        with np.errstate(over="ignore"):
            for node, place in self.on_host(packed).items():
                place[..., :used] = values[node]
        for array in map(np.asarray, packed):
            array[..., used:padded] = array[..., :1]
        return packed

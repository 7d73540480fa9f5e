"""A batch as one array for each type of number, with a row for each number of a cell.

Every array costs the host some microseconds in each launch, and a transfer of its own.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, Tree, choose
from jaxdyn.backends.batches import stored_as
from jaxdyn.backends.compiler import Types

Bundle = Mapping[str, Any]  # an array for each type, on the host or on the card
# (moving, fixed, numbers, plain) -> moving. Equal ones share their programs.
Function = Callable[[Any, Any, Any, bool], Any]


@dataclass(frozen=True)
class Contents:
    """What a bundle holds of each cell."""

    cell: Types

    @classmethod
    def of(cls, tree: Tree, precision: str) -> "Contents":
        leaves, structure = jax.tree.flatten(tree)
        types = (jax.ShapeDtypeStruct(x.shape[:-1], stored_as(x, precision)) for x in leaves)
        return cls(Types(structure, tuple(types)))

    def padded(self, tree: Tree, width: int) -> Bundle:
        """Return a bundle on the host. The first cell stands in for the missing ones."""
        rows = Counter[str]()
        for leaf in self.cell.leaves:
            rows[leaf.dtype.name] += math.prod(leaf.shape)
        bundle = {dtype: np.empty((count, width), dtype) for dtype, count in rows.items()}
        for place, leaf in zip(*map(jax.tree.leaves, (self.opened(bundle), tree)), strict=True):
            with np.errstate(over="ignore"):
                place[..., : leaf.shape[-1]] = leaf
            place[..., leaf.shape[-1] :] = place[..., :1]
        return bundle

    def opened(self, bundle: Bundle) -> Any:
        """Return a bundle as a tree. On the host, its leaves are views."""
        taken, leaves = Counter[str](), []
        for leaf in self.cell.leaves:
            dtype = leaf.dtype.name
            start, width = taken[dtype], bundle[dtype].shape[-1]
            taken[dtype] += math.prod(leaf.shape)
            leaves.append(bundle[dtype][start : taken[dtype]].reshape(*leaf.shape, width))
        return jax.tree.unflatten(self.cell.structure, leaves)

    def closed(self, tree: Tree) -> Bundle:
        """Return a tree as a bundle, inside a program."""
        rows: dict[str, list[Array]] = {}
        for kind, leaf in zip(self.cell.leaves, jax.tree.leaves(tree), strict=True):
            flat = leaf.reshape(math.prod(kind.shape), leaf.shape[-1])
            rows.setdefault(kind.dtype.name, []).append(flat)
        return {dtype: jnp.concatenate(parts, dtype=dtype) for dtype, parts in rows.items()}


@dataclass(frozen=True)
class OnBundles:
    """A function of trees, as one of bundles."""

    function: Function
    moving: Contents
    fixed: Contents
    plain: bool

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return the numbers of each launch, which is one call."""
        return numbers

    def __call__(self, moving: Bundle, fixed: Bundle, numbers: Array) -> Bundle:
        cells = self.moving.opened(moving), self.fixed.opened(fixed)
        return self.moving.closed(self.function(*cells, numbers, self.plain))


@dataclass(frozen=True)
class InARow:
    """Several calls as one launch. Each has a row of numbers; padding's begins with 0."""

    function: OnBundles
    times: int

    @property
    def plain(self) -> bool:
        return self.function.plain

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return the numbers of each launch, given those of each call."""
        places = np.arange(math.ceil(len(numbers) / self.times) * self.times)
        wanted, last = places < len(numbers), len(numbers) - 1
        rows = np.column_stack([wanted, numbers[np.minimum(places, last)]])
        return rows.reshape(-1, self.times, rows.shape[1])

    def __call__(self, moving: Bundle, fixed: Bundle, rows: Array) -> Bundle:
        def one_call(before: Bundle, row: Array) -> tuple[Bundle, None]:
            return choose(row[0] > 0, self.function(before, fixed, row[1:]), before), None

        return jax.lax.scan(one_call, moving, rows)[0]

"""Trees of NumPy arrays with cells on the last axis."""

from typing import Any, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")


def count(tree: Any) -> int:
    return int(jax.tree.leaves(tree)[0].shape[-1])


def take(tree: Tree, cells: np.ndarray) -> Tree:
    """The cells picked by a mask or by indices."""
    index = np.flatnonzero(cells) if cells.dtype == bool else cells
    return jax.tree.map(lambda leaf: leaf.take(index, axis=-1), tree)


def put(tree: Any, cells: np.ndarray, values: Any) -> None:
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[..., cells] = value


def zeros_like(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), tree)


def per_site(leaf: np.ndarray) -> np.ndarray:
    """`leaf` with shape (sites, cells)."""
    return leaf.reshape(int(np.prod(leaf.shape[:-1])), leaf.shape[-1])


def stacked(tree: Any) -> np.ndarray:
    """All the leaves as one array of shape (numbers, cells)."""
    return np.concatenate([per_site(leaf) for leaf in jax.tree.leaves(tree)], dtype=np.float64)

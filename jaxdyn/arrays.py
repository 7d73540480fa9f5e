"""Names for the kinds of array that pass between the layers.

A loop is written for one cell. On the host, the same fields hold many cells, on their last axis.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")
Shape = tuple[int, ...]

PerCell = np.ndarray  # on the host, with cells on the last axis
Mask = np.ndarray  # one boolean per cell
ByName = dict[str, PerCell]
States = tuple[PerCell, ...]  # one array per state variable

Array = jax.Array | np.ndarray  # one cell's inside a kernel, and per cell outside
State = tuple[Array, ...]  # one array per state variable; also a tangent vector
Params = Mapping[str, Array]


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Return `jnp.where`, for trees of one cell's arrays."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Any, change: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `change()` if `condition` holds, else `otherwise`. The condition may be traced."""
    if not isinstance(condition, jax.Array):
        return change() if condition else otherwise
    return jax.tree.map(
        lambda new, old: old if new is old else jnp.where(condition, new, old), change(), otherwise
    )


def numpy_for(tree: object) -> Any:
    """Return NumPy for arrays on the host, and `jax.numpy` for those that are being traced."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


def over_cells(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of one cell as a function of many, on the last axis."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)

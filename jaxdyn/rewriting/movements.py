"""Operations that only move numbers about, done on NumPy arrays of anything.

Applied to arrays of nodes, they leave nothing to do at run time.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxdyn.host import on_host

PrimitiveParams = Mapping[str, Any]


def _broadcast(options: PrimitiveParams, x: np.ndarray) -> np.ndarray:
    """Return `x` broadcast. Its axes may go to their new places in any order."""
    places, shape = options["broadcast_dimensions"], options["shape"]
    with_new_axes = x.reshape(x.shape + (1,) * (len(shape) - x.ndim))
    return np.broadcast_to(np.moveaxis(with_new_axes, range(x.ndim), places), shape)


def _slice(options: PrimitiveParams, x: np.ndarray) -> np.ndarray:
    strides = options["strides"] or [1] * x.ndim
    index: Any = (*map(slice, options["start_indices"], options["limit_indices"], strides), ...)
    return x[index]


def _pad(options: PrimitiveParams, x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    """Return `x` padded. A negative width trims."""
    for axis, (before, after, between) in enumerate(options["padding_config"]):
        places = before + np.arange(x.shape[axis]) * (between + 1)
        length = before + len(places) + between * max(len(places) - 1, 0) + after
        rows, kept = np.moveaxis(x, axis, 0), (places >= 0) & (places < length)
        padded = np.full((length, *rows.shape[1:]), fill)
        padded[places[kept]] = rows[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


def _split(options: PrimitiveParams, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(options["sizes"])[:-1], options["axis"])


def _unstack(options: PrimitiveParams, x: np.ndarray) -> list[np.ndarray]:
    rows = np.moveaxis(x, options["axis"], 0)
    return [rows[i, ...] for i in range(len(rows))]


MOVEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda options, *parts: np.concatenate(parts, options["dimension"]),
    "pad": _pad,
    "reshape": lambda options, x: x.transpose(options["dimensions"] or range(x.ndim)).reshape(
        options["new_sizes"]
    ),
    "rev": lambda options, x: np.flip(x, options["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda options, x: x.squeeze(options["dimensions"]),
    "stack": lambda options, *parts: np.stack(parts, options["axis"]),
    "tile": lambda options, x: np.tile(x, options["reps"]),
    "transpose": lambda options, x: x.transpose(options["permutation"]),
    "unstack": _unstack,
}


def window(x: np.ndarray, starts: list[np.ndarray], sizes: tuple[int, ...]) -> tuple[Any, ...]:
    """Return the index of a dynamic slice, which XLA shifts until it fits."""
    firsts = np.clip(np.array(starts, int), 0, np.subtract(x.shape, sizes))
    return (*map(slice, firsts, firsts + sizes), ...)


# JAX itself is asked where a gather or a scatter goes, by giving it numbered places.
# It must answer at once, even if a loop around the gather is being traced.


def sources(options: PrimitiveParams, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return the flat place in `x` of each number that is gathered; -1 if it is out of bounds."""
    places = np.arange(x.size, dtype=np.int32).reshape(x.shape)
    with on_host(), jax.ensure_compile_time_eval():
        return np.asarray(lax.gather_p.bind(places, indices, **{**options, "fill_value": -1}))


def targets(
    options: PrimitiveParams, x: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    """Return the flat place in `x` of each update that is scattered; -1 if it is dropped."""
    places = np.arange(1, x.size + 1, dtype=np.float32).reshape(x.shape)
    like = np.zeros(updates.shape, np.float32)
    with on_host(), jax.ensure_compile_time_eval():
        found = _pulled_back(places, indices, like, options["dimension_numbers"], options["mode"])
    return np.asarray(found).astype(int) - 1


@partial(jax.jit, static_argnums=(3, 4))
def _pulled_back(places: Any, indices: Any, updates: Any, dimensions: Any, mode: Any) -> jax.Array:
    scatter = partial(lax.scatter_add, places, indices, dimension_numbers=dimensions, mode=mode)
    return jax.vjp(scatter, updates)[1](places)[0]

"""JAX's random bits and keys in plain arithmetic, bit for bit, so that they fuse with the step.

The cipher is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011). JAX enciphers
each number's index, with the key.
"""

import math
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdyn.arrays import Shape

Words = tuple[Array, Array]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def enciphered(high: Array, low: Array, index: Array | np.ndarray) -> Words:
    schedule = high, low, high ^ low ^ _PARITY
    left, right = jnp.broadcast_to(high, index.shape), low + index
    for round in range(20):
        left, bits = left + right, np.uint32(_ROTATIONS[round % 8])
        right = (right << bits | right >> (32 - bits)) ^ left
        if round % 4 == 3:
            count = round // 4 + 1
            left += schedule[count % 3]
            right += schedule[(count + 1) % 3] + np.uint32(count)
    return left, right


@cache
def split_into(shape: Shape) -> Callable[[Array, Array], Words]:
    """Return a function from the words of a key to those of an array of keys."""
    index = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return lambda high, low: enciphered(high, low, index)


@cache
def bits_of(width: int, shape: Shape) -> Callable[[Array, Array], Array]:
    def bits(high: Array, low: Array) -> Array:
        left, right = split_into(shape)(high, low)
        if width == 64:
            return left.astype(np.uint64) << np.uint64(32) | right.astype(np.uint64)
        return lax.convert_element_type(left ^ right, f"uint{width}")

    return bits

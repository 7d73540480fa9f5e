"""What repeated squaring shows of monodromy matrices, for many cells inside a GPU's program."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdyn.arrays import Array
from jaxdyn.measures.linear.monodromy import SQUARINGS, Monodromy

_SERIES_SQUARINGS = SQUARINGS + 6  # six more take a half to below rounding
_LOG_LARGEST = math.log(np.finfo(np.float64).max)


class Powers(NamedTuple):
    log_bound: Array  # as `Monodromy.log_bound`
    inverse: Array  # of I - M, where there is such a bound
    never_repels: Array  # no log multiplier is over `neutral`

    @classmethod
    def of(cls, monodromy: Monodromy, neutral: float) -> "Powers":
        """The inverse is (I + M)(I + M^2)(I + M^4)..., which needs no library and no pivots.

        A log multiplier over `neutral` makes a high enough power overflow.
        """

        def doubled(now: tuple[Array, Array], _: None) -> tuple[Any, Array]:
            power, series = now
            log_norm = jnp.log(jnp.sum(power**2, (0, 1))) / 2
            return (_product(power, power), series + _product(series, power)), log_norm

        matrix = monodromy.matrix * jnp.exp(monodromy.log_scale)[None, None]
        identity = jnp.broadcast_to(jnp.eye(len(matrix))[..., None], matrix.shape)
        (power, inverse), log_norms = lax.scan(doubled, (matrix, identity), None, _SERIES_SQUARINGS)

        bound = jnp.full(monodromy.log_scale.shape, jnp.nan)
        for squarings in reversed(range(SQUARINGS + 1)):
            log_norm = log_norms[squarings]
            bound = jnp.where(log_norm < -np.log(2), log_norm / 2**squarings, bound)

        in_all = math.ceil(math.log2(_LOG_LARGEST / neutral))
        power = lax.fori_loop(_SERIES_SQUARINGS, in_all, lambda _, x: _product(x, x), power)
        return cls(bound, inverse, jnp.isfinite(power).all((0, 1)))


def _product(first: Array, second: Array) -> jax.Array:
    """Of matrices with cells on the last axis. As a `dot`, it would call a library."""
    return jnp.sum(first[:, :, None] * second[None], axis=1)

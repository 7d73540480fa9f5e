"""The main loop of a sweep: step one cell, and keep its running measures."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdyn.backends.loops import Loop
from jaxdyn.kernels import tangents
from jaxdyn.model import Params


class Run(NamedTuple):
    """One cell during one round. Each measure is a dictionary by name, which may be empty."""

    state: Any
    peak: Any  # the largest magnitude so far; NaN if it ever was
    zero_for: Any  # how many steps in a row it has been zero
    sums: Any
    tangents: Any = None


@dataclass(frozen=True)
class Advance(Loop):
    hot = True
    careful: bool = False  # also cope with derivatives that are not finite

    def update(self, run: Run, params: Params) -> Run:
        system = self.system
        if run.tangents is None:
            state, vectors = system.step(run.state, params), None
        else:
            state, vectors = tangents.update(system, run.tangents, run.state, params, self.careful)
        now = system.observe(state, params)
        return Run(
            state,
            {name: _larger(peak, jnp.abs(now[name])) for name, peak in run.peak.items()},
            {name: jnp.where(now[name] == 0, n + 1, 0) for name, n in run.zero_for.items()},
            {name: total + now[name] for name, total in run.sums.items()},
            vectors,
        )

    def fold(self, run: Run) -> Run:
        if run.tangents is None:
            return run
        return run._replace(tangents=tangents.renormalise(self.system, run.tangents, run.state))


def _larger(first: jax.Array, second: jax.Array) -> jax.Array:
    """Of two magnitudes, in one instruction that keeps NaN: as integers, NaN > inf > finite."""
    bits = jnp.dtype(f"int{8 * first.dtype.itemsize}")
    pair = (lax.bitcast_convert_type(value, bits) for value in (first, second))
    return lax.bitcast_convert_type(lax.max(*pair), first.dtype)

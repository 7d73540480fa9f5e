"""The main loop of a sweep: step one cell, and keep its running measures."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdyn.kernels import tangents
from jaxdyn.kernels.loops import Loop
from jaxdyn.model import Params, State


class Run(NamedTuple):
    """One cell during one round. A measure that is None is not taken."""

    state: Any
    peak: Any  # the largest magnitude of each variable so far; NaN if it ever was
    zero_for: Any  # per population, how many steps in a row it has been zero
    sums: Any = None  # per variable and observable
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
        named = dict(zip(system.names, state, strict=True))
        zero_for = {name: jnp.where(named[name] == 0, n + 1, 0) for name, n in run.zero_for.items()}
        sums = run.sums and jax.tree.map(jnp.add, run.sums, system.observe(state, params))
        return Run(state, _raised(run.peak, state), zero_for, sums, vectors)

    def fold(self, run: Run) -> Run:
        if run.tangents is None:
            return run
        return run._replace(tangents=tangents.renormalise(self.system, run.tangents, run.state))


def _raised(peak: State, state: State) -> State:
    """A maximum that keeps NaN, in one instruction: as integers, NaN > inf > finite."""

    def larger(old: jax.Array, new: jax.Array) -> jax.Array:
        bits = jnp.dtype(f"int{8 * old.dtype.itemsize}")
        pair = (lax.bitcast_convert_type(value, bits) for value in (old, jnp.abs(new)))
        return lax.bitcast_convert_type(lax.max(*pair), old.dtype)

    return tuple(map(larger, peak, state))

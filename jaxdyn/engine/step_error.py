"""How wrong a flow's step is, by comparison with two half steps."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdyn.arrays import Array, Params, State
from jaxdyn.backends.loop import Loop
from jaxdyn.measures.tangents import dot, max_norm
from jaxdyn.model import ratio
from jaxdyn.system import DT


class StepErrors(NamedTuple):
    state: State
    total: Array  # of each step's error, as a share of the distance that it moved
    moves: Array  # steps that moved further than rounding error
    vectors: tuple[
        State, ...
    ]  # tangents carried along the one orbit: by whole steps, and by half steps
    growth: tuple[Array, ...]  # the logarithm of each one's stretching


@dataclass(frozen=True)
class CompareHalfSteps(Loop[StepErrors, Params]):
    def update(self, errors: StepErrors, params: Params) -> StepErrors:
        system, state = self.system, errors.state
        halved = {**params, DT: params[DT] / 2}

        def whole(state: State) -> State:
            return system.smooth_step(state, params)

        def halves(state: State) -> State:
            return system.smooth_step(system.smooth_step(state, halved), halved)

        (coarse, first), (fine, second) = (
            jax.jvp(step, (state,), (vector,))
            for step, vector in zip((whole, halves), errors.vectors, strict=True)
        )
        # Each variable on its own scale, so that a small, fast one is not hidden by a large one.
        scale = jax.tree.map(lambda *all_three: sum(map(abs, all_three)), state, coarse, fine)

        def distance(one: State, other: State) -> jax.Array:
            return max_norm(jax.tree.map(lambda a, b, s: ratio(a - b, s), one, other, scale))

        moved = jnp.maximum(distance(coarse, state), distance(fine, state))
        counts = moved > 1e5 * jnp.finfo(moved.dtype).eps
        lengths = [jnp.sqrt(dot(vector, vector)) for vector in (first, second)]
        return StepErrors(
            state=system.step(state, params),
            total=errors.total + jnp.where(counts, distance(coarse, fine) / moved, 0),
            moves=jnp.where(counts, errors.moves + 1, errors.moves),
            vectors=tuple(
                tuple(part / n for part in v) for v, n in zip((first, second), lengths, strict=True)
            ),
            growth=tuple(
                total + jnp.log(n) for total, n in zip(errors.growth, lengths, strict=True)
            ),
        )

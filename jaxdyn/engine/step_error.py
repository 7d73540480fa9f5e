"""How wrong a flow's step is, by comparison with two half steps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdyn.backends.loops import Loop
from jaxdyn.kernels.tangents import dot, largest
from jaxdyn.model import Params, State, ratio
from jaxdyn.system import DT


class StepErrors(NamedTuple):
    state: Any
    total: Any  # of each step's error, as a share of the distance that it moved
    moves: Any  # steps that moved further than rounding error
    vectors: Any  # tangents carried along the one orbit: by whole steps, and by half steps
    growth: Any  # the logarithm of each one's stretching


@dataclass(frozen=True)
class CompareHalfSteps(Loop):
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
            return largest(jax.tree.map(lambda a, b, s: ratio(a - b, s), one, other, scale))

        moved = jnp.maximum(distance(coarse, state), distance(fine, state))
        counts = moved > 1e5 * jnp.finfo(moved.dtype).eps
        lengths = [jnp.sqrt(dot(vector, vector)) for vector in (first, second)]
        return StepErrors(
            system.step(state, params),
            errors.total + jnp.where(counts, distance(coarse, fine) / moved, 0),
            jnp.where(counts, errors.moves + 1, errors.moves),
            tuple(
                tuple(part / n for part in v) for v, n in zip((first, second), lengths, strict=True)
            ),
            tuple(total + jnp.log(n) for total, n in zip(errors.growth, lengths, strict=True)),
        )

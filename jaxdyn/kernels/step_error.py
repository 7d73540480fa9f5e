"""How wrong a flow's step is, by comparison with two half steps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdyn.kernels.loops import Loop
from jaxdyn.kernels.system import DT
from jaxdyn.model import Params, State, ratio


class StepErrors(NamedTuple):
    state: Any
    total: Any  # of each step's error, as a share of the distance that it moved
    moves: Any  # steps that moved further than rounding error


@dataclass(frozen=True)
class CompareHalfSteps(Loop):
    def update(self, errors: StepErrors, params: Params) -> StepErrors:
        system, state = self.system, errors.state
        halved = {**params, DT: params[DT] / 2}
        coarse = system.smooth_step(state, params)
        fine = system.smooth_step(system.smooth_step(state, halved), halved)
        # Each variable on its own scale, so that a small, fast one is not hidden by a large one.
        scale = jax.tree.map(lambda *all_three: sum(map(abs, all_three)), state, coarse, fine)

        def distance(first: State, second: State) -> jax.Array:
            parts = jax.tree.map(lambda a, b, s: jnp.max(ratio(abs(a - b), s)), first, second, scale)
            return jax.tree.reduce(jnp.maximum, parts)

        moved = jnp.maximum(distance(coarse, state), distance(fine, state))
        counts = moved > 1e5 * jnp.finfo(moved.dtype).eps
        return StepErrors(
            system.step(state, params),
            errors.total + jnp.where(counts, distance(coarse, fine) / moved, 0),
            jnp.where(counts, errors.moves + 1, errors.moves),
        )

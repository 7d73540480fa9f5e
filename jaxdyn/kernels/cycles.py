"""Cycles of the step map: find when an orbit comes back, then measure one turn."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdyn.backends.loops import Loop
from jaxdyn.kernels.tangents import largest, off_singularities
from jaxdyn.model import State


class Lags(NamedTuple):
    state: Any
    steps: Any
    first: Any  # per ruler and tolerance, the first step that came within it; 0 until one does


@dataclass(frozen=True)
class FindLags(Loop):
    hot = True
    tolerances: tuple[tuple[float, ...], ...]  # per ruler

    def update(self, lags: Lags, fixed: Any) -> Lags:
        """A ruler is the reciprocal of a scale for each variable."""
        params, origin, rulers = fixed
        state, steps = self.system.step(lags.state, params), lags.steps + 1
        first = []
        for ruler, tolerances, so_far in zip(rulers, self.tolerances, lags.first, strict=True):
            distance = largest(
                jax.tree.map(lambda x, x0, unit: (x - x0) * unit, state, origin, ruler)
            )
            pairs = zip(so_far, tolerances, strict=True)
            first.append(
                [jnp.where((lag == 0) & (distance <= near), steps, lag) for lag, near in pairs]
            )
        return Lags(state, steps, first)


class Plan(NamedTuple):
    """The measured steps still to come are whole turns, plus those in phases (first, last]."""

    params: Any
    period: Any
    first: Any
    last: Any


class Turn(NamedTuple):
    state: Any
    steps: Any
    final: Any  # the state at phase `last`, where the full run would end
    whole_sums: Any
    part_sums: Any
    zero_steps: Any  # per population
    product: Any  # of the Jacobians, divided by exp(log_scale); None if not wanted
    log_scale: Any


@dataclass(frozen=True)
class GoRound(Loop):
    uses_matrices = True
    careful: bool = False

    def update(self, turn: Turn, plan: Plan) -> Turn:
        system = self.system
        state, steps = system.step(turn.state, plan.params), turn.steps + 1
        observed = system.observe(state, plan.params)
        weight = (steps <= plan.last).astype(steps.dtype) - (steps <= plan.first).astype(
            steps.dtype
        )
        new = Turn(
            state,
            steps,
            _choose(steps == plan.last, state, turn.final),
            jax.tree.map(jnp.add, turn.whole_sums, observed),
            jax.tree.map(lambda total, value: total + weight * value, turn.part_sums, observed),
            {
                name: count + jnp.all(observed[name] == 0).astype(count.dtype)
                for name, count in turn.zero_steps.items()
            },
            *self._multiplied(turn, plan),
        )
        return _choose(steps <= plan.period, new, turn)

    def _multiplied(self, turn: Turn, plan: Plan) -> tuple[Any, Any]:
        if turn.product is None:
            return None, turn.log_scale
        system = self.system

        def step(vector: jax.Array) -> jax.Array:
            return system.flatten(system.step(system.unflatten(vector), plan.params))

        def at(state: State) -> jax.Array:
            return jax.jacfwd(step)(system.flatten(state))

        jacobian = off_singularities(at, turn.state) if self.careful else at(turn.state)
        product = (jacobian[:, :, None] * turn.product[None]).sum(1)
        largest = jnp.max(jnp.abs(product))
        scale = jnp.where(largest == 0, 1, largest)
        return product / scale, turn.log_scale + jnp.log(scale)


def _choose(condition: jax.Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)

"""Cycles of the step map: find when an orbit comes back, then measure one turn."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdyn.kernels.loops import Loop
from jaxdyn.kernels.tangents import off_singularities
from jaxdyn.model import State


class Lags(NamedTuple):
    state: Any
    steps: Any
    first: Any  # per allowance, the first step within it of the origin; 0 while there is none


@dataclass(frozen=True)
class FindLags(Loop):
    def update(self, lags: Lags, fixed: Any) -> Lags:
        params, origin, allowances = fixed
        state, steps = self.system.step(lags.state, params), lags.steps + 1
        first = tuple(
            jnp.where((lag == 0) & within(state, origin, allowed), steps, lag)
            for lag, allowed in zip(lags.first, allowances, strict=True)
        )
        return Lags(state, steps, first)


def within(state: Any, origin: State, allowed: Any) -> jax.Array:
    parts = zip(state, origin, allowed, strict=True)
    return jax.tree.reduce(jnp.logical_and, [jnp.all(abs(x - x0) <= gap) for x, x0, gap in parts])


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

"""A forced system, seen once a period. That is a map with no time in it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxdyn.arrays import Array, Params, State
from jaxdyn.dynamics.clock import CLOCK, PERIOD
from jaxdyn.dynamics.interface import Dynamics, Traits
from jaxdyn.dynamics.map import Map

_DIVISION = "_division"  # of the forced system's step; it is this map's whole clock


@dataclass(frozen=True)
class Stroboscope(Map):
    """The map from t = 0 to the end of the forcing period."""

    forced: Dynamics = field(kw_only=True)
    dt: float | None = field(kw_only=True)  # compiled in, so it is part of a program's key

    @classmethod
    def of(cls, forced: Dynamics) -> "Stroboscope":
        return cls(forced.model, forced.traces, forced=forced, dt=forced.model.dt)

    @property
    def traits(self) -> Traits:
        return Traits(has_step_error=self.forced.traits.has_step_error)

    def clock(self, forcing_period: Array | None) -> dict[str, Any]:
        return {_DIVISION: 1.0} if self.traits.has_step_error else {}

    def refined(self, params: Any, division: Any) -> Any:
        return {**params, _DIVISION: division * params[_DIVISION]}

    def rule(self, state: State, params: Params) -> State:
        return self._over_a_period(self.forced.raw_step, state, params)

    def raw_step(self, state: State, params: Params) -> tuple[State, None]:
        return self.rule(state, params), None

    def step(self, state: State, params: Params) -> tuple[State, None]:
        return self._over_a_period(self.forced.step, state, params), None

    def observables(self, state: State, params: Params) -> dict[str, Array]:
        return self.forced.observables(state, self._at_time_zero(params))

    def _at_time_zero(self, params: Params) -> dict[str, Array]:
        """Return the parameters with the forced system's clock."""
        timed = {**params, **self.forced.clock(self.forcing_period(params))}
        return self.forced.refined(timed, params[_DIVISION]) if _DIVISION in params else timed

    def _over_a_period(
        self, step: Callable[[State, Params], tuple[State, Any]], state: State, params: Params
    ) -> State:
        timed = self._at_time_zero(params)
        # Continuation may try parameters at which there is no period.
        steps = jnp.where(timed[PERIOD] < 2**31, timed[PERIOD], 0)

        def one(now: tuple[State, Array]) -> tuple[State, Array]:
            return step(now[0], timed | {CLOCK: now[1]})[0], now[1] + 1

        end, _ = lax.while_loop(lambda now: now[1] < steps, one, (tuple(state), timed[CLOCK]))
        return tuple(jnp.where(steps > 0, x, jnp.nan) for x in end)

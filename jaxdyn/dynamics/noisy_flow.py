"""A flow with white noise, in Ito's sense. It is added after each step (Euler and Maruyama)."""

import jax.numpy as jnp

from jaxdyn.arrays import Params, State
from jaxdyn.dynamics.clock import step_time
from jaxdyn.dynamics.crossings import Switchings
from jaxdyn.dynamics.flow import Flow
from jaxdyn.dynamics.integrators import moved


class NoisyFlow(Flow):
    """A flow whose every step ends with a random kick."""

    def raw_step(self, state: State, params: Params) -> tuple[State, Switchings | None]:
        end, switchings = super().raw_step(state, params)
        noise = self.noise(state, params)
        assert noise is not None
        end = moved(end, noise, jnp.sqrt(step_time(params)))
        return self._with_drivers_given(end), switchings

    def drift(self, state: State, params: Params) -> State:
        return super().raw_step(state, params)[0]

"""A model as pure functions of one cell: its smooth rule, its step, and what is observed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, Params, Shape, State
from jaxdyn.mistakes import explained
from jaxdyn.model import Model
from jaxdyn.system.equations import Equations
from jaxdyn.system.events import Events, any_differ, step_across_switches
from jaxdyn.system.fingerprint import Fingerprint
from jaxdyn.system.integrators import METHODS
from jaxdyn.system.switches import SwitchedRule, Switches
from jaxdyn.system.threshold import after_extinction
from jaxdyn.system.traces import Traces

DT = "_dt"  # a flow's step travels with the parameters, so changing it compiles nothing


@dataclass(frozen=True)
class System:
    """A model that has been traced and found sound. Build one with `System.of`.

    Systems are equal if they share their traces, so they can key caches of compiled code.
    """

    model: Model = field(compare=False)
    traces: Traces

    @classmethod
    def of(cls, model: Model, precision: str = "float64") -> "System":
        """It can run in float64, and in `precision`."""
        return cls(model, Traces.of(model, precision))

    def __reduce__(self) -> tuple[Any, ...]:
        """Traces cannot be pickled, so whoever receives a system traces the model again."""
        return System.of, (self.model, list(self.traces.by_precision)[-1])

    @property
    def fingerprint(self) -> Fingerprint:
        return self.traces.fingerprint

    @property
    def equations(self) -> Equations:
        return self.traces.by_precision["float64"]

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(variable.shape for variable in self.equations.start.outputs)

    @cached_property
    def observed(self) -> Mapping[str, Shape]:
        """The shape of every state variable and observable, by name."""
        outputs = self.equations.observables.outputs
        observables = {name: outputs[name].shape for name in self.model.observables}
        return dict(zip(self.names, self.shapes, strict=True)) | observables

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.model.state)

    @property
    def size(self) -> int:
        """The dimension of the state space."""
        return sum(map(math.prod, self.shapes))

    @cached_property
    def step_operations(self) -> int:
        """Roughly how many a step takes, to judge where it would run more quickly."""
        stages = 4 if self.model.is_flow and self.model.method == "rk4" else 1
        return stages * (self.equations.rule.operations + 3 * self.size)

    @property
    def step_time(self) -> float:
        return self.model.dt or 1.0

    @property
    def time_unit(self) -> str:
        return "time" if self.model.is_flow else "step"

    @property
    def variable_of(self) -> np.ndarray:
        """For each number of the flattened state, the index of its variable."""
        return np.repeat(np.arange(len(self.shapes)), list(map(math.prod, self.shapes)))

    @property
    def is_population(self) -> np.ndarray:
        """For each number of the flattened state."""
        return np.isin(self.names, self.model.populations)[self.variable_of]

    def start(self, params: Params) -> State:
        """The starts that are functions of `p`; the others are left at zero."""
        return self.equations.start(self._own(params))

    def rule(self, state: State, params: Params) -> State:
        """The equations as written: the next state of a map, or the velocity of a flow."""
        with explained(self.model.function):  # some derivatives fail only when they are batched
            return self._equations_for(state).apply(tuple(state), self._own(params))

    @cached_property
    def switches(self) -> Switches:
        """A map's jumps leave its tangents alone, so only a flow has any."""
        return Switches.of(self.equations.rule) if self.model.is_flow else Switches.NONE

    def smooth_step(self, state: State, params: Params) -> State:
        """One step before extinction is applied."""
        return self._integrated(state, params)[0]

    def step(self, state: State, params: Params) -> State:
        """One step. A population that it sets to zero has no derivative, so has no tangent."""
        return self.step_with_events(state, params)[0]

    def step_with_events(self, state: State, params: Params) -> tuple[State, Events | None]:
        new, events = self._integrated(state, params)
        velocity = partial(self.rule, params=params)
        return after_extinction(self.model, state, new, velocity), events

    def _integrated(self, state: State, params: Params) -> tuple[State, Events | None]:
        if not self.model.is_flow:
            return self.rule(state, params), None
        method, dt, switches = METHODS[self.model.method], params[DT], self.switches
        rule = SwitchedRule(self._equations_for(state).rule, self._own(params))
        if Switches.LOCATED in switches:
            with explained(self.model.function):
                new, events = step_across_switches(rule, method, tuple(state), dt)
        else:
            new = method(partial(self.rule, params=params), state, dt).end
            events = Events(*[jnp.array(Switches.HIDDEN in switches)] * 2)
        if Switches.WATCHED in switches:
            ends = jax.lax.stop_gradient((state, new))
            unseen = any_differ(*map(rule.watched_sides, ends))
            events = Events(events.crossed | unseen, events.failed | unseen)
        return new, events if switches else None

    def observe(self, state: State, params: Params) -> dict[str, Array]:
        """Every state variable and observable, by name."""
        observables = self._equations_for(state).observables(state, self._own(params))
        return dict(zip(self.names, state, strict=True)) | observables

    def flatten(self, state: State) -> jax.Array:
        return jnp.concatenate([variable.ravel() for variable in state])

    def unflatten(self, vector: Any) -> tuple[Any, ...]:
        """Split the first axis of `vector` into state variables."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return tuple(
            vector[end - math.prod(shape) : end].reshape(shape + vector.shape[1:])
            for shape, end in zip(self.shapes, ends.tolist(), strict=True)
        )

    def _equations_for(self, state: State) -> Equations:
        return self.traces.by_precision[jnp.result_type(state[0]).name]

    def _own(self, params: Params) -> Params:
        return {name: params[name] for name in self.model.params}


def site_dims(name: str, shape: Shape) -> tuple[str, ...]:
    """The names of the dimensions of an array-valued variable."""
    return tuple(f"{name}_axis{axis}" for axis in range(len(shape)))

"""A model as pure functions of one cell: its smooth rule, its step, and what is observed."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.errors import InputError
from jaxdyn.mistakes import explained
from jaxdyn.model import Model, Params, State, Values

DT = "_dt"  # a flow's step travels with the parameters, so changing it compiles nothing
Shape = tuple[int, ...]


@dataclass(frozen=True)
class System:
    """A model that has been traced and found sound. Build one with `System.of`.

    Systems with the same equations are equal, so they can key caches of compiled code.
    """

    model: Model = field(compare=False)
    shapes: tuple[Shape, ...] = field(compare=False)
    observed: Mapping[str, Shape] = field(default_factory=dict, compare=False)
    program: str = field(default="", compare=False, repr=False)
    fingerprint: str = ""

    @classmethod
    def of(cls, model: Model) -> "System":
        """Trace `model` once, so that any mistake in it is reported before computing starts."""
        with jax.enable_x64(True):
            params = {name: _abstract(value.shape) for name, value in model.params.items()}
            params |= {DT: _abstract(())} if model.is_flow else {}
            state = jax.eval_shape(cls(model, ()).start, params)
            draft = cls(model, tuple(variable.shape for variable in state))

            def traced(state: State, params: Params) -> Any:
                return draft.step(state, params), draft.observe(state, params)

            lowered = jax.jit(traced, keep_unused=True).lower(state, params)
            with explained(model.function):
                jax.eval_shape(
                    lambda s, p: jax.jvp(lambda s: draft.rule(s, p), (s,), (s,)), state, params
                )
            starts = ""
            if any(map(callable, model.state.values())):
                starts = jax.jit(draft.start, keep_unused=True).lower(params).as_text()
        observed = {name: lowered.out_info[1][name].shape for name in draft.observed_names}
        program = lowered.as_text()
        names = (*model.state, *model.params, *observed, *model.populations, program, starts)
        digest = hashlib.sha256(repr(names).encode()).hexdigest()
        return cls(model, draft.shapes, observed, program, digest)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.model.state)

    @property
    def observed_names(self) -> tuple[str, ...]:
        return (*self.model.state, *self.model.observables)

    @property
    def size(self) -> int:
        """The dimension of the state space."""
        return sum(map(math.prod, self.shapes))

    @property
    def variable_of(self) -> np.ndarray:
        """For each number of the flattened state, the index of its variable."""
        return np.repeat(np.arange(len(self.shapes)), list(map(math.prod, self.shapes)))

    @property
    def is_population(self) -> np.ndarray:
        """For each number of the flattened state."""
        return np.isin(self.names, self.model.populations)[self.variable_of]

    def start(self, params: Params) -> State:
        p = self.parameter_values(params)

        def evaluate(start: Any) -> jax.Array:
            with explained(start):
                return jnp.asarray(start(p) if callable(start) else start, float)

        return tuple(map(evaluate, self.model.state.values()))

    def rule(self, state: State, params: Params) -> State:
        """The equations as written: the next state of a map, or the velocity of a flow."""
        with explained(self.model.function):
            return self._conform(self.model(*self._arguments(state, params)), state)

    def smooth_step(self, state: State, params: Params) -> State:
        """One step before extinction is applied."""
        if not self.model.is_flow:
            return self.rule(state, params)
        dt = params[DT]

        def moved(velocity: Any, time: jax.Array) -> State:
            return tuple(x + time * v for x, v in zip(state, velocity, strict=True))

        k1 = self.rule(state, params)
        if self.model.method == "euler":
            return moved(k1, dt)
        k2 = self.rule(moved(k1, dt / 2), params)
        k3 = self.rule(moved(k2, dt / 2), params)
        k4 = self.rule(moved(k3, dt), params)
        slopes = [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
        return moved(slopes, dt / 6)

    def step(self, state: State, params: Params) -> State:
        """One step. A population that it sets to zero has no derivative, so has no tangent."""
        model = self.model
        new = dict(zip(self.names, self.smooth_step(state, params), strict=True))
        dead = {name: new[name] < model.extinct_below for name in model.populations}
        if model.extinct_together and dead:
            all_low = reduce(jnp.logical_and, map(jnp.all, dead.values()))
            dead = {name: all_low | (new[name] <= 0) for name in dead}
        elif model.extinct_below == 0:
            dead = {name: new[name] <= 0 for name in dead}
        for name, gone in dead.items():
            # Zero, except that -inf becomes NaN: an overflow is divergence, never extinction.
            zero = jax.lax.stop_gradient(new[name] - new[name])
            new[name] = jax.lax.select(gone, zero, new[name])
        return tuple(new.values())

    def observe(self, state: State, params: Params) -> dict[str, jax.Array]:
        """Every state variable and observable, by name."""
        values = dict(zip(self.names, state, strict=True))
        for name, function in self.model.observables.items():
            with explained(function):
                value = function(*self._arguments(state, params))
                values[name] = _real(f"observable {name}", value, state[0].dtype)
        return values

    def flatten(self, state: State) -> jax.Array:
        return jnp.concatenate([variable.ravel() for variable in state])

    def unflatten(self, vector: Any) -> tuple[Any, ...]:
        """Split the first axis of `vector` into state variables."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return tuple(
            vector[end - math.prod(shape) : end].reshape(shape + vector.shape[1:])
            for shape, end in zip(self.shapes, ends.tolist(), strict=True)
        )

    def parameter_values(self, params: Params) -> Values:
        """The `p` that the model's own functions receive."""
        return Values("parameter", self.model.name, {key: params[key] for key in self.model.params})

    def _arguments(self, state: State, params: Params) -> tuple[Values, Values]:
        s = Values("state variable", self.model.name, dict(zip(self.names, state, strict=True)))
        return s, self.parameter_values(params)

    def _conform(self, returned: Any, state: State) -> State:
        if returned is None or isinstance(returned, Mapping):
            got = "nothing" if returned is None else "a dictionary"
            raise InputError(f"the model returns {got}; end it with `return {self._new_names}`")
        values = returned if isinstance(returned, tuple | list) else (returned,)
        scalars = not any(self.shapes)
        if len(values) == 1 < len(state) and scalars and jnp.shape(values[0]) == (len(state),):
            values = tuple(values[0])
        if len(values) != len(state):
            raise InputError(
                f"the model returns {len(values)} value(s) for {len(state)} state variable(s); "
                f"end it with `return {self._new_names}`"
            )
        new = []
        for name, value, old in zip(self.names, values, state, strict=True):
            constant = isinstance(value, int | float)
            value = _real(f"the new {name}", value, old.dtype)
            if value.shape != old.shape and not constant:
                raise InputError(
                    f"the new {name} has shape {value.shape} but its start has shape {old.shape}; "
                    f"make them the same"
                )
            new.append(jnp.broadcast_to(value, old.shape))
        return tuple(new)

    @property
    def _new_names(self) -> str:
        return ", ".join(f"new_{name}" for name in self.names)


def _real(what: str, value: Any, dtype: Any) -> jax.Array:
    if jnp.iscomplexobj(value):
        raise InputError(f"{what} is complex; keep its .real and .imag as two variables")
    return jnp.asarray(value, dtype)


def _abstract(shape: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float64)


def site_dims(name: str, shape: Shape) -> tuple[str, ...]:
    """The names of the dimensions of an array-valued variable."""
    return tuple(f"{name}_axis{axis}" for axis in range(len(shape)))

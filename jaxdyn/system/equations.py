"""A model's own functions, traced once. Kernels run these traces and never call the user's code.

So a result belongs to the model as it was when the run began, whatever its globals become.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxdyn.arrays import Params, State
from jaxdyn.errors import InputError
from jaxdyn.host import on_host
from jaxdyn.mistakes import explained
from jaxdyn.model import Model, Values

# JAX remembers the trace of a jitted helper or a loop's body, with the globals that it read then.
# Under a value of this that it has not seen, it traces them afresh.
_tracing = jax.make_user_context(default_value=None)
_unseen = itertools.count()


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of trees of arrays, as a JAX program."""

    program: ClosedJaxpr
    outputs: Any  # a tree of shapes

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        program, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # While JAX's view of a NumPy array lives, JAX reuses it, even at another precision.
        copies = [np.array(x) if isinstance(x, np.ndarray) else x for x in program.consts]
        return cls(program.replace(consts=copies), outputs)

    @property
    def operations(self) -> int:
        return _operations(self.program)

    def __call__(self, *arguments: Any) -> Any:
        values = jaxpr_as_fun(self.program)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), map(jnp.asarray, values))


def _operations(program: Any) -> int:
    """Each equation counts once for each number in its largest array."""
    total = 0
    for equation in program.eqns:
        options = jax.tree.leaves(list(equation.params.values()))
        inner = sum(_operations(each) for each in options if hasattr(each, "eqns"))
        sizes = (getattr(x.aval, "size", 0) for x in (*equation.invars, *equation.outvars))
        total += inner * equation.params.get("length", 1) or max(sizes, default=0)
    return total


@dataclass(frozen=True, eq=False)
class Equations:
    """Everything of the user's that can change an answer, at one precision."""

    start: Traced  # (params) -> state
    rule: Traced  # (state, params) -> the next state, or the velocity
    derivative: Traced  # (state, params, tangent) -> the rule's value, and its change
    observables: Traced  # (state, params) -> values by name

    @classmethod
    def of(cls, model: Model, precision: str, start: Traced | None = None) -> "Equations":
        """Any mistake in `model` is reported here. Starts are only ever traced in float64."""
        params = {
            name: jax.ShapeDtypeStruct(value.shape, precision)
            for name, value in model.params.items()
        }
        # By default, a GPU multiplies float32 matrices to only three digits (TF32).
        exact_products = jax.default_matmul_precision("highest")
        afresh = _tracing(next(_unseen))
        with on_host(), jax.enable_x64(precision == "float64"), exact_products, afresh:
            start = start or Traced.of(partial(_start, model), params)
            state = tuple(jax.ShapeDtypeStruct(x.shape, precision) for x in start.outputs)
            return cls(
                start=start,
                rule=Traced.of(partial(_rule, model), state, params),
                derivative=Traced.of(partial(_derivative, model), state, params, state),
                observables=Traced.of(partial(_observables, model), state, params),
            )

    @property
    def programs(self) -> list[ClosedJaxpr]:
        return [part.program for part in (self.start, self.rule, self.derivative, self.observables)]

    def apply(self, state: State, params: Params) -> State:
        """The rule, which JAX can differentiate with respect to the state.

        It does so by `derivative`. A custom derivative inside `rule` could not be run again, since
        it may have closed over values that belonged to the finished trace.
        """
        if self.rule.program.effects:  # such as JAX's mutable references, which cannot be wrapped
            return self.rule(state, params)
        rule = jax.custom_jvp(lambda state, params: self.rule(state, params))
        rule.defjvp(lambda primals, tangents: self.derivative(*primals, tangents[0]))
        return rule(state, params)


def parameter_values(model: Model, params: Params) -> Values:
    """The `p` that the model's own functions receive."""
    return Values("parameter", model.name, {name: params[name] for name in model.params})


def _arguments(model: Model, state: State, params: Params) -> tuple[Values, Values]:
    s = Values("state variable", model.name, dict(zip(model.state, state, strict=True)))
    return s, parameter_values(model, params)


def _start(model: Model, params: Params) -> State:
    """Only the starts that are functions of `p` are computed; zeros hold the others' places."""

    def evaluate(start: Any) -> jax.Array:
        if not callable(start):
            return jnp.zeros(start.shape)
        with explained(start):
            return jnp.asarray(start(parameter_values(model, params)), float)

    return tuple(map(evaluate, model.state.values()))


def _observables(model: Model, state: State, params: Params) -> dict[str, jax.Array]:
    values = {}
    for name, function in model.observables.items():
        with explained(function):
            value = function(*_arguments(model, state, params))
            values[name] = _real(f"observable {name}", value, state[0].dtype)
    return values


def _rule(model: Model, state: State, params: Params) -> State:
    with explained(model.function):
        return _shaped_like(state, model(*_arguments(model, state, params)), tuple(model.state))


def _derivative(model: Model, state: State, params: Params, tangent: State) -> tuple[State, State]:
    with explained(model.function):
        return jax.jvp(lambda state: _rule(model, state, params), (state,), (tangent,))


def _shaped_like(state: State, returned: Any, names: tuple[str, ...]) -> State:
    fix = f"end it with `return {', '.join(f'new_{name}' for name in names)}`"
    if returned is None or isinstance(returned, Mapping):
        got = "nothing" if returned is None else "a dictionary"
        raise InputError(f"the model returns {got}; {fix}")
    values = returned if isinstance(returned, tuple | list) else (returned,)
    scalars = not any(variable.shape for variable in state)
    if len(values) == 1 < len(state) and scalars and jnp.shape(values[0]) == (len(state),):
        values = tuple(values[0])
    if len(values) != len(state):
        raise InputError(
            f"the model returns {len(values)} value(s) for {len(state)} state variable(s); {fix}"
        )
    new = []
    for name, value, old in zip(names, values, state, strict=True):
        constant = isinstance(value, int | float)
        value = _real(f"the new {name}", value, old.dtype)
        if value.shape != old.shape and not constant:
            raise InputError(
                f"the new {name} has shape {value.shape} but its start has shape {old.shape}; "
                f"make them the same"
            )
        new.append(jnp.broadcast_to(value, old.shape))
    return tuple(new)


def _real(what: str, value: Any, dtype: jnp.dtype) -> jax.Array:
    if jnp.iscomplexobj(value):
        raise InputError(f"{what} is complex; keep its .real and .imag as two variables")
    return jnp.asarray(value, dtype)

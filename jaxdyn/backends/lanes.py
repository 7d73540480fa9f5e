"""`jax.vmap` that keeps cells on the last axis throughout, not only at the ends.

On meeting a scalar and an array, `vmap` moves the cells to the front. A CPU then vectorises
over ten planets, with ragged edges, when it could have had 32 cells side by side. Here `vmap`
is applied to one operation at a time, after broadcasting by hand.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_BROADCASTING = {
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "select_n", "clamp"),
}


def over_cells(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function as `over_cells(function)`."""

    def batched(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        lanes = leaves[0].shape[-1]
        cell = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        program, result = jax.make_jaxpr(function, return_shape=True)(*cell)
        values = _evaluate(program, leaves, lanes)
        return jax.tree.map(
            lambda value, like: _spread(value, like.shape, like.ndim, lanes),
            jax.tree.unflatten(jax.tree.structure(result), values),
            result,
        )

    return batched


def _evaluate(program: Any, arguments: Sequence[jax.Array], lanes: int) -> list[jax.Array]:
    """A value that differs between cells has one more axis than the program declares."""

    def read(variable: Any) -> jax.Array:
        declared = variable.aval
        if isinstance(variable, Literal):
            return jnp.asarray(variable.val, declared.dtype)
        return known[variable]

    jaxpr = program.jaxpr
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*program.consts, *arguments), strict=True))
    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)), lanes)
        results = results if equation.primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[jax.Array], lanes: int) -> Any:
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        return _evaluate(options[_CALLS[name]], operands, lanes)
    bind = partial(equation.primitive.bind, **options)
    declared = [(x, v.aval) for x, v in zip(operands, equation.invars, strict=True)]
    axes = [-1 if x.ndim > like.ndim else None for x, like in declared]
    if not any(axes):
        return bind(*operands)
    if name in _BROADCASTING:
        shape = equation.outvars[0].aval.shape
        return bind(*(_spread(x, shape, like.ndim, lanes) for x, like in declared))
    if name == "concatenate":
        return bind(*(_spread(x, like.shape, like.ndim, lanes) for x, like in declared))
    if name == "broadcast_in_dim":
        shape, kept = options["shape"], options["broadcast_dimensions"]
        return lax.broadcast_in_dim(operands[0], (*shape, lanes), (*kept, len(shape)))
    return jax.vmap(bind, axes, -1)(*operands)


def _spread(value: jax.Array, shape: tuple[int, ...], declared_axes: int, lanes: int) -> jax.Array:
    return jnp.broadcast_to(
        value if value.ndim > declared_axes else value[..., None], (*shape, lanes)
    )

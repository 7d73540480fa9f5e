"""Read jaxprs by their structure, since JAX's names and classes change between versions."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Program = Any  # a jaxpr. Before JAX 0.11, one with constants is wrapped in a `ClosedJaxpr`
Equation = Any

COMPARISONS = ("lt", "le", "gt", "ge")
ROUNDINGS = ("floor", "ceil", "round")


def opened(program: Program) -> tuple[Program, Sequence[Any]]:
    """Return the jaxpr itself, and the values of its constant variables."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", [])


def bound(equation: Equation, operands: Sequence[Any]) -> list[Any]:
    """Return an equation's results, as JAX computes them."""
    primitive = equation.primitive
    found = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(found) if primitive.multiple_results else [found]


def is_program(value: object) -> bool:
    return hasattr(value, "eqns")


def programs_in(equation: Equation) -> list[Program]:
    """Return the programs that an equation calls, loops over or chooses between."""
    return list(filter(is_program, jax.tree.leaves(equation.params)))


def equations_in(program: Program) -> Iterator[Equation]:
    """Yield a program's equations at every depth, each before those inside it."""
    for equation in program.eqns:
        yield equation
        for inner in programs_in(equation):
            yield from equations_in(inner)


def primitives_in(program: Program) -> set[str]:
    """Return the names of the primitives that a program uses, at any depth."""
    return {equation.primitive.name for equation in equations_in(program)}


def called_by(equation: Equation) -> Program | None:
    """Return the program that an equation runs just once, on its own operands, as `jit` does."""
    programs = programs_in(equation)
    if len(programs) != 1 or {"length", "branches"} & equation.params.keys():
        return None
    jaxpr, _ = opened(programs[0])
    return programs[0] if _signature(jaxpr) == _signature(equation) else None


def _signature(function: Program | Equation) -> list[Any]:
    types = [x.aval for x in (*function.invars, *function.outvars)]
    return [(type(x), getattr(x, "shape", None), getattr(x, "dtype", None)) for x in types]


def has_own_derivative(equation: Equation) -> bool:
    """Return whether an equation calls a `custom_jvp` or the like."""
    return bool(equation.primitive.name.startswith("custom_"))


def carried_inputs(loop: Equation) -> range:
    """Return the inputs of a `scan`'s or `while`'s body that its first outputs are fed back to."""
    if "body_jaxpr" in loop.params:
        return range(first := loop.params["body_nconsts"], first + len(loop.outvars))
    # What is scanned over, and what is stacked, has one more axis than the body sees.
    body, _ = opened(loop.params["jaxpr"])
    end, count = (
        sum(a.aval.shape == b.aval.shape for a, b in zip(*sides, strict=True))
        for sides in ((loop.invars, body.invars), (loop.outvars, body.outvars))
    )
    return range(end - count, end)


# Public functions whose traces matter, and a way to call each.
_CALLS: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "interp": lambda key, x: jnp.interp(x, x, x),
    "poisson": lambda key, x: jax.random.poisson(key, x),
    "remainder": lambda key, x: jnp.remainder(x, x),
    "searchsorted": lambda key, x: jnp.searchsorted(x, x),
}


def is_call_of(equation: Equation, function: str) -> bool:
    """Return whether an equation is what this JAX makes of the public function of that name."""
    return _name(equation) == _traced_name(function)


@cache
def _traced_name(function: str) -> tuple[str, str | None] | None:
    """Return the name of the equation that a function traces to; None if it makes several."""
    key = jax.eval_shape(lambda: jax.random.key(0))
    program = jax.make_jaxpr(partial(_CALLS[function]))(key, np.zeros(2, np.float32))
    equations = [x for x in program.eqns if x.primitive.name != "convert_element_type"]
    return _name(equations[0]) if len(equations) == 1 else None


def _name(equation: Equation) -> tuple[str, str | None]:
    return equation.primitive.name, equation.params.get("name")

"""The one interpreter of jaxprs. Subclass it to follow values through a program."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Generic, TypeVar

import jax
from jax import lax
from jax.extend.core import Literal

from jaxdyn.tracing.jaxprs import Equation, Program, called_by, opened

Value = TypeVar("Value")


class Interpreter(Generic[Value]):
    """Runs a jaxpr on any kind of value: arrays, facts about them, or the nodes of a graph.

    A subclass gives `constant` and `results`. Calls are entered, and a `cond` becomes every branch
    followed by a `select_n`, as under `vmap`. Loops are left to `results`.
    """

    def constant(self, value: Any, aval: Any) -> Value:
        """Return the value that stands for one of the program's constants."""
        raise NotImplementedError

    def results(self, equation: Equation, operands: list[Value]) -> Sequence[Value]:
        """Return the results of an equation that is not entered."""
        raise NotImplementedError

    def enters(self, equation: Equation, operands: list[Value]) -> bool:
        """Return whether to look inside this equation, if it is a call or a `cond`."""
        return True

    def run(self, program: Program, arguments: Sequence[Value]) -> list[Value]:
        """Return the program's outputs."""

        def read(variable: Any) -> Value:
            if isinstance(variable, Literal):
                return self.constant(variable.val, variable.aval)
            return known[variable]

        jaxpr, constants = opened(program)
        given = *map(self.constant, constants, (x.aval for x in jaxpr.constvars)), *arguments
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))
        for equation in jaxpr.eqns:
            results = self.apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(self, equation: Equation, operands: list[Value]) -> Sequence[Value]:
        """Return the results of any equation."""
        if (called := called_by(equation)) and self.enters(equation, operands):
            return self.run(called, operands)
        if equation.primitive.name != "cond" or not self.enters(equation, operands):
            return self.results(equation, operands)
        index, *given = operands
        outcomes = [self.run(branch, given) for branch in equation.params["branches"]]
        return [
            self.run(_selection(equation.invars[0].aval, result.aval, len(cases)), [index, *cases])[
                0
            ]
            for result, *cases in zip(equation.outvars, *outcomes, strict=True)
        ]


@lru_cache(maxsize=256)
def _selection(index_aval: Any, case_aval: Any, cases: int) -> Program:
    with jax.enable_x64(True):
        return jax.make_jaxpr(lax.select_n)(index_aval, *[case_aval] * cases)

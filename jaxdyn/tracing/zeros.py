"""Does a traced rule take zero to zero, whatever its draws? Follow the zeros through it."""

from typing import Any

import jax
import numpy as np

from jaxdyn.tracing.interpreter import Interpreter
from jaxdyn.tracing.jaxprs import Equation, Program, is_call_of

# These give zero if all their operands are zero; if the first is; and if any is.
_ALL = """
    abs add add_any broadcast_in_dim concatenate convert_element_type floor max min neg pad
    reduce_sum reshape rev round slice split sqrt square squeeze stack sub transpose unstack
"""
_FIRST = ("div", "dynamic_slice", "gather")
_ANY = ("mul", "dot_general")


def keeps_zero(program: Program, variables: int) -> bool:
    """Return whether a program surely takes a state of zeros to zeros.

    Its first `variables` inputs, and as many outputs, are the state.
    """
    zeros = [index < variables for index in range(len(program.in_avals))]
    return all(_KnownZeros().run(program, zeros)[:variables])


class _KnownZeros(Interpreter[bool]):
    """Follows which values are surely zero."""

    def constant(self, value: Any, aval: Any) -> bool:
        is_plain = isinstance(aval.dtype, np.dtype) and not isinstance(value, jax.Ref)
        return is_plain and not np.any(np.asarray(value))

    def enters(self, equation: Equation, operands: list[bool]) -> bool:
        return not is_call_of(equation, "poisson")

    def results(self, equation: Equation, operands: list[bool]) -> list[bool]:
        name, options = equation.primitive.name, equation.params
        if is_call_of(equation, "poisson"):
            is_zero = operands[1]  # its mean
        elif name == "select_n":
            is_zero = all(operands[1:])
        elif name in _FIRST or name == "integer_pow" and options["y"] > 0:
            is_zero = operands[0]
        else:
            is_zero = any(operands) if name in _ANY else name in _ALL.split() and all(operands)
        return [is_zero] * len(equation.outvars)

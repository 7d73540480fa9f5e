"""Does a noisy rule have a derivative? Not where the state sets the odds of a whole number."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxdyn.tracing.dependence import Dependence, Source, state_first
from jaxdyn.tracing.jaxprs import COMPARISONS, ROUNDINGS, Equation, Program, has_own_derivative


def has_discrete_draws(program: Program, variables: int) -> bool:
    """Return whether a rule compares a bare draw with the state, or rounds a mixture of the two.

    Its first `variables` inputs are the state. A threshold on the state after the noise has acted
    is only a kink or a jump, as in any map.
    """
    finder = _DrawFinder()
    finder.run(program, state_first(program, variables))
    return finder.found_one


class _DrawFinder(Dependence):
    """Notes whether any whole number is made from both the state and chance."""

    found_one = False

    def enters(self, equation: Equation, operands: list[Source]) -> bool:
        return not has_own_derivative(equation)

    def apply(self, equation: Equation, operands: list[Source]) -> Sequence[Source]:
        results = super().apply(equation, operands)
        if any(_is_of(x, jax.dtypes.prng_key) for x in equation.outvars):
            results = [source | Source.CHANCE for source in results]
        if Source.STATE | Source.CHANCE in results and not has_own_derivative(equation):
            self.found_one |= _is_discrete(equation, operands)
        return results


def _is_discrete(equation: Equation, operands: list[Source]) -> bool:
    name = equation.primitive.name
    if name in COMPARISONS:
        return Source.CHANCE in operands
    if name in ROUNDINGS:
        return True
    # Whatever it is called: a cast, a search, an `argmax` or a draw of a count.
    makes_whole = all(_is_of(x, jnp.integer) for x in equation.outvars)
    from_floats = any(_is_of(x, jnp.floating) for x in equation.invars)
    return makes_whole and from_floats and name != "bitcast_convert_type"


def _is_of(variable: Any, kind: Any) -> bool:
    return hasattr(variable.aval, "dtype") and jax.dtypes.issubdtype(variable.aval.dtype, kind)

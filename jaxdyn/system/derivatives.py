"""Does a noisy rule have a derivative? Not where the state sets the odds of a whole number."""

from collections.abc import Sequence
from enum import Flag, auto
from typing import Any

import jax
from jax.extend.core import Literal

_COMPARISONS = ("lt", "le", "gt", "ge")
_ROUNDINGS = ("floor", "ceil", "round", "argmax", "argmin")
_DISCRETE_DRAWS = ("_poisson", "_binomial", "_bernoulli", "_geometric", "searchsorted")


class Source(Flag):
    """What a value depends on."""

    NEITHER = 0
    STATE = auto()
    CHANCE = auto()
    BOTH = STATE | CHANCE


class _Jumps(Exception):
    pass


def has_discrete_draws(program: Any, variables: int) -> bool:
    """The first inputs of `program` are the state's `variables`.

    It has if it sets a bare draw against the state, or rounds a mixture of the two. A threshold on
    the state after the noise has acted is only a kink or a jump, as in any map.
    """
    others = [Source.NEITHER] * (len(program.in_avals) - variables)
    try:
        _sources(program, [Source.STATE] * variables + others)
    except _Jumps:
        return True
    return False


def _sources(program: Any, inputs: Sequence[Source]) -> list[Source]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variable: Any) -> Source:
        is_constant = isinstance(variable, Literal) or variable not in known
        return Source.NEITHER if is_constant else known[variable]

    for equation in jaxpr.eqns:
        results = _of_results(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _of_results(equation: Any, operands: list[Source]) -> list[Source]:
    name, options, together = equation.primitive.name, equation.params, Source.NEITHER
    for source in operands:
        together |= source
    if name == "random_wrap":
        together |= Source.CHANCE
    if together is Source.BOTH and _is_discrete(equation, operands):
        raise _Jumps
    if name == "jit":
        return _sources(options["jaxpr"], operands)
    if name == "cond":
        for branch in options["branches"]:
            _sources(branch, operands[1:])
    elif name == "scan":
        _sources(options["jaxpr"], operands)
    elif name == "while":
        _sources(options["body_jaxpr"], operands[options["cond_nconsts"] :])
    return [together] * len(equation.outvars)


def _is_discrete(equation: Any, operands: list[Source]) -> bool:
    name = equation.primitive.name
    if name in _COMPARISONS:
        return Source.CHANCE in operands
    if name == "convert_element_type":
        kinds = [x.aval.dtype for x in (*equation.invars, *equation.outvars)]
        return [jax.dtypes.issubdtype(kind, jax.numpy.floating) for kind in kinds] == [True, False]
    return name in _ROUNDINGS or equation.params.get("name") in _DISCRETE_DRAWS

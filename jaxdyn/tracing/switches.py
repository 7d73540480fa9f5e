"""The switches in a flow's traced rule, and that rule with each switch held on one side.

A switch is an operation whose result jumps as the state moves: a comparison, `sign`, a rounding, or
`arctan2`. Its level is the smooth quantity that it looks at, and its side is what it makes of that.
A kink, such as `abs` or `minimum`, is no switch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Flag, auto
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdyn.arrays import Array, Params, State
from jaxdyn.tracing import jaxprs
from jaxdyn.tracing.equations import Traced
from jaxdyn.tracing.interpreter import Interpreter
from jaxdyn.tracing.jaxprs import Equation

Sides = tuple[Array, ...]  # one per switch, as floats
Boundary = Callable[[Array, Array], Array | float]  # from two sides to the level between them


def _zero(one: Array, other: Array) -> float:
    return 0.0


def _further_from_zero(one: Array, other: Array) -> Array:
    return jnp.where(jnp.abs(one) > jnp.abs(other), one, other)


_ROUNDINGS: dict[str, Boundary] = {
    "sign": _zero,
    "floor": jnp.maximum,
    "ceil": jnp.minimum,
    "round": lambda one, other: (one + other) / 2,
}
_JUMPING = {
    *jaxprs.COMPARISONS,
    *_ROUNDINGS,
    "rem",
    "atan2",
    "bitcast_convert_type",
    "argmax",
    "argmin",
}


class Reading(NamedTuple):
    """One switch, at one state."""

    level: Array
    side: Array
    boundary: Boundary


class Switches(Flag):
    """The kinds of switch that a rule has."""

    NONE = 0
    LOCATED = auto()
    WATCHED = auto()  # a sign written as x / abs(x), which is 0 / 0 on the switch itself
    HIDDEN = auto()  # it has no single level: it is in a loop, a search or an `argmax`

    @classmethod
    def of(cls, rule: Traced) -> "Switches":
        reader, variables = _SwitchReader(held=None), len(rule.outputs)

        def derivative(state: State, params: Sequence[Array]) -> tuple[State, State]:
            return jax.jvp(
                lambda x: _SwitchReader(None).velocity(rule, x, params), (state,), (state,)
            )

        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in rule.program.in_avals]
        arguments = tuple(shapes[:variables]), shapes[variables:]
        with jax.enable_x64(True):
            jax.eval_shape(partial(reader.velocity, rule), *arguments)
            watched = cls.WATCHED if reader.watched else cls.NONE
            if reader.met_hidden_switch or not reader.readings:
                return cls.HIDDEN if reader.met_hidden_switch else watched
            try:
                jax.eval_shape(derivative, *arguments)
            except Exception:  # a custom derivative that closed over values of the finished trace
                return cls.HIDDEN
        return cls.LOCATED | watched


class SwitchedRule(NamedTuple):
    """A flow's traced rule at given parameters, whose switches can be read or held."""

    rule: Traced
    params: Params

    def sides(self, state: State) -> Sides:
        """Return the side that each switch is on."""
        return tuple(reading.side for reading in self.readings(state, None))

    def readings(self, state: State, held: Sides | None) -> list[Reading]:
        """Return what each switch sees, while those that it depends on are `held`."""
        reader = _SwitchReader(held)
        reader.velocity(self.rule, state, jax.tree.leaves(self.params))
        return reader.readings

    def watched_sides(self, state: State) -> Sides:
        """Return the sides of the switches that can be watched, but not located."""
        reader = _SwitchReader(held=None)
        reader.velocity(self.rule, state, jax.tree.leaves(self.params))
        return tuple(reader.watched)

    def continued(self, state: State, held: Sides | None) -> State:
        """Return the velocity by the `held` sides' equations, even past their boundary."""
        return _SwitchReader(held).velocity(self.rule, state, jax.tree.leaves(self.params))

    def velocity(self, state: State, held: Sides) -> State:
        """Return the `continued` velocity where it is finite, and elsewhere the rule's own.

        A side such as `where(x > 0, sqrt(x), 0)` cannot be continued.
        """
        both = self.continued(state, held), self.continued(state, None)
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a), a, b), *both)


class _Operand(NamedTuple):
    """An array, and how it varies with the state."""

    array: Any
    moves: bool  # it varies continuously with the state
    abs_of: Any = None  # the array that it is the magnitude of


@dataclass
class _SwitchReader(Interpreter[_Operand]):
    """Runs a traced rule one operation at a time, noting each switch and holding it if asked."""

    held: Sides | None
    readings: list[Reading] = field(default_factory=list)
    watched: list[Array] = field(default_factory=list)
    met_hidden_switch: bool = False

    def velocity(self, rule: Traced, state: State, params: Sequence[Array]) -> State:
        arguments = [*(_Operand(x, True) for x in state), *(_Operand(p, False) for p in params)]
        results = self.run(rule.program, arguments)
        return tuple(jnp.asarray(v.array, x.dtype) for v, x in zip(results, state, strict=True))

    def constant(self, value: Any, aval: Any) -> _Operand:
        return _Operand(value, False)

    def enters(self, equation: Equation, operands: list[_Operand]) -> bool:
        return any(x.moves for x in operands) and not _is_continuous(equation)

    def results(self, equation: Equation, operands: list[_Operand]) -> list[_Operand]:
        name = equation.primitive.name
        arrays, moves = [x.array for x in operands], any(x.moves for x in operands)
        results = jaxprs.bound(equation, arrays)
        if moves and results and (switched := self._as_switch(name, arrays, results[0])):
            return [switched]
        if moves and name == "abs":
            return [_Operand(results[0], True, abs_of=arrays[0])]
        if moves and name == "div":
            self._watch_for_sign(*operands)
        if moves:
            self.met_hidden_switch |= _can_jump(equation)
        return [_Operand(x, moves and _is_float(x)) for x in results]

    def _as_switch(self, name: str, operands: list[Any], result: Any) -> _Operand | None:
        """Return an operation's result if it is a switch, and otherwise None."""
        level = operands[0]
        if not _is_float(level) or jnp.iscomplexobj(level):
            return None
        if name in jaxprs.COMPARISONS:
            side = self._switch(level - operands[1], result, _zero)
        elif name in _ROUNDINGS:
            side = self._switch(level, result, _ROUNDINGS[name])
        elif name == "convert_element_type" and jnp.issubdtype(result.dtype, jnp.integer):
            side = self._switch(level, result, _further_from_zero)
        elif name == "bitcast_convert_type":  # which is how `signbit` and `copysign` look
            negative = self._switch(level, jnp.signbit(level), _zero)
            signed = jnp.where(negative, -jnp.abs(level), jnp.abs(level))
            side = lax.bitcast_convert_type(signed, result.dtype)
        elif name == "atan2":  # it jumps by a turn across the negative x axis
            above = (result >= 0).astype(result.dtype)
            held = self._switch(jnp.broadcast_to(level, above.shape), above, _zero)
            turns = jnp.where(operands[1] < 0, held - above, 0)
            return _Operand(result + 2 * jnp.pi * turns, True)
        elif name == "rem":
            quotient = level / operands[1]
            whole = self._switch(quotient, jnp.trunc(quotient), _further_from_zero)
            return _Operand(level - whole * operands[1], True)
        else:
            return None
        return _Operand(side, False)

    def _watch_for_sign(self, numerator: _Operand, denominator: _Operand) -> None:
        if denominator.abs_of is not None:
            self.watched.append(denominator.abs_of > 0)
        elif numerator.abs_of is denominator.array:
            self.watched.append(denominator.array > 0)

    def _switch(self, level: Array, result: Array, boundary: Boundary) -> Array:
        """Note a switch, and return its result: the one that is held, if any is."""
        side = lax.stop_gradient(result.astype(level.dtype))
        self.readings.append(Reading(level, side, boundary))
        if self.held is None:
            return result
        return self.held[len(self.readings) - 1].astype(result.dtype)


def _can_jump(equation: Equation) -> bool:
    """Return whether a switch is hidden in an equation. A loop's own test does not count."""
    name, options = equation.primitive.name, equation.params
    if _is_continuous(equation):
        return False
    if name.removesuffix("_to") in _JUMPING:
        return jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)
    if "hi_primitive" in name:  # a function that newer JAX keeps in one piece, such as a search
        return not all(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars)
    bodies = jax.tree.leaves([value for key, value in options.items() if key != "cond_jaxpr"])
    return any(
        _can_jump(inner) for body in bodies if jaxprs.is_program(body) for inner in body.eqns
    )


def _is_continuous(equation: Equation) -> bool:
    """Return whether an equation is taken not to jump, whatever is inside it.

    Interpolation, for one, searches a table.
    """
    return jaxprs.has_own_derivative(equation) or jaxprs.is_call_of(equation, "interp")


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)

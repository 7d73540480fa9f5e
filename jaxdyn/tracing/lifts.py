"""Count the whole turns that a map gives an angle, even if its rule wraps them away."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Shape, State, over_cells
from jaxdyn.host import on_host
from jaxdyn.tracing.dependence import Evaluator, Source, Tracked, arrays_of, state_first
from jaxdyn.tracing.jaxprs import Equation, Program, has_own_derivative, is_call_of


class Lift(Enum):
    """Which version of a map gains a turn when its angle does, and so counts rotations."""

    AS_WRITTEN = auto()
    UNWRAPPED = auto()
    NONE = auto()  # it wraps in a way that cannot be undone, or is like doubling the angle


def lifts_of(
    versions: Sequence[Callable[[State], State]], shapes: Sequence[Shape], turns: Sequence[float]
) -> tuple[Lift, ...]:
    """Return each variable's lift, by trying the rule as written and unwrapped at random states.

    A lift gains one turn when its angle does, and differs from the rule only by whole turns.
    """
    random = np.random.default_rng(0)
    state = [random.uniform(0, turn or 1, (*x, 8)) for x, turn in zip(shapes, turns, strict=True)]
    both = jax.jit(over_cells(lambda x: [version(tuple(x)) for version in versions]))

    def lift_of(index: int, turn: float) -> Lift:
        turned = [x + turn * (i == index) for i, x in enumerate(state)]
        here, there = (np.array([new[index] for new in both(x)]) for x in (state, turned))
        gains, offsets = (there - here) / turn, (here - here[0]) / turn
        errors = np.fmax(abs(gains - 1), abs(offsets - np.rint(offsets)))
        fitting = (
            lift for lift, error in zip(Lift, errors, strict=False) if not (error > 1e-6).any()
        )
        return next(fitting, Lift.NONE)

    with on_host(), jax.enable_x64(True), jax.ensure_compile_time_eval():
        return tuple(lift_of(i, turn) if turn else Lift.AS_WRITTEN for i, turn in enumerate(turns))


def without_wrapping(program: Program, arguments: Sequence[Any], variables: int) -> list[Any]:
    """Return a traced rule's outputs, as if each `%` and `floor` of the state took nothing off.

    The first `variables` of its arguments are the state.
    """
    tracked = list(map(Tracked, arguments, state_first(program, variables)))
    return arrays_of(_Unwrapper().run(program, tracked))


class _Unwrapper(Evaluator):
    """Evaluates a rule with its wrapping of the state left out."""

    def enters(self, equation: Equation, operands: list[Tracked]) -> bool:
        is_opaque = has_own_derivative(equation) or is_call_of(equation, "remainder")
        is_opaque |= equation.primitive.name == "cond"  # a `%` in one branch may be no wrap
        return any(x.source for x in operands) and not is_opaque

    def results(self, equation: Equation, operands: list[Tracked]) -> list[Tracked]:
        name, moves = equation.primitive.name, any(x.source for x in operands)
        if moves and (name == "rem" or is_call_of(equation, "remainder")):
            dividend, like = operands[0].array, equation.outvars[0].aval
            whole = jnp.broadcast_to(jnp.asarray(dividend, like.dtype), like.shape)
            return [Tracked(whole, Source.STATE)]
        if moves and name in ("floor", "round"):
            return [Tracked(jnp.zeros_like(operands[0].array), Source.STATE)]
        return super().results(equation, operands)

"""Variables that are angles. These work on one cell inside a kernel, and on many on the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxdyn.arrays import Shape, State, numpy_for, over_cells
from jaxdyn.host import on_host

_SEAM = 1e-9  # of a turn; so little short of a whole one is shown as 0


class Lift(Enum):
    """Which version of a map gains a turn when its angle does, and so counts rotations."""

    AS_WRITTEN = auto()
    UNWRAPPED = auto()
    NONE = auto()  # it wraps in a way that cannot be undone, or is like doubling the angle


@dataclass(frozen=True)
class Angles:
    turns: tuple[float, ...]  # for each state variable; 0 unless it is an angle
    sizes: tuple[int, ...]

    def __bool__(self) -> bool:
        return any(self.turns)

    def nearest(self, state: Sequence[Any], to: Sequence[Any]) -> tuple[Any, ...]:
        """The same state, with each angle within half a turn of its value in `to`."""
        xp = numpy_for((state, to))
        triples = zip(state, to, self.turns, strict=True)
        return tuple(x - turn * xp.rint((x - y) / turn) if turn else x for x, y, turn in triples)

    def bounded(self, state: Sequence[Any]) -> tuple[Any, ...]:
        """Within a turn either side of 0. With that slack, no swing keeps crossing the seam."""
        return self._changed(state, lambda x, turn: x - turn * jnp.trunc(x / turn))

    def wrapped(self, state: Sequence[Any]) -> tuple[Any, ...]:
        """As results show it: from 0 up to a turn."""
        return self._changed(state, wrapped)

    def as_waves(self, state: Sequence[Any]) -> tuple[Any, ...]:
        """Each angle as a sine wave of it, which has no seam, and no crest at a likely rest."""
        xp = numpy_for(state)
        return self._changed(state, lambda x, turn: xp.sin(x * (2 * np.pi / turn) + 1) * turn / 2)

    @property
    def flat(self) -> np.ndarray:
        """The turn of each number of the flattened state."""
        return np.repeat(self.turns, self.sizes)

    def nearest_flat(self, points: np.ndarray, to: np.ndarray) -> np.ndarray:
        """As `nearest`, for flattened states on the first axis. It ignores NaN in `to`."""
        if not self:
            return points
        gap = np.nan_to_num(points - to)
        turn = self.flat.reshape(-1, *[1] * (gap.ndim - 1))
        return np.asarray(points - turn * np.rint(gap / np.where(turn > 0, turn, np.inf)))

    def lifts(self, shapes: Sequence[Shape], *rules: Callable[[State], State]) -> tuple[Lift, ...]:
        """Given the rule as written, and the rule unwrapped. A lift differs from it by turns."""
        random = np.random.default_rng(0)
        pairs = zip(shapes, self.turns, strict=True)
        state = [random.uniform(0, turn or 1, (*shape, 8)) for shape, turn in pairs]
        with on_host(), jax.enable_x64(True), jax.ensure_compile_time_eval():
            both = jax.jit(over_cells(lambda x: [rule(x) for rule in rules]))

            def lift_of(i: int, turn: float) -> Lift:
                turned = [x + turn * (j == i) for j, x in enumerate(state)]
                here, there = (np.array([x[i] for x in both(tuple(y))]) for y in (state, turned))
                gains, offsets = (there - here) / turn, (here - here[0]) / turn
                errors = np.fmax(abs(gains - 1), abs(offsets - np.rint(offsets)))
                fits = [not (each > 1e-6).any() for each in errors]
                return list(Lift)[[*fits, True].index(True)]

            return tuple(
                lift_of(i, turn) if turn else Lift.AS_WRITTEN for i, turn in enumerate(self.turns)
            )

    def _changed(self, state: Sequence[Any], change: Callable[..., Any]) -> tuple[Any, ...]:
        pairs = zip(state, self.turns, strict=True)
        return tuple(change(x, turn) if turn else x for x, turn in pairs)


def wrapped(angle: np.ndarray, turn: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        within = np.asarray(angle, float) % turn
    return np.where(within >= turn * (1 - _SEAM), 0, within)


def without_wrapping(program: Any, arguments: Sequence[Any], variables: int) -> list[Any]:
    """Run a traced rule as if each `%` and `floor` of the state took nothing off.

    The first `variables` of its arguments are the state.
    """
    moves = [index < variables for index in range(len(arguments))]
    return [value for value, _ in _run(program, list(zip(arguments, moves, strict=True)))]


def _run(program: Any, arguments: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
    """Each value comes with whether it depends on the state."""
    jaxpr, constants = program.jaxpr, [(x, False) for x in program.consts]

    def read(variable: Any) -> tuple[Any, bool]:
        return (variable.val, False) if isinstance(variable, Literal) else known[variable]

    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))
    for equation in jaxpr.eqns:
        operands, primitive = list(map(read, equation.invars)), equation.primitive
        values, moves = [x for x, _ in operands], any(each for _, each in operands)
        like = equation.outvars[0].aval if equation.outvars else None
        if (
            moves
            and like
            and (primitive.name == "rem" or equation.params.get("name") == "remainder")
        ):
            results = [(jnp.broadcast_to(jnp.asarray(values[0], like.dtype), like.shape), True)]
        elif moves and primitive.name in ("floor", "round"):
            results = [(jnp.zeros_like(values[0]), True)]
        elif moves and primitive.name == "jit":
            results = _run(equation.params["jaxpr"], operands)
        else:
            found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
            results = [(x, moves) for x in jax.tree.leaves(found)]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))

"""Run a traced model again, with a stand-in for whatever one of its lines reads out of range."""

import linecache
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdyn.arrays import Array, Shape
from jaxdyn.tracing import jaxprs
from jaxdyn.tracing.dependence import Dependence, Evaluator, Source, Tracked, arrays_of, union
from jaxdyn.tracing.jaxprs import Equation, Program

_LOOKUPS = ("dynamic_slice", "gather")
_SEARCHES = "interp", "searchsorted"  # they may look past an end, and know it
_MOST_ITERATIONS = 10_000  # of a `while`, which a stand-in might keep from ending
_JAX, _JAXDYN = Path(jax.__file__).parent, Path(__file__).parents[1]

Line = tuple[str, int]  # its file, and its number


class Lookup(NamedTuple):
    """A place where the model looks something up."""

    line: Line
    shape: Shape  # of the array

    @property
    def place(self) -> str:
        return "{}, line {}: ".format(*self.line) if self.line[0] else ""

    @property
    def code(self) -> str:
        return f"\n    {text}" if (text := linecache.getline(*self.line).strip()) else ""


def may_look_up(program: Program) -> bool:
    """Return whether a program indexes an array at all. Most models do not."""
    return not jaxprs.primitives_in(program).isdisjoint(_LOOKUPS)


@dataclass
class LookupEvaluator(Evaluator):
    """Runs a program with `stand_in` in place of whatever one lookup reads out of range."""

    reads: list[Lookup]  # it adds those that it meets
    suspect: Array  # the index among them of the one that gets the stand-in
    stand_in: Array
    line: Line = ("", 0)  # the user's line that led to the present equation

    def enters(self, equation: Equation, operands: list[Tracked]) -> bool:
        return not any(jaxprs.is_call_of(equation, search) for search in _SEARCHES)

    def apply(self, equation: Equation, operands: list[Tracked]) -> Sequence[Tracked]:
        if jaxprs.programs_in(equation) and (line := _line_of(equation)):
            return Evaluator.apply(replace(self, line=line), equation, operands)
        return super().apply(equation, operands)

    def results(self, equation: Equation, operands: list[Tracked]) -> list[Tracked]:
        name = equation.primitive.name
        if name in ("scan", "while"):
            return (self._scan if name == "scan" else self._while)(equation, operands)
        results = super().results(equation, operands)
        if name not in _LOOKUPS:
            return results
        read = Lookup(_line_of(equation) or self.line, jnp.shape(operands[0].array))
        if (outside := _outside(equation, operands, read)) is None:
            return results
        self.reads += [read] * (read not in self.reads)
        is_replaced = outside & (self.suspect == self.reads.index(read))
        ((array, source),) = results
        return [Tracked(jnp.where(is_replaced, self.stand_in.astype(array.dtype), array), source)]

    def _scan(self, equation: Equation, operands: list[Tracked]) -> list[Tracked]:
        options = equation.params
        carried = jaxprs.carried_inputs(equation)
        arrays = arrays_of(operands)
        inputs, outputs = Dependence().through_loop(equation, [x.source for x in operands])

        def body(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            given = map(Tracked, [*arrays[: carried.start], *carry, *rows], inputs)
            found = arrays_of(self.run(options["jaxpr"], list(given)))
            return found[: len(carried)], found[len(carried) :]

        first, rows = arrays[carried.start : carried.stop], arrays[carried.stop :]
        last, stacked = lax.scan(body, first, rows, options["length"], options["reverse"])
        return list(map(Tracked, [*last, *stacked], outputs))

    def _while(self, equation: Equation, operands: list[Tracked]) -> list[Tracked]:
        options, carried = equation.params, jaxprs.carried_inputs(equation)
        tested, looped = operands[: options["cond_nconsts"]], operands[options["cond_nconsts"] :]
        inputs, _ = Dependence().through_loop(equation, sources := [x.source for x in operands])

        def with_carry(carry: list[Any]) -> list[Tracked]:
            return list(map(Tracked, [*arrays_of(looped[: carried.start]), *carry], inputs))

        def goes_on(now: tuple[Array, list[Any]]) -> Any:
            given = [*tested, *with_carry(now[1])[carried.start :]]
            return self.run(options["cond_jaxpr"], given)[0].array & (now[0] < _MOST_ITERATIONS)

        def body(now: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
            return now[0] + 1, arrays_of(self.run(options["body_jaxpr"], with_carry(now[1])))

        _, last = lax.while_loop(goes_on, body, (jnp.int32(0), arrays_of(looped[carried.start :])))
        return [Tracked(x, union(sources)) for x in last]


def _outside(equation: Equation, operands: list[Tracked], read: Lookup) -> Array | None:
    """Return which of the numbers read lie out of range; None if unknown, or provided for."""
    options, (table, *indices) = equation.params, operands
    if not isinstance(jax.typeof(table.array).dtype, np.dtype):  # random keys
        return None
    if equation.primitive.name == "dynamic_slice":
        places = zip(indices, options["slice_sizes"], read.shape, strict=True)
        beyond = [
            (start.array < 0) | (start.array > length - size)
            for start, size, length in places
            if start.source in Source.GIVEN and size < length + bool(start.source)
        ]
        # For a single index, JAX keeps no trace of mode="clip".
        return reduce(or_, beyond) if beyond and not re.search("mode=.clip", read.code) else None
    if indices[0].source is not Source.GIVEN or _is_provided_for(options):
        return None
    is_inside = lax.gather(
        np.ones(read.shape, bool),
        indices[0].array,
        options["dimension_numbers"],
        options["slice_sizes"],
        mode="fill",
        fill_value=False,
    )
    return ~is_inside


def _is_provided_for(gather: dict[str, Any]) -> bool:
    """Return whether the author chose what lies past the end, in place of NaN or a huge number."""
    if gather["mode"] is lax.GatherScatterMode.FILL_OR_DROP:
        return gather["fill_value"] is not None and abs(gather["fill_value"]) < 2**31 - 1
    return gather["mode"] is lax.GatherScatterMode.CLIP


def _line_of(equation: Equation) -> Line | None:
    """Return the user's line that made an equation; None inside one of JAX's own functions."""
    with suppress(AttributeError):
        for frame in equation.source_info.traceback.frames:
            if not (file := Path(frame.file_name)).is_relative_to(_JAX):
                return None if file.is_relative_to(_JAXDYN) else (str(file), frame.line_num)
    return None

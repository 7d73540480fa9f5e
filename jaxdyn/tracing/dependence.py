"""What each value in a jaxpr depends on: the state, chance, or only what is given."""

from collections.abc import Iterable, Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

from jaxdyn.tracing.interpreter import Interpreter
from jaxdyn.tracing.jaxprs import Equation, Program, bound, carried_inputs


class Source(Flag):
    """What a value depends on."""

    NOTHING = 0
    GIVEN = auto()  # `t` or a parameter
    STATE = auto()
    CHANCE = auto()


def union(sources: Iterable[Source]) -> Source:
    return reduce(or_, sources, Source.NOTHING)


def state_first(program: Program, variables: int) -> list[Source]:
    """Return the sources of a traced rule's inputs, whose first `variables` are the state."""
    return [Source.STATE] * variables + [Source.NOTHING] * (len(program.in_avals) - variables)


class Dependence(Interpreter[Source]):
    """Follows sources through a program, and computes nothing."""

    def constant(self, value: Any, aval: Any) -> Source:
        return Source.NOTHING

    def results(self, equation: Equation, operands: list[Source]) -> Sequence[Source]:
        if equation.primitive.name == "scan":
            return self.through_loop(equation, operands)[1]
        if equation.primitive.name == "while":  # its length depends on whatever its test does
            self.through_loop(equation, operands)
        return [union(operands)] * len(equation.outvars)

    def through_loop(
        self, loop: Equation, operands: list[Source]
    ) -> tuple[list[Source], list[Source]]:
        """Return what the inputs and the outputs of a loop's body come to depend on."""
        options, carried = loop.params, carried_inputs(loop)
        tested = options.get("cond_nconsts", 0)
        inputs, before = operands[tested:], None
        while inputs != before:
            before = list(inputs)
            outputs = self.run(options.get("body_jaxpr") or options["jaxpr"], inputs)
            for index, source in zip(carried, outputs, strict=False):
                inputs[index] |= source
        if "cond_jaxpr" in options:
            self.run(options["cond_jaxpr"], [*operands[:tested], *inputs[carried.start :]])
        return inputs, outputs


class Tracked(NamedTuple):
    """An array, and what it depends on."""

    array: Any
    source: Source = Source.NOTHING


class Evaluator(Interpreter[Tracked]):
    """Computes a program as JAX would, and tracks sources. A subclass changes some equations."""

    def constant(self, value: Any, aval: Any) -> Tracked:
        return Tracked(value)

    def results(self, equation: Equation, operands: list[Tracked]) -> list[Tracked]:
        source = union(x.source for x in operands)
        return [Tracked(x, source) for x in bound(equation, arrays_of(operands))]


def arrays_of(values: Iterable[Tracked]) -> list[Any]:
    return [value.array for value in values]

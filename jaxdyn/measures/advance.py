"""The main loop of a sweep: step one cell, and update whatever the measures accumulate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxdyn.arrays import Array, Params, State, States
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.dynamics.clock import counts_steps, later
from jaxdyn.dynamics.crossings import Switchings
from jaxdyn.system import System

Carry = TypeVar("Carry")


class Step(NamedTuple):
    """One step of one cell."""

    system: System
    params: Params  # as the step begins
    before: State
    after: State
    values: Mapping[str, Array]  # of every state variable and observable, after the step
    switchings: Switchings | None  # None unless it is a flow that switches

    @classmethod
    def taken(cls, system: System, state: State, params: Params) -> "Step":
        after, switchings = system.dynamics.step(state, params)
        return cls(
            system, params, state, after, system.observe(after, later(params, 1)), switchings
        )


@dataclass(frozen=True)
class Accumulator(Generic[Carry]):
    """Something that the loop carries from step to step, in pure JAX for one cell.

    Equal accumulators are carried once, however many measures ask for them.
    """

    def update(self, carry: Carry, step: Step) -> Carry:
        """Return the carry after one more step."""
        raise NotImplementedError

    def renormalise(self, carry: Carry, system: System, state: State) -> Carry:
        """Return the carry, brought back into range: every few steps, and at a round's end."""
        return carry


@dataclass(frozen=True)
class OfVariable(Accumulator[Carry]):
    """An accumulator for the one state variable or observable called `name`."""

    name: str


Carried = dict[Accumulator[Any], Any]  # each accumulator's carry, on the host
Carries = tuple[Any, ...]  # the same inside a loop, in the order of its accumulators


def updated(accumulators: tuple[Accumulator[Any], ...], carries: Carries, step: Step) -> Carries:
    return tuple(
        each.update(carry, step) for each, carry in zip(accumulators, carries, strict=True)
    )


class Run(NamedTuple):
    """What `Advance` carries."""

    state: State
    carries: Carries
    steps: Array | None  # so far; None if the model does not need them counted

    @classmethod
    def of(cls, state: States, params: Params, carries: Carries = ()) -> "Run":
        return cls(state, carries, np.zeros(trees.count(state)) if counts_steps(params) else None)


@dataclass(frozen=True)
class Advance(Loop[Run, Params]):
    """The loop that steps a cell, and updates its accumulators."""

    hot = True
    accumulators: tuple[Accumulator[Any], ...] = ()

    def update(self, run: Run, params: Params) -> Run:
        step = Step.taken(self.system, run.state, later(params, run.steps))
        steps = None if run.steps is None else run.steps + 1
        return Run(step.after, updated(self.accumulators, run.carries, step), steps)

    def renormalise(self, run: Run) -> Run:
        pairs = zip(self.accumulators, run.carries, strict=True)
        carries = tuple(each.renormalise(carry, self.system, run.state) for each, carry in pairs)
        return run._replace(carries=carries)

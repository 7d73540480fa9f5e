"""The main loop of a sweep: step one cell, and update whatever the measures accumulate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from jaxdyn.arrays import Array, Params, State, States
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.system import System
from jaxdyn.system.clock import is_running, later
from jaxdyn.system.events import Events

Carry = TypeVar("Carry")


class Step(NamedTuple):
    """One step of one cell."""

    system: System
    params: Params  # as the step begins
    before: State
    after: State
    values: Mapping[str, Array]  # of every state variable and observable, after the step
    events: Events | None  # None unless it is a flow that switches

    @classmethod
    def taken(cls, system: System, state: State, params: Params) -> "Step":
        after, events = system.step_with_events(state, params)
        return cls(system, params, state, after, system.observe(after, later(params, 1)), events)


@dataclass(frozen=True)
class Accumulator(Generic[Carry]):
    """Something that the loop carries from step to step, in pure JAX for one cell.

    Equal accumulators are carried once, however many measures ask for them.
    """

    def update(self, carry: Carry, step: Step) -> Carry:
        raise NotImplementedError

    def fold(self, carry: Carry, system: System, state: State) -> Carry:
        """Work that is needed only every few steps, and at the end of a round."""
        return carry


Carried = dict[Accumulator[Any], Any]  # each accumulator's carry, on the host
Carries = tuple[Any, ...]  # the same inside a loop, in the order of its accumulators


def updated(accumulators: tuple[Accumulator[Any], ...], carries: Carries, step: Step) -> Carries:
    return tuple(
        each.update(carry, step) for each, carry in zip(accumulators, carries, strict=True)
    )


class Run(NamedTuple):
    state: State
    carries: Carries
    steps: Array | None  # so far; None if the model does not need them counted

    @classmethod
    def of(cls, state: States, params: Params, carries: Carries = ()) -> "Run":
        return cls(state, carries, np.zeros(trees.count(state)) if is_running(params) else None)


@dataclass(frozen=True)
class Advance(Loop[Run, Params]):
    hot = True
    accumulators: tuple[Accumulator[Any], ...] = ()

    def update(self, run: Run, params: Params) -> Run:
        step = Step.taken(self.system, run.state, later(params, run.steps))
        steps = None if run.steps is None else run.steps + 1
        return Run(step.after, updated(self.accumulators, run.carries, step), steps)

    def fold(self, run: Run) -> Run:
        pairs = zip(self.accumulators, run.carries, strict=True)
        carries = tuple(each.fold(carry, self.system, run.state) for each, carry in pairs)
        return run._replace(carries=carries)

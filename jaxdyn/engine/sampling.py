"""States that are many steps apart: once a period of the forcing, or at an even spacing."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import Array, ByName, Params, PerCell, States, choose
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.advance import Run
from jaxdyn.system import System
from jaxdyn.system.clock import CLOCK, PERIOD, later


def sampled(
    system: System, runner: Runner, state: States, params: ByName, count: int, spacing: int
) -> np.ndarray:
    """With shape (state size, cells, count). A forced model has its own spacing."""
    found = np.empty((system.size, trees.count(state), count))
    for index in range(count):
        if system.is_forced:
            state, params = to_next_period(system, runner, state, params)
        else:
            state, params = _after(system, runner, state, params, np.full(len(found[0]), spacing))
        found[..., index] = trees.stacked(state)
    return found


def to_next_period(
    system: System, runner: Runner, state: States, params: ByName
) -> tuple[States, ByName]:
    return _after(system, runner, state, params, params[PERIOD] - params[CLOCK])


def _after(
    system: System, runner: Runner, state: States, params: ByName, steps: PerCell
) -> tuple[States, ByName]:
    loop, start = AdvanceEach(system), Run.of(state, params)
    run = runner.run(loop, start, Errand(params, steps), int(steps.max()))
    return tuple(map(np.asarray, run.state)), later(params, steps)


class Errand(NamedTuple):
    params: Params
    steps: Array


@dataclass(frozen=True)
class AdvanceEach(Loop[Run, Errand]):
    """A cell that has taken its own steps waits for the others."""

    hot = True

    def update(self, run: Run, errand: Errand) -> Run:
        assert run.steps is not None
        state = self.system.step(run.state, later(errand.params, run.steps))
        return Run(choose(run.steps < errand.steps, state, run.state), (), run.steps + 1)

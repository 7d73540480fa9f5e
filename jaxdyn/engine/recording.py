"""Run cells and keep their states, for orbits and bifurcation diagrams."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdyn.arrays import Array, ByName, Params, PerCell, State, States, choose, over_cells
from jaxdyn.backends import trees
from jaxdyn.backends.batches import stored_as
from jaxdyn.backends.compiler import Types, untuned
from jaxdyn.backends.functions import over_lanes
from jaxdyn.backends.loop import Loop
from jaxdyn.backends.runner import Runner
from jaxdyn.dynamics.clock import CLOCK, PERIOD, counts_steps, later
from jaxdyn.measures.advance import Advance, Run
from jaxdyn.system import System

_STEPS_A_CALL = 2**20  # steps; short enough for Ctrl-C to be heard
_CHUNK_NUMBERS = 2**22


def after_steps(
    system: System, runner: Runner, state: States, params: ByName, steps: int
) -> States:
    """Return the states after `steps` steps."""
    for done in range(0, steps, _STEPS_A_CALL):
        run, count = Run.of(state, params), min(_STEPS_A_CALL, steps - done)
        state = tuple(
            map(np.asarray, runner.run(Advance(system), run, later(params, done), count).state)
        )
    return state


def record(
    system: System, runner: Runner, state: States, params: ByName, steps: int
) -> Iterator[np.ndarray]:
    """Yield the states after each of `steps` steps, in chunks of shape (size, cells, steps)."""
    numbers = system.size * trees.count(state)
    length = next(n for n in (2048, 256, 16, 1) if n * numbers <= _CHUNK_NUMBERS or n == 1)
    card = runner.card_for(trees.count(state), steps, system.step_operations)
    context = partial(card.context, runner.precision) if card else runner.context

    def on_device(tree: Any) -> Any:
        stored = jax.tree.map(lambda x: np.asarray(x, stored_as(x, runner.precision)), tree)
        return jax.device_put(stored, (card or runner).device)

    with context():
        latest, given = on_device((state, params))
        function, types = recorder(system, length), Types.of((latest, given))
        plain = partial(untuned, _over_cells(function), types)
        tuned = plain if card else partial(over_lanes, function, types)
        program = system.tuning.attempt(tuned, plain)
    for done in range(0, steps, length):
        with context():
            given = on_device(later(params, done)) if counts_steps(params) else given
            latest, states = program(latest, given)
        yield np.asarray(states)[: steps - done].transpose(1, 2, 0)


@lru_cache(maxsize=64)
def recorder(system: System, length: int) -> Callable[[State, Params], tuple[State, Array]]:
    """Return a function that gives one cell's last state, and all its states flattened."""

    def run(state: State, params: Params) -> tuple[State, Array]:
        def one(state: State, taken: Array | None) -> tuple[State, Array]:
            state = system.step(state, later(params, taken))
            return state, system.flatten(state)

        counts = np.arange(length, dtype=state[0].dtype) if counts_steps(params) else None
        return jax.lax.scan(one, state, counts, length)

    return run


_over_cells = lru_cache(maxsize=64)(over_cells)  # the same function finds the same program


def trajectory(
    system: System, runner: Runner, state: States, params: ByName, steps: int
) -> np.ndarray:
    """Return the start and the next `steps` states, with shape (state size, cells, steps + 1)."""
    states = np.empty((system.size, trees.count(state), steps + 1))
    states[..., 0], done = trees.stacked(state), 1
    for chunk in record(system, runner, state, params, steps):
        states[..., done : done + chunk.shape[-1]] = chunk
        done += chunk.shape[-1]
    return states


def sampled(
    system: System, runner: Runner, state: States, params: ByName, count: int, spacing: int
) -> np.ndarray:
    """Return `count` states, `spacing` steps or a forcing period apart: (size, cells, count)."""
    found = np.empty((system.size, trees.count(state), count))
    for index in range(count):
        if system.traits.is_forced:
            state, params = to_next_period(system, runner, state, params)
        else:
            state, params = _after(system, runner, state, params, np.full(len(found[0]), spacing))
        found[..., index] = trees.stacked(state)
    return found


def to_next_period(
    system: System, runner: Runner, state: States, params: ByName
) -> tuple[States, ByName]:
    """Return the states and parameters as the next period of the forcing begins."""
    return _after(system, runner, state, params, params[PERIOD] - params[CLOCK])


def _after(
    system: System, runner: Runner, state: States, params: ByName, steps: PerCell
) -> tuple[States, ByName]:
    loop, start = AdvanceEach(system), Run.of(state, params)
    run = runner.run(loop, start, StepsToTake(params, steps), int(steps.max()))
    return tuple(map(np.asarray, run.state)), later(params, steps)


class StepsToTake(NamedTuple):
    """Each cell's parameters, and its own number of steps."""

    params: Params
    steps: Array


class AdvanceEach(Loop[Run, StepsToTake]):
    """Steps each cell as often as it is told. It then waits for the others."""

    hot = True

    def update(self, run: Run, to_take: StepsToTake) -> Run:
        assert run.steps is not None
        state = self.system.step(run.state, later(to_take.params, run.steps))
        return Run(choose(run.steps < to_take.steps, state, run.state), (), run.steps + 1)

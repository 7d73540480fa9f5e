"""A million cells through the real scheduler, with a CPU standing in for the card.

The grid repeats a few cells many times. The host works on them all. The stand-in runs the card's
own programs on one of each, so cells drop out as they really would, and keeps the accounts.
"""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any
from unittest import mock

import jax
import numpy as np

from jaxdyn.analysis.common import grid_for
from jaxdyn.backends import cpu, trees
from jaxdyn.backends.compiler import Types
from jaxdyn.backends.gpu.bundles import InARow
from jaxdyn.backends.gpu.card import Card, Check, Function, Work
from jaxdyn.backends.runner import Runner
from jaxdyn.cli.rates import Workload
from jaxdyn.engine import legs
from jaxdyn.engine.job import Job
from jaxdyn.engine.tiles import Tiling
from jaxdyn.measures.measure import Leg
from jaxdyn.options import Options
from jaxdyn.stepping.on_card import attempt_on_card, plan_for

CELLS = 10**6

_idle = jax.jit(lambda moving, *_: moving, keep_unused=True)


def clocks() -> np.ndarray:
    """CPU seconds: of this thread, and of the process, with XLA's threads."""
    return np.array([time.thread_time(), time.process_time()])


def steps_in(launch: Any) -> int:
    if isinstance(launch, InARow):
        return launch.times * steps_in(launch.function)
    return launch.function.length


@dataclass(eq=False)
class StandIn(Card):
    launched: Counter[tuple[Function, Types]] = field(default_factory=Counter)  # in cell-steps
    useful: int = 0
    transferred: int = 0  # bytes
    uncounted: np.ndarray = field(default_factory=lambda: np.zeros(2))  # on each of `clocks`

    def run(self, work: Work, moving: Any, fixed: Any, check: Check | None = None) -> Any:
        self.useful += trees.count(moving) * work.steps  # the check against the CPU is an overhead
        return super().run(work, moving, fixed, check)

    def upload(self, batch: Any) -> Any:
        self.transferred += sum(leaf.nbytes for leaf in jax.tree.leaves(batch))
        self._batch, self._queued = self.off_the_clock(self._one_of_each)(batch), []
        return self.off_the_clock(self._stubs)(batch)

    def program(self, function: Function, arguments: Types, graphs: bool) -> Function:
        """A launch costs the host what JAX takes to dispatch one. Its work is put off."""

        def launch(moving: Any, fixed: Any, numbers: np.ndarray) -> Any:
            self._queued.append((function, arguments, graphs, numbers))
            return _idle(moving, fixed, np.zeros(1))

        return launch

    def download(self, moving: Any) -> Any:
        bundle = self.off_the_clock(self._caught_up)()
        self.transferred += sum(array.nbytes for array in bundle.values())
        return bundle

    def _stubs(self, batch: Any) -> Any:
        """Arrays that take no time to pass around. `_idle` is compiled for them here."""
        stubs = super().upload(jax.tree.map(lambda array: array[:1, :1], batch))
        _idle(*stubs, np.zeros(1))
        return stubs

    def _caught_up(self) -> Any:
        moving, fixed = self._batch
        for (function, arguments, graphs), launches in groupby(self._queued, lambda x: x[:3]):
            each = [numbers for *_, numbers in launches]
            steps = len(each) * steps_in(function)
            self.launched[function, arguments] += steps * trees.count(arguments.leaves)
            narrow = super().program(function, Types.of((moving, fixed, each[0])), graphs)
            for numbers in each:
                moving = narrow(moving, fixed, numbers)
        return trees.take(super().download(moving), self._kinds)

    def _one_of_each(self, batch: Any) -> Any:
        key = np.zeros(trees.count(batch), np.uint64)
        for leaf in jax.tree.leaves(batch):
            for row in trees.per_site(leaf).astype(float).view(np.uint64):
                key = (key ^ row ^ row >> 32) * 0x9E3779B97F4A7C15
        _, first, self._kinds = np.unique(key, return_index=True, return_inverse=True)
        width = 4 ** math.ceil(math.log(max(len(first), 16), 4))
        return jax.block_until_ready(super().upload(trees.take(batch, np.resize(first, width))))

    def off_the_clock(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            started = clocks()
            try:
                return function(*arguments)
            finally:
                self.uncounted += clocks() - started

        return timed


@dataclass
class Accounts:
    card: StandIn
    executed: int  # cell-steps
    on_card: int
    trip_seconds: float  # of one thread, to take cells to the card, launch their rounds and return
    host_seconds: float  # with the verdicts, and the steps that the CPU took; without compiling


def job_for(workload: Workload, distinct: int, precision: str) -> Job:
    axes = workload.axes(distinct)
    copies = round((CELLS / distinct) ** (1 / len(axes)))
    axes = {name: np.repeat(values, copies) for name, values in axes.items()}
    options = Options(**workload.options, precision=precision)
    return Job.of(grid_for(workload.model, axes, None, options), options)


def full_leg(workload: Workload, precision: str) -> tuple[float, float]:
    """The host's seconds, and the bytes moved, per cell-step of a whole tile's longest leg."""
    job, card = job_for(workload, 1, precision), StandIn(jax.devices("cpu")[0])
    cells = legs.begin(job, Tiling.of(job, "gpu", workers=1).cells(0)).cells
    leg = Leg(2**18, job.experiment.leg_end(2**18), watchful=False)
    started = clocks()
    attempt_on_card(plan_for(job.experiment, leg), card, cells)
    seconds, _ = clocks() - card.uncounted - started
    return seconds / card.useful, card.transferred / card.useful


def accounts(workload: Workload, distinct: int, device: str, precision: str) -> Accounts:
    job = job_for(workload, distinct, precision)
    host = jax.devices("cpu")[0]
    card, tiling = StandIn(host), Tiling.of(job, "gpu", workers=1)
    runner = Runner(host, precision, card=card, force_gpu=device == "gpu")
    executed, on_card, trips = 0, 0, []

    def on_the_clock(function: Callable[..., Any], *arguments: Any) -> tuple[Any, np.ndarray]:
        started = clocks() - card.uncounted
        return function(*arguments), clocks() - card.uncounted - started

    def trip(*arguments: Any) -> Any:
        attempt, (seconds, _) = on_the_clock(attempt_on_card, *arguments)
        trips.append(seconds)
        return attempt

    host_seconds = 0.0
    with (
        mock.patch("jaxdyn.backends.runner.cpu_program", card.off_the_clock(cpu.cpu_program)),
        mock.patch("jaxdyn.stepping.attempt_on_card", trip),
    ):
        for tile in map(tiling.cells, range(len(tiling))):
            done, (_, seconds) = on_the_clock(legs.work, job, runner, tile, None, math.inf)
            executed, on_card = executed + done.executed.steps, on_card + done.executed.on_gpu
            host_seconds += seconds
    return Accounts(card, executed, on_card, sum(trips), host_seconds)

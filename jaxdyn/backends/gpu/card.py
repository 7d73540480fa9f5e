"""One GPU. A batch goes up once, stays for any number of launches, and comes down once."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdyn.arrays import PerCell, Tree
from jaxdyn.backends import trees
from jaxdyn.backends.batches import Batches, power_of_two_within
from jaxdyn.backends.compiler import Types, executable, made_once
from jaxdyn.backends.devices import free_bytes
from jaxdyn.backends.gpu.bundles import Bundle, Contents, Function, InARow, OnBundles
from jaxdyn.backends.gpu.costs import batch_width, rounds_a_launch
from jaxdyn.tuning import Tuning, with_fallback

# A whole launch becomes one CUDA graph. Before CUDA 12.3, XLA leaves the loops out by itself.
GRAPHS = {"xla_gpu_enable_command_buffer": "FUSION,WHILE", "xla_gpu_graph_min_graph_size": 1}
NO_GRAPHS = {"xla_gpu_enable_command_buffer": ""}

_BATCH_NUMBERS = 2**25
_WORKING_COPIES = 16  # a generous allowance for outputs, temporaries and the next batch

Launch = OnBundles | InARow
CompiledLaunch = Callable[[Bundle, Bundle, np.ndarray], Bundle]


class Launches(NamedTuple):
    """A function, to be launched once for each row of numbers."""

    function: Function
    numbers: np.ndarray  # for each launch, what it is told besides the cells


class Work(NamedTuple):
    """All that a card is to do to each batch."""

    launches: Sequence[Launches]
    steps: int  # in them all
    operations: float  # in a step of one cell
    precision: str  # in which the cells travel
    tuning: Tuning
    is_a_leg: bool = False  # of a run, whose launches may be many


class UncheckedProgram(NamedTuple):
    """A program that is about to be used for the first time, for a check to try."""

    function: Function
    width: int  # the most cells that it takes
    run: Callable[[np.ndarray, Any, Any], Any]  # (numbers, moving, fixed) -> moving


Check = Callable[[UncheckedProgram], None]  # it raises an error if the program gives wrong answers


class Setup(NamedTuple):
    """All that tells one function's programs apart."""

    width: int
    graphs: bool = False
    plain: bool = False


@dataclass(eq=False)
class Card:
    """A GPU that threads share. Each prepares and collects its cells while another's run."""

    device: jax.Device
    batches: Batches = field(default_factory=Batches)
    uses_graphs: bool = True
    trusted: set[tuple[Launch, Setup]] = field(default_factory=set)  # they passed their checks
    _launching: threading.Lock = field(default_factory=threading.Lock)

    @contextmanager
    def context(self, precision: str) -> Iterator[None]:
        with jax.enable_x64(precision == "float64"), jax.default_device(self.device):
            yield

    def run(self, work: Work, moving: Tree, fixed: Any, check: Check | None = None) -> Tree:
        """Return `moving` after the launches. Every program must first pass the `check`."""
        fits = min(_BATCH_NUMBERS, self._free_bytes / (8 * _WORKING_COPIES))
        numbers = trees.numbers_in(moving)

        def width(cells: int, halvings: int) -> int:
            widest = max(power_of_two_within(fits / numbers) >> halvings, 1)
            return batch_width(cells, work.steps, work.operations, widest)

        one_batch = partial(self._one_batch, work, check)
        return self.batches.run(one_batch, width, moving, fixed, work.precision)

    def _one_batch(
        self, work: Work, check: Check | None, batch: tuple[Any, Any], width: int
    ) -> list[PerCell]:
        """Run a batch in the quickest way that works: in CUDA graphs, without, or in plain JAX."""

        def attempt(graphs: bool = False, plain: bool = False) -> Any:
            setup = Setup(width, graphs, plain)
            if check:
                self._check(work, check, batch, setup)
            return self._round_trip(work, batch, setup)

        def tuned() -> Any:
            if not self.uses_graphs:
                return attempt()
            found, failure = with_fallback(partial(attempt, graphs=True), attempt)
            if failure:
                self.uses_graphs = False
                work.tuning.report(
                    "graphs",
                    f"CUDA graphs failed on the GPU ({self.device.device_kind}), so the run goes "
                    f"on without them, more slowly. The answers are not affected. Please report "
                    f"the cause, with the output of `jaxdyn doctor --device gpu`: {failure}",
                )
            return found

        return jax.tree.leaves(work.tuning.attempt(tuned, partial(attempt, plain=True)))

    def _check(self, work: Work, check: Check, batch: tuple[Any, Any], setup: Setup) -> None:
        def run(function: Function, numbers: np.ndarray, moving: Any, fixed: Any) -> Any:
            alone = work._replace(launches=[Launches(function, numbers)])
            return self._round_trip(alone, (moving, fixed), setup)

        for function, _ in work.launches:
            if (key := (_launch_of(function, work, batch, setup), setup)) not in self.trusted:
                check(UncheckedProgram(function, setup.width, partial(run, function)))
                self.trusted.add(key)

    def _round_trip(self, work: Work, batch: tuple[Any, Any], setup: Setup) -> Any:
        """Return what moves of the batch, after it has gone up, through the launches, and down."""
        launches = [(_launch_of(each, work, batch, setup), told) for each, told in work.launches]
        # Given an even width, XLA has each thread take up to four cells. That spills registers,
        # and takes four times as long to compile.
        padded = tuple(
            Contents.of(part, work.precision).padded(part, setup.width | 1) for part in batch
        )
        with self.context(work.precision):
            moving = self._launched(launches, self.upload(padded), Types.of(padded), setup.graphs)
            found = Contents.of(batch[0], work.precision).opened(self.download(moving))
        return jax.tree.map(lambda leaf: leaf[..., : trees.count(batch)], found)

    def _launched(
        self,
        launches: Sequence[tuple[Launch, np.ndarray]],
        batch: Sequence[Bundle],
        types: Types,
        graphs: bool,
    ) -> Bundle:
        moving, fixed = batch
        launches = [(launch, launch.rows(numbers)) for launch, numbers in launches]
        programs = [
            self.program(launch, Types.of((*types.tree, numbers[0])), graphs)
            for launch, numbers in launches
        ]
        with self._launching:
            for program, (_, numbers) in zip(programs, launches, strict=True):
                for each in numbers:
                    self.batches.check_for_a_stop()
                    before, moving = moving, program(moving, fixed, each)
                    # One launch stays queued: the card is never idle, and yet Ctrl-C is heard.
                    for array in before.values():
                        array.block_until_ready()
        return jax.block_until_ready(moving)

    # All that touches the device is here, so that the benchmark can stand in for it.

    def upload(self, batch: Tree) -> Tree:
        return jax.device_put(batch, self.device)

    def program(self, launch: Launch, arguments: Types, graphs: bool) -> CompiledLaunch:
        return _compiled(launch, arguments, graphs)

    def download(self, moving: Bundle) -> Bundle:
        return jax.device_get(moving)

    @cached_property
    def _free_bytes(self) -> float:
        """The card's free memory. It is read once, since each new width is a new compilation."""
        return free_bytes(self.device)


def _launch_of(function: Function, work: Work, batch: tuple[Any, Any], setup: Setup) -> Launch:
    moving, fixed = (Contents.of(x, work.precision) for x in batch)
    once = OnBundles(function, moving, fixed, setup.plain)
    times = rounds_a_launch(setup.width, work.operations) if work.is_a_leg else 1
    return once if times == 1 else InARow(once, times)


@made_once
def _compiled(launch: Launch, arguments: Types, graphs: bool) -> CompiledLaunch:
    options = None if launch.plain else GRAPHS if graphs else NO_GRAPHS
    return executable(lambda *given: launch(*given), arguments.tree, options)

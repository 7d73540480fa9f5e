"""One GPU. A batch goes up once, stays for any number of launches, and comes down once."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdyn.arrays import PerCell, Tree
from jaxdyn.backends import trees
from jaxdyn.backends.batches import Batches, is_out_of_memory, power_of_two_within
from jaxdyn.backends.compiler import Types, executable, made_once
from jaxdyn.backends.devices import free_bytes
from jaxdyn.backends.gpu.bundles import Bundle, Contents, Function, InARow, OnBundles
from jaxdyn.backends.gpu.costs import batch_width, rounds_a_launch

# A whole launch becomes one CUDA graph. Before CUDA 12.3, XLA leaves the loops out by itself.
GRAPHS = {"xla_gpu_enable_command_buffer": "FUSION,WHILE", "xla_gpu_graph_min_graph_size": 1}
NO_GRAPHS = {"xla_gpu_enable_command_buffer": ""}

_BATCH_NUMBERS = 2**25
_WORKING_COPIES = 16  # a generous allowance for outputs, temporaries and the next batch


class Launches(NamedTuple):
    function: Function
    numbers: np.ndarray  # for each launch, what it is told besides the cells


class Work(NamedTuple):
    launches: Sequence[Launches]
    steps: int  # in them all
    operations: float  # in a step of one cell
    precision: str  # in which the cells travel
    is_a_leg: bool = False  # of a run, whose launches may be many
    scratch: int = 0  # numbers of a cell that exist only inside a launch
    reads_moving: bool = True  # if not, there is one launch, and `moving` only gives the shapes


@dataclass(eq=False)
class Card:
    """Threads share it. Each prepares and collects its own cells while another's are running."""

    device: jax.Device
    batches: Batches = field(default_factory=Batches)
    uses_graphs: bool = True
    trusted: set[Function] = field(default_factory=set)  # seen to agree with the CPU
    _turn: threading.Lock = field(default_factory=threading.Lock)

    @contextmanager
    def context(self, precision: str) -> Iterator[None]:
        with jax.enable_x64(precision == "float64"), jax.default_device(self.device):
            yield

    def run(
        self, work: Work, moving: Tree, fixed: Any, as_if: tuple[Work, int] | None = None
    ) -> Tree:
        """`moving` after the launches. `as_if` sizes the batch for other work and cells."""
        sized_for, count = as_if or (work, 0)
        fits = min(_BATCH_NUMBERS, self._free_bytes / (8 * _WORKING_COPIES))
        numbers = trees.numbers_in(moving) + work.scratch

        def width(cells: int, halvings: int) -> int:
            widest = max(power_of_two_within(fits / numbers) >> halvings, 1)
            return batch_width(count or cells, sized_for.steps, sized_for.operations, widest)

        return self.batches.run(
            partial(self._one_batch, work), width, moving, fixed, work.precision
        )

    def _one_batch(self, work: Work, batch: tuple[Any, Any], width: int) -> list[PerCell]:
        given = batch if work.reads_moving else ((), batch[1])
        contents = [Contents.of(part, work.precision) for part in given]
        result = Contents.of(batch[0], work.precision)
        times = rounds_a_launch(width, work.operations) if work.is_a_leg else 1
        launches = [
            _grouped(OnBundles(function, contents[0], contents[1], result), numbers, times)
            for function, numbers in work.launches
        ]
        # Given an even width, XLA has each thread take up to four cells. That spills registers,
        # and takes four times as long to compile.
        padded = tuple(x.padded(part, width | 1) for x, part in zip(contents, given, strict=True))
        with self.context(work.precision):
            launched = partial(self._launched, launches, self.upload(padded), Types.of(padded))
            try:
                moving = launched(graphs=self.uses_graphs)
            except jax.errors.JaxRuntimeError as error:
                if is_out_of_memory(error):
                    raise
                moving = launched(graphs=False)
                self.uses_graphs = False
            leaves = jax.tree.leaves(result.opened(self.download(moving)))
        return [leaf[..., : trees.count(batch)] for leaf in leaves]

    def _launched(
        self, launches: Sequence[Launches], batch: Sequence[Bundle], types: Types, graphs: bool
    ) -> Bundle:
        moving, fixed = batch
        programs = [
            self.program(function, Types.of((*types.tree, numbers[0])), graphs)
            for function, numbers in launches
        ]
        with self._turn:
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

    def program(self, function: Function, arguments: Types, graphs: bool) -> Function:
        return _compiled(function, arguments, graphs)

    def download(self, moving: Bundle) -> Bundle:
        return jax.device_get(moving)

    @cached_property
    def _free_bytes(self) -> float:
        """Read once, since each new batch width is a new compilation."""
        return free_bytes(self.device)


def _grouped(function: OnBundles, numbers: np.ndarray, times: int) -> Launches:
    if times == 1:
        return Launches(function, numbers)
    several = InARow(function, times)
    return Launches(several, several.rows(numbers))


@made_once
def _compiled(function: Function, arguments: Types, graphs: bool) -> Function:
    return executable(
        lambda *given: function(*given), arguments.tree, GRAPHS if graphs else NO_GRAPHS
    )

"""Run a kernel over any number of cells on one device, in batches of a few fixed shapes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial

import jax
import numpy as np

from jaxdyn.backends import trees
from jaxdyn.backends.cpu import Layout, cpu_layout, cpu_program
from jaxdyn.backends.devices import find_devices, free_bytes, tuning_for
from jaxdyn.backends.gpu import static_program
from jaxdyn.backends.loop import Carry, Fixed, Loop

FEW_CELLS = 8
NEVER = 2**30  # a stride that is never reached
_WORKING_COPIES = 16  # a generous allowance for a kernel's outputs and temporaries
_SMALLEST_GPU_BATCH = 2**14  # numbers; fewer would leave the device idle anyway


class Stopped(Exception):
    """The run was interrupted, and this worker's round is abandoned."""


@dataclass
class Runner:
    device: jax.Device
    precision: str = "float64"
    few_cells: bool = False  # too few to fill a vector register
    stop: threading.Event = field(default_factory=threading.Event)
    halvings: int = 0  # of the batch, after running out of memory

    @classmethod
    def on(cls, device: str, cells: int, precision: str = "float64") -> "Runner":
        """A runner on the first device of a kind, for a grid of this many cells."""
        return cls(find_devices(device)[0], precision, cells <= FEW_CELLS)

    @contextmanager
    def context(self) -> Iterator[None]:
        """Both settings are local to the thread, so the user's own stay as they are."""
        with jax.enable_x64(self.precision == "float64"), jax.default_device(self.device):
            yield

    def run(
        self, loop: Loop[Carry, Fixed], carry: Carry, fixed: Fixed, steps: int, stride: int = NEVER
    ) -> Carry:
        """The carry after `steps` updates, folded every `stride` steps and at the end."""
        cells = trees.count(carry)
        result = jax.tree.map(lambda leaf: np.empty(leaf.shape, self._dtype(leaf)), carry)
        numbers = sum(leaf.size for leaf in jax.tree.leaves(carry)) // max(cells, 1)
        on_gpu = bool(tuning_for(self.device.platform).launches)
        layout = Layout(lanes=1) if on_gpu else cpu_layout(loop, carry, fixed, self.few_cells)
        done = 0
        while done < cells:
            if self.stop.is_set():
                raise Stopped
            width = self._width(numbers, cells - done, layout.lanes)
            used = min(width, cells - done)
            batch = jax.tree.map(partial(self._padded, done, used, width), (carry, fixed))
            try:
                with self.context():
                    new = self._call(loop, layout, batch, used, steps, stride)
                for leaf, part in zip(*map(jax.tree.leaves, (result, new)), strict=True):
                    leaf[..., done : done + used] = np.asarray(part)[..., :used]
            except (RuntimeError, ValueError, MemoryError) as error:
                if not is_out_of_memory(error) or width == 1:
                    raise
                self.halvings += 1
            else:
                done += used
        return result

    def rerun(
        self,
        result: Carry,
        cells: np.ndarray,
        loop: Loop[Carry, Fixed],
        carry: Carry,
        fixed: Fixed,
        steps: int,
    ) -> None:
        """Replace some cells of `result` with what `run` gives for them."""
        if cells.size:
            again = self.run(loop, trees.take(carry, cells), trees.take(fixed, cells), steps)
            trees.put(result, cells, again)

    def _call(
        self,
        loop: Loop[Carry, Fixed],
        layout: Layout,
        batch: tuple[Carry, Fixed],
        used: int,
        steps: int,
        stride: int,
    ) -> Carry:
        tuning = tuning_for(self.device.platform)
        if not tuning.launches:
            layout = layout._replace(lanes=min(layout.lanes, trees.count(batch)))
            counts = np.array([-(-used // layout.lanes), steps, stride], np.int32)
            return cpu_program(loop, layout)(*batch, counts)
        carry, fixed = jax.device_put(batch, self.device)
        for length in tuning.launches:
            launches, steps = divmod(steps, length)
            for _ in range(launches):
                carry = static_program(loop, length, min(stride, length), tuning.unroll)(
                    carry, fixed
                )
        return carry

    def _width(self, numbers: int, cells: int, lanes: int) -> int:
        """Cells per call, given the numbers in one and the cells still to do."""
        tuning = tuning_for(self.device.platform)
        widest = _power_of_two_within(tuning.batch_numbers / numbers)
        if not tuning.launches:
            width = min(widest, FEW_CELLS) if self.few_cells else max(widest, lanes)
            return max(width >> self.halvings, 1)
        fits = self._free_bytes / (8 * _WORKING_COPIES * numbers)
        width = max(_power_of_two_within(min(widest, fits)) >> self.halvings, 1)
        while width // 4 >= cells and width // 4 * numbers >= _SMALLEST_GPU_BATCH:
            width //= 4
        return width

    @cached_property
    def _free_bytes(self) -> float:
        """Read once, since each new batch width is a new compilation."""
        return free_bytes(self.device)

    def _dtype(self, leaf: np.ndarray) -> str:
        return "bool" if leaf.dtype == bool else self.precision

    def _padded(self, start: int, used: int, width: int, leaf: np.ndarray) -> np.ndarray:
        batch = np.empty((*leaf.shape[:-1], width), self._dtype(leaf))
        with np.errstate(over="ignore"):
            batch[..., :used] = leaf[..., start : start + used]
        batch[..., used:] = batch[..., :1]
        return batch


def is_out_of_memory(error: Exception) -> bool:
    """JAX raises several types for it, depending on which allocation failed."""
    signs = ("resource_exhausted", "out of memory", "out_of_memory")
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)


def _power_of_two_within(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)

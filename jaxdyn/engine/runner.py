"""Run a kernel over any number of cells on one device, in batches of a few fixed shapes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxdyn.engine import trees
from jaxdyn.engine.devices import find_devices, free_bytes, tuning_for
from jaxdyn.engine.programs import cpu_lanes, cpu_program, static_program
from jaxdyn.kernels.loops import Loop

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

    def run(self, loop: Loop, carry: Any, fixed: Any, steps: int, stride: int = NEVER) -> Any:
        """The carry after `steps` updates, folded every `stride` steps and at the end."""
        cells = trees.count(carry)
        result = jax.tree.map(lambda leaf: np.empty(leaf.shape, self._dtype(leaf)), carry)
        numbers = sum(leaf.size for leaf in jax.tree.leaves(carry)) // max(cells, 1)
        done = 0
        while done < cells:
            if self.stop.is_set():
                raise Stopped
            width = self._width(loop, numbers, cells - done)
            used = min(width, cells - done)
            batch = jax.tree.map(partial(self._padded, done, used, width), (carry, fixed))
            try:
                with self.context():
                    leaves = jax.tree.leaves(self._call(loop, *batch, used, steps, stride))
                for leaf, new in zip(jax.tree.leaves(result), leaves, strict=True):
                    leaf[..., done : done + used] = np.asarray(new)[..., :used]
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error) or width == 1:
                    raise
                self.halvings += 1
            else:
                done += used
        return result

    def _call(self, loop: Loop, carry: Any, fixed: Any, used: int, steps: int, stride: int) -> Any:
        tuning = tuning_for(self.device.platform)
        if not tuning.launches:
            lanes = 1 if self.few_cells else min(cpu_lanes(loop), trees.count(carry))
            counts = np.array([-(-used // lanes), steps, stride], np.int32)
            return cpu_program(loop, lanes)(carry, fixed, counts)
        carry, fixed = jax.device_put((carry, fixed), self.device)
        for length in tuning.launches:
            launches, steps = divmod(steps, length)
            for _ in range(launches):
                carry = static_program(loop, length, min(stride, length), tuning.unroll)(carry, fixed)
        return carry

    def _width(self, loop: Loop, numbers: int, cells: int) -> int:
        tuning = tuning_for(self.device.platform)
        widest = _power_of_two_within(tuning.batch_numbers * 2 / numbers)
        if not tuning.launches:
            width = min(widest, FEW_CELLS) if self.few_cells else max(widest, cpu_lanes(loop))
            return max(width >> self.halvings, 1)
        fits = free_bytes(self.device) / (8 * _WORKING_COPIES * numbers)
        width = max(_power_of_two_within(min(widest, fits)) >> self.halvings, 1)
        while width // 4 >= cells and width // 4 * numbers >= _SMALLEST_GPU_BATCH:
            width //= 4
        return width

    def _dtype(self, leaf: np.ndarray) -> Any:
        return bool if leaf.dtype == bool else self.precision

    def _padded(self, start: int, used: int, width: int, leaf: np.ndarray) -> np.ndarray:
        batch = np.empty((*leaf.shape[:-1], width), self._dtype(leaf))
        with np.errstate(over="ignore"):
            batch[..., :used] = leaf[..., start : start + used]
        batch[..., used:] = batch[..., :1]
        return batch


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _power_of_two_within(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)

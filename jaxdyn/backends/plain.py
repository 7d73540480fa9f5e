"""jaxdyn's design with nothing added: `jax.vmap` over the cells, of `lax.scan` over the steps.

Read this first. The other back ends get the same answers sooner, and fall back on this one.
"""

import math
from dataclasses import dataclass
from typing import Generic

import jax
import numpy as np
from jax import lax

from jaxdyn.arrays import Array, choose
from jaxdyn.backends.loop import Carry, Fixed, Loop
from jaxdyn.mistakes import explained

SHORT, LONG = 16, 1024  # steps in a launch


@dataclass(frozen=True)
class PlainLoop(Generic[Carry, Fixed]):
    """A function that takes cells, on the last axis, through up to `length` steps of a loop.

    A scan's length is fixed when it is compiled. So this always takes `length` steps and keeps
    the first `steps` of them, and one program serves any count.
    """

    loop: Loop[Carry, Fixed]
    length: int
    every: int  # steps between renormalisations

    def __call__(self, carry: Carry, fixed: Fixed, steps: Array) -> Carry:
        every_cell = jax.vmap(self._one_cell, in_axes=(-1, -1, None), out_axes=-1)
        try:
            return every_cell(carry, fixed, steps)
        except (TypeError, NotImplementedError):  # some derivatives fail only when they are batched
            with explained(self.loop.system.model.function):
                raise

    def _one_cell(self, carry: Carry, fixed: Fixed, steps: Array) -> Carry:
        def step(carry: Carry, is_wanted: Array) -> tuple[Carry, None]:
            return choose(is_wanted, self.loop.update(carry, fixed), carry), None

        def block(carry: Carry, are_wanted: Array) -> tuple[Carry, None]:
            carry, _ = lax.scan(step, carry, are_wanted)
            return choose(are_wanted[0], self.loop.renormalise(carry), carry), None

        blocks = math.ceil(self.length / self.every)
        numbers = lax.iota(np.int32, blocks * self.every).reshape(blocks, self.every)
        return lax.scan(block, carry, numbers < steps.astype(np.int32))[0]


def launch_length(steps: int) -> int:
    """Return the length of the program for a run of so many steps."""
    return LONG if steps >= LONG else SHORT


def launch_counts(steps: int) -> np.ndarray:
    """Return the steps that each launch of that program keeps."""
    length = launch_length(steps)
    return np.minimum(np.arange(steps, 0, -length), length).astype(np.int32)

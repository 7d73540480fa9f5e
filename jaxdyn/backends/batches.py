"""Take any number of cells through a call that has room for only so many."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxdyn.arrays import Array, PerCell, Tree
from jaxdyn.backends import trees
from jaxdyn.errors import Stopped, is_out_of_memory


@dataclass
class Batches:
    """Cuts cells into batches, which it halves when memory runs out."""

    stop: threading.Event = field(default_factory=threading.Event)
    halvings: int = 0  # of the batch, after running out of memory

    def run(
        self,
        call: Callable[[tuple[Tree, Any], int], list[PerCell]],
        width_for: Callable[[int, int], int],
        moving: Tree,
        fixed: Any,
        precision: str,
    ) -> Tree:
        """Return `moving` after `call(batch, width)` has given each batch's new leaves.

        The width is `width_for(cells, halvings)`.
        """
        result = jax.tree.map(lambda leaf: np.empty(leaf.shape, stored_as(leaf, precision)), moving)
        cells, done = trees.count(moving), 0
        while done < cells:
            self.check_for_a_stop()
            width = width_for(cells - done, self.halvings)
            part = slice(done, min(done + width, cells))
            try:
                new = call(jax.tree.map(itemgetter((..., part)), (moving, fixed)), width)
                with np.errstate(over="ignore"):
                    trees.put(jax.tree.leaves(result), part, new)
            except (RuntimeError, ValueError, MemoryError) as error:
                if not is_out_of_memory(error) or width == 1:
                    raise
                self.halvings += 1
            else:
                done = part.stop
        return result

    def check_for_a_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped


def stored_as(leaf: Array, precision: str) -> str:
    """Return a leaf's type in a kernel. All but truth values and keys are floats, counts too."""
    return leaf.dtype.name if leaf.dtype in (bool, np.uint32) else precision


def padded(batch: Tree, width: int, precision: str) -> Tree:
    """Return a batch as a kernel takes it. The first cell stands in for those that it lacks."""
    cells = np.arange(width)
    filled = trees.take(batch, np.where(cells < trees.count(batch), cells, 0))
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: x.astype(stored_as(x, precision), copy=False), filled)


def power_of_two_within(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)

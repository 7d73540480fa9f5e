"""The pieces in which a large variable is written, with a chance to stop between them."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait

from jaxdyn.arrays import Shape
from jaxdyn.engine.tiles import Box, Tiling

SLAB = 2**20  # numbers


class Slabs:
    def __init__(self) -> None:
        self.size, self.cancelled = SLAB, threading.Event()

    def chunks(self, shape: Shape) -> Shape:
        return Tiling.with_cells(shape, self.size).chunks

    def of(self, shape: Shape, numbers_each: float = 1) -> Iterator[Box]:
        if not math.prod(shape):
            return
        tiling = Tiling.with_cells(shape, int(self.size / max(numbers_each, 1)))
        for tile in range(len(tiling)):
            if self.cancelled.is_set():
                raise CancelledError
            yield tiling.box(tile)


def away_from_signals(write: Callable[[Slabs], None]) -> None:
    """Run `write` on a thread of its own. Ctrl-C stops it at the end of a slab.

    Python raises a signal's exception in the main thread, wherever that happens to be. Inside
    one of HDF5's calls back to Python, that would crash the process.
    """
    slabs = Slabs()
    with ThreadPoolExecutor(1, "jaxdyn-write") as pool:
        try:
            writing = pool.submit(write, slabs)
            while wait([writing], 0.1).not_done:  # an endless wait is deaf to Ctrl-C on Windows
                pass
        finally:
            slabs.cancelled.set()
    writing.result()

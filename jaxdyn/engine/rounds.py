"""Take one tile through its rounds, dropping cells as they settle."""

import math
import time
from typing import NamedTuple

import numpy as np

from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.engine import outcomes
from jaxdyn.engine.cells import Cells, advanced, diverged, first_cells
from jaxdyn.engine.grid import Arrays
from jaxdyn.engine.job import Job
from jaxdyn.engine.settling import find_cycles
from jaxdyn.regimes import Regime


class Progress(NamedTuple):
    """All that is needed to carry on with a tile, on any machine."""

    step: int
    executed: int  # cell-steps really run, as against those that settling saved
    cells: Cells  # those still running
    results: Arrays  # for the whole tile, with cells on the last axis

    @property
    def running(self) -> int:
        return len(self.cells.position)


def begin(job: Job, tile: range) -> Progress:
    position = np.arange(tile.start, tile.stop)
    cells = first_cells(job, position, *job.grid.cells(position))
    return Progress(step=0, executed=0, cells=cells, results=_blank_results(job, len(tile)))


def begin_partly(job: Job, tile: range, known: Arrays, pending: np.ndarray) -> Progress:
    """A tile whose results are `known` except where `pending`."""
    progress = begin(job, tile)
    for name, values in progress.results.items():
        values[..., ~pending] = known[name][..., ~pending]
    return progress._replace(cells=trees.take(progress.cells, pending))


def results_of(job: Job, runner: Runner, starts: tuple[np.ndarray, ...], params: Arrays) -> Arrays:
    """The results of any cells, on the grid or not."""
    count = trees.count(starts)
    cells = first_cells(job, np.arange(count), starts, params)
    progress = Progress(step=0, executed=0, cells=cells, results=_blank_results(job, count))
    return work(job, runner, range(count), progress, seconds=math.inf).results


def _blank_results(job: Job, count: int) -> Arrays:
    return {
        name: np.full((*variable.shape, count), variable.fill, variable.dtype)
        for name, variable in job.variables().items()
    }


def work(
    job: Job, runner: Runner, tile: range, progress: Progress | None, seconds: float
) -> Progress:
    """Run whole rounds until the tile is finished or `seconds` have passed."""
    deadline = time.monotonic() + seconds
    progress = progress or begin(job, tile)
    # Infinities and NaNs are answers here: diverged cells, superstable cycles.
    with np.errstate(all="ignore"):
        while progress.running:
            progress = _one_round(job, runner, tile, progress)
            if time.monotonic() > deadline:
                break
    return progress


def _one_round(job: Job, runner: Runner, tile: range, progress: Progress) -> Progress:
    step = job.round_end(progress.step)
    at_end = step == job.total

    def record(cells: Cells, variables: Arrays) -> None:
        # Safe to do in place: a round that is abandoned and run again writes the same values.
        places = cells.position - tile.start
        for name, values in variables.items():
            progress.results[name][..., places] = values

    cells = advanced(job, runner, progress.cells, progress.step, step)
    if at_end or not job.settings.exhaustive:
        if (lost := diverged(job, cells)).any():
            record(trees.take(cells, lost), {"regime": np.array(Regime.DIVERGED)})
            cells = trees.take(cells, ~lost)
        running = np.ones(len(cells.position), bool)
        for cycles in find_cycles(job, runner, cells, step):
            record(cycles.cells, outcomes.of_cycles(job, cycles, at_end))
            running[cycles.which] = False
        cells = cells if running.all() else trees.take(cells, running)
    if at_end and len(cells.position):
        record(cells, outcomes.of_unsettled(job, runner, cells))
        cells = trees.take(cells, np.arange(0))
    executed = progress.executed + progress.running * (step - progress.step)
    return Progress(step, executed, cells, progress.results)

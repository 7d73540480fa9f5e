"""Take one tile through its rounds, dropping cells as they settle."""

import math
import time
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import ByName, Mask, States
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.engine.job import Job
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells, Round
from jaxdyn.measures.stepping import advanced, first_cells
from jaxdyn.verdicts.rules import decided_cells

WATCHFUL_STEPS = 1024
SHORT_RUN = 2**14  # steps


class Progress(NamedTuple):
    """All that is needed to carry on with a tile, on any machine."""

    step: int
    executed: int  # cell-steps really run, as against those that settling saved
    cells: Cells  # those still running
    results: ByName  # for the whole tile, with cells on the last axis

    @property
    def running(self) -> int:
        return len(self.cells.position)


def begin(job: Job, tile: range) -> Progress:
    position = np.arange(tile.start, tile.stop)
    cells = first_cells(job.experiment, position, *job.grid.cells(position))
    return Progress(step=0, executed=0, cells=cells, results=_blank_results(job, len(tile)))


def begin_partly(job: Job, tile: range, known: ByName, pending: Mask) -> Progress:
    """A tile whose results are `known` except where `pending`."""
    progress = begin(job, tile)
    for name, values in progress.results.items():
        values[..., ~pending] = known[name][..., ~pending]
    return progress._replace(cells=trees.take(progress.cells, pending))


def results_of(job: Job, runner: Runner, starts: States, params: ByName) -> ByName:
    """The results of any cells, on the grid or not."""
    count = trees.count(starts)
    cells = first_cells(job.experiment, np.arange(count), starts, params)
    progress = Progress(step=0, executed=0, cells=cells, results=_blank_results(job, count))
    return work(job, runner, range(count), progress, seconds=math.inf).results


def _blank_results(job: Job, count: int) -> ByName:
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


def round_from(experiment: Experiment, runner: Runner, step: int) -> Round:
    """Rare events are common early on, and a small run is not worth another compilation."""
    is_small = runner.few_cells or experiment.options.total_steps <= SHORT_RUN
    return Round(
        step, experiment.stage_from(step).round_end(step), step < WATCHFUL_STEPS or is_small
    )


def _one_round(job: Job, runner: Runner, tile: range, progress: Progress) -> Progress:
    stage = job.experiment.stage_from(progress.step)
    round = round_from(job.experiment, runner, progress.step)
    cells = advanced(stage, runner, progress.cells, round)
    running = np.ones(progress.running, bool)
    for decided in decided_cells(job.experiment, runner, cells, round.end):
        running[decided.which] = False
        places = cells.position[decided.which] - tile.start
        # Safe to do in place: a round that is abandoned and run again writes the same values.
        for name, values in decided.results.items():
            progress.results[name][..., places] = values
    if stage.is_interim and round.end == stage.options.total_steps:
        cells = stage.doubled(cells)
    return progress._replace(
        step=round.end,
        executed=progress.executed + progress.running * round.steps,
        cells=trees.subset(cells, running),
    )

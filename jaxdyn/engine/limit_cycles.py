"""The period, in time, of a flow that keeps coming back to where its run ended."""

import numpy as np

from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.engine.cells import Cells
from jaxdyn.engine.job import Job
from jaxdyn.engine.recording import after_steps
from jaxdyn.kernels.returns import Returns, Section, WatchSection

ENOUGH_RETURNS = 32  # a torus that comes back once by chance has drifted off long before this
ROUND = 2048


def flow_periods(job: Job, runner: Runner, cells: Cells) -> np.ndarray:
    """0 where the orbit does not return at least twice, or ever fails to return on time."""
    count = len(cells.position)
    ahead = after_steps(job.system, runner, cells.state, cells.params, 1)
    peaks = [cells.peak[name] for name in job.system.names]
    scale = [np.where(peak > 0, peak, 1).astype(float) for peak in peaks]
    moves = zip(ahead, cells.state, scale, strict=True)
    normal = tuple((new - old) / size**2 for new, old, size in moves)
    floor = tuple(job.closeness.settled * peak for peak in peaks)
    section = Section(cells.params, cells.state, normal, floor)
    zeros = np.zeros(count)
    seen = Returns(
        cells.state,
        trees.zeros_like(cells.state),
        zeros,
        zeros,
        zeros,
        zeros,
        zeros,
        np.zeros(count, bool),
    )

    loop = WatchSection(job.system, job.closeness.section)
    periods, index = np.zeros(count), np.arange(count)
    for _ in range(max(job.settings.steps // ROUND, 4)):
        seen = runner.run(loop, seen, section, ROUND)
        regular = (seen.returns >= 2) & ~seen.missed
        periods[index] = np.where(regular, seen.last_return / seen.returns * job.step_time, 0)
        hopeless = seen.missed | (seen.crossings > job.settings.max_period)
        undecided = ~hopeless & (seen.returns < ENOUGH_RETURNS)
        if not undecided.any():
            break
        seen, section, index = trees.take((seen, section, index), undecided)
    return periods

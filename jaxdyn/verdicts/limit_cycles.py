"""The period, in time, of a flow that keeps coming back to where its run ended."""

import numpy as np

from jaxdyn.arrays import PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.advance import Advance, Run
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells
from jaxdyn.verdicts.closeness import Closeness
from jaxdyn.verdicts.sections import Returns, Section, WatchSection

ENOUGH_RETURNS = 32  # a torus that comes back once by chance has drifted off long before this
ROUND = 2048


def flow_periods(experiment: Experiment, runner: Runner, cells: Cells) -> PerCell:
    """The mean time between returns to a Poincaré section through the final state.

    It is 0 unless the orbit returns at least twice, and always after the same number of crossings.
    The section is orthogonal to the motion, with each variable measured in units of its peak.
    """
    system, options, closeness = experiment.system, experiment.options, Closeness.of(experiment)
    count = len(cells.position)
    ahead = runner.run(Advance(system), Run(cells.state), cells.params, 1).state
    peaks = [experiment.divergence.totals_of(cells)[name] for name in system.names]
    scale = [np.where(peak > 0, peak, 1).astype(float) for peak in peaks]
    moves = zip(ahead, cells.state, scale, strict=True)
    section = Section(
        params=cells.params,
        origin=cells.state,
        normal=tuple((new - old) / size**2 for new, old, size in moves),
        floor=tuple(closeness.settled * peak for peak in peaks),
    )
    zeros = np.zeros(count)
    seen = Returns(
        state=cells.state,
        extent=trees.zeros_like(cells.state),
        steps=zeros,
        crossings=zeros,
        lap=zeros,
        returns=zeros,
        last_return=zeros,
        missed=np.zeros(count, bool),
    )

    loop = WatchSection(system, closeness.section)
    periods, index = np.zeros(count), np.arange(count)
    for _ in range(max(options.steps // ROUND, 4)):
        seen = runner.run(loop, seen, section, ROUND)
        regular = (seen.returns >= 2) & ~seen.missed
        periods[index] = np.where(regular, seen.last_return / seen.returns * system.step_time, 0)
        hopeless = seen.missed | (seen.crossings > options.max_period)
        undecided = np.asarray(~hopeless & (seen.returns < ENOUGH_RETURNS))
        if not undecided.any():
            break
        seen, section, index = trees.take((seen, section, index), undecided)
    return periods

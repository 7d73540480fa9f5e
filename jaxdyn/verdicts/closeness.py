"""How near two states must be to count as one."""

from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import States
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells


class Closeness(NamedTuple):
    """Relative distances between states, at one precision."""

    near: float  # worth testing as a cycle
    settled: float  # close enough to an attracting cycle to stop early
    rounding: float  # cannot be told from an exact repeat
    neutral: float  # a log multiplier this small cannot be told from 0
    section: float  # a flow's return, as a share of the orbit's extent

    @classmethod
    def of(cls, experiment: Experiment) -> "Closeness":
        if experiment.options.precision == "float32":
            return cls(near=1e-3, settled=1e-5, rounding=5e-7, neutral=1e-6, section=2e-3)
        return cls(near=1e-6, settled=1e-10, rounding=1e-13, neutral=1e-9, section=1e-4)


def scales(experiment: Experiment, cells: Cells) -> States:
    """What distances are relative to: |x|, or x's peak if it has faded to |x| < settled * peak.

    A population never fades: while it is above zero, it is still changing or it is not.
    """
    system, settled = experiment.system, Closeness.of(experiment).settled
    peaks = experiment.divergence.totals_of(cells)
    return tuple(
        abs(x)
        if name in system.model.populations
        else np.where(abs(x) < settled * peaks[name], peaks[name], abs(x))
        for name, x in zip(system.names, cells.state, strict=True)
    )

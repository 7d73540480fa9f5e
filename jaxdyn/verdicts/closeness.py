"""How near two states must be to count as one, whatever each variable's unit and zero."""

import math
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import States
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells
from jaxdyn.verdicts.rounding import sizes_of_terms


class Closeness(NamedTuple):
    """Relative distances between states, at one precision."""

    near: float  # worth testing as a cycle
    settled: float  # close enough to an attracting cycle to stop early
    rounding: float  # cannot be told from an exact repeat
    noise: float  # the rounding error of one step
    neutral: float  # a log multiplier this small cannot be told from 0
    section: float  # a flow's return, as a share of the orbit's extent

    @classmethod
    def of(cls, experiment: Experiment) -> "Closeness":
        return _SINGLE if experiment.options.precision == "float32" else _DOUBLE

    @property
    def faint(self) -> float:
        return math.sqrt(self.near * self.settled)


def marginal_exponent(experiment: Experiment) -> float:
    """A cycle's exponent within this of 0 may be 0: a repeated multiplier has half the digits."""
    return 100 * Closeness.of(experiment).neutral / experiment.system.step_time


_DOUBLE = Closeness(1e-6, settled=1e-10, rounding=1e-13, noise=1e-15, neutral=1e-9, section=1e-4)
_SINGLE = Closeness(1e-3, settled=1e-5, rounding=5e-7, noise=2e-7, neutral=1e-6, section=2e-3)


class Scales(NamedTuple):
    """What distances are relative to, for each variable x."""

    own: States  # |x|, or its travel if that is less, since its zero may be arbitrary
    forgiving: States  # the same, unless x has faded to a `faint` share of its peak or its terms
    travel: States  # how far it is known to have moved since the start
    terms: States  # the size of what a step adds up to make x, and so of its rounding error


def scales_of(experiment: Experiment, runner: Runner, cells: Cells) -> Scales:
    """A population never fades: while it is above zero, it is still changing or it is not.

    An angle's scale is its full turn.
    """
    system, closeness = experiment.system, Closeness.of(experiment)
    peaks = experiment.divergence.totals_of(cells)
    starts = experiment.landmarks.totals_of(cells).start
    all_terms = sizes_of_terms(system, runner, cells.state, cells.params)
    found = []
    for name, x, start, terms in zip(system.names, cells.state, starts, all_terms, strict=True):
        size = abs(x)
        travel = np.maximum(abs(x - start), peaks[name] - np.minimum(size, abs(start)))
        own = forgiving = np.clip(travel, size * closeness.rounding / closeness.settled, size)
        if turn := system.model.angles.get(name):
            own = forgiving = np.full(x.shape, turn)
            travel, terms = np.minimum(travel, turn), np.maximum(terms, turn)
        elif name not in system.model.populations:
            largest = np.maximum(peaks[name], terms)
            forgiving = np.where(size < closeness.faint * largest, largest, own)
        found.append((own, forgiving, travel, terms))
    return Scales(*zip(*found, strict=True))


def resolution(experiment: Experiment, scales: Scales) -> States:
    """Per variable, the most motion that could be rounding noise, or what a decay has left."""
    closeness = Closeness.of(experiment)
    return tuple(
        closeness.settled * travel + 10 * closeness.rounding * terms
        for travel, terms in zip(scales.travel, scales.terms, strict=True)
    )


def reach(experiment: Experiment, scales: Scales) -> States:
    """Per variable, a unit in which to compare it with the others: its travel, if not noise."""
    near = Closeness.of(experiment).near
    pairs = zip(scales.travel, scales.terms, strict=True)
    return tuple(np.maximum(travel, near * terms, dtype=float) for travel, terms in pairs)

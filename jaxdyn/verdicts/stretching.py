"""What a finished run's tangents show, in e-foldings, which have no unit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.exponents import WARM_UP
from jaxdyn.measures.measure import Cells, Leg
from jaxdyn.measures.stepping import advanced, first_cells
from jaxdyn.system.clock import step_time

SIGMAS = 3  # standard errors by which an exponent must differ from 0
SUSTAINED = 3  # e-foldings in the second half of the run; shear, which goes as t, gives ln 2


class Stretching(NamedTuple):
    exponent: PerCell  # the largest
    error: PerCell
    at_most: PerCell  # how far from 0 it might be; no run resolves less than an e-folding
    late: PerCell  # e-foldings in the second half
    to_the_end: Mask  # the last segment kept up a quarter of the mean rate

    @classmethod
    def of(cls, experiment: Experiment, cells: Cells) -> "Stretching":
        (exponent, *_), error = experiment.estimate(cells)
        growth, segments = experiment.exponents.totals_of(cells), experiment.exponents.round_ends()
        steps, total = experiment.options.steps, growth.total[:1].sum(0)
        duration = steps * step_time(cells.params)
        late = np.where(np.isinf(exponent), exponent, total - growth.first_half)
        at_most = abs(exponent) + SIGMAS * error + 1 / duration
        # Shear stretches most at first, which inflates both. Then the second half says more.
        by_second_half = 2 * (abs(late) + SUSTAINED) / duration
        return cls(
            exponent=exponent,
            error=error,
            at_most=np.where(
                abs(total) < np.log(steps), np.minimum(at_most, by_second_half), at_most
            ),
            late=late,
            to_the_end=4 * len(segments) * growth.last_segment > total,
        )

    @property
    def significant(self) -> Mask:
        return (abs(self.exponent) > SIGMAS * self.error) | np.isinf(self.exponent)

    @property
    def grows(self) -> Mask:
        return self.significant & (self.exponent > 0) & (self.late > SUSTAINED)

    @property
    def shrinks(self) -> Mask:
        return self.significant & (self.exponent < 0) & (self.late < -SUSTAINED)


def measured_again(experiment: Experiment, runner: Runner, cells: Cells) -> Cells:
    """The cells after as many measured steps again, with the totals of those steps alone."""
    second = replace(experiment, options=replace(experiment.options, transient=WARM_UP))
    cells = first_cells(second, cells.position, cells.state, cells.params)
    return advanced(second, runner, cells, Leg(0, second.options.total_steps, watchful=True))


def with_exponents_of(experiment: Experiment, later: Cells, cells: Cells, which: PerCell) -> Cells:
    """`cells`, with those at `which` taking the tangents' totals of `later`."""
    exponents = experiment.exponents
    growth = trees.take(exponents.totals_of(cells), np.arange(len(cells.position)))  # a copy
    trees.put(growth._replace(of_cycle=None), which, exponents.totals_of(later))
    return cells._replace(totals=cells.totals | {exponents.name: growth})

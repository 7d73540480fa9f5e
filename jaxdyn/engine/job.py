"""A sweep to be run: a grid, what is done to its cells, and the rounds that that takes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxdyn.engine.grid import Grid
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Variable
from jaxdyn.options import Options
from jaxdyn.system import System
from jaxdyn.verdicts.rules import result_variables


@dataclass(frozen=True)
class Job:
    grid: Grid
    options: Options

    @classmethod
    def of(cls, grid: Grid, options: Options) -> "Job":
        """A job may be sent to workers, so it leaves out what only the caller needs."""
        model = grid.system.model
        stepping = replace(options, dt=model.dt, method=model.method if model.is_flow else None)
        return cls(grid, replace(stepping, observables=None, cluster=None, out=None))

    @property
    def system(self) -> System:
        return self.grid.system

    @cached_property
    def experiment(self) -> Experiment:
        return Experiment(self.system, self.options)

    @cached_property
    def weight(self) -> int:
        """A rough measure of one cell's memory, and of its work per step."""
        extra = sum(measure.extra_states() for measure in self.experiment.measures)
        return self.system.size * (1 + max(extra, 1))

    def variables(self) -> dict[str, Variable]:
        return result_variables(self.experiment)

    def coordinates(self) -> dict[str, np.ndarray]:
        found = dict(self.grid.axes)
        for measure in self.experiment.measures:
            found |= measure.coordinates()
        return found

    def round_end(self, step: int) -> int:
        """Where the round that starts at `step` ends.

        Rounds depend on the options alone, so a cell's arithmetic is the same whichever cells
        are beside it, whether or not others settle, and however often the run is interrupted.
        """
        options = self.options
        # Short enough for sums in float32 to keep their digits, and for prompt checkpoints.
        longest = 2**14 if options.precision == "float64" else 2**11
        longest = min(longest, max(16, 2 ** (30 - self.weight.bit_length())))
        doubled = 64 if step < 64 else max(512, 1 << step.bit_length())
        ends = [doubled, (step // longest + 1) * longest, options.transient, options.total_steps]
        for measure in self.experiment.measures:
            ends += [options.transient - measure.warm_up(), *measure.round_ends()]
        return min(end for end in ends if end > step)

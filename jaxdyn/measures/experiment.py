"""What is done to every cell: the system, the run's options, and the measures that follow."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.measures.conditional import Conditional
from jaxdyn.measures.divergence import Divergence
from jaxdyn.measures.exponents import Estimate, Exponents
from jaxdyn.measures.extinction import Extinction
from jaxdyn.measures.landmarks import Landmarks
from jaxdyn.measures.means import Means
from jaxdyn.measures.measure import Cells, Leg, Measure, Round
from jaxdyn.measures.rotation import Rotation
from jaxdyn.options import Options
from jaxdyn.system import System
from jaxdyn.system.clock import step_time

SHORTEST_STAGE = 4096  # measured steps


@dataclass(frozen=True)
class Experiment:
    system: System
    options: Options
    is_interim: bool = False  # a stage, after which a cell that is in doubt can run on

    @cached_property
    def stages(self) -> tuple["Experiment", ...]:
        """With `accuracy`, shorter runs come first, each the first half of the next."""
        half = self.options.steps // 2
        if not self.options.accuracy or half < SHORTEST_STAGE or self._must_run_to_the_end:
            return (self,)
        return (*Experiment(self.system, replace(self.options, steps=half), True).stages, self)

    @property
    def _must_run_to_the_end(self) -> bool:
        """Anything may happen at a later `t`, and noise may kill a population at any step."""
        system = self.system
        is_at_risk = system.is_noisy and bool(system.model.populations)
        return is_at_risk or system.has_time and not system.is_forced

    def stage_from(self, step: int) -> "Experiment":
        return next(stage for stage in self.stages if step < stage.options.total_steps)

    def doubled(self, cells: Cells) -> Cells:
        """Cells at the end of this stage, as the next one needs them."""
        totals = {x.name: x.doubled(x.totals_of(cells), cells.state) for x in self.measures}
        return cells._replace(totals=totals)

    @property
    def lookahead(self) -> int:
        """The steps for which a verdict may follow a cell, beyond those of its run."""
        return self.options.steps if self.is_interim else self.options.total_steps

    @cached_property
    def measures(self) -> tuple[Measure[Any], ...]:
        """Those that can end a cell come first, which spares the others from repeating it."""
        extra = [
            getattr(import_module(f"jaxdyn.measures.{name}"), name.title())
            for name in self.options.measures
        ]
        extra += [Rotation] * bool(self.system.angles)
        extra += [Conditional] * bool(self.options.exponents_of)
        others = (kind(self.system, self.options) for kind in (Means, *extra))
        return (self.divergence, self.extinction, self.exponents, self.landmarks, *others)

    @cached_property
    def weight(self) -> int:
        """A rough measure of one cell's memory, and of its work per step."""
        extra = sum(measure.extra_states() for measure in self.measures)
        return self.system.size * (1 + max(extra, 1))

    @cached_property
    def warm_up(self) -> int:
        return max(measure.warm_up() for measure in self.measures)

    @cached_property
    def step_operations(self) -> float:
        """A tangent costs about one and a half steps."""
        extra = sum(measure.extra_states() for measure in self.measures)
        return self.system.step_operations * (1 + 1.5 * extra)

    # Rounds and legs depend on the options alone. So a cell's arithmetic is the same whichever
    # cells are beside it, whether or not others settle, and however often the run is interrupted.

    def round_end(self, step: int) -> int:
        """Where a CPU's round that starts at `step` ends."""
        # Short enough for sums in float32 to keep their digits, and for prompt checkpoints.
        longest = 2**14 if self.options.precision == "float64" else 2**11
        longest = min(longest, max(16, 2 ** (30 - self.weight.bit_length())))
        doubled = 64 if step < 64 else max(512, 1 << step.bit_length())
        return min(doubled, (step // longest + 1) * longest, self._next_boundary(step))

    def leg_end(self, step: int) -> int:
        """Where a GPU's leg ends. Each is a trip to the card and back, so they soon grow long."""
        longest = min(2**18, max(16, 2 ** (34 - self.weight.bit_length())))
        ends = [2**10, 2**12, 2**14, 2**16]
        ends += [end for x in self.measures if x.stays_on_host for end in x.round_ends()]
        ahead = (end for end in ends if end > step)
        return min(*ahead, (step // longest + 1) * longest, self.options.total_steps)

    def in_rounds(self, leg: Leg, length: int | None = None) -> list[Leg]:
        """Cut into a CPU's rounds, or else into rounds of up to `length` steps."""
        parts, start = [], leg.start
        while start < leg.end:
            end = (
                min(start + length, self._next_boundary(start)) if length else self.round_end(start)
            )
            parts.append(leg._replace(start=start, end=min(end, leg.end)))
            start = end
        return parts

    def round_of(self, leg: Leg) -> Round:
        """For a leg that is only one round."""
        ends = self._segment_ends
        segment = ends.index(leg.end) - 1 if leg.end in ends else -1
        return Round(
            watchful=leg.watchful,
            care=leg.care,
            steps=leg.steps,
            to_go=self.options.transient - leg.start,
            past_halfway=leg.end - self.options.halfway,
            segment=segment,
            segment_steps=leg.end - ends[segment] if segment >= 0 else 1,
        )

    @cached_property
    def _segment_ends(self) -> list[int]:
        return [self.options.transient, *self.exponents.round_ends()]

    def _next_boundary(self, step: int) -> int:
        return self._boundaries[bisect_right(self._boundaries, step)]

    @cached_property
    def _boundaries(self) -> list[int]:
        """The steps that no round may straddle."""
        found = {self.options.transient, self.options.total_steps}
        for measure in self.measures:
            found |= {self.options.transient - measure.warm_up(), *measure.round_ends()}
        return sorted(found)

    # The verdict rests on these four.

    @cached_property
    def divergence(self) -> Divergence:
        return Divergence(self.system, self.options)

    @cached_property
    def extinction(self) -> Extinction:
        return Extinction(self.system, self.options)

    @cached_property
    def exponents(self) -> Exponents:
        return Exponents(self.system, self.options)

    @cached_property
    def landmarks(self) -> Landmarks:
        return Landmarks(self.system, self.options)

    def living_dimension(self, cells: Cells) -> PerCell:
        return self.extinction.living_dimension(self.extinction.totals_of(cells))

    def estimate(self, cells: Cells) -> Estimate:
        """The exponents of cells that have finished their run."""
        growth, dimension = self.exponents.totals_of(cells), self.living_dimension(cells)
        return self.exponents.estimate(growth, dimension, step_time(cells.params))

    def are_accurate(self, cells: Cells) -> Mask:
        """A row for each exponent, the largest first: is it known to within `accuracy`?"""
        kinds = (measure for measure in self.measures if isinstance(measure, Exponents))
        times = step_time(cells.params)
        return np.concatenate([x.are_accurate(x.totals_of(cells), times) for x in kinds])

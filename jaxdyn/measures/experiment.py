"""What is done to every cell: the system, the run's options, and the measures that follow."""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

from jaxdyn.arrays import PerCell
from jaxdyn.measures.divergence import Divergence
from jaxdyn.measures.exponents import Estimate, Exponents
from jaxdyn.measures.extinction import Extinction
from jaxdyn.measures.means import Means
from jaxdyn.measures.measure import Cells, Measure
from jaxdyn.options import Options
from jaxdyn.system import System


@dataclass(frozen=True)
class Experiment:
    system: System
    options: Options

    @cached_property
    def measures(self) -> tuple[Measure[Any], ...]:
        """Those that can end a cell come first, which spares the others from repeating it."""
        extra = [
            getattr(import_module(f"jaxdyn.measures.{name}"), name.title())
            for name in self.options.measures
        ]
        others = (kind(self.system, self.options) for kind in (Means, *extra))
        return (self.divergence, self.extinction, self.exponents, *others)

    # The verdict rests on these three.

    @cached_property
    def divergence(self) -> Divergence:
        return Divergence(self.system, self.options)

    @cached_property
    def extinction(self) -> Extinction:
        return Extinction(self.system, self.options)

    @cached_property
    def exponents(self) -> Exponents:
        return Exponents(self.system, self.options)

    def living_dimension(self, cells: Cells) -> PerCell:
        return self.extinction.living_dimension(self.extinction.totals_of(cells))

    def estimate(self, cells: Cells) -> Estimate:
        """The exponents of cells that have finished their run."""
        return self.exponents.estimate(
            self.exponents.totals_of(cells), self.living_dimension(cells)
        )

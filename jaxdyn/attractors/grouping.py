"""Which cells ended on the same attractor, and what it is called.

Cells can share a basin only if they have the same regime, period, stability and survivors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import PerCell
from jaxdyn.attractors.clouds import PointCloud, point_cloud
from jaxdyn.attractors.ends import Ends, units
from jaxdyn.engine.job import Job
from jaxdyn.regimes import REGIME_NAMES, Regime
from jaxdyn.verdicts.thresholds import SAME_PERIOD

MOST_POINTS = 1024  # fixed points of one kind, after which its remaining cells are unresolved
MOST_TRACES = 64  # likewise, of orbits traced
MOST_ISOLATED = 8  # neutral fixed points; more are taken for a continuum


class Basin(NamedTuple):
    """The cells that ended on one attractor."""

    cells: PerCell  # the first stands for the attractor
    label: str


def grouped(job: Job, ends: Ends) -> list[Basin]:
    """Return the basins. Every cell is in exactly one."""
    outcomes = Regime.DIVERGED, Regime.EXTINCT
    basins = [Basin(np.flatnonzero(ends.regime == each), REGIME_NAMES[each]) for each in outcomes]
    known = np.flatnonzero((ends.regime > Regime.EXTINCT) & (ends.regime != Regime.UNDECIDED))
    if known.size:
        near = 1e-5 if job.options.precision == "float64" else 2e-3
        grouping = _Grouping(job, ends, units(job, ends), near)
        kinds = ends.kinds(job.system.traits)
        known = np.random.default_rng(0).permutation(known)
        for kind in np.unique(kinds[known]):
            basins += grouping.of_one_kind(known[kinds[known] == kind])
    left = np.setdiff1d(np.arange(job.grid.size), np.concatenate([each.cells for each in basins]))
    # Even these are kept apart by regime.
    basins += [Basin(left[ends.regime[left] == each], "unresolved") for each in Regime]
    return [basin for basin in basins if basin.cells.size]


@dataclass(frozen=True)
class _Grouping:
    """Sorts cells of one kind into basins."""

    job: Job
    ends: Ends
    unit: np.ndarray
    near: float  # in that unit

    def of_one_kind(self, cells: PerCell) -> list[Basin]:
        if self.ends.regime[cells[0]] != Regime.FIXED_POINT:
            return [self._named(group) for group in self._by_trace(cells)]
        ends, basins = self.ends, []
        # With no exponent to go by, a continuum shows as starts that seldom end together.
        suspects = cells[ends.neutral[cells] | ends.no_exponent[cells]]
        most = MOST_ISOLATED
        if ends.no_exponent[cells].any():
            most = max(most, min(len(suspects), MOST_POINTS) // 4)
        if len(list(islice(self._by_place(suspects), most + 1))) > most:
            basins.append(Basin(suspects, "continuum of fixed points" + self._survivors(cells[0])))
            cells = cells[~np.isin(cells, suspects)]
        return basins + [self._named(group) for group in islice(self._by_place(cells), MOST_POINTS)]

    def _by_place(self, cells: PerCell) -> Iterator[PerCell]:
        while cells.size:
            points, slack = self.ends.point[:, cells], self.ends.slack[:, cells]
            allowed = self.near * self.unit[:, None] + slack + slack[:, :1]
            points = self.job.system.angles.nearest_flat(points, to=points[:, :1])
            there = (abs(points - points[:, :1]) <= allowed).all(0)
            yield cells[there]
            cells = cells[~there]

    def _by_trace(self, cells: PerCell) -> list[PerCell]:
        """Return groups of cells: one's orbit is traced, and all that ended on it join it."""
        point, period = self.ends.point, self.ends.period
        traces: list[PointCloud] = []
        groups: list[PerCell] = []
        for _ in range(MOST_TRACES):
            if not cells.size:
                break
            seed = cells[0]
            trace = point_cloud(self.job.grid, point[:, seed], period[seed], self.unit, self.near)
            joins = trace.holds(point[:, cells]) & self._same_period(cells, seed) | (cells == seed)
            members, cells = cells[joins], cells[~joins]
            # A seed in a thin part of a known attractor, or still on its way, soon traces the same.
            for i, known in enumerate(traces):
                if (
                    self._same_period(groups[i][0], seed)
                    and known.holds(trace.late_points).mean() > 0.5
                ):
                    groups[i] = np.append(groups[i], members)
                    break
            else:
                traces.append(trace)
                groups.append(members)
        return groups

    def _same_period(self, cells: PerCell, seed: int) -> PerCell:
        return (
            abs(self.ends.period[cells] - self.ends.period[seed])
            <= SAME_PERIOD * self.ends.period[seed]
        )

    def _named(self, cells: PerCell) -> Basin:
        ends, cell = self.ends, cells[0]
        state, period, turns = ends.point[:, cell], ends.period[cell], self.job.system.angles.flat
        state = self.job.system.angles.nearest_flat(state, to=(0.5 - 1e-4) * turns)
        shown = np.where(abs(state) < self.near / 10 * self.unit + ends.slack[:, cell], 0, state)
        place = f"({', '.join(f'{value:.4g}' for value in shown[:4])}{', ...' * (len(shown) > 4)})"
        what = f"{f'period {period:.5g}' if period else REGIME_NAMES[ends.regime[cell]]} through"
        if ends.regime[cell] == Regime.FIXED_POINT:
            what = "fixed point at"
        stability = "unstable " if ends.unstable[cell] else ""
        return Basin(cells, f"{stability}{what} {place}{self._survivors(cell)}")

    def _survivors(self, cell: int) -> str:
        populations = self.job.system.model.populations
        alive = [x for x, gone in zip(populations, self.ends.dead, strict=True) if not gone[cell]]
        return f", {' and '.join(alive)} only" if len(alive) < len(populations) else ""

"""An attractor as the points of one orbit on it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends.runner import Runner
from jaxdyn.dynamics.clock import PERIOD, period_steps, step_time
from jaxdyn.engine.grid import Grid
from jaxdyn.engine.recording import trajectory

_CURVE_RADIUS = 0.01  # of a limit cycle's extent
_MOST_STEPS = 2**22  # in the trace of a forced model


class PointCloud(NamedTuple):
    """Points along an attractor, and how near to them counts as on it."""

    tree: Any  # of its points, in units of `unit`
    unit: np.ndarray
    radius: float  # how near to one of them counts as on it
    late_points: PerCell
    turns: np.ndarray  # of each number of the state; 0 unless it is an angle

    def holds(self, points: PerCell) -> Mask:
        places = _on_circles(points, self.turns).T / self.unit
        distance = self.tree.query(places, distance_upper_bound=self.radius)[0]
        return np.asarray(distance < self.radius)


def point_cloud(
    grid: Grid, state: np.ndarray, period: float, unit: np.ndarray, near: float
) -> PointCloud:
    """Return an orbit's points: one period of a cycle, or a long way on any other attractor."""
    system, params = grid.system.once_a_period(), grid.cells(cell := np.arange(1))[1]
    most = int(np.clip(2**21 / system.size, 1024, 2**16))
    periods = period / float(np.max(step_time(params) * period_steps(params, 1)))
    steps = round(periods) if system.traits.cycles_in_whole_steps else int(np.ceil(periods))
    if grid.system.traits.is_forced:
        most = int(np.clip(_MOST_STEPS / params[PERIOD][0], 1024, most))
        params = replace(grid, system=system).cells(cell)[1]
    steps, turns = steps or most, system.angles.flat
    path = trajectory(system, Runner.on("cpu", 1), system.unflatten(state[:, None]), params, steps)
    path = np.nan_to_num(path[:, 0], posinf=0, neginf=0)
    late_points = path[:, steps // 2 :: steps // 1000 + 1]
    path, unit = _on_circles(path, turns), np.append(unit, unit[turns > 0])
    if period and not system.traits.has_continuous_path:
        return PointCloud(KDTree(path.T / unit), unit, near, late_points, turns)

    unit = np.maximum(np.ptp(path, axis=1), 100 * near * unit)
    points = path.T / unit
    strides = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if period:  # fill the curve in, at even distances
        travelled = np.append(0, np.cumsum(strides))
        radius = max(_CURVE_RADIUS, strides.max() / 4)
        marks = np.arange(0, travelled[-1] + radius, radius / 2)
        curve = np.transpose([np.interp(marks, travelled, column) for column in points.T])
        return PointCloud(KDTree(curve), unit, radius, late_points, turns)
    # The gaps in the trace: how far its end strays from the rest, and for a flow, one step.
    gaps = KDTree(np.unique(points[: -steps // 8], axis=0)).query(points[-steps // 8 :])[0]
    radius = max(
        near, 3 * np.quantile(gaps, 0.99), strides.max() * system.traits.has_continuous_path
    )
    return PointCloud(KDTree(np.unique(points, axis=0)), unit, radius, late_points, turns)


def _on_circles(points: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Return points with each angle as a cosine, and its sine after the rest. Lengths are kept."""
    if not (is_angle := turns > 0).any():
        return points
    radius, places = turns[is_angle, None] / (2 * np.pi), points.copy()
    places[is_angle] = radius * np.cos(points[is_angle] / radius)
    return np.concatenate([places, radius * np.sin(points[is_angle] / radius)])

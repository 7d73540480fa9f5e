"""Which attractor does each start reach?"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from jaxdyn.analysis.common import final_states, grid_for_run, state_variables
from jaxdyn.analysis.sweep import sweep_of
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.engine.grid import Grid, Named
from jaxdyn.engine.recording import trajectory
from jaxdyn.errors import InputError
from jaxdyn.models.catalogue import ModelLike
from jaxdyn.options import Options, takes_options
from jaxdyn.regimes import REGIME_NAMES, Regime
from jaxdyn.storage.provenance import refuse_clashes

MOST_SEEDS = 64  # orbits traced, after which the remaining cells are called unresolved


class Cloud(NamedTuple):
    """Points on an attractor, and how near to one of them counts as on it."""

    tree: Any
    radius: float

    def holds(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.tree.query(points, distance_upper_bound=self.radius)[0] < self.radius
        )


@takes_options
def basins(model: ModelLike, vary: Named, *, at: Named = None, **options: Any) -> xr.Dataset:
    """A sweep over starts, with its cells grouped by the attractor that they reach.

    One cell's orbit is traced, and every cell that ended on that trace shares its basin, so the
    phases of a cycle are one attractor. Attractors are numbered from the largest share down.
    `out` saves and resumes the sweep alone.

    Args:
        model: A model, a built-in's name, or "file.py:name".
        vary: Starting values for each state variable to vary.
        at: Parameters and starts to hold at other than their defaults.
    """
    chosen = Options.of("basins", options)
    grid = grid_for_run(model, vary, at, chosen)
    system = grid.system
    if not grid.axes or not grid.axes.keys() <= set(system.names):
        raise InputError(
            f"basins vary the starts of {', '.join(system.names)}; hold parameters with `at`"
        )
    refuse_clashes(system.names, ["basin", "attractor", "share", "label", "regime", "period"])
    result = sweep_of(grid, chosen)
    finals = final_states(system, result)
    basin, found = _grouped(grid, result, finals)

    counts = np.bincount(basin)
    order = np.argsort(-counts, kind="stable")
    labels, seeds = (np.array(column)[order] for column in zip(*found, strict=True))
    variables: dict[str, Any] = {
        "basin": (tuple(grid.axes), np.argsort(order).astype(np.int16)[basin].reshape(grid.shape)),
        "share": ("attractor", counts[order] / grid.size),
        "attractor_period": ("attractor", result["period"].values.ravel()[seeds]),
        **state_variables(system, finals[:, seeds], ("attractor",), "attractor_"),
    }
    result = result.assign(variables).assign_attrs(analysis="basins")
    return result.assign_coords(attractor=np.arange(len(order)), label=("attractor", labels))


def _grouped(grid: Grid, result: xr.Dataset, finals: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Each cell's basin, and each basin's label and one of its cells."""
    system, populations = grid.system, grid.system.model.populations
    regime, period = result["regime"].values.ravel(), result["period"].values.ravel()
    dead = np.array([result[f"extinct_{x}"].values.ravel() for x in populations], bool)
    survivors = np.unique(dead.reshape(-1, grid.size).T, axis=0, return_inverse=True)[1].ravel()
    basin = np.full(grid.size, -1)
    found: list[Any] = []

    def claim(cells: np.ndarray, label: str, seed: int | None = None) -> None:
        if cells.size:
            basin[cells] = len(found)
            found.append((label, cells[0] if seed is None else seed))

    def who(cell: int) -> str:
        alive = [x for x, gone in zip(populations, dead, strict=True) if not gone[cell]]
        return f", {' and '.join(alive)} only" if len(alive) < len(populations) else ""

    for outcome in Regime.DIVERGED, Regime.EXTINCT:
        claim(np.flatnonzero(regime == outcome), REGIME_NAMES[outcome])
    starts = trees.stacked(grid.cells(np.array([0, grid.size - 1]))[0])
    scale = np.maximum(abs(finals[:, basin < 0]).max(1, initial=1e-300), 1e-3 * abs(starts).max(1))
    points = (finals / scale[:, None]).T
    near = 1e-5 if result.attrs["precision"] == "float64" else 2e-3

    # Along a line of fixed points every start has a resting place of its own.
    neutral = (regime == Regime.FIXED_POINT) & (abs(result["lyapunov"].values.ravel()) < 1e-8)
    for pattern in np.unique(survivors[neutral]):
        cells = np.flatnonzero(neutral & (survivors == pattern))
        if len(np.unique(np.round(points[cells] / near), axis=0)) > 8:
            claim(cells, "continuum of fixed points" + who(cells[0]))

    clouds: list[tuple[Cloud, int]] = []
    shuffled = np.random.default_rng(0).permutation(grid.size)
    settled = (period > 0) & (not system.model.is_flow) | (
        result["lyapunov_error"].values.ravel() == 0
    )
    queue = shuffled[np.argsort(~settled[shuffled], kind="stable")]
    for _ in range(MOST_SEEDS):
        if not (queue := queue[basin[queue] < 0]).size:
            break
        seed = queue[0]
        cloud = _traced(
            grid, finals[:, seed], scale, max(int(period[seed]), 1) * settled[seed], near
        )
        alike = queue[survivors[queue] == survivors[seed]]
        members = np.union1d(alike[cloud.holds(points[alike])], [seed])
        # A seed in a thin part of a known attractor, or still on its way, soon traces the same.
        probe = cloud.tree.data[cloud.tree.n // 2 :][-500:]
        for known, cell in clouds:
            if survivors[cell] == survivors[seed] and known.holds(probe).mean() > 0.5:
                basin[members] = basin[cell]
                break
        else:
            clouds.append((cloud, seed))
            claim(
                members,
                _described(regime[seed], period[seed], finals[:, seed], scale) + who(seed),
                seed,
            )
    claim(np.flatnonzero(basin < 0), "unresolved")
    return basin, found


def _traced(grid: Grid, state: np.ndarray, scale: np.ndarray, period: int, near: float) -> Cloud:
    system, params = grid.system, grid.cells(np.arange(1))[1]
    steps = int(period) or int(np.clip(2**21 / system.size, 1024, 2**16))
    path = trajectory(system, Runner.on("cpu", 1), system.unflatten(state[:, None]), params, steps)
    points = np.nan_to_num(path[:, 0].T / scale, posinf=0, neginf=0)
    if period:
        return Cloud(KDTree(points), near)
    # The gaps in the trace: how far its end strays from the rest, and for a flow, one step.
    gaps = KDTree(np.unique(points[: -steps // 8], axis=0)).query(points[-steps // 8 :])[0]
    stride = np.linalg.norm(np.diff(points, axis=0), axis=1).max() * system.model.is_flow
    first_visits = np.sort(np.unique(points, axis=0, return_index=True)[1])
    return Cloud(KDTree(points[first_visits]), max(near, 3 * np.quantile(gaps, 0.99), stride))


def _described(regime: int, period: float, state: np.ndarray, scale: np.ndarray) -> str:
    shown = np.where(abs(state) < 1e-8 * scale, 0, state)
    place = f"({', '.join(f'{value:.4g}' for value in shown[:4])}{', ...' * (len(shown) > 4)})"
    if regime == Regime.FIXED_POINT:
        return f"fixed point at {place}"
    return f"{f'period {period:.5g}' if period else REGIME_NAMES[regime]} through {place}"

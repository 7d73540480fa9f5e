"""Where does the model stand still, or repeat, and is that stable?"""

from typing import Any

import numpy as np
import xarray as xr

from jaxdyn.analysis.common import grid_for, state_variables
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.engine.grid import Named
from jaxdyn.engine.recording import after_steps
from jaxdyn.equilibria import linearisation
from jaxdyn.equilibria.roots import Finder, Problem, Roots, distinct
from jaxdyn.errors import whole_number
from jaxdyn.models.catalogue import ModelLike
from jaxdyn.storage.provenance import attributes, refuse_clashes

_OWN_NAMES = ("point", "end", "eigenvalue", "eigenvalues", "stable", "kind", "biological", "bounds")


def fixed_points(
    model: ModelLike,
    at: Named = None,
    bounds: Named = None,
    period: int = 1,
    *,
    starts: int | None = None,
    device: str = "auto",
) -> xr.Dataset:
    """Fixed points, equilibria or periodic points, by Newton's method from many starts.

    It works on the equations as written, so finds negative roots too. It cannot prove that it
    has found them all: more `starts` or tighter `bounds` make a miss less likely.

    Args:
        model: A model, a built-in's name, or "file.py:name".
        at: Parameters to hold at other than their defaults.
        bounds: `(low, high)` per state variable, in place of the model's own.
        period: For a map, find the points of this minimal period.
        starts: How many starts; by default 4096, or fewer for a large state.
        device: "auto", "cpu" or "gpu".
    """
    grid = grid_for(model, None, at)
    system, finder = grid.system, Finder(grid, bounds, period, device)
    refuse_clashes(system.names, _OWN_NAMES)
    default = int(np.clip(2**18 / system.size**2, 32, 4096))
    count = whole_number("starts", default if starts is None else starts, 1, 10**6)
    with np.errstate(all="ignore"):
        box = finder.problem(np.arange(1))
        roots, problem = _all_roots(finder, box, count, device)
        spread = finder.on_continuum(problem, roots)
        isolated = distinct(problem, roots._replace(valid=roots.valid & ~spread), 1)
        isolated = isolated[np.lexsort(np.round(roots.point / box.width, 9)[::-1, isolated])]
        groups = [[i] for i in isolated] + _continua(finder, problem, roots, np.flatnonzero(spread))
        chosen = trees.take(roots, np.array([group[0] for group in groups], int))
        values = linearisation.eigenvalues(chosen.jacobian, system.model.is_flow)
        stable, kind = linearisation.classify(values, system.model.is_flow, box.rate)
    kind[len(isolated) :] = linearisation.KINDS.index("continuum")
    extent = np.zeros((system.size, len(groups), 2))
    for i, group in enumerate(groups):
        extent[:, i] = np.quantile(roots.point[:, group], [0, 1], axis=1).T
    variables: dict[str, Any] = {
        **state_variables(system, chosen.point, ("point",)),
        "eigenvalues": (("point", "eigenvalue"), values.T),
        "stable": ("point", stable),
        "kind": ("point", np.array(linearisation.KINDS)[kind]),
        "biological": ("point", (chosen.point[finder.system.is_population] >= 0).all(0)),
        **state_variables(system, extent, ("point", "end"), "extent_"),
    }
    ends = zip(system.names, system.unflatten(box.low), system.unflatten(box.high), strict=True)
    searched = ", ".join(f"{name}={low.min():g}:{high.max():g}" for name, low, high in ends)
    attrs = attributes(
        "fixed_points", grid, **finder.settings, starts=count, searched=searched, table_rows="point"
    )
    return xr.Dataset(variables, attrs=attrs)


def _all_roots(finder: Finder, box: Problem, starts: int, device: str) -> tuple[Roots, Problem]:
    state, params = finder.grid.cells(np.arange(1))
    guesses = [trees.stacked(state)]
    if finder.system.size > 3:  # scattered starts seldom find anything in many dimensions
        later = after_steps(finder.system, Runner.on(device, 1), state, params, 4096)
        guesses.append(trees.stacked(later))
    roots, problem = finder.search(box, starts, np.stack(guesses, axis=1))
    if finder.period == 1:
        return roots, problem
    # One point of a cycle gives the rest.
    found = distinct(problem, roots, 1)
    cycles = [roots.point[:, found]]
    for _ in range(finder.period - 1):
        cycles.append(cycles[-1] + finder.residual(trees.take(problem, found), cycles[-1]))
    return finder.search(box, 1, np.concatenate(cycles, axis=1)[..., None])


def _continua(finder: Finder, problem: Problem, roots: Roots, index: np.ndarray) -> list[Any]:
    """Connected groups of the roots at `index`, each with its most central member first.

    Neighbours are connected if the point between them is next to a root as well.
    """
    if not index.size:
        return []
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial.distance import cdist

    scaled = (roots.point / problem.width)[:, index].T
    unique = np.unique(np.round(scaled * 500), axis=0, return_index=True)[1][
        :: len(index) // 3000 + 1
    ]
    index, scaled = index[unique], scaled[unique]
    tree = csgraph.minimum_spanning_tree(cdist(scaled, scaled)).tocoo()
    middle = (roots.point[:, index[tree.row]] + roots.point[:, index[tree.col]]) / 2
    local = trees.take(problem, index[tree.row])
    landed = finder.refine(local, middle, 30)
    strayed = np.linalg.norm((landed.point - middle) / local.width, axis=0)
    joined = (tree.data < 0.01) | landed.valid & (strayed < 0.25 * tree.data)
    links = coo_array((tree.data[joined], (tree.row[joined], tree.col[joined])), tree.shape)
    count, labels = csgraph.connected_components(links, directed=False)
    groups = []
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        negative = (scaled[members][:, finder.system.is_population] < 0).any(1)
        off_centre = np.linalg.norm(scaled[members] - scaled[members].mean(0), axis=1)
        groups.append(index[members[np.lexsort((off_centre, negative))]])
    return groups

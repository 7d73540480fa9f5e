"""Lines and surfaces of roots."""

import numpy as np

from jaxdyn.backends import trees
from jaxdyn.equilibria.finder import Finder
from jaxdyn.equilibria.roots import Roots, SearchBox, singular, singular_ones


def on_continuum(finder: Finder, box: SearchBox, roots: Roots) -> np.ndarray:
    """Return which roots are on a continuum: stepped along a null direction, they stay roots."""
    found = np.zeros(len(roots.valid), bool)
    index = singular_ones(roots)
    part, suspects = trees.take((box, roots), index)
    directions = np.linalg.svd(suspects.scaled_jacobian)[2]
    # The last two, since where lines meet, the null space holds directions that lead nowhere.
    for direction in directions.transpose(1, 2, 0)[::-1][:2]:
        for distance in 1e-2, -1e-2:
            open_ones = np.flatnonzero(~found[index])
            if not open_ones.size:
                return found
            local, start, width = trees.take((part, suspects.point, suspects.width), open_ones)
            guess = start + distance * direction[:, open_ones] * width
            moved = finder.refine(local, guess, 30, careful=True)
            stayed = abs((moved.point - guess) / width).max(0) < abs(distance) / 3
            found[index[open_ones]] = moved.valid & stayed & singular(moved)
    return found


def connected(
    finder: Finder, box: SearchBox, roots: Roots, index: np.ndarray, width: np.ndarray
) -> list[np.ndarray]:
    """Return the roots at `index` in connected groups, each with its most central member first.

    Neighbours are connected if the point between them is next to a root as well. `width` is that of
    the region that they are in.
    """
    if not index.size:
        return []
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial.distance import cdist

    scaled = (roots.point / width)[:, index].T
    unique = np.unique(np.round(scaled * 500), axis=0, return_index=True)[1][
        :: len(index) // 3000 + 1
    ]
    index, scaled = index[unique], scaled[unique]
    tree = csgraph.minimum_spanning_tree(cdist(scaled, scaled)).tocoo()
    middle = (roots.point[:, index[tree.row]] + roots.point[:, index[tree.col]]) / 2
    landed = finder.refine(trees.take(box, index[tree.row]), middle, 30)
    strayed = np.linalg.norm((landed.point - middle) / width, axis=0)
    joined = (tree.data < 0.01) | landed.valid & (strayed < 0.25 * tree.data)
    links = coo_array((tree.data[joined], (tree.row[joined], tree.col[joined])), tree.shape)
    count, labels = csgraph.connected_components(links, directed=False)
    groups = []
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        negative = (scaled[members][:, finder.system.is_population] < 0).any(1)
        off_centre = np.linalg.norm(scaled[members] - scaled[members].mean(0), axis=1)
        groups.append(index[members[np.lexsort((off_centre, negative))]])
    return groups

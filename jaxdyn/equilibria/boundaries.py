"""Where a branch of fixed points changes stability or ends, and what that change is called."""

from typing import NamedTuple

import numpy as np

from jaxdyn.engine.tiles import Box
from jaxdyn.equilibria.branches import neighbour_slices
from jaxdyn.equilibria.linearisation import eigenvalues, growth
from jaxdyn.equilibria.roots import Finder, Roots

BOUNDARIES = ("none", "fold", "flip", "neimark_sacker", "hopf", "branch_point")
NONE, FOLD, FLIP, NEIMARK_SACKER, HOPF, BRANCH_POINT = range(len(BOUNDARIES))


class Bifurcation(NamedTuple):
    value: float  # of the parameter
    code: int  # in `BOUNDARIES`
    branch: int
    place: np.ndarray | float = 0.0  # of a fold, in widths of the box


def boundary_cells(values: np.ndarray, is_flow: bool) -> np.ndarray:
    """From eigenvalues (n, *grid, branch), the code of the boundary beside each cell, if any."""
    present, unstable = ~np.isnan(values[0]), growth(values, is_flow) > 0
    count = unstable.sum(0, dtype=np.int16)
    odd = _odd_past_one(values, is_flow)
    codes = np.zeros(present.shape, np.int8)
    for turn, (here, there) in enumerate(neighbour_slices(present.ndim - 1)):
        codes[here][_folds(present, odd, here, there)] = FOLD
        if turn % 2:
            continue  # the lower cell of the pair is enough
        changed = present[here] & present[there] & (count[here] != count[there])
        rank = np.minimum(count[here], count[there])[changed]
        crossing = values[:, *here][:, changed][rank, np.arange(len(rank))]
        single = (count[here] - count[there])[changed] % 2 == 1
        real_kind = np.where((odd[here] != odd[there])[changed], BRANCH_POINT, FLIP)
        codes[here][changed] = np.where(single, real_kind, _named(crossing, is_flow))
    return codes


def _odd_past_one(values: np.ndarray, is_flow: bool) -> np.ndarray:
    """The parity of the real eigenvalues above 1 (for a flow, 0); a fold joins odd to even."""
    return np.logical_xor.reduce(values.real > (0 if is_flow else 1), axis=0)


def _folds(present: np.ndarray, odd: np.ndarray, here: Box, there: Box) -> np.ndarray:
    """Branches that end towards `there`, along with a partner of the other parity."""
    ends = present[here] & ~present[there]
    paired = (ends & odd[here]).any(-1) & (ends & ~odd[here]).any(-1)
    return ends & paired[..., None]


def _named(crossing: np.ndarray, is_flow: bool) -> np.ndarray:
    real = np.where(is_flow | (crossing.real > 0), BRANCH_POINT, FLIP)
    return np.where(abs(crossing.imag) > 1e-6, HOPF if is_flow else NEIMARK_SACKER, real)


def bifurcations(finder: Finder, points: np.ndarray, values: np.ndarray) -> list[Bifurcation]:
    """Those along one parameter, in order of value.

    `points` is (state size, cell, branch) and `values` is (eigenvalue, cell, branch).
    """
    is_flow, (axis,) = finder.system.model.is_flow, finder.grid.axes.values()
    present, count = ~np.isnan(points[0]), (growth(values, is_flow) > 0).sum(0)
    found: list[Bifurcation] = []
    for cell, branch in np.argwhere(present[:-1] & present[1:] & (count[:-1] != count[1:])):
        pair = slice(cell, cell + 2)
        for rank in range(count[pair, branch].min(), count[pair, branch].max()):
            value, code = _crossing(finder, axis[pair], points[:, pair, branch], rank)
            found.append(Bifurcation(value, code, branch))
    for edge, branch in np.argwhere(present[:-1] != present[1:]):
        cell, beyond = (edge, edge + 1) if present[edge, branch] else (edge + 1, edge)
        if fold := _fold(finder, axis[cell], axis[beyond], points[:, cell, branch]):
            found.append(Bifurcation(fold[0], FOLD, branch, place=fold[1]))

    def is_same(one: Bifurcation, other: Bifurcation) -> bool:
        """A complex pair, both sides of a fold, and every point of a cycle are one event each."""
        close = abs(one.value - other.value) <= 1e-7 * max(abs(one.value), np.ptp(axis))
        if not close or one.code != other.code:
            return False
        joined = one.branch == other.branch or one.code in (FOLD, BRANCH_POINT)
        return bool(finder.period > 1 or joined and np.max(abs(one.place - other.place)) < 1e-3)

    listed: list[Bifurcation] = []
    for event in sorted(found, key=lambda event: event.branch):
        if np.isfinite(event.value) and not any(is_same(event, other) for other in listed):
            listed.append(event)
    return sorted(listed, key=lambda event: (event.value, event.code, event.branch))


def _solve(
    finder: Finder, values: np.ndarray | list[float], guess: np.ndarray, steps: int = 60
) -> tuple[Roots, np.ndarray]:
    """Roots, and the box's width, at parameter values that need not be on the grid."""
    (name,) = finder.grid.axes
    params = finder.grid.cells(np.zeros(len(values), int))[1] | {name: np.asarray(values)}
    problem = finder.problem_at(params, len(values))
    return finder.refine(problem, guess, steps), problem.width


def _crossing(finder: Finder, ends: np.ndarray, points: np.ndarray, rank: int) -> tuple[float, int]:
    """Where the eigenvalue of this rank is marginal.

    Bisection, then secants that straddle the crossing: exactly on it, the root may be ill-defined.
    """
    is_flow = finder.system.model.is_flow
    narrowest = min(1e-5 * max(abs(ends).max(), 1e-3), np.ptp(ends) / 64)
    for turn in range(40):
        roots, _ = _solve(finder, ends, points)
        critical = eigenvalues(roots.jacobian, is_flow)[rank]
        margin, span = growth(critical, is_flow), ends[1] - ends[0]
        share = margin[0] / (margin[0] - margin[1])
        if abs(span) <= narrowest or not np.isfinite(share):
            break
        if turn < 5:
            middle, _ = _solve(finder, [ends.mean()], roots.point.mean(1, keepdims=True))
            side = growth(eigenvalues(middle.jacobian, is_flow)[rank, 0], is_flow) * margin[0] > 0
            shares = np.array([0.5, 1]) if side else np.array([0, 0.5])
        else:
            shares = share + np.array([-0.125, 0.125])
        ends, points = ends[0] + shares * span, roots.point[:, :1] + shares * np.diff(roots.point)
    # An eigenvalue that jumps, at a pole or a kink, does not cross.
    crosses = roots.valid.all() and -2 < share < 3 and abs(margin).max() < 0.05
    return (ends[0] + share * span if crosses else np.nan), int(_named(critical[:1], is_flow)[0])


def _fold(
    finder: Finder, inside: float, outside: float, point: np.ndarray
) -> tuple[float, np.ndarray] | None:
    """Bisect on the branch's existence. It ends in a fold if no root lies just beyond."""
    roots, width = _solve(finder, [inside], point[:, None])
    first_gap = outside - inside
    for _ in range(44):
        middle = (inside + outside) / 2
        if continued := _continued(finder, middle, roots):
            inside, roots = middle, continued
        else:
            outside = middle
    carries_on = _continued(finder, outside + first_gap * 1e-4, roots)
    sizes = abs(np.linalg.eigvals(np.nan_to_num(roots.jacobian[..., 0])))
    is_fold = not carries_on and sizes.min() < 1e-3 * max(sizes.max(), 1)
    return (inside, (roots.point / width)[:, 0]) if is_fold else None


def _continued(finder: Finder, value: float, roots: Roots) -> Roots | None:
    """The same root at another value, and not some other that Newton wandered off to.

    Even onto a double root, Newton's first step is half of the whole way.
    """
    (first, width), (last, _) = (_solve(finder, [value], roots.point, steps) for steps in (1, 60))
    step, journey = (abs((end.point - roots.point) / width).max() for end in (first, last))
    return last if last.valid[0] and journey <= min(3 * step + 1e-6, 0.3) else None

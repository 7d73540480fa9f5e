"""Find roots from many starts, and tell which are the same and which lie on a continuum."""

from typing import Any, NamedTuple

import numpy as np

from jaxdyn.arrays import ByName
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.engine.grid import Grid, Named
from jaxdyn.equilibria.bounds import Bounds
from jaxdyn.equilibria.newton import Iterate, Newton, Scaling
from jaxdyn.errors import InputError, whole_number

LARGEST_STATE = 128
EPSILON = np.finfo(float).eps


class Problem(NamedTuple):
    """Parameters and their box, with cells on the last axis."""

    params: ByName
    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @property
    def rate(self) -> np.ndarray:
        """For a flow, how quickly it typically crosses the box."""
        return (1 / (self.weight * self.width)).max(0)


class Roots(NamedTuple):
    point: np.ndarray
    residual: np.ndarray
    jacobian: np.ndarray  # of the residual
    noise: np.ndarray  # how large rounding alone could make the residual
    valid: np.ndarray


class Finder:
    def __init__(self, grid: Grid, bounds: Named, period: int, device: str) -> None:
        system = self.system = grid.system
        self.grid, self.period = grid, whole_number("period", period, 1, 1000)
        if system.model.is_flow and self.period > 1:
            raise InputError("period is for maps; a sweep finds a flow's limit cycles")
        if system.size > LARGEST_STATE:
            raise InputError(
                f"fixed points take dense Jacobians, so the limit is {LARGEST_STATE} state "
                f"variables and {system.model.name} has {system.size}; use a smaller lattice"
            )
        self._bounds, self._runner = Bounds(grid, bounds), Runner.on(device, cells=2**20)
        self.settings: dict[str, Any] = {"period": self.period, "bounds": self._bounds.given}

    def problem(self, cells: np.ndarray) -> Problem:
        return self.problem_at(self.grid.cells(cells)[1], len(cells))

    def problem_at(self, params: ByName, cells: int) -> Problem:
        low, high = self._bounds.at(params, cells)
        problem = Problem(params, low, high, 1 / (high - low))
        if not self.system.model.is_flow:
            return problem
        # A velocity has no natural size, so take a modest one from across the box.
        probes = _scattered(self.system.size, 5).T
        speeds = [self._run(problem, low + u[:, None] * (high - low), 0).residual for u in probes]
        typical = np.sort(np.abs(speeds), axis=0)[1]
        return problem._replace(weight=1 / np.where(typical > 0, typical, 1))

    def refine(
        self, problem: Problem, guess: np.ndarray, steps: int, free: np.ndarray | int = 1
    ) -> Roots:
        """Newton's method from `guess`, moving only the variables where `free` is 1.

        The end is a root if every residual is within 32 times what rounding could make it, about
        eps * |J| |x|, and under 1e-7 of its typical size.
        """
        point, residual, jacobian = map(np.asarray, self._run(problem, guess, steps, free))
        reach = abs(point) + 0.01 * problem.width
        noise = (abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) * reach[None]).sum(1)
        noise += 0.1 / problem.weight if self.system.model.is_flow else reach
        noise *= EPSILON * self.period
        # Beside a pole the Jacobian is so large that any residual would pass for rounding.
        valid = ((abs(residual) <= 32 * noise) & (abs(residual) * problem.weight < 1e-7)).all(0)
        return Roots(point, residual, jacobian, noise + abs(residual), valid)

    def search(self, problem: Problem, starts: int, guesses: np.ndarray) -> tuple[Roots, Problem]:
        """Newton from `guesses` (size, number, cells) and from `starts` points of each box.

        Each cell's results come together along the last axis, with the problem repeated to match.
        """
        size, known, cells = guesses.shape
        unit, free = self._starts(starts)
        low, high = problem.low[..., None], problem.high[..., None]
        scattered = low + unit[:, None] * (high - low)
        # A third of the starts are drawn in towards zero, for roots much smaller than the box.
        shrink = np.where(np.arange(starts) % 3 == 2, 10 ** (-4 * _scattered(1, starts)[0]), 1)
        centre = np.clip(0, low, high)
        scattered = (centre + (scattered - centre) * shrink) * free[:, None]
        points = np.concatenate([guesses.transpose(0, 2, 1), scattered], axis=2).reshape(size, -1)
        free = np.tile(np.concatenate([np.ones((size, known)), free], axis=1), cells)
        repeated = trees.take(problem, np.repeat(np.arange(cells), known + starts))
        roots = self.refine(repeated, points, 24, free)
        slow = np.flatnonzero(~roots.valid & self.inside(repeated, roots.point, 0.5))
        again = self.refine(trees.take(repeated, slow), roots.point[:, slow], 56, free[:, slow])
        trees.put(roots, slow, again)
        return self.accepted(repeated, roots), repeated

    def accepted(self, problem: Problem, roots: Roots) -> Roots:
        """Roots tidied of rounding error at zero; valid only if in bounds and of minimal period."""
        index = np.flatnonzero(roots.valid)
        part, found = trees.take((problem, roots), index)
        radius = uncertainty(part, found)
        point = np.where(abs(found.point) <= np.minimum(radius, 1e-7 * part.width), 0, found.point)
        # The Jacobian at 0 may differ from that just beside it, as with a ratio response.
        changed = np.flatnonzero((point != found.point).any(0))
        tidy = self.refine(trees.take(part, changed), point[:, changed], 0)
        trees.put(found, changed[tidy.valid], trees.take(tidy, tidy.valid))
        point = found.point
        valid = self.inside(part, point, np.minimum(radius / part.width, 1e-7) + 1e-12)
        for divisor in (d for d in range(1, self.period) if self.period % d == 0):
            moved = self._run(part, point, 0, period=divisor).residual
            valid &= (abs(moved) > 8 * radius + 1e-10 * part.width).any(0)
        trees.put(roots, index, found._replace(valid=valid))
        return roots

    def inside(self, problem: Problem, point: np.ndarray, margin: np.ndarray | float) -> np.ndarray:
        slack = margin * problem.width
        return ((point >= problem.low - slack) & (point <= problem.high + slack)).all(0)

    def on_continuum(self, problem: Problem, roots: Roots) -> np.ndarray:
        """Step along a singular root's null direction: on a continuum, Newton stays there."""
        found = np.zeros(len(roots.valid), bool)
        index = np.flatnonzero(roots.valid)
        index = index[singular(*trees.take((problem, roots), index))]
        part, suspects = trees.take((problem, roots), index)
        directions = np.linalg.svd(_scaled(part, suspects))[2]
        # The last two, since where lines meet, the null space holds directions that lead nowhere.
        for direction in directions.transpose(1, 2, 0)[::-1][:2]:
            for distance in 1e-2, -1e-2:
                open_ones = np.flatnonzero(~found[index])
                local, start = trees.take((part, suspects.point), open_ones)
                guess = start + distance * direction[:, open_ones] * local.width
                moved = self.refine(local, guess, 30)
                stayed = abs((moved.point - guess) / local.width).max(0) < abs(distance) / 3
                found[index[open_ones]] = moved.valid & stayed & singular(local, moved)
        return found

    def residual(self, problem: Problem, point: np.ndarray) -> np.ndarray:
        """A flow's velocity, or how far one step of a map moves the point."""
        return np.asarray(self._run(problem, point, 0, period=1).residual)

    def _starts(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points of the unit box, and which of their variables are free, not held at zero."""
        variables, turn = len(self.system.names), np.arange(count)
        unit, by_variable = _scattered(self.system.size, count), _scattered(variables + 1, count)
        unit = np.where(
            turn % 2 == 0, by_variable[self.system.variable_of], unit
        )  # uniform lattices
        # Ecology's roots sit on faces where some are absent, and responses may be 0/0 beside them.
        pattern = turn // 4 + 1
        absent = (pattern[None] >> (np.arange(variables) % 16)[:, None]) & 1 == 1
        return unit, 1.0 - (absent & (turn % 4 == 1))[self.system.variable_of]

    def _run(
        self,
        problem: Problem,
        point: np.ndarray,
        steps: int,
        free: np.ndarray | int = 1,
        period: int = 0,
    ) -> Iterate:
        blank = np.broadcast_to(0.0, (len(point), *point.shape))
        scaling = Scaling(problem.params, problem.width * free, problem.weight)
        loop = Newton(self.system, period or self.period)
        return self._runner.run(loop, Iterate(point, blank[0], blank), scaling, steps + 1)


def uncertainty(problem: Problem, roots: Roots) -> np.ndarray:
    """How far rounding could have moved each root: tiny at a simple one, 1e-8 at a double one."""
    matrix = _scaled(problem, roots)
    size = matrix.shape[-1]
    if size == 2:  # the common case, which LAPACK is slow at
        (a, b), (c, d) = matrix.transpose(1, 2, 0)
        inverse = abs(np.array([[d, b], [c, a]]) / (a * d - b * c))
    else:
        regular = np.linalg.slogdet(matrix)[0] != 0
        inverse = np.full(matrix.shape, np.inf)
        inverse[regular] = np.linalg.inv(matrix[regular])
        inverse = abs(inverse).transpose(1, 2, 0)
    spread = 8 * (inverse * (roots.noise * problem.weight)[None]).sum(1)
    return np.clip(np.nan_to_num(spread, nan=1), 1e-14, 1e-3) * problem.width


def singular(problem: Problem, roots: Roots) -> np.ndarray:
    """A root is multiple, or on a continuum, if rounding could move it by 1e-9 of the box."""
    return (uncertainty(problem, roots) > 1e-9 * problem.width).any(0)


def distinct(problem: Problem, roots: Roots, cells: int) -> np.ndarray:
    """The index of one copy of each valid root, in order of cell.

    Two roots are one if each is within the other's uncertainty.
    """
    size = len(roots.point)
    point = roots.point.reshape(size, cells, -1)
    radius = np.zeros(roots.point.shape)
    radius[:, roots.valid] = uncertainty(*trees.take((problem, roots), roots.valid))
    radius = radius.reshape(point.shape)
    # The least certain copy of a multiple root is the one nearest its centre.
    rank = np.where(roots.valid.reshape(cells, -1), radius.max(0), -1)
    kept = []
    while (rows := np.flatnonzero(rank.max(1) >= 0)).size:
        best = rank[rows].argmax(1)
        kept.append(rows * rank.shape[1] + best)
        gap = abs(point[:, rows] - point[:, rows, best, None])
        same = (gap <= 4 * np.minimum(radius[:, rows], radius[:, rows, best, None])).all(0)
        rank[rows] = np.where(same, -1, rank[rows])
    return np.sort(np.concatenate([np.arange(0), *kept]))


def _scaled(problem: Problem, roots: Roots) -> np.ndarray:
    matrix = problem.weight[:, None] * roots.jacobian * problem.width[None]
    return np.moveaxis(np.where(np.isfinite(matrix), matrix, 1e8), -1, 0)


def _scattered(dimensions: int, count: int) -> np.ndarray:
    """Evenly spread points of the unit box, from steps of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + ratio ** -np.arange(1.0, dimensions + 1)[:, None] * np.arange(1, count + 1)) % 1

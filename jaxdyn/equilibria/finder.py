"""Run Newton's method on a grid's cells, and judge where it ends."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from jaxdyn.arrays import ByName
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.engine.grid import Grid, Named
from jaxdyn.equilibria.bounds import Bounds
from jaxdyn.equilibria.newton import PULL, Iterate, Newton, Scaling
from jaxdyn.equilibria.roots import (
    EPSILON,
    Evaluation,
    Problem,
    Roots,
    resolution,
    scattered,
    uncertainty,
)
from jaxdyn.equilibria.scales import Scales
from jaxdyn.errors import InputError, whole_number
from jaxdyn.system.stroboscope import DIVISION, Stroboscope

LARGEST_STATE = 128


class Finder:
    """Every tolerance is a share of a variable's width, or of a residual's typical size."""

    def __init__(self, grid: Grid, bounds: Named, period: int, device: str) -> None:
        self.asked = grid  # as the user gave it
        self.is_forced_flow = grid.system.is_forced and grid.system.model.is_flow
        grid = _for_newton(grid)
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
        self.unbounded = self._bounds.missing[system.variable_of, None]
        # Where a variable with no bounds has endless roots, a survey narrows these.
        self.limits = np.full((2, system.size, 1), np.inf) * np.reshape([-1, 1], (2, 1, 1))
        if self.totals >= system.size:
            raise InputError(
                f"{system.model.name} conserves as many totals as it has variables; leave some out"
            )
        self.scales = self._scales() if self.unbounded.any() else None

    @cached_property
    def totals(self) -> int:
        """How many numbers are conserved. Each takes an eigenvalue away."""
        conserved = self.system.equations.conserved
        return conserved.outputs.size if conserved else 0

    def problem(self, cells: np.ndarray) -> Problem:
        return self.problem_at(self.grid.cells(cells)[1], len(cells))

    def params_along(self, values: np.ndarray) -> ByName:
        """At values of the grid's one parameter that need not be on the grid."""
        (name,) = self.grid.axes
        return self.grid.cells(np.zeros(len(values), int))[1] | {name: values}

    def problem_along(self, values: np.ndarray) -> Problem:
        return self.problem_at(self.params_along(values), len(values))

    def problem_at(self, params: ByName, cells: int) -> Problem:
        low, high = self._bounds.at(params, cells)
        if self.scales is None:
            return Problem(params, low, high, high - low, self._weight(params, low, high - low))
        low, high = np.maximum(low, self.limits[0]), np.minimum(high, self.limits[1])
        width = np.where(self.unbounded, self.scales.at_start, high - low)
        return Problem(params, low, high, width, 1 / width)  # `around` sets the true ones

    def width(self, problem: Problem, point: np.ndarray) -> np.ndarray:
        if self.scales is None:
            return problem.width
        return np.where(self.unbounded, self.scales.width(point), problem.width)

    def around(self, problem: Problem, point: np.ndarray) -> Problem:
        """The problem with the widths and weights that hold at `point`."""
        if self.scales is None:
            return problem
        width = self.width(problem, point)
        corner = np.where(self.unbounded, point - width / 2, problem.low)
        return problem._replace(width=width, weight=self._weight(problem.params, corner, width))

    def refine(
        self,
        problem: Problem,
        guess: np.ndarray,
        steps: int,
        free: np.ndarray | int = 1,
        careful: bool = False,
    ) -> Roots:
        """Newton's method from `guess`, moving only the variables where `free` is 1.

        The end is a root if every residual is within 32 times what rounding could make it, about
        eps * |J| |x|, and under 1e-7 of its typical size. If `careful`, or with no bounds, rounding
        is also measured, since a rule may hide large terms that cancel.
        """
        problem = self.around(problem, guess)
        end = self._run(problem.params, guess, steps, problem.width * free, problem.weight)
        point, residual, jacobian = end
        width, weight = problem.width, problem.weight
        if self.scales is not None:
            moved = np.flatnonzero((abs(point - guess) > 0.1 * width).any(0))
            there = self.around(trees.take(problem, moved), point[:, moved])
            width[:, moved], weight[:, moved] = there.width, there.weight
        reach = abs(point) + 0.01 * width
        noise = (abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) * reach[None]).sum(1)
        noise += 0.1 / weight if self.system.model.is_flow else reach
        noise *= EPSILON * self.period
        # Beside a pole the Jacobian is so large that any residual would pass for rounding.
        small = (abs(residual) * weight < resolution(point, width)).all(0)
        if careful or self.scales is not None:
            noise[:, small] += self.jitter(*trees.take((problem.params, end, width, weight), small))
        valid = small & (abs(residual) <= 32 * noise).all(0)
        return Roots(point, residual, jacobian, noise + abs(residual), valid, width, weight)

    def jitter(
        self, params: ByName, at: Evaluation, width: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """Rounding error, measured: how far the residual strays from its slope over tiny steps."""
        worst = np.zeros(width.shape)
        slope = (abs(at.jacobian) * width[None]).sum(1)
        for sign, direction in zip((1, -1), scattered(len(width), 2).T, strict=True):
            near = self.evaluate(params, at.point + sign * 1e-8 * (1 + direction[:, None]) * width)
            step, change = near.point - at.point, near.residual - at.residual
            here, there = ((end.jacobian * step).sum(1) for end in (at, near))
            # At a kink, the slope at one end or the other is the true one.
            stray = np.fmin.reduce(abs(change - np.array([here, there, (here + there) / 2])))
            stray = np.where(change == 0, abs(here), stray)
            is_smooth = stray < np.fmax(1e-5 * np.fmax(slope, 1 / weight), self._least_jump)
            worst = np.maximum(worst, np.where(is_smooth, stray, 0))
        return worst

    @cached_property
    def _least_jump(self) -> np.ndarray:
        """Where a rule has faded, a change so small beside its size at the start is rounding."""
        cells = sample_cells(self.grid, 1)
        state, params = self.grid.cells(cells)
        at = self.evaluate(params, trees.stacked(state), 1)
        slope = abs(at.jacobian) * self.problem(cells).width[None]
        return 1e-7 * np.nan_to_num(abs(at.residual) + slope.sum(1), posinf=0)

    def accepted(self, problem: Problem, roots: Roots) -> Roots:
        """Roots tidied of rounding error at zero; valid only if in bounds and of minimal period."""
        index = np.flatnonzero(roots.valid)
        part, found = trees.take((problem, roots), index)
        radius = uncertainty(found)
        slack = np.minimum(radius, resolution(found.point, found.width) * found.width)
        if self.system.angles:
            middle = part.low - slack - 1e-12 * found.width + self.system.angles.flat[:, None] / 2
            found = found._replace(point=self.nearest(found.point, to=middle))
            roots.point[:, index] = found.point
        point = np.where(abs(found.point) <= slack, 0, found.point)
        # The Jacobian at 0 may differ from that just beside it, as with a ratio response.
        changed = np.flatnonzero((point != found.point).any(0))
        tidy = self.refine(trees.take(part, changed), point[:, changed], 0)
        changed, tidy = trees.take((changed, tidy), tidy.valid)
        trees.put(found, changed, tidy)
        trees.put(roots, index[changed], tidy)
        valid = part.holds(found.point, slack + 1e-12 * found.width)
        for divisor in (d for d in range(1, self.period) if self.period % d == 0):
            moved = self.evaluate(part.params, found.point, divisor).residual
            valid &= (abs(moved) > 8 * radius + 1e-10 * found.width).any(0)
        if self.totals:  # a map that jumps along a curved level set can balance the pull
            moved = self.evaluate(unconfined(part.params), found.point).residual
            valid &= (abs(moved) * found.weight < 1e-5).all(0)
        if self.is_forced_flow and valid.any():
            valid[valid] = self._outlasts_halving(*trees.take((part, found), valid))
        roots.valid[index] = valid
        return roots

    def _outlasts_halving(self, problem: Problem, roots: Roots) -> np.ndarray:
        """Where a flow is too quick for its step, the integrator has roots of its own."""
        halved = problem.params | {DIVISION: 2 * problem.params[DIVISION]}
        end = self._run(halved, roots.point, 3, roots.width * (roots.point != 0), roots.weight)
        is_near = abs(end.point - roots.point) < 0.01 * roots.width
        return np.asarray((is_near & (abs(end.residual) * roots.weight < 1e-4)).all(0))

    def nearest(self, points: np.ndarray, to: np.ndarray) -> np.ndarray:
        """The same points, with each angle within half a turn of its value in `to`."""
        return self.system.angles.nearest_flat(points, np.where(np.isinf(to), np.nan, to))

    def evaluate(self, params: ByName, point: np.ndarray, period: int = 0) -> Evaluation:
        """The residual and its Jacobian: a flow's velocity, or how far a map moves the point."""
        ones = np.broadcast_to(1.0, point.shape)
        return self._run(params, point, 0, ones, ones, period)

    def _weight(self, params: ByName, corner: np.ndarray, width: np.ndarray) -> np.ndarray:
        if not self.system.model.is_flow:
            return 1 / width
        # A velocity has no natural size, so take a modest one from across the box.
        size, cells = width.shape
        probes = corner[:, None] + scattered(size, 5)[..., None] * width[:, None]
        repeated = trees.take(params, np.tile(np.arange(cells), 5))
        speeds = abs(self.evaluate(repeated, probes.reshape(size, -1)).residual)
        speeds = speeds.reshape(probes.shape).swapaxes(0, 1)
        least, modest = np.sort(np.where(speeds > 1e-280, speeds, np.inf), axis=0)[:2]
        typical = np.where(np.isfinite(modest), modest, least)
        return 1 / np.where(np.isfinite(typical), typical, width / self.system.step_time)

    def _scales(self) -> Scales:
        def rule(cell: int, points: np.ndarray) -> Evaluation:
            return self.evaluate(self.grid.cells(np.full(points.shape[1], cell))[1], points, 1)

        cells = sample_cells(self.grid, 5 if self.system.size <= 16 else 1)
        starts = trees.stacked(self.grid.cells(cells)[0])
        with np.errstate(all="ignore"):
            return Scales.of(self.system, starts, [partial(rule, cell) for cell in cells])

    def _run(
        self,
        params: ByName,
        point: np.ndarray,
        steps: int,
        width: np.ndarray,
        weight: np.ndarray,
        period: int = 0,
    ) -> Evaluation:
        blank = np.broadcast_to(0.0, (len(point), *point.shape))
        loop, scaling = Newton(self.system, period or self.period), Scaling(params, width, weight)
        end = self._runner.run(loop, Iterate(point, blank[0], blank), scaling, steps + 1)
        return Evaluation(*map(np.asarray, end))


def _for_newton(grid: Grid) -> Grid:
    """A forced model is taken once a period. One with totals is pulled to those of its start."""
    system, more = grid.system, {}
    if system.is_forced:
        more = {DIVISION: 1.0} if system.model.is_flow else {}
        system = Stroboscope.on(system)
    if system.model.conserved:
        # An odd number, which is no eigenvalue of the model's own.
        more[PULL] = 0.7390851 / (100 * system.step_time if system.model.is_flow else 1)
    return replace(grid, system=system, more_params=more, starts_as_params=PULL in more)


def unconfined(params: ByName) -> ByName:
    """With these, the residual is the rule's own."""
    return params | {PULL: 0 * params[PULL]} if PULL in params else params


def sample_cells(grid: Grid, count: int) -> np.ndarray:
    """The flat index of about `count` cells, on a lattice from corner to corner."""
    if not grid.axes or count == 1:
        return np.array([grid.size // 2])
    side = max(2, round(count ** (1 / len(grid.shape))))
    along = [np.unique(np.linspace(0, n - 1, side).astype(int)) for n in grid.shape]
    return np.ravel_multi_index(np.meshgrid(*along, indexing="ij"), grid.shape).ravel()

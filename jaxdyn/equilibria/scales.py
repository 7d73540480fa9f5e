"""The unit of a variable that has no bounds, taken from the rule so that it scales with it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxdyn.continuation.newton import Evaluation
from jaxdyn.system import System

Evaluate = Callable[[np.ndarray], Evaluation]  # the rule of one cell, at many points

_RUNGS = 10 ** np.arange(-24, 24.1, 0.25)


class NaturalUnits(NamedTuple):
    """The units of variables that have no bounds. Each field has shape (state size, 1)."""

    start: np.ndarray
    at_start: np.ndarray  # the unit there
    at_zero: np.ndarray

    @classmethod
    def of(
        cls, system: System, starts: np.ndarray, rules: Sequence[Evaluate], dt: float
    ) -> "NaturalUnits":
        """Return the median units of some cells, given the start and the rule of each."""
        cells = list(zip(starts.T, rules, strict=True))
        start = np.quantile(starts, 0.5, axis=1, method="lower", keepdims=True)
        at_start = _median([_units(system, point, rule, dt) for point, rule in cells])
        at_zero = _median([_bends(system, 0 * point, rule) for point, rule in cells])
        # A rule with no scale of its own, such as a linear one, is served by any unit.
        for fallback in at_zero, abs(start), 1.0:
            at_start = np.where(at_start > 0, at_start, fallback)
        at_zero = np.where(at_zero > 0, np.maximum(at_zero, 1e-12 * at_start), at_start)
        return cls(start, at_start, at_zero)

    def width(self, point: np.ndarray) -> np.ndarray:
        """Return the distance to the nearer of the start and zero, but at least the unit there."""
        from_start = np.maximum(abs(point - self.start), self.at_start)
        return np.minimum(from_start, np.maximum(abs(point), self.at_zero))


def _units(system: System, point: np.ndarray, rule: Evaluate, dt: float) -> np.ndarray:
    """Return the distance to a bend, if that is not negligible beside a step.

    NaN if nothing sets a scale.

    A variable that enters linearly takes the size at which it balances those that it is coupled to.
    """
    here = rule(point[:, None])
    step = abs(here.residual[:, 0]) * dt
    step = np.where(np.isfinite(step) & (step > 0), step, np.nan)
    units = _bends(system, point, rule)
    units = np.where(units > 0, np.fmax(units, 1e-6 * step), np.nan)
    coupling = abs(np.nan_to_num(here.jacobian[..., 0], posinf=0, neginf=0))
    rate = _speeds(here.jacobian)[0, -1] or 1 / dt
    for _ in system.names:
        known = np.nan_to_num(units)
        driven = (coupling * known).max(1) / rate
        driving = rate / np.where(known[:, None] > 0, coupling / known[:, None], 0).max(0)
        balanced = np.where(driven > 0, driven, np.where(np.isfinite(driving), driving, np.nan))
        units = np.where(units > 0, units, balanced)
    distance = np.fmax(step, step / (rate * dt))  # to rest, if the rule is linear
    return np.where(units > 0, units, distance)


def _bends(system: System, point: np.ndarray, rule: Evaluate) -> np.ndarray:
    """Return how far each variable must move for an eigenvalue to double or halve, or NaN."""
    here = rule(point[:, None]).jacobian
    lengths = np.full(len(point), np.nan)
    if not np.isfinite(here).all():
        return lengths
    before = _speeds(here)
    counted = before >= 1e-9 * before.max()  # the rest may be rounding error
    for variable in range(len(system.names)):
        moving = system.variable_of == variable
        there = rule(point[:, None] + moving[:, None] * np.concatenate([_RUNGS, -_RUNGS])).jacobian
        after = _speeds(there)
        changed = (counted & ((after > 2 * before) | (after < before / 2))).any(1)
        changed = changed.reshape(2, -1).any(0)
        if changed.any() and not changed[0]:
            lengths[moving] = _RUNGS[changed.argmax()]
    # A bend within rounding error of the point means only that an eigenvalue vanishes there.
    return np.where(lengths < 1e-12 * abs(point), 1e-3 * abs(point), lengths)


def _speeds(jacobian: np.ndarray) -> np.ndarray:
    """Return the sizes of the eigenvalues, in order, with shape (points, n)."""
    finite = np.isfinite(jacobian).all((0, 1))
    matrices = np.moveaxis(np.where(finite, jacobian, 0), -1, 0)
    return np.sort(abs(np.linalg.eigvals(matrices)), axis=1)


def _median(lengths: list[np.ndarray]) -> np.ndarray:
    """Return the median of those lengths that are not NaN."""
    ordered = np.sort(np.stack(lengths, axis=1), axis=1)
    middle = np.isfinite(ordered).sum(1, keepdims=True) // 2
    return np.take_along_axis(ordered, middle, axis=1)

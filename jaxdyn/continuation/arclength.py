"""Pseudo-arclength continuation: follow curves of roots, through their turning points.

A place is n unknowns and then a parameter. Many curves are followed at once, on the last axis.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxdyn.backends import trees
from jaxdyn.continuation.newton import Damping, Evaluation, newton_step

_MOST_STEPS = 80
_CORRECTIONS = 4  # Newton steps, from a prediction that is already close


class Problem(Protocol):
    """n equations in n + 1 unknowns."""

    def evaluate(self, place: np.ndarray, unit: np.ndarray) -> Evaluation:
        """Return the residual and its Jacobian. `unit` is a length over which they change."""

    def eigenvalues(self, at: Evaluation) -> np.ndarray:
        """Return the eigenvalues that decide the root's stability."""


class Arc(NamedTuple):
    """A point on each of some curves, and the way on from it."""

    place: np.ndarray
    unit: np.ndarray  # of the place
    tangent: np.ndarray  # in those units, and of length 1
    eigenvalues: np.ndarray
    regularity: np.ndarray  # log |bordered determinant|; it plunges where curves cross
    valid: np.ndarray


def followed(
    problem: Problem, places: np.ndarray, widths: np.ndarray, towards: np.ndarray
) -> Iterator[tuple[np.ndarray, Arc, Arc]]:
    """Yield each step along the curves through `places`: which curves took it, from and to where.

    A curve is followed until its parameter leaves the range from its start to `towards`. `widths`
    are the sizes of the n unknowns.
    """
    origin, span = places[-1], towards - places[-1]
    here, curves = _first(problem, places, np.vstack([widths, span])), np.arange(len(span))
    step = np.full(len(span), 0.1)
    for _ in range(_MOST_STEPS):
        if not curves.size:
            return
        step = np.minimum(step, 0.25 / abs(here.tangent[-1]))
        there = _corrected(problem, here, here.place + step * here.tangent * here.unit, step)
        yield trees.take((curves, here, there), there.valid)
        # Going far past where the slope is heading for zero could skip two folds.
        slope, fall = abs(there.tangent[-1]), abs(here.tangent[-1]) - abs(there.tangent[-1])
        is_flattening = (fall > 0) & ~turns_back(here, there)
        growth = np.where(is_flattening, np.clip(1.3 * slope / fall, 0.3, 1.5), 1.5)
        trees.put(here, there.valid, trees.take(there, there.valid))
        step = step * np.where(there.valid, growth, 0.3)
        share = (here.place[-1] - origin[curves]) / span[curves]
        going = (share >= 0) & (share <= 1) & (step > 1e-6)
        here, curves, step = trees.take((here, curves, step), going)


def turns_back(here: Arc, there: Arc) -> np.ndarray:
    """Return whether the parameter has a turning point between two points of each curve."""
    return here.tangent[-1] * there.tangent[-1] < 0


def between(problem: Problem, before: Arc, after: Arc, parts: int) -> Arc:
    """Return points that cut one step of one curve into `parts`, with both its ends."""
    chord, repeated = after.place - before.place, trees.take(before, np.zeros(parts + 1, int))
    length = np.linalg.norm(chord / before.unit, axis=0).repeat(parts + 1)
    arc = _corrected(problem, repeated, before.place + np.linspace(0, 1, parts + 1) * chord, length)
    return trees.take(arc, arc.valid)


def _first(problem: Problem, places: np.ndarray, unit: np.ndarray) -> Arc:
    """Return each curve's start, in units in which it sets off at 45 degrees.

    A fold ahead is then a gentle bend.
    """
    ahead = np.zeros(places.shape)
    ahead[-1] = 1
    slope = _tangent(_bordered(problem.evaluate(places, unit), ahead / unit, places), unit)
    pace = np.clip(abs(slope[:-1]).max(0), 1e-6, 0.1)
    unit[:-1] *= pace
    slope[:-1] /= pace
    blank = np.zeros(places.shape[1])
    arc = Arc(places, unit, slope / np.linalg.norm(slope, axis=0), blank, blank, blank)
    return _corrected(problem, arc, places, blank + 1)


def _corrected(problem: Problem, last: Arc, guess: np.ndarray, step: np.ndarray) -> Arc:
    """Return the root across the last tangent from `guess`; valid if the curve bent but little."""
    place, unit = guess, last.unit
    for _ in range(_CORRECTIONS):
        at = problem.evaluate(place, unit)
        square = _bordered(at, last.tangent / unit, guess)
        change = newton_step(square, unit, 0, Damping())
        place = place + change * unit
    tangent = _tangent(square, unit)
    tangent /= np.linalg.norm(tangent, axis=0)
    rounding = 1e-15 * abs(place / unit).max(0)
    valid = (
        np.isfinite(at.residual).all(0)
        & (abs(change).max(0) < 1e-4 * step + rounding)
        & (np.linalg.norm((place - guess) / unit, axis=0) < 0.2 * step)
        & ((tangent * last.tangent).sum(0) > 0.95)
    )
    matrix = np.moveaxis(np.concatenate([at.jacobian * unit, tangent[None]]), -1, 0)
    return Arc(place, unit, tangent, problem.eigenvalues(at), np.linalg.slogdet(matrix)[1], valid)


def _bordered(at: Evaluation, normal: np.ndarray, through: np.ndarray) -> Evaluation:
    """Return the problem with one more equation, which keeps the place on a hyperplane."""
    residual = np.vstack([at.residual, (normal * (at.point - through)).sum(0)])
    return Evaluation(at.point, residual, np.concatenate([at.jacobian, normal[None]]))


def _tangent(bordered: Evaluation, unit: np.ndarray) -> np.ndarray:
    """Return the direction along which only the last equation changes, and rises by 1."""
    rise = np.zeros(bordered.residual.shape)
    rise[-1] = 1
    return newton_step(bordered._replace(residual=-rise), unit, 0, Damping())

"""Follow a branch around its end by pseudo-arclength continuation, to find where it turns back."""

from typing import NamedTuple

import numpy as np

from jaxdyn.backends import trees
from jaxdyn.equilibria.finder import Finder
from jaxdyn.equilibria.linearisation import eigenvalues, odd_past_one, unstable_count

_MOST_STEPS = 80
_PARTS = 7  # odd, so that no point lands on a pitchfork between symmetric ends


class Arc(NamedTuple):
    """Points on curves of roots. A place is the state, and then the parameter."""

    place: np.ndarray
    unit: np.ndarray  # of the place
    tangent: np.ndarray  # in those units, and of length 1
    odd: np.ndarray  # see `odd_past_one`
    unstable: np.ndarray  # how many eigenvalues are
    regularity: np.ndarray  # log |bordered determinant|; it plunges where curves cross
    valid: np.ndarray


class Traced(NamedTuple):
    folds: list[tuple[int, np.ndarray]]  # the seed, and the place
    changes: list[tuple[int, np.ndarray, np.ndarray]]  # the seed, and places of differing stability


def trace(finder: Finder, places: np.ndarray, towards: np.ndarray) -> Traced:
    """Follow the root at each place until its parameter leaves the range from there to `towards`.

    A fold is where the parameter turns back and a real eigenvalue crosses. At a pitchfork, only the
    first happens. Changes of stability are noted up to the first turn.
    """
    traced, origin, span = Traced([], []), places[-1], towards - places[-1]
    here, seeds = _first(finder, places, span), np.arange(len(span))
    step, turned = np.full(len(span), 0.1), np.zeros(len(span), bool)
    for _ in range(_MOST_STEPS):
        if not seeds.size:
            break
        step = np.minimum(step, 0.25 / abs(here.tangent[-1]))
        there = _corrected(finder, here, here.place + step * here.tangent * here.unit, step)
        turns = there.valid & (here.tangent[-1] * there.tangent[-1] < 0)
        for i in np.flatnonzero(turns):
            ends = trees.take((here, there), np.array([i]))
            _examine_turn(finder, *ends, seeds[i], turned[i], traced)
        turned |= turns
        for i in np.flatnonzero(there.valid & ~turned & (here.unstable != there.unstable)):
            traced.changes.append((seeds[i], here.place[:, i].copy(), there.place[:, i]))
        # Going far past where the slope is heading for zero could skip two folds.
        slope, fall = abs(there.tangent[-1]), abs(here.tangent[-1]) - abs(there.tangent[-1])
        growth = np.where((fall > 0) & ~turns, np.clip(1.3 * slope / fall, 0.3, 1.5), 1.5)
        trees.put(here, there.valid, trees.take(there, there.valid))
        step = step * np.where(there.valid, growth, 0.3)
        share = (here.place[-1] - origin[seeds]) / span[seeds]
        going = (share >= 0) & (share <= 1) & (step > 1e-6)
        here, seeds, step, turned = trees.take((here, seeds, step, turned), going)
    return traced


def _first(finder: Finder, places: np.ndarray, span: np.ndarray) -> Arc:
    """Units in which the branch sets off at 45 degrees, so that a fold ahead is a gentle bend."""
    width = finder.width(finder.problem_along(places[-1]), places[:-1])
    unit, ahead = np.vstack([width, span]), np.zeros(places.shape)
    ahead[-1] = 1
    slope = _solved(_linearised(finder, places, unit)[1], ahead, ahead)
    pace = np.clip(np.nan_to_num(abs(slope[:-1]).max(0), nan=1), 1e-6, 0.1)
    unit[:-1] *= pace
    slope[:-1] /= pace
    blank = np.zeros(len(span))
    arc = Arc(places, unit, slope / np.linalg.norm(slope, axis=0), blank, blank, blank, blank)
    return _corrected(finder, arc, places, blank + 1)


def _corrected(finder: Finder, last: Arc, guess: np.ndarray, step: np.ndarray) -> Arc:
    """Newton's method across the last tangent. It is valid if the curve bent only a little."""
    place, is_flow = guess, finder.system.model.is_flow
    for _ in range(4):
        residual, matrix, jacobian = _linearised(finder, place, last.unit)
        change = _solved(matrix, last.tangent, np.vstack([residual, 0 * step]))
        place = place - change * last.unit
    along = np.zeros(place.shape)
    along[-1] = 1
    tangent = _solved(matrix, last.tangent, along)
    tangent /= np.linalg.norm(tangent, axis=0)
    rounding = 1e-15 * abs(place / last.unit).max(0)
    valid = (
        (abs(change).max(0) < 1e-4 * step + rounding)
        & (np.linalg.norm((place - guess) / last.unit, axis=0) < 0.2 * step)
        & ((tangent * last.tangent).sum(0) > 0.95)
    )
    values = eigenvalues(finder, jacobian)
    odd, unstable = odd_past_one(values, is_flow), unstable_count(values, is_flow)
    bordered = np.moveaxis(np.concatenate([matrix, tangent[None]]), -1, 0)
    return Arc(place, last.unit, tangent, odd, unstable, np.linalg.slogdet(bordered)[1], valid)


def _examine_turn(
    finder: Finder, before: Arc, after: Arc, seed: int, turned: bool, traced: Traced
) -> None:
    """Close in on a turn, far enough to part it from a bifurcation nearby, and note any fold."""
    for _ in range(3):
        chord, repeated = after.place - before.place, trees.take(before, np.zeros(_PARTS + 1, int))
        length = np.linalg.norm(chord / before.unit, axis=0).repeat(_PARTS + 1)
        arc = _corrected(
            finder, repeated, before.place + np.linspace(0, 1, _PARTS + 1) * chord, length
        )
        arc = trees.take(arc, arc.valid)
        if not (turns := np.flatnonzero(arc.tangent[-1, :-1] * arc.tangent[-1, 1:] <= 0)).size:
            break
        for i in np.flatnonzero(np.diff(arc.unstable[: turns[0] + 1]) * (not turned)):
            traced.changes.append((seed, arc.place[:, i], arc.place[:, i + 1]))
        before, after = trees.take(arc, turns[:1]), trees.take(arc, turns[:1] + 1)
    # Beside a pitchfork the parity may be rounding's choice, but the curve is far from regular.
    if before.odd != after.odd and abs(before.regularity - after.regularity) < 0.5:
        # The vertex of the parabola with these two slopes.
        chord, slope = after.place - before.place, before.tangent[-1]
        share = slope / (slope - after.tangent[-1])
        place = before.place + share * chord
        rise = slope * share * np.linalg.norm(chord / before.unit) / 2
        place[-1] = before.place[-1] + rise * before.unit[-1]
        traced.folds.append((seed, place[:, 0]))


def _linearised(
    finder: Finder, place: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The residual, its derivative by the place in `unit`s, and its plain Jacobian."""
    values = place[-1] + np.array([[0], [1e-3], [-1e-3]]) * unit[-1]
    at = finder.evaluate(finder.params_along(values.ravel()), np.tile(place[:-1], 3))
    residual, above, below = np.split(at.residual, 3, axis=-1)
    jacobian = np.split(at.jacobian, 3, axis=-1)[0]
    # At the end of its range, the rule may be undefined on one side.
    up, down = (
        (above - residual) / (values[1] - values[0]),
        (residual - below) / (values[0] - values[2]),
    )
    by_parameter = np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))
    return residual, np.concatenate([jacobian, by_parameter[:, None]], axis=1) * unit, jacobian


def _solved(matrix: np.ndarray, border: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve the matrix with `border` as its last row. NaN where that is singular."""
    square = np.concatenate([matrix, border[None]])
    sizes = abs(square).max(1)
    square, target = np.moveaxis(square / sizes[:, None], -1, 0), (target / sizes).T
    regular = np.isfinite(square).all((1, 2))
    regular[regular] = np.linalg.slogdet(square[regular])[0] != 0
    solution = np.full(target.shape, np.nan)
    solution[regular] = np.linalg.solve(square[regular], target[regular, :, None])[..., 0]
    return solution.T

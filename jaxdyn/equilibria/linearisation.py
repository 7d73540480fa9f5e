"""What a fixed point's Jacobian says about it."""

from typing import NamedTuple

import numpy as np

from jaxdyn.equilibria.finder import Finder
from jaxdyn.equilibria.newton import PULL
from jaxdyn.equilibria.roots import Problem, scattered, uncertainty

KINDS = ("absent", "node", "focus", "saddle", "saddle-focus", "non-hyperbolic", "continuum")
MARGINAL = 2e-7  # a repeated eigenvalue is known to about 1e-8 of its size


class Linearised(NamedTuple):
    values: np.ndarray  # eigenvalues on the first axis
    stable: np.ndarray
    unstable: np.ndarray  # how many eigenvalues are
    kind: np.ndarray  # in `KINDS`

    @property
    def marginal(self) -> np.ndarray:
        return self.kind == KINDS.index("non-hyperbolic")


def eigenvalues(finder: Finder, jacobian: np.ndarray) -> np.ndarray:
    """From the residual's Jacobian (n, n, cells) to eigenvalues (n, cells), least stable first.

    Those of conserved totals are left out.
    """
    size, is_flow = len(jacobian), finder.system.model.is_flow
    matrix = jacobian if is_flow else jacobian + np.eye(size)[..., None]
    if size == 2:  # the common case, which LAPACK is slow at
        (a, b), (c, d) = matrix
        root = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
        values = np.array([(a + d) / 2 + root, (a + d) / 2 - root])
    else:
        finite = np.isfinite(matrix).all((0, 1))
        values = np.full(matrix.shape[1:], np.nan, complex)
        values[:, finite] = np.linalg.eigvals(np.moveaxis(matrix[..., finite], -1, 0)).T
    if finder.totals:
        pulled = (not is_flow) - finder.grid.more_params[PULL]
        values = np.take_along_axis(values, np.argsort(abs(values - pulled), 0)[finder.totals :], 0)
    order = np.argsort(-growth(values, is_flow), axis=0, kind="stable")
    return np.take_along_axis(values, order, axis=0)


def growth(values: np.ndarray, is_flow: bool) -> np.ndarray:
    """Positive for an unstable direction, negative for a stable one."""
    return values.real if is_flow else abs(values) - 1


def is_complex(values: np.ndarray, is_flow: bool) -> np.ndarray:
    return abs(values.imag) > MARGINAL * abs(values - (not is_flow))


def odd_past_one(values: np.ndarray, is_flow: bool) -> np.ndarray:
    """The parity of the real eigenvalues above 1 (for a flow, 0); a fold joins odd to even."""
    return np.logical_xor.reduce(values.real > (0 if is_flow else 1), axis=0)


def unstable_count(values: np.ndarray, is_flow: bool) -> np.ndarray:
    return (growth(values, is_flow) > _margin(values, is_flow)).sum(0)


def _margin(values: np.ndarray, is_flow: bool) -> np.ndarray:
    """The growth that rounding error in the Jacobian could give each eigenvalue."""
    sizes = abs(values - (not is_flow))
    return MARGINAL * sizes + 1e-13 * (sizes.max(0, initial=0) + (not is_flow))


def linearise(finder: Finder, cells: np.ndarray, point: np.ndarray) -> Linearised:
    """An eigenvalue is stable or unstable only if rounding error could not make it otherwise.

    That error is in the eigenvalue itself, and in where the root is.
    """
    is_flow = finder.system.model.is_flow
    values = eigenvalues(finder, finder.evaluate(finder.grid.cells(cells)[1], point).jacobian)
    rates, margin = growth(values, is_flow), _margin(values, is_flow)
    typical = 1
    if is_flow:
        problem = finder.around(finder.problem(cells), point)
        typical = (1 / (problem.weight * problem.width)).max(0)
    if (slight := np.flatnonzero((abs(rates) < 1e-3 * typical).any(0))).size:
        problem = finder.problem(cells[slight])
        margin[:, slight] += _drift(finder, problem, point[:, slight], rates[:, slight])
    stable, unstable = rates < -margin, rates > margin
    kind = np.where(stable.any(0) & unstable.any(0), KINDS.index("saddle"), KINDS.index("node"))
    kind += is_complex(values, is_flow).any(0)
    kind[~(stable | unstable).all(0)] = KINDS.index("non-hyperbolic")
    return Linearised(values, np.asarray(stable.all(0)), unstable.sum(0), kind)


def _drift(finder: Finder, problem: Problem, point: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """How much the growth rates change within the root's uncertainty."""
    is_flow, radius = finder.system.model.is_flow, uncertainty(finder.refine(problem, point, 0))
    drift = np.zeros(rates.shape)
    for share in (2 * scattered(len(point), 2) - 1).T:
        step = (share + np.copysign(0.5, share))[:, None] * radius
        sides = [finder.evaluate(problem.params, point + way * step).jacobian for way in (1, -1)]
        # The lesser of the two sides, since at a kink one of them jumps.
        moved = [abs(growth(eigenvalues(finder, side), is_flow) - rates) for side in sides]
        drift = np.fmax(drift, np.fmin(*moved))
    return drift


def jury(values: np.ndarray) -> dict[str, np.ndarray]:
    """For a 2-D map, with F the characteristic polynomial: all are positive where it is stable."""
    trace, determinant = values.sum(0).real, values.prod(0).real
    return {
        "jury_fold": 1 - trace + determinant,  # F(1)
        "jury_flip": 1 + trace + determinant,  # F(-1)
        "jury_neimark_sacker": 1 - determinant,
    }

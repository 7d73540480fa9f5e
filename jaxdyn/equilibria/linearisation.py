"""What a fixed point's Jacobian says about it."""

import numpy as np

KINDS = ("absent", "node", "focus", "saddle", "saddle-focus", "non-hyperbolic", "continuum")
MARGINAL = 2e-7  # a double root is known to about 1e-8, and so are its eigenvalues


def eigenvalues(jacobian: np.ndarray, is_flow: bool) -> np.ndarray:
    """From the residual's Jacobian (n, n, cells) to eigenvalues (n, cells), least stable first."""
    size = len(jacobian)
    matrix = jacobian if is_flow else jacobian + np.eye(size)[..., None]
    if size == 2:  # the common case, which LAPACK is slow at
        (a, b), (c, d) = matrix
        root = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
        values = np.array([(a + d) / 2 + root, (a + d) / 2 - root])
    else:
        finite = np.isfinite(matrix).all((0, 1))
        values = np.full(matrix.shape[1:], np.nan, complex)
        values[:, finite] = np.linalg.eigvals(np.moveaxis(matrix[..., finite], -1, 0)).T
    order = np.argsort(-growth(values, is_flow), axis=0, kind="stable")
    return np.take_along_axis(values, order, axis=0)


def growth(values: np.ndarray, is_flow: bool) -> np.ndarray:
    """Positive for an unstable direction, negative for a stable one."""
    return values.real if is_flow else abs(values) - 1


def classify(values: np.ndarray, is_flow: bool, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each point is stable, and its code in `KINDS`. `rate` is a flow's typical one."""
    margin = MARGINAL * (np.minimum(rate, 1) if is_flow else 1)
    stable, unstable = growth(values, is_flow) < -margin, growth(values, is_flow) > margin
    spiral = (abs(values.imag) > MARGINAL * abs(values)).any(0)
    kind = np.where(stable.any(0) & unstable.any(0), KINDS.index("saddle"), KINDS.index("node"))
    hyperbolic = (stable | unstable).all(0)
    return np.asarray(stable.all(0)), np.where(
        hyperbolic, kind + spiral, KINDS.index("non-hyperbolic")
    )


def jury(values: np.ndarray) -> dict[str, np.ndarray]:
    """For a 2-D map, with F the characteristic polynomial: all are positive where it is stable."""
    trace, determinant = values.sum(0).real, values.prod(0).real
    return {
        "jury_fold": 1 - trace + determinant,  # F(1)
        "jury_flip": 1 + trace + determinant,  # F(-1)
        "jury_neimark_sacker": 1 - determinant,
    }

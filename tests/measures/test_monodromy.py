"""The quick proof that a cycle attracts, which serves when no exponent is wanted."""

import numpy as np
import pytest
from helpers import sweep

import jaxdyn as jd
from jaxdyn.measures.linear.monodromy import Monodromy
from jaxdyn.regimes import Regime


def hidden_multipliers(size, radius):
    """Matrices whose largest multiplier is `radius`, as a `Monodromy`."""
    random, cells = np.random.default_rng(size), len(radius)
    # A triangular matrix has its multipliers on show. A rotation and new units hide them.
    diagonal = random.uniform(-1, 1, (cells, size))
    diagonal *= (radius / abs(diagonal).max(1))[:, None]
    shear = np.triu(random.normal(size=(cells, size, size)), 1) * (radius / size)[:, None, None]
    turn = np.linalg.qr(random.normal(size=(cells, size, size)))[0]
    unit = 10 ** random.uniform(-6, 6, (cells, size, 1))
    matrix = turn @ (diagonal[..., None] * np.eye(size) + shear) @ turn.mT * unit / unit.mT
    scale = abs(matrix).max((1, 2))
    return Monodromy(np.moveaxis(matrix, 0, -1) / scale, np.log(scale))


def near_one(cells, closest):
    random = np.random.default_rng(0)
    return np.exp(random.choice([-1, 1], cells) * 10 ** random.uniform(closest, 0.5, cells))


@pytest.mark.parametrize("size", [1, 2, 7, 30])
def test_the_bound_lies_between_the_largest_multiplier_and_one(size):
    radius = near_one(300, closest=-5)
    monodromy = hidden_multipliers(size, radius)
    bound = monodromy.log_bound()
    found = ~np.isnan(bound)
    assert (np.log(radius[found]) <= bound[found] + 1e-9).all() and (bound[found] < 0).all()
    assert found[radius < 0.9].all()


def test_a_product_that_is_not_finite_has_no_bound():
    monodromy = Monodromy(np.ones((2, 2, 2)), np.array([np.inf, np.nan]))
    with np.errstate(all="ignore"):
        assert np.isnan(monodromy.log_bound()).all()


def test_without_exponents_a_fixed_point_is_still_told_stable_or_not():
    """A chain of 40, at rest from the start, whose multipliers are all `m`."""

    @jd.discrete(state={"x": np.zeros(40)}, params={"m": 0.5})
    def chain(s, p):
        return (p.m * s.x).at[1:].add(0.5 * s.x[:-1])

    m = np.linspace(0.01, 1.99, 400)
    result = sweep(chain, {"m": m}, lyapunov=False, transient=0, steps=64)
    assert (result.regime == Regime.FIXED_POINT).all()
    assert (result.on_unstable_cycle == (m > 1)).all()

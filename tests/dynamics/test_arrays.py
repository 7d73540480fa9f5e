"""Lattices and other array states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regime, sweep
from pytest import approx

import jaxdyn as jd
from jaxdyn.measures.linear import tangents
from jaxdyn.system import System

UNIFORM = {"x": 0.5, "y": 0.01}


@pytest.mark.slow
@pytest.mark.parametrize(("size", "neighbours"), [(2, "all"), ("2x3", "nearest"), (32, "nearest")])
def test_a_uniform_lattice_matches_the_one_cell_model(size, neighbours):
    line, short = {"alpha": [0.8, 1.2, 2, 3.2]}, {"transient": 3000, "steps": 5000}
    lattice = sweep(
        jd.models.get("zombies-lattice", size=size, neighbours=neighbours),
        line,
        at=UNIFORM,
        **short,
    )
    single = sweep("zombies", line, **short)
    assert list(regime(lattice)) == list(regime(single))
    np.testing.assert_array_equal(lattice.extinction_time_y, single.extinction_time_y)
    assert abs(lattice.final_x - single.final_x).max() < 1e-8
    assert lattice.mean_zombie_fraction.values == approx(single.mean_zombie_fraction.values)
    assert lattice.lyapunov.values == approx(single.lyapunov.values, abs=2e-3, nan_ok=True)


@pytest.mark.parametrize("neighbours", ["all", "nearest"])
def test_migration_follows_equation_49(neighbours):
    x, y = np.random.default_rng(0).uniform(0.1, 0.9, (2, 3, 3))
    sites = np.argwhere(np.ones((3, 3)))
    distance = abs(sites[:, None] - sites[None]).sum(-1)
    adjacent = distance == 1 if neighbours == "nearest" else distance > 0

    def migrated(values, rate):
        return (rate * adjacent + np.diag(1 - rate * adjacent.sum(1))) @ values.ravel()

    humans = migrated(x * (1 - 0.4 * y), 0.03)
    at = {"x": x, "y": y, "mu_x": 0.03, "mu_y": 0.07}
    new = jd.orbit(f"zombies-lattice:size=3,neighbours={neighbours}", at, steps=1).isel(step=1)
    assert new.x.values.ravel() == approx(3.6 * humans * (1 - humans))
    assert new.y.values.ravel() == approx(0.9 * migrated(y * (1 + 0.4 * x), 0.07))


def test_the_planets_follow_equations_27_to_33():
    r, B, s = 3.1, 0.6, 20
    c = 1e5 * (1 - (s - 1) / s * np.arange(10) / 9)
    x, y, R = c / 2, np.eye(10)[9], np.zeros(10)
    humans_move = 0.001 * (np.eye(10, k=1) + np.eye(10, k=-1)) + np.diag(
        [0.999] + [0.998] * 8 + [0.999]
    )
    snatchers_move = 0.01 * np.eye(10, k=1) + np.diag([1] + [0.99] * 9)
    for _ in range(12):
        x = r / c * x * (c - x)
        crowd = np.where(R * x + y > 0, R * x + y, 1)
        x, y = x * (1 - y / crowd), (1 - R * x / c) * y + B * x / crowd * y
        x, y = humans_move @ x, snatchers_move @ y
        R = (R + 4 * y / (x + y) * (1 - y / (x + y))) / 2
        x, y = np.where(x < 1e-6, 0, x), np.where(y < 1e-6, 0, y)
    ours = jd.orbit("bodysnatchers-planets", {"r": r, "B": B}, steps=12, vary={"s": [1, s]})
    assert ours.x.values[0, 0] == approx(5e4)
    for name, expected in {"x": x, "y": y, "R": R}.items():
        assert ours[name].values[1, -1] == approx(expected, rel=1e-6, abs=1e-9)


def test_the_largest_exponent_of_a_big_lattice_never_forms_a_jacobian():
    system = System.of(jd.models.get("zombies-lattice:size=32,neighbours=nearest"))
    state, params = (np.ones((32, 32)),) * 2, dict.fromkeys(system.model.params, 0.1)
    vectors = [state]

    def flops(function):
        with jax.enable_x64(True):
            return jax.jit(function).lower(state, params, vectors).cost_analysis()["flops"]

    with_tangent = flops(lambda s, p, v: (system.step(s, p), tangents.pushed(system, v, s, p)))
    assert with_tangent < 4 * flops(lambda s, p, v: system.step(s, p))


@pytest.mark.parametrize("count", [True, 2, 5])
def test_the_spectrum_of_uncoupled_sites(count):
    rates = np.array([4, 2.5, 3.2, 2.9, 1.5, 2.2])
    model = jd.discrete(state={"x": np.full(6, 0.3)}, params={"r": rates})(
        lambda s, p: p.r * s.x * (1 - s.x)
    )
    expected = np.log([2, 0.9, 0.5, 0.5, 0.4, 0.2])[: 6 if count is True else count]
    result = sweep(model, spectrum=count)
    assert result.spectrum.values == approx(expected, abs=2e-3)
    assert result.kaplan_yorke.item() == approx(
        np.nan if count == 2 else 2 + np.log(1.8) / np.log(2), abs=0.01, nan_ok=True
    )


def test_a_model_that_needs_xlas_runtime():
    """A matrix product, a scatter and a sort cannot go into one native kernel."""
    competition = np.array([[1, 0.5, 0], [0.2, 1, 0.1], [0, 0.3, 1]])

    @jd.discrete(
        state={"n": [0.1, 0.2, 0.3]},
        params={"r": 1},
        observables={"top": lambda s, p: jnp.sort(s.n)[-1]},
    )
    def community(s, p):
        return s.n * jnp.exp(p.r * (jnp.zeros(3).at[:].set(1.0) - competition @ s.n))

    result = sweep(community, {"r": np.linspace(0.5, 1.2, 10)})
    balance = np.linalg.solve(competition, np.ones(3))
    assert result.final_n.values == approx(np.tile(balance, (10, 1)))
    assert result.mean_top.values == approx(balance.max())

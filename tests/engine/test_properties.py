"""Seeded comparisons with the exhaustive run, and with plain NumPy."""

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import regime, sweep
from pytest import approx

import jaxdyn as jd

PLANES = {
    "zombies": {"alpha": (0.5, 4.1), "beta": (0, 1)},
    "cannibals": {"r": (1, 3.6), "c": (0, 1)},
    "bodysnatchers": {"B": (0, 1), "R": (0, 1)},
    "henon": {"a": (0, 1.5), "b": (-0.4, 0.4)},
}


def random_plane(model, seed, side=20):
    random = np.random.default_rng(seed)
    return {name: random.uniform(*ends, side) for name, ends in PLANES[model].items()}


@pytest.mark.parametrize("model", PLANES)
@pytest.mark.parametrize("seed", range(3))
def test_early_settling_agrees_with_the_exhaustive_run(model, seed):
    transient, steps = np.random.default_rng(seed).integers(1, 20_000, 2)
    options = {"transient": transient * (seed > 0), "steps": steps, "spectrum": model == "henon"}
    early, full = (
        sweep(model, random_plane(model, seed), exhaustive=flag, **options)
        for flag in (False, True)
    )
    xr.testing.assert_allclose(early, full, rtol=1e-7, atol=1e-7)
    assert early.attrs["executed_steps"] < full.attrs["executed_steps"]
    assert full.attrs["executed_steps"] == 400 * (options["transient"] + steps)


@pytest.mark.parametrize("model", ["zombies", "cannibals"])
def test_replaying_a_round_gives_what_watching_every_step_gives(model, monkeypatch):
    """Just past a crisis, chaotic orbits die late, and any change in rounding would move when."""
    edge = {
        "zombies": {"alpha": np.linspace(3.6, 3.61, 300)},
        "cannibals": {"r": np.linspace(3.3, 3.4, 3000)},
    }
    light = sweep(model, edge[model])
    monkeypatch.setattr("jaxdyn.engine.legs.WATCHFUL_STEPS", 10**9)
    full, exponents = sweep(model, edge[model]), ["lyapunov", "lyapunov_error"]
    xr.testing.assert_equal(light.drop_vars(exponents), full.drop_vars(exponents))
    xr.testing.assert_allclose(light[exponents], full[exponents], rtol=0, atol=1e-12)
    assert (light.extinction_time_x > 2000).any()


def test_a_sweep_matches_a_plain_numpy_loop():
    plane, transient, steps = random_plane("zombies", 7, 30), 3001, 2999
    result = sweep("zombies", plane, transient=transient, steps=steps)
    alpha, beta = np.meshgrid(*plane.values(), indexing="ij")
    x, y, total, last_alive = (np.full(alpha.shape, value) for value in (0.5, 0.01, 0.0, 0))
    for step in range(1, transient + steps + 1):
        left = x * (1 - beta * y)
        x, y = (
            np.where(v < 1e-6, 0, v) for v in (alpha * left * (1 - left), 0.9 * y * (1 + beta * x))
        )
        total, last_alive = total + x * (step > transient), np.where(y > 0, step, last_alive)
    orderly = (regime(result) != "chaotic") & (alpha < 3.5)
    assert orderly.sum() > 600
    assert result.final_y.values[orderly] == approx(y[orderly], abs=1e-6)
    assert result.mean_x.values[orderly] == approx(total[orderly] / steps, abs=1e-8)
    times = np.where(y > 0, np.nan, last_alive + 1)
    np.testing.assert_array_equal(result.extinction_time_y.values[orderly], times[orderly])


def test_a_cell_does_not_depend_on_its_neighbours():
    plane = random_plane("zombies", 1, 60)
    whole = sweep("zombies", plane)
    part = sweep("zombies", {"beta": plane["beta"][::7], "alpha": plane["alpha"][::5]})
    assert part.regime.dims == ("beta", "alpha")
    xr.testing.assert_equal(whole.sel(part.coords), part.transpose("alpha", "beta"))


@pytest.mark.parametrize(("model", "steps"), [("logistic", 2e4), ("henon", 2e4), ("zombies", 1e5)])
def test_the_error_matches_the_scatter_over_starts(model, steps):
    start = jd.models.get(model).state["x"]
    result = sweep(
        model, {"x": start + np.random.default_rng(0).uniform(0, 1e-3, 400)}, steps=steps
    )
    assert set(regime(result)) == {"chaotic"}
    typical_error = np.sqrt((result.lyapunov_error**2).mean())
    assert (typical_error / result.lyapunov.std()).item() == approx(1, abs=0.2)


def test_exponents_sum_to_the_mean_log_determinant():
    def log_determinant(s, p):
        left = s.x * (1 - p.beta * s.y)
        slope = p.alpha * (1 - 2 * left) * 0.9
        return jax.numpy.log(abs(slope * (1 - p.beta * s.y + p.beta * s.x)))

    line = {"alpha": np.random.default_rng(2).uniform(2, 3.6, 24)}
    result = sweep("zombies", line, spectrum=True, observables={"volume": log_determinant})
    assert result.spectrum.sum("exponent").values == approx(result.mean_volume.values, abs=1e-3)


def test_the_users_jax_settings_are_left_alone():
    before = dict(jax.config.values)
    assert sweep("logistic", at={"r": 2.5}).final_x.item() == approx(0.6, abs=1e-14)
    assert dict(jax.config.values) == before
    assert jax.numpy.zeros(1).dtype == "float32"


def test_without_exponents_cycles_are_still_found():
    result = sweep("logistic", {"r": [2.5, 3.2, 3.9]}, lyapunov=False)
    assert list(regime(result)) == ["fixed_point", "periodic", "aperiodic"]
    assert np.isnan(result.lyapunov).all()


def test_max_period_and_tolerance_are_options():
    assert sweep("logistic", at={"r": 3.5}, max_period=3).period == 0
    assert regime(sweep("logistic", at={"r": 3.5}, max_period=3)) == "periodic"
    assert regime(sweep("logistic", at={"r": 3.9}, tolerance=1)) == "quasiperiodic"

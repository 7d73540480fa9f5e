import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regime, sweep
from pytest import approx

import jaxdyn as jd

INVASION = {"measures": ["invasion"]}


@pytest.mark.parametrize("exhaustive", [False, True])
def test_zombies_invade_at_their_mean_log_growth(exhaustive):
    line = {"alpha": [0.8, 1.2, 3.2, 3.9]}
    result = sweep("zombies", line, at={"beta": 0.05}, exhaustive=exhaustive, **INVASION)
    x, logs = 0.3, []
    for _ in range(200_000):
        x = 3.9 * x * (1 - x)
        logs.append(np.log(0.9 * (1 + 0.05 * x)))
    assert result.invasion[:2].values == approx(np.log([0.9, 0.9 * (1 + 0.05 / 6)]))
    assert result.invasion[2:].values == approx([-0.0731, np.mean(logs)], abs=1e-4)
    assert np.isnan(sweep("zombies", at={"alpha": 2}, **INVASION).invasion)


@pytest.mark.slow
def test_every_measure_copes_with_a_line_of_every_regime():
    line, more = {"alpha": np.linspace(1, 4.5, 300)}, {"exponents_of": ["x"], **INVASION}
    result = sweep("zombies", line, at={"beta": 0.4}, **more)
    alone = result.where(result.alpha < 1.38, drop=True).isel(alpha=slice(1, None))
    assert alone.invasion.values == approx(np.log(0.9 * (1.4 - 0.4 / alone.alpha.values)))
    assert (result.invasion.notnull() == (result.extinct_x | result.extinct_y)).all()


def test_exposed_and_infectious_invade_as_one():
    @jd.continuous(
        state={"S": 0.5, "E": 0, "I": 0},
        params={"b": 1},
        populations=("E", "I"),
        extinct_below=1e-9,
        dt=0.05,
    )
    def seir(s, p):
        return 1 - s.S - p.b * s.S * s.I, p.b * s.S * s.I - 2 * s.E, 2 * s.E - s.I

    b = np.array([0.5, 1, 3])
    assert sweep(seir, {"b": b}, **INVASION).invasion.values == approx(
        (np.sqrt(1 + 8 * b) - 3) / 2, abs=1e-6
    )


@pytest.mark.parametrize("r", [2.5, 3.9])
def test_a_clipped_invader_with_stages_and_a_ratio(r):
    """The resident rests, or is chaotic. Either way, the invader multiplies by 6 in two steps."""

    @jd.discrete(state={"x": 0.3, "n": np.zeros(2)}, populations=("x", "n"), extinct_below=1e-9)
    def model(s, p):
        fed = s.n[1] * jd.ratio(s.x, s.x + s.n[1])
        return r * s.x * (1 - s.x), jnp.maximum(jnp.array([12 * fed, 0.5 * s.n[0]]), 0)

    assert sweep(model, **INVASION).invasion.item() == approx(np.log(6) / 2, abs=1e-4)


def test_the_count_starts_at_the_last_death():
    @jd.discrete(
        state={"x": 0, "y": 1}, params={"when": 0}, populations=("x", "y"), extinct_below=1e-9
    )
    def late(s, p, t):
        return s.x * (0.5 + s.y), jnp.where(t < p.when, 1.0, 0.0)

    found = sweep(late, {"when": [1e9, 15_001]}, **INVASION).invasion.values
    assert found == approx(np.log([1.5, 0.5]))


def test_noise_lowers_the_invasion_rate():
    @jd.discrete(state={"x": 0}, populations="x", extinct_below=1e-9)
    def boom_or_bust(s, p, key):
        return s.x * jnp.where(jax.random.bernoulli(key), 3.0, 0.25)

    result = sweep(boom_or_bust, replicates=16, **INVASION)
    assert result.invasion.mean().item() == approx(np.log(0.75) / 2, abs=0.008)


def test_with_no_derivative_at_zero_there_is_no_rate():
    declared = {"state": {"x": 0}, "populations": "x", "extinct_below": 1e-9}
    steep = jd.discrete(**declared)(lambda s, p: jnp.sqrt(s.x))
    demographic = jd.continuous(**declared, noise=lambda s, p: jnp.sqrt(s.x))(lambda s, p: -s.x)
    for model in steep, demographic:
        assert np.isnan(sweep(model, transient=0, steps=100, **INVASION).invasion)


def test_the_lip_is_a_conditional_exponent_on_a_stable_point():
    model, at = "bodysnatchers-proportional", {"r": 3.1, "B": 0.5}
    lip, true = sweep(model, at=at, exponents_of=("y", "x")), sweep(model, at=at)
    assert (lip.lyapunov.item(), true.lyapunov.item()) == approx((0.055450, -0.236848), abs=1e-6)
    assert regime(lip) == "fixed_point" and not lip.on_unstable_cycle
    assert lip.attrs["exponents_of"] == "x y"


@pytest.mark.slow
def test_lorenzs_responses_to_a_drive():
    """Given y, the Jacobian of (x, z) is triangular, with -sigma and -beta on its diagonal."""
    result = sweep("lorenz", {"rho": [10, 28]}, exponents_of="x z", spectrum=True)
    assert list(regime(result)) == ["fixed_point", "chaotic"]
    assert result.spectrum.values == approx(np.array([[-8 / 3, -10]] * 2), rel=1e-4)


def test_mistakes_are_named():
    with pytest.raises(jd.InputError, match="unknown state variable 'w'"):
        sweep("lorenz", exponents_of=["w"])
    with pytest.raises(jd.InputError, match="from 1 to 1; got 2"):
        sweep("lorenz", exponents_of=["x"], spectrum=2)
    with pytest.raises(jd.InputError, match="no populations, so none can invade"):
        sweep("lorenz", **INVASION)

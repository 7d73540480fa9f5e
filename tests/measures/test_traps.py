"""Cells that go wrong in sweep codes, each with an analytic answer."""

from math import log

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import map_of, regime, sweep
from pytest import approx

import jaxdyn as jd

MANY = {"copy": np.arange(10)}  # enough cells to take the vectorised path
TURN = (5**0.5 - 1) / 2


def beside_a_rotation(function, x, **options):
    """The rotation never repeats, so the exponents must come from the running tangents."""
    model = jd.discrete(state={"x": x, "angle": 0.1}, params={"copy": 0}, **options)
    return model(lambda s, p: (function(s.x), (s.angle + TURN) % 1))


def test_strong_contraction_does_not_underflow():
    def contract(x):
        return 0.5 + 1e-30 * (x - 0.5)

    assert sweep(map_of(lambda s, p: contract(s.x), x=0.3)).lyapunov.item() == approx(-69.0776)
    running = sweep(beside_a_rotation(contract, 0.3), MANY, spectrum=True, steps=2000)
    assert running.spectrum[0].values == approx([0, -69.08], abs=0.01)
    too_big_for_multipliers = map_of(lambda s, p: contract(s.x), x=np.full(50, 0.3))
    assert sweep(too_big_for_multipliers, steps=2000).lyapunov.item() == approx(log(1e-30))


def test_strong_expansion_does_not_overflow():
    result = sweep(beside_a_rotation(lambda x: 1e200 * x, 0), MANY, steps=2000)
    assert result.lyapunov.values == approx(log(1e200))


@pytest.mark.parametrize("transient", [0, 1, 1000])
def test_a_zero_derivative_does_not_kill_the_tangent(transient):
    result = sweep("logistic", at={"r": 3.9, "x": 0.5}, transient=transient, steps=3e5)
    assert (regime(result), result.lyapunov.item()) == ("chaotic", approx(0.495, abs=0.004))


def test_nor_one_of_its_components():
    model = map_of(lambda s, p: (3.9 * s.x * (1 - s.x), 0.5 * s.y), x=0.5, y=1)
    assert sweep(model, transient=0, steps=1e5).lyapunov.item() == approx(0.495, abs=0.01)


@pytest.mark.parametrize("exhaustive", [False, True])
def test_a_superstable_point_is_a_fixed_point(exhaustive):
    result = sweep("logistic", {"x": [0.3, 0.5]}, at={"r": 2}, exhaustive=exhaustive)
    assert list(regime(result)) == ["fixed_point"] * 2
    assert (result.lyapunov < -30).all()


@pytest.mark.parametrize("weights", [(1, 0), (0, 1), (1, 1), (1, -1)])
def test_the_tangent_leaves_every_invariant_subspace(weights):
    a, b = np.array(weights) / np.hypot(*weights)

    def stretch_across(s, p):
        along, across = 0.5 * (a * s.x + b * s.y), 2 * (a * s.y - b * s.x)
        return a * along - b * across, b * along + a * across, (s.angle + TURN) % 1

    result = sweep(map_of(stretch_across, x=0, y=0, angle=0), steps=1000)
    assert result.lyapunov.item() == approx(log(2))


@pytest.mark.parametrize("steps", [3000, 10_000, 1e6])
def test_slow_alternation_is_never_a_doubled_period(steps):
    below = np.geomspace(1e-6, 0.02, 200)
    result = sweep("logistic", {"r": [2.998, *(3 - below), *(1 + 6**0.5 - below)]}, steps=steps)
    assert set(result.period.values[1:201]) <= {0, 1}
    assert set(result.period.values[201:]) <= {0, 2}
    assert (result.period[0], result.lyapunov[0].item()) == (1, approx(log(0.998), abs=1e-7))


def test_a_cascade_is_followed_to_period_256():
    # Midway between the doublings, which are tabulated by Briggs (1991).
    onsets = np.array([3.5440904, 3.5644073, 3.5687594, 3.5696916, 3.5698913, 3.5699340, 3.5699432])
    result = sweep("logistic", {"r": (onsets[1:] + onsets[:-1]) / 2}, steps=1e5)
    assert result.period.values.tolist() == [8, 16, 32, 64, 128, 256]


def test_a_small_cycle_beside_a_large_constant():
    def rule(s, p):
        return 0.5 * (s.humans + 1e4), 3.2 * s.zombies * (1 - s.zombies / 1e-5)

    assert sweep(map_of(rule, humans=1, zombies=3e-6)).period == 2


def test_a_cycle_far_smaller_than_the_start():
    model = map_of(lambda s, p: jnp.where(s.x > 1, 0.3, 3.2 * s.x * (1 - s.x)), x=1e14)
    assert sweep(model).period == 2


def test_a_small_population_that_is_still_shrinking_has_not_settled():
    model = jd.discrete(state={"x": 1e4, "y": 1e-5}, populations=("x", "y"), extinct_below=1e-6)(
        lambda s, p: (0.5 * (s.x + 1e4), 0.99999 * s.y)
    )
    result = sweep(model, steps=1e6)
    assert result.extinction_time_y == np.ceil(log(0.1) / log(0.99999))


def test_a_variable_that_decays_to_zero_is_at_a_fixed_point():
    result = sweep("logistic", at={"r": 0.99}, transient=0, steps=4000)
    assert (regime(result), result.lyapunov.item()) == ("fixed_point", approx(log(0.99)))


def test_lingering_by_an_unstable_point_is_not_settling():
    model = map_of(lambda s, p: jnp.where(s.x < 1.5, 1 + 1.001 * (s.x - 1), 7.0), x=1 + 1e-12)
    assert sweep(model, steps=1e5).final_x == 7


def test_landing_exactly_on_an_unstable_cycle_is_reported(cli):
    result = sweep("logistic", {"x": [0.5, 0.3]}, at={"r": 4})
    assert list(regime(result)) == ["fixed_point", "chaotic"]
    assert result.lyapunov.values == approx([log(4), log(2)], abs=1e-3)
    assert result.on_unstable_cycle.values.tolist() == [True, False]
    printed = cli("sweep logistic --vary x=0.5,0.3 --at r=4 --steps 1e4")
    assert "1 cell(s) landed exactly on an unstable cycle; another start avoids" in printed


def test_a_neutral_rotation_has_its_period():
    c, s5 = np.cos(2 * np.pi / 5), np.sin(2 * np.pi / 5)
    result = sweep(map_of(lambda s, p: (c * s.x - s5 * s.y, s5 * s.x + c * s.y), x=1, y=0.3))
    assert (result.period, result.lyapunov.item()) == (5, approx(0, abs=1e-12))


def test_zero_over_zero_has_a_value_and_a_derivative():
    result = sweep("bodysnatchers", at={"R": 0, "y": 0, "r": 2.5})
    assert (result.final_x.item(), result.lyapunov.item()) == approx((6000, log(0.5)))


@pytest.mark.parametrize(("r", "exponent"), [(2.5, log(0.5)), (3.9, 0.495)])
def test_the_square_root_of_an_extinct_population(r, exponent):
    model = jd.discrete(state={"x": 0.3, "y": 0.01}, populations=("x", "y"))(
        lambda s, p: (r * s.x * (1 - s.x) * (1 - jnp.sqrt(s.y)), 0.5 * s.y)
    )
    assert sweep(model, steps=1e5).lyapunov.item() == approx(exponent, abs=0.01)


def test_an_invader_held_at_zero_does_not_count():
    result = sweep("zombies", at={"alpha": 3.2, "beta": 2, "y": 0})
    assert (regime(result), result.extinction_time_y) == ("periodic", 0)
    assert result.lyapunov.item() == approx(-0.916291, abs=1e-6)


def test_one_bad_cell_does_not_taint_the_others():
    rates = np.tile([2.5, 1e300, 4.5, 3.2], 10)
    result = sweep("logistic", {"r": rates})
    assert list(regime(result)) == ["fixed_point", "diverged", "diverged", "periodic"] * 10
    assert result.final_x.values[::4] == approx(0.6)
    assert np.isnan(result.lyapunov.values[1::4]).all()


@pytest.mark.parametrize("when", [3, 9000])
@pytest.mark.parametrize("spike", [np.nan, np.inf, -np.inf, 1e40])
def test_a_passing_overflow_is_divergence_never_extinction(spike, when):
    values = jnp.array([np.nan, np.inf, -np.inf])

    @jd.discrete(state={"x": 1, "n": 0}, params={"copy": 0, "when": 0, "kind": 0}, populations="x")
    def model(s, p):
        special = jnp.select([p.kind == i for i in range(3)], list(values.astype(float)), 1e40)
        return jnp.where(s.n == p.when, special, jnp.where(s.x == 1, 1.0, 0.0)), s.n + 1

    kind = [str(value) for value in (np.nan, np.inf, -np.inf, 1e40)].index(str(spike))
    result = sweep(model, MANY, at={"when": when, "kind": kind}, lyapunov=False)
    assert set(regime(result)) == {"diverged"}
    assert not result.extinct_x.any()


@pytest.mark.parametrize("spike", [np.nan, -1e40])
def test_a_late_spike_at_one_site_of_an_array_is_divergence(spike):
    @jd.discrete(state={"x": np.ones(3), "n": 0}, params={"copy": 0})
    def model(s, p):
        return jnp.ones(3).at[1].set(jnp.where(s.n == 7001 * p.copy, spike, 1)), s.n + 1

    found = regime(sweep(model, {"copy": np.arange(1, 10)}, lyapunov=False))
    assert (found == "diverged").tolist() == [True] * 3 + [False] * 6  # the run has 25,000 steps


def test_a_stated_bound():
    result = sweep("henon", diverged_above=1.2), sweep("henon", diverged_above=1.5)
    assert [regime(one) for one in result] == ["diverged", "chaotic"]


COUNTER = jd.discrete(state={"n": 0}, params={"copy": 0})(lambda s, p: s.n + 1)


@pytest.mark.parametrize(("transient", "steps"), [(0, 1), (1, 2), (513, 1021), (20_011, 33_331)])
@pytest.mark.parametrize("lyapunov", [True, False])
def test_step_counts_are_exact(transient, steps, lyapunov):
    result = sweep(COUNTER, MANY, transient=transient, steps=steps, lyapunov=lyapunov)
    assert (result.final_n == transient + steps).all()
    assert (result.mean_n == transient + (steps + 1) / 2).all()


def test_a_settled_cell_ends_where_the_full_run_would():
    clock = map_of(lambda s, p: (s.n + 1) % 7, n=0)
    result = sweep(clock, transient=10**12 + 3, steps=10**6 + 1)
    assert result.final_n == (10**12 + 10**6 + 4) % 7
    assert result.mean_n.item() == approx(
        np.mean((10**12 + 4 + np.arange(10**6 + 1)) % 7), abs=1e-12
    )
    assert result.attrs["executed_steps"] < 1000


def test_extinction_time_is_that_of_the_last_death():
    @jd.discrete(state={"x": 1, "n": 0}, params={"back": 0}, populations="x")
    def model(s, p):
        return jnp.where((s.n < 100) | (s.n == p.back), 1.0, 0.0), s.n + 1

    returns = np.array([50, 200, 1023, 1024, 4999, 5000, 9000, 16_383, 24_998, 24_999])
    result = sweep(model, {"back": returns})
    expected = np.where(returns < 24_999, np.maximum(returns + 2, 101), np.nan)
    np.testing.assert_array_equal(result.extinction_time_x, expected)


def test_a_population_that_flickers_is_judged_at_the_last_step():
    model = jd.discrete(state={"x": 0}, populations="x")(lambda s, p: 1 - s.x)
    even, odd = (sweep(model, transient=0, steps=steps) for steps in (5000, 5001))
    assert (regime(even), even.extinction_time_x) == ("extinct", 5000)
    assert (regime(odd), odd.period) == ("periodic", 2)

"""Variables that go round."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import regime, sweep
from pytest import approx
from scipy.integrate import solve_ivp
from worlds import TURN, circle, pendulum

import jaxdyn as jd

WRAPPINGS = {
    "none": lambda x: x,
    "remainder": lambda x: x % 1,
    "centred": lambda x: (x + 0.5) % 1 - 0.5,
    "floor": lambda x: x - jnp.floor(x),
}


def wrapping(wrap):
    return jd.discrete(state=circle.state, params=circle.params, angles={"x": 1})(
        lambda s, p: wrap(circle(s, p))
    )


@pytest.mark.parametrize("wrap", WRAPPINGS)
def test_the_circle_maps_rotation_however_it_is_wrapped(wrap):
    result = sweep(wrapping(WRAPPINGS[wrap]), {"shift": [0.6066610635, 0.5, -0.05, 2.05, -0.5]})
    assert result.rotation_x[0].item() == approx(0.618034, abs=1e-4)
    assert result.rotation_x[1:].values.tolist() == [0.5, 0, 2, -0.5]
    assert result.period[1:].values.tolist() == [2, 1, 1, 2]
    assert result.final_x[2].item() == approx(1 - np.arcsin(0.05 * TURN) / TURN)


@pytest.mark.parametrize(
    "wrap", [lambda x: jnp.arctan2(jnp.sin(TURN * x), jnp.cos(TURN * x)) / TURN, lambda x: 2 * x]
)
def test_turns_that_cannot_be_counted_are_not_guessed(wrap):
    assert np.isnan(sweep(wrapping(wrap), steps=100, transient=0).rotation_x)


def test_a_rigid_rotation_is_a_torus_or_a_cycle():
    shifts = [(5**0.5 - 1) / 2, 3 / 7]
    result = sweep(circle, {"shift": shifts}, at={"k": 0})
    assert list(regime(result)) == ["quasiperiodic", "periodic"] and result.period[1] == 7
    assert result.rotation_x.values == approx(shifts)


def test_a_pendulum_rests_or_goes_round():
    def over_the_top(t, u):
        return np.sin(u[0] / 2)

    passes = solve_ivp(
        lambda t, u: (u[1], 1.5 - 0.2 * u[1] - np.sin(u[0])), (0, 150), [0.3, 0], "DOP853",
        events=over_the_top, rtol=1e-11, atol=1e-11,
    ).t_events[0]  # fmt: skip
    period = passes[-1] - passes[-2]
    result = sweep(pendulum, {"torque": [0, -0.3, 1.5, -1.5]}, transient=20_000, measures=["range"])
    assert list(regime(result)) == ["fixed_point"] * 2 + ["periodic"] * 2
    assert result.period[2:].values == approx(period, rel=1e-5)
    assert result.rotation_a.values == approx(np.array([0, 0, 1, -1]) / period, abs=1e-4)
    assert result.final_a[:2].values == approx([0, TURN - np.arcsin(0.3)], abs=1e-7)
    assert abs(result.max_a - result.min_a)[:2].max() < 1e-7


@pytest.mark.slow
def test_two_angles_make_a_torus_and_an_array_has_a_rotation_for_each_site():
    @jd.continuous(state={"a": np.zeros(2)}, params={"k": 0}, angles={"a": TURN}, dt=0.1)
    def pair(s, p):
        return np.array([1, 2**0.5]) + p.k * jnp.sin(s.a[::-1] - s.a)

    result = sweep(pair, {"k": [0.1, 1]}, steps=1e5)
    assert list(regime(result)) == ["quasiperiodic", "periodic"]
    beat = np.sqrt((2**0.5 - 1) ** 2 - 0.2**2) * np.array([[-1, 1], [0, 0]])
    assert result.rotation_a.values == approx((1 + 2**0.5 + beat) / 2 / TURN, abs=1e-4)


def test_roots_are_found_once_each():
    points = jd.fixed_points(pendulum, {"torque": 0})
    assert points.a.values == approx([0, np.pi]) and list(points.stable) == [True, False]
    points = jd.fixed_points(pendulum, {"torque": -0.5}, bounds={"a": (-np.pi, np.pi)})
    assert points.a.values == approx([-5 * np.pi / 6, -np.pi / 6])


@pytest.mark.slow
def test_the_standard_map_has_twelve_points_of_period_three():
    @jd.discrete(state={"a": 1, "v": 1}, angles={"a": TURN, "v": TURN})
    def standard(s, p):
        v = s.v + 0.971635 * jnp.sin(s.a)
        return s.a + v, v

    assert jd.fixed_points(standard, period=3).sizes["point"] == 12


@pytest.mark.slow
def test_a_branch_keeps_its_identity_across_the_seam():
    line = jd.stability(pendulum, {"torque": np.linspace(-1.3, 1.3, 1500)}, bounds={"v": (-1, 1)})
    assert line.sizes["branch"] == 2 and list(line.bifurcation_kind.values) == ["fold", "fold"]
    assert line.bifurcation_value.values == approx([-1, 1])
    assert (line.exists.sum("branch") == 2 * (abs(line.torque) < 1)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("torque", "kinds"), [(1.5, ["period"]), (0, ["fixed"]), (0.5, ["fixed", "period"])]
)
def test_basins_ignore_whole_turns(torque, kinds):
    starts = {"a": np.linspace(-9, 9, 8), "v": np.linspace(-6, 6, 6)}
    result = jd.basins(pendulum, starts, at={"torque": torque}, transient=2e4, progress=False)
    assert sorted(label.split()[0] for label in result.label.values) == kinds


def test_an_orbit_is_wrapped_and_drawn_without_false_jumps():
    swing, spin = (jd.orbit(pendulum, {"torque": torque}, steps=900) for torque in (0, 1.5))
    for orbit in swing, spin:
        assert orbit.a.min() >= 0 and 6 < orbit.a.max() < TURN
        drawn = jd.plot.time_series(orbit, variables="a").lines[0].get_ydata()
        assert np.nanmax(abs(np.diff(drawn))) < 0.2 and np.isnan(drawn).any() == (orbit is spin)


def test_a_mistake_with_angles_is_named():
    with pytest.raises(jd.InputError, match="does not repeat when a makes a turn of 360"):
        sweep(jd.continuous(state={"a": 1}, angles={"a": 360})(lambda s, p: jnp.sin(s.a)))
    with pytest.raises(jd.InputError, match="angles gives each full turn"):
        jd.discrete(state={"a": 1}, angles=["a"])
    with pytest.raises(jd.InputError, match="both an angle and a population"):
        jd.discrete(state={"a": 1}, angles={"a": 1}, populations="a")

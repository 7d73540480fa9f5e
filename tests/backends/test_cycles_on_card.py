"""Without exponents, a card shows that cycles attract. The CPU stands in for it."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import faulty, sweep
from pytest import approx
from worlds import circle, pendulum

import jaxdyn as jd
from jaxdyn.backends.gpu import costs
from jaxdyn.regimes import Regime
from jaxdyn.verdicts.cycles import attraction, settling

RUN = {"lyapunov": False, "transient": 3000, "steps": 1001, "device": "gpu"}
PRECISIONS = pytest.mark.parametrize(
    "precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)]
)


@pytest.fixture(autouse=True)
def judged(monkeypatch, stand_in_gpu):
    """The log multipliers that the card gives. Only this of the verdicts' loops goes to it."""
    found = []

    def noted(*given):
        turn, known = attraction.turn_on_card(*given)
        found.extend(known.log_multiplier)
        return turn, known

    monkeypatch.setattr(attraction, "_operations", lambda _: 1e9)
    monkeypatch.setattr(costs, "is_worth_a_card", lambda cells, steps, each: each == 1e9)
    monkeypatch.setattr(settling, "turn_on_card", noted)
    return found


@PRECISIONS
def test_the_logistic_maps_cycles_have_their_known_periods_and_means(judged, precision):
    r = np.array([1.5, 2.5, 2.9, 3.1, 3.2, 3.4, 3.5, 3.55, 3.566, 3.835])
    result = sweep("logistic", {"r": r}, precision=precision, **RUN | {"steps": 1008})
    assert result.period.values.tolist() == [1, 1, 1, 2, 2, 2, 4, 8, 16, 3]
    assert result.mean_x[:3].values == approx(1 - 1 / r[:3], rel=1e-5)
    assert result.mean_x[3:6].values == approx((1 + 1 / r[3:6]) / 2, rel=1e-5)
    assert (np.array(judged) < 0).sum() >= len(r)


@PRECISIONS
def test_a_point_of_rest_is_told_to_attract_repel_or_neither(judged, precision):
    """At rest from the start. The multipliers are `m` and a half."""

    @jd.discrete(state={"x": 0.0, "y": 0.0}, params={"m": 0.5})
    def pair(s, p):
        return p.m * s.x, 1e4 * s.x + s.y / 2

    m = np.array([0, 0.5, -0.9, 0.9999, 1, -1, 1.001, -1.001, 2])
    result = sweep(pair, {"m": m}, precision=precision, **RUN)
    assert (result.regime == Regime.FIXED_POINT).all()
    assert (result.on_unstable_cycle == (abs(m) > 1)).all()
    np.testing.assert_array_equal(np.sign(judged), [-1, -1, -1, 0, 0, 0, *[np.nan] * 3])


@pytest.mark.slow
def test_a_cell_that_is_passing_a_saddle_or_still_creeping_does_not_stop(judged):
    @jd.discrete(state={"x": 1.0, "y": 0.0}, params={"k": 0.01})
    def leaving(s, p):
        return s.x + p.k * (s.x - 1) * (2 - s.x), 0.5 * s.y

    # From 1 + 1e-12, the logistic growth of x - 1 takes about 28 / k steps to arrive at 2.
    k = np.linspace(0.003, 0.02, 9)
    run = RUN | {"transient": 40_000, "at": {"x": 1 + 1e-12}}
    assert sweep(leaving, {"k": k}, **run).mean_x.values == approx(2, rel=1e-9)
    assert np.isnan(judged).any() and (np.array(judged) < 0).any()


@jd.discrete(state={"x": 0.5, "y": 0.0}, params={"r": 2.0}, populations=["x", "y"])
def with_a_root(s, p):
    """Its Jacobian is not finite where y is 0, which is left to the host."""
    return p.r * s.x * (1 - s.x) - jnp.sqrt(s.y), s.y / 2


CASES = {
    "planets": ("bodysnatchers-planets", {"B": np.linspace(0.05, 1, 6), "r": [1.1, 2, 3.2]}, {}),
    "measures": ("zombies", {"beta": np.linspace(0, 2, 24)}, {"measures": ("range", "variance")}),
    "flow": ("lorenz", {"rho": np.linspace(2, 15, 9)}, {}),
    "angles": (circle, {"shift": np.linspace(0, 1, 21)}, {}),
    "turning": (pendulum, {"torque": np.linspace(0, 0.5, 9)}, {}),
    "singular": (with_a_root, {"r": np.linspace(1.5, 3.4, 9)}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_hosts_answers(judged, case):
    model, vary, options = CASES[case]
    run = RUN | {"transient": 20_000} | options
    on_gpu, on_cpu = (sweep(model, vary, **run | {"device": each}) for each in ("gpu", "cpu"))
    assert judged and (on_gpu.regime == on_cpu.regime).all()
    settled = on_cpu.period > 0
    xr.testing.assert_allclose(on_gpu.where(settled), on_cpu.where(settled), atol=1e-6)


def test_a_card_that_gets_the_cycles_wrong_stops_the_run(monkeypatch):
    def in_the_turn_only(sound, moving, fixed, numbers):
        found = sound(moving, fixed, numbers)
        return found if moving else {"float64": found["float64"] * 1.01}

    faulty(monkeypatch, in_the_turn_only)
    with pytest.raises(jd.InputError, match="disagree on .* in the test of their cycles"):
        sweep("logistic", {"r": np.linspace(2.5, 3.4, 10)}, **RUN)

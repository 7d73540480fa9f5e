"""`accuracy=`: cells stop once their answer is known."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import regime, sweep
from pytest import approx

import jaxdyn as jd
from jaxdyn.engine import legs
from jaxdyn.regimes import Regime
from jaxdyn.scheduling import schedule, workers

LONG = {"transient": 2000, "steps": 2**19}


def test_chaos_stops_within_its_accuracy():
    """A tent with its peak at a has the exponent -a ln a - (1 - a) ln (1 - a)."""
    tent = jd.discrete(state={"x": 0.123}, params={"a": 0.3})(
        lambda s, p: jnp.where(s.x < p.a, s.x / p.a, (1 - s.x) / (1 - p.a))
    )
    a, steps = np.random.default_rng(0).uniform(0.2, 0.45, 200), []
    for accuracy in 1e-2, 2e-3:
        result = sweep(tent, {"a": a}, accuracy=accuracy, **LONG)
        miss = abs(result.lyapunov + a * np.log(a) + (1 - a) * np.log(1 - a))
        assert (regime(result) == "chaotic").all() and (result.lyapunov_error <= accuracy).all()
        assert (miss <= 3 * accuracy).mean() >= 0.98
        assert result.attrs["executed_steps"] == (result.steps_run + LONG["transient"]).sum()
        steps.append(result.steps_run.mean())
    assert 3 * steps[0] < steps[1] < LONG["steps"] / 2


def test_a_torus_stops_and_reports_the_steps_that_it_ran():
    turning = jd.discrete(state={"x": 1, "y": 0}, params={"angle": 1})(
        lambda s, p: (
            s.x * jnp.cos(p.angle) - s.y * jnp.sin(p.angle),
            s.x * jnp.sin(p.angle) + s.y * jnp.cos(p.angle),
        )
    )
    angles = np.random.default_rng(1).uniform(0.5, 3, 20)
    result = sweep(turning, {"angle": angles}, accuracy=1e-3, **LONG)
    assert (regime(result) == "quasiperiodic").all() and result.steps_run.max() < LONG["steps"] / 4
    for angle, steps, final, mean in zip(
        angles, *(result[name].values for name in ("steps_run", "final_x", "mean_x")), strict=True
    ):
        x = np.cos(angle * (LONG["transient"] + np.arange(1, steps + 1)))
        assert (final, mean) == approx((x[-1], x.mean()), abs=1e-9)


def test_a_flow_stops_on_its_limit_cycle():
    """The Hopf normal form has period 2 pi, and exponents 0 and -2 mu."""

    @jd.continuous(state={"x": 0.5, "y": 0}, params={"mu": 1}, dt=0.02)
    def hopf(s, p):
        growth = p.mu - s.x**2 - s.y**2
        return growth * s.x - s.y, growth * s.y + s.x

    mu = np.linspace(0.3, 1, 9)
    result = sweep(hopf, {"mu": mu}, accuracy=1e-2, spectrum=True, **LONG)
    assert (regime(result) == "periodic").all() and result.steps_run.max() < LONG["steps"] / 16
    assert result.period.values == approx(2 * np.pi, rel=1e-6)
    assert result.spectrum.values == approx(np.outer(mu, [0, -2]), abs=1e-2)


def test_a_slow_spiral_is_not_taken_for_a_torus():
    """Its exponent, -1e-4 or so, is well within the accuracy; but its regime is not established."""
    spiral = jd.discrete(state={"x": 1, "y": 0}, params={"rate": 1e-4})(
        lambda s, p: tuple(
            jnp.exp(-p.rate) * v for v in (0.6 * s.x - 0.8 * s.y, 0.8 * s.x + 0.6 * s.y)
        )
    )
    result = sweep(spiral, {"rate": np.linspace(1e-4, 3e-4, 9)}, accuracy=1e-2, **LONG)
    assert (regime(result) == "fixed_point").all()


def test_an_accuracy_out_of_reach_gives_the_full_run():
    line = {"r": np.linspace(3.7, 3.8, 20)}
    capped, full = sweep("logistic", line, accuracy=1e-9), sweep("logistic", line)
    assert (capped.regime == full.regime).all() and "steps_run" not in full
    assert (capped.steps_run[full.regime == Regime.CHAOTIC] == 20_000).all()
    assert (abs(capped.lyapunov - full.lyapunov) <= 6 * full.lyapunov_error + 1e-9).all()


def test_an_interrupted_run_carries_on_to_the_same_result(tmp_path, monkeypatch):
    line, options = {"r": np.linspace(3.6, 4, 40)}, {"accuracy": 5e-3, **LONG}
    whole, one_leg = sweep("logistic", line, **options), legs._one_leg

    def failing(job, runner, tile, progress):
        if progress.step > 12_000:
            raise KeyboardInterrupt
        return one_leg(job, runner, tile, progress)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(legs, "_one_leg", failing)
        patch.setattr(workers.Threads, "SECONDS", 0)
        patch.setattr(schedule, "CHECKPOINT_SECONDS", 0)
        sweep("logistic", line, out=tmp_path / "a.nc", **options)
    assert list(tmp_path.rglob("*.npz"))
    xr.testing.assert_equal(sweep("logistic", line, out=tmp_path / "a.nc", **options), whole)
    with pytest.raises(jd.InputError, match=r"accuracy was 0\.005 and is now not set"):
        sweep("logistic", line, out=tmp_path / "a.nc", **LONG)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"accuracy": 0}, "accuracy"), ({"accuracy": 1e-3, "exhaustive": True}, "drop one")],
)
def test_an_accuracy_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(jd.InputError, match=message):
        sweep("logistic", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "plane"),
    [
        ("zombies", {"alpha": (1, 4), "beta": (0, 2)}),
        ("cannibals", {"r": (1, 5), "c": (0.01, 5)}),
        ("bodysnatchers", {"B": (0.01, 1), "R": (0.01, 1)}),
    ],
)
def test_the_papers_planes_keep_their_answers(model, plane):
    axes = {name: np.linspace(*ends, 50) for name, ends in plane.items()}
    quick, full = (jd.sweep(model, axes, accuracy=x, progress=False) for x in (1e-3, None))
    survivors = (full.regime > Regime.EXTINCT).values
    assert (quick.regime == full.regime).values[survivors].mean() >= 0.99
    assert (abs(quick.lyapunov - full.lyapunov) <= 3e-3).values[survivors].mean() >= 0.98

"""JAX gives the nearest entry for an index that is out of range. jaxdyn warns."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import sweep
from jax import lax

import jaxdyn as jd
from jaxdyn.analysis.common import grid_for
from jaxdyn.checks.indexing import index_warning
from jaxdyn.options import Options

RAIN = np.linspace(1.5, 3, 40)


def warning(read, steps, vary=None, **declared):
    """For a map that adds what `read(rain, t, p, s)` gives."""
    model = jd.discrete(state={"x": 1}, params={"rain": RAIN, "lag": 0}, **declared)(
        lambda s, p, t: s.x / 2 + jnp.sum(read(p.rain, t, p, s)).astype(float)
    )
    with jax.numpy_dtype_promotion("standard"):
        return index_warning(grid_for(model, vary, None, Options()), steps)


# Each reads within the record for just so many steps.
UNTIL = {
    "by time": (lambda rain, t, p, s: rain[t], 40),
    "ahead": (lambda rain, t, p, s: rain[t + 2], 38),
    "backwards": (lambda rain, t, p, s: rain[-1 - t], 40),
    "slowly": (lambda rain, t, p, s: rain[t // 1000], 40_000),
    "a constant": (lambda rain, t, p, s: jnp.asarray(RAIN > 2)[t], 40),
    "a window": (lambda rain, t, p, s: rain[t + np.arange(3)], 38),
    "a slice": (lambda rain, t, p, s: lax.dynamic_slice(rain, [t], [5]), 36),
    "take": (lambda rain, t, p, s: jnp.take(rain, t), 40),
    "a row": (lambda rain, t, p, s: rain.reshape(20, 2)[t, (s.x > 1) * 1], 20),
    "a threshold": (lambda rain, t, p, s: rain[t] > 9, 40),
    "padded": (lambda rain, t, p, s: jnp.pad(rain, 1, mode="edge")[t], 42),
    "a call": (lambda rain, t, p, s: jax.jit(lambda i: rain[i])(t), 40),
    "a branch": (lambda rain, t, p, s: lax.cond(t > 3, lambda: rain[t], lambda: s.x), 40),
    "seasons": (
        lambda rain, t, p, s: lax.fori_loop(0, 4, lambda i, x: x * rain[4 * t + i], s.x),
        10,
    ),
    "a while": (lambda rain, t, p, s: lax.fori_loop(t, t + 2, lambda i, x: x + rain[i], s.x), 39),
}


@pytest.mark.parametrize("name", UNTIL)
def test_it_warns_from_the_first_step_that_reads_past_the_end(name):
    read, steps = UNTIL[name]
    assert not warning(read, steps)
    found = re.match(r".*test_indexing.py, line (\d+): .* t = (\d+)\.", warning(read, steps + 1))
    assert (int(found[1]), int(found[2])) == (read.__code__.co_firstlineno, steps)


MEANT = {
    "repeating": lambda rain, t, p, s: rain[t % 40],
    "held": lambda rain, t, p, s: rain[jnp.minimum(t, 39)],
    "unused": lambda rain, t, p, s: jnp.where(t < 40, rain[t], 2),
    "masked": lambda rain, t, p, s: (t < 40) * jnp.exp(rain[t]),
    "masked window": lambda rain, t, p, s: jnp.where((i := t + np.arange(3)) < 40, rain[i], 0),
    "not taken": lambda rain, t, p, s: lax.cond(t < 40, lambda: rain[t], lambda: s.x),
    "clipped": lambda rain, t, p, s: rain.at[t].get(mode="clip"),
    "filled": lambda rain, t, p, s: jnp.take(rain, t, fill_value=2),
    "interpolated": lambda rain, t, p, s: jnp.interp(1.0 * t, np.arange(40.0), rain),
    "searched": lambda rain, t, p, s: jnp.digitize(t, np.arange(3)),
    "rolled": lambda rain, t, p, s: jnp.roll(rain, t)[0],
    "by the state": lambda rain, t, p, s: rain[t - s.x.astype(int)],
}


@pytest.mark.parametrize("name", MEANT)
def test_what_the_author_provided_for_is_let_through(name):
    assert not warning(MEANT[name], 10**6)


def test_a_parameter_is_tried_at_its_extremes_on_any_grid():
    def lagged(rain, t, p, s):
        return rain[t % 30 + p.lag.astype(int)]

    lags = np.zeros(10**6)
    lags[123_456] = 10
    assert not warning(lagged, 30, {"lag": lags, "x": [1, 2]})
    lags[123_456] = 11
    assert "t = 29, with lag = 11." in warning(lagged, 30, {"lag": lags, "x": [1, 2]})


def test_a_noisy_map_a_start_and_an_amplitude_are_tried_too():
    record = {"params": {"rain": RAIN, "site": 40}}
    noisy = jd.discrete(state={"x": 1}, **record)(
        lambda s, p, t, key: p.rain[t] * jax.random.uniform(key)
    )
    assert "t = 40." in index_warning(grid_for(noisy, None, None, Options(replicates=3)), 41)
    started = jd.discrete(state={"x": lambda p: p.rain[p.site.astype(int)]}, **record)
    assert index_warning(grid_for(started(lambda s, p: s.x), None, None, Options()))
    shaken = jd.continuous(state={"x": 1}, noise=lambda s, p, t: p.rain[t.astype(int)], **record)
    grid = grid_for(shaken(lambda s, p: -s.x), None, None, Options(precision="float32"))
    assert index_warning(grid, 4001) and not index_warning(grid, 4000)


def test_a_flows_record_may_end_with_its_run():
    model = jd.continuous(state={"x": 1}, params={"rain": RAIN}, dt=0.25)(
        lambda s, p, t: p.rain[t.astype(int)] - s.x
    )
    assert not index_warning(grid_for(model, None, None, Options()), 160)
    assert "t = 40." in index_warning(grid_for(model, None, None, Options()), 161)


@jd.discrete(state={"N": 1}, params={"rain": RAIN}, populations="N", extinct_below=1e-3)
def grass(s, p, t):
    return p.rain[t] * s.N / (1 + s.N)


def test_the_warning_shows_the_line_and_is_saved(tmp_path):
    sweep(grass, transient=10, steps=30)
    for _ in "run", "reused":
        with pytest.warns(jd.ResultWarning, match=r"40 entries.*\n +return p.rain\[t\] \* s.N"):
            sweep(grass, transient=10, steps=31, out=tmp_path / "grass.nc")
    with pytest.warns(jd.ResultWarning, match="past the end"):
        jd.orbit(grass, steps=41)
    with pytest.warns(jd.ResultWarning, match="past the end"):
        sweep(grass, transient=0, steps=40, observables={"wet": lambda s, p, t: p.rain[t]})


@jd.discrete(state={"x": 0.5, "y": 0.5}, params={"site": 2}, bounds={"x": (0, 9), "y": (0, 9)})
def two_sites(s, p):
    return s.x / 2 + jnp.array([1.0, 2.0])[p.site.astype(int)], s.y / 2


SHORT = {"transient": 0, "steps": 64, "progress": False}


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis",
    [
        lambda: jd.fixed_points(two_sites),
        lambda: jd.stability(two_sites, {"site": [1, 2]}),
        lambda: jd.phase_portrait(two_sites, steps=4),
        lambda: jd.basins(two_sites, {"x": [1, 2]}, **SHORT),
        lambda: jd.bifurcation(two_sites, {"site": [1, 2]}, samples=4, **SHORT),
        lambda: jd.bifurcation(grass, {"rain": [2]}, samples=9, **SHORT | {"steps": 40}),
    ],
)
def test_every_analysis_warns_once(analysis):
    with pytest.warns(jd.ResultWarning, match="past the end") as caught:
        assert "past the end" in analysis().attrs["index_warning"]
    assert len(caught) == 1


def test_an_entry_that_is_never_there_is_pointed_out():
    with pytest.warns(jd.ResultWarning, match="an array of 3 entries"):
        jd.orbit(jd.discrete(state={"x": np.ones(3)})(lambda s, p: s.x / 2 + s.x[3]), steps=1)


@pytest.mark.parametrize("table", [RAIN, list(RAIN)], ids=["array", "list"])
def test_a_table_that_jax_cannot_index_is_refused_with_the_cure(table):
    with pytest.raises(jd.InputError, match=r"jnp.asarray\(table\)\[index\]"):
        jd.orbit(jd.discrete(state={"x": 1})(lambda s, p, t: table[t % 3]))

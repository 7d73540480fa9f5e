import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exploring import LINE, act, crowded, without_sweeps

import jaxdyn as jd
from jaxdyn.explorer.view import View
from jaxdyn.system import System
from jaxdyn.tracing.whole_numbers import whole_parameters

RULES = {
    "an index": (True, lambda s, p, t: jnp.arange(9.0)[p.n.astype(int)]),
    "a loop's length": (True, lambda s, p, t: jax.lax.fori_loop(0, jnp.int32(p.n), halved, s.x)),
    "rounded": (True, lambda s, p, t: s.x * jnp.round(p.n - 1)),
    "a year": (True, lambda s, p, t: jnp.where(t < p.n, s.x, 0)),
    "every nth year": (True, lambda s, p, t: jnp.where(t % p.n == 0, s.x, 0)),
    "a count of sites": (True, lambda s, p, t: jnp.where(jnp.arange(9.0) < p.n, s.x, 0).sum()),
    "a rate": (False, lambda s, p, t: p.n * s.x),
    "a threshold": (False, lambda s, p, t: jnp.where(s.x > p.n, 0, s.x)),
    "a rate with a guard": (False, lambda s, p, t: jnp.where(p.n > 0, p.n * s.x, 0)),
    "scaled, then rounded": (False, lambda s, p, t: jnp.round(100 * p.n)),
    "a phase": (False, lambda s, p, t: t % p.n),
    "unused": (False, lambda s, p, t: s.x),
}


def halved(_, x):
    return x / 2


def whole_in(model):
    return whole_parameters(model, System.of(model).dynamics.equations)


def model_of(rule, **more):
    return jd.discrete(state={"x": 1}, params={"a": 1, "n": 3, "z": 2}, **more)(rule)


def steps_of(explorer):
    return {x["name"]: (x["low"], x["high"], x["step"]) for x in explorer._panel["sliders"]}


@pytest.mark.parametrize("use", RULES)
def test_a_whole_number_is_known_by_its_use(use):
    is_whole, rule = RULES[use]
    assert whole_in(model_of(rule)) == ({"n"} if is_whole else set())


def test_a_maps_forcing_period_is_whole_and_a_flows_is_not():
    def seasonal(s, p, t):
        return jnp.cos(2 * np.pi * t / p.n)

    settings = {"state": {"x": 1}, "params": {"n": 4}, "forcing_period": lambda p: p.n}
    assert whole_in(jd.discrete(**settings)(seasonal)) == {"n"}
    assert not whole_in(jd.continuous(**settings)(seasonal))


def test_its_slider_and_its_axis_move_in_whole_numbers(monkeypatch):
    without_sweeps(monkeypatch)
    model = model_of(RULES["a year"][1])
    explorer = jd.explore(model, {"a": (0, 1)})
    assert steps_of(explorer) == {"n": (0, 6, 1), "z": (0, 4, 0)}
    act(explorer, "hold", name="n", value=2.5)
    assert "whole number" in explorer._panel["problems"][0] and "at=" not in explorer.call

    further = jd.explore(model, {"a": (0, 1), "z": (0, 1), "n": (1, 4)})
    assert steps_of(further) == {"n": (1, 4, 1)} and 'at={"n": 2}' in further.call
    along = jd.explore(model, {"n": (1, 12)})
    assert "np.linspace(1, 12, 12)" in along.call
    act(along, "zoom", value={"n": [3.2, 6.7]})
    act(along, "zoom", value={"n": [7, 7]})
    assert "np.linspace(3, 7, 5)" in along.call and "cannot zoom" in along._panel["problems"][0]


def test_a_range_or_a_list_of_whole_numbers_makes_such_a_slider(monkeypatch):
    without_sweeps(monkeypatch)
    assert steps_of(jd.explore(crowded, LINE, sliders={"K": range(5, 50, 5)})) == {"K": (5, 45, 5)}
    plane = {**LINE, "x": (0.1, 0.9)}
    for values, step in ([1, 2, 5], 1), ([1, 2.5, 5], 0), ((1, 5), 0):
        assert steps_of(jd.explore(crowded, {**plane, "K": values})) == {"K": (1, 5, step)}


def test_drafts_stay_whole():
    view = View({"n": np.arange(2.0, 51), "a": np.linspace(0, 1, 200)}, {}, frozenset({"n"}))
    (draft, *_) = view.drafts(64)
    assert {2, 50} < set(draft.axes["n"]) < set(range(2, 51))

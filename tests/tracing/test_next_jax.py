"""What a later JAX may rename or remove must cost no run, and change no answer."""

import inspect
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python, sweep
from jax import lax
from pytest import approx

import jaxdyn as jd
from jaxdyn.system import System
from jaxdyn.tracing import jaxprs
from jaxdyn.tracing.switches import Switches


def renamed(function):
    """As if JAX had another private name for it."""
    original = inspect.unwrap(function)
    arguments = inspect.signature(original).parameters
    static = {"shape", "dtype", "method"} & {*arguments}

    def unheard_of(*given, **named):
        return original(*given, **named)

    unheard_of.__signature__ = inspect.signature(original)
    return jax.jit(unheard_of, static_argnames=static)


@pytest.fixture
def new_names(monkeypatch):
    for public in jax.random.poisson, jax.random.geometric, jnp.interp:
        home, name = sys.modules[inspect.unwrap(public).__globals__["__name__"]], public.__name__
        monkeypatch.setattr(home, f"_{name}", renamed(getattr(home, f"_{name}")))
    jaxprs._traced_name.cache_clear()
    yield
    jaxprs._traced_name.cache_clear()


def noisy(draw):
    model = jd.discrete(state={"x": 0.5})(lambda s, p, key: jnp.asarray(draw(key, s.x), float))
    with jax.numpy_dtype_promotion("standard"):
        return System.of(model)


COUNTS = {
    "poisson": jax.random.poisson,
    "bernoulli": jax.random.bernoulli,
    "geometric": jax.random.geometric,
    "binomial": lambda key, x: jax.random.binomial(key, 9.0, x),
    "categorical": lambda key, x: jax.random.categorical(key, jnp.array([x, 0])),
    "choice": lambda key, x: jax.random.choice(key, 2, p=jnp.array([x, 1 - x])),
    "by hand": lambda key, x: lax.while_loop(
        lambda c: c[0] < x,
        lambda c: (c[0] + jax.random.exponential(jax.random.fold_in(key, c[1])), c[1] + 1),
        (0.0, 0),
    )[1],
    "checkpointed": jax.checkpoint(jax.random.poisson),
}


@pytest.mark.parametrize("name", COUNTS)
def test_a_draw_of_a_count_has_no_derivative_by_any_name(new_names, name):
    assert not noisy(COUNTS[name]).traits.is_differentiable
    assert noisy(lambda key, x: x + COUNTS[name](key, 0.5)).traits.is_differentiable


def test_a_smooth_draw_keeps_its_derivative():
    assert noisy(jax.random.gamma).traits.is_differentiable
    assert noisy(lambda key, x: jax.random.beta(key, x, 2)).traits.is_differentiable


def test_other_functions_are_known_by_any_name(new_names):
    assert noisy(jax.random.poisson).traits.zero_absorbs
    table = jd.continuous(state={"x": 1})(lambda s, p: jnp.interp(s.x, np.arange(2.0), np.ones(2)))
    assert System.of(table).dynamics.switches is Switches.NONE


def test_the_flag_for_the_generator_may_go(monkeypatch):
    class WithoutIt:
        values = {x: y for x, y in jax.config.values.items() if "threefry" not in x}

        def __getattr__(self, name, config=jax.config):
            return getattr(config, name)

    model = jd.discrete(state={"x": 0})(lambda s, p, key: 7 * jax.random.uniform(key))
    expected = jd.orbit(model, steps=3, plain=True).x.values
    monkeypatch.setattr(jax, "config", WithoutIt())
    assert jd.orbit(model, steps=3).x.values == approx(expected)


@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="a program is still wrapped")
def test_a_program_may_lose_its_jaxpr(monkeypatch):
    def only_for_jax(program):
        if sys._getframe(1).f_globals["__name__"].startswith("jaxdyn"):
            raise AttributeError("jaxpr")
        return program

    monkeypatch.setattr(jax.extend.core.Jaxpr, "jaxpr", property(only_for_jax))
    turning = jd.discrete(state={"a": 0}, angles={"a": 1})(lambda s, p: (s.a + 0.375) % 1)
    assert sweep(turning, transient=0, steps=64).rotation_a == approx(0.375)
    relay = jd.continuous(state={"x": 1})(lambda s, p: jnp.where(s.x > 0, -1.0, -2.0))
    assert jd.orbit(relay, steps=200).x[-1] == approx(-2)


@pytest.mark.slow
def test_the_experimental_modules_may_go():
    script = """
import sys, jax.experimental, jax.extend.core, numpy as np
del jax.extend.core.ClosedJaxpr
for name in "serialize_executable", "xla_metadata":
    sys.modules[f"jax.experimental.{name}"] = None
    vars(jax.experimental).pop(name, None)
import jaxdyn as jd
print(jd.sweep("logistic", {"r": [2.5, 3.2]}, steps=99, progress=False).period.values)
"""
    done = python(script)
    assert done.stdout == "[1 2]\n" and done.stderr.count("FallbackWarning") == 1

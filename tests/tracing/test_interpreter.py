"""The one interpreter of jaxprs, and what its subclasses make of calls, branches and loops."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import sweep
from jax import lax
from pytest import approx

import jaxdyn as jd
from jaxdyn.system import System
from jaxdyn.tracing.dependence import Dependence, Evaluator, Source, Tracked, arrays_of
from jaxdyn.tracing.whole_numbers import whole_parameters


def tangled(x, given):
    """The first output is of `x` alone. The second gets `x` only on a loop's third iteration."""
    a, b, c = lax.fori_loop(0, 3, lambda _, now: (now[0], now[0], now[1]), (x, given, given))
    chosen = lax.cond(given > 0, lambda: 2 * given, lambda: jnp.float32(7))
    return jax.jit(jnp.sin)(a), c, chosen


def test_values_and_their_sources_are_followed_through_calls_branches_and_loops():
    x, sources = np.float32(0.5), [Source.STATE, Source.GIVEN]
    program = jax.make_jaxpr(tangled)(x, x)
    expected = [Source.STATE, Source.STATE | Source.GIVEN, Source.GIVEN]
    assert Dependence().run(program, sources) == expected
    for given, chosen in (3, 6), (-3, 7):
        found = Evaluator().run(program, list(map(Tracked, [x, np.float32(given)], sources)))
        assert np.array(arrays_of(found)) == approx([np.sin(0.5), 0.5, chosen])


def test_a_remainder_inside_a_branch_is_not_taken_for_the_wrapping_of_an_angle():
    @jd.discrete(state={"a": 0}, params={"w": 0.3}, angles={"a": 1})
    def turning(s, p):
        return (s.a + p.w + lax.cond(p.w > 0, lambda: 0.05 * (s.a % 1), lambda: 0.0)) % 1

    lift = 0.0
    for _ in range(64):
        lift += 0.3 + 0.05 * (lift % 1)
    assert sweep(turning, transient=0, steps=64).rotation_a == approx(lift / 64)


def test_a_mutable_reference_is_not_known_to_be_zero():
    inflow = jax.new_ref(jnp.zeros((), np.float32))

    @jd.discrete(state={"x": 1.0}, populations="x")
    def model(s, p, key):
        return s.x * jax.random.uniform(key) + inflow[...].astype(float)

    assert not System.of(model).traits.zero_absorbs


def test_zero_absorbs_only_if_every_branch_keeps_it():
    def absorbs(immigrants):
        @jd.discrete(state={"x": 1.0}, populations="x")
        def model(s, p, key):
            return lax.cond(jax.random.bernoulli(key), lambda: 2 * s.x, lambda: s.x + immigrants)

        return System.of(model).traits.zero_absorbs

    assert absorbs(0) and not absorbs(0.1)


def test_a_parameter_that_is_rounded_inside_a_branch_is_whole():
    @jd.discrete(state={"x": 1.0}, params={"n": 2, "r": 2})
    def model(s, p):
        return lax.cond(s.x > 1, lambda: s.x / jnp.floor(p.n), lambda: s.x * p.r)

    assert whole_parameters(model, System.of(model).dynamics.equations) == {"n"}

"""Our elementary functions beside NumPy's, as a sweep runs them: with their derivatives."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfinv

import jaxdyn as jd
from jaxdyn.backends.loop import Loop
from jaxdyn.backends.runner import Runner
from jaxdyn.system import System

ACCURACY = 1e-15  # relative, as docs/speed.md states
TINY = np.finfo(float).tiny
ODD = [0, 1, 0.5, 2, 3, 1e-300, 1e300, 1 + 2**-52, 1e9, 1e22, 2.0**53 + 2, np.pi, np.inf, np.nan]
SPECIAL = np.concatenate([ODD, np.negative(ODD, dtype=float), [-0.0]])


@dataclass(frozen=True)
class Evaluate(Loop):
    function: object

    def update(self, _, arguments):
        slopes = (jax.jacfwd(self.function, i)(*arguments) for i in range(len(arguments)))
        return self.function(*arguments), *slopes


def evaluated(function, *arguments, cells=10**6):
    loop = Evaluate(System.of(jd.models.get("logistic")), function)
    blank = (np.zeros(len(arguments[0])),) * (len(arguments) + 1)
    return Runner.on("cpu", cells).run(loop, blank, arguments, 1)


def assert_close(ours, theirs, accuracy=ACCURACY):
    """XLA flushes subnormal numbers to zero, in its own functions too."""
    np.testing.assert_allclose(ours, theirs, rtol=accuracy, atol=TINY)
    zero = (theirs == 0) & (ours == 0)
    assert (np.signbit(ours[zero]) == np.signbit(theirs[zero])).all()


def of_every_size(random, low, high, count=20_000):
    return random.choice([-1, 1], count) * 10 ** random.uniform(low, high, count)


@pytest.fixture(autouse=True)
def quietly():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(
    ("name", "slope"),
    [
        ("sin", np.cos),
        ("cos", lambda x: -np.sin(x)),
        ("tan", lambda x: 1 + np.tan(x) ** 2),
        ("log", lambda x: 1 / x),
        ("arctan", lambda x: 1 / (1 + x * x)),
    ],
)
def test_a_function_of_one_argument(name, slope):
    random = np.random.default_rng(1)
    near_zeros = random.integers(-(10**8), 10**8, 20_000) * (np.pi / 2)
    near_one = 1 + of_every_size(random, -16, 0)
    sizes = [of_every_size(random, *powers) for powers in ((-300, 300), (-2, 9))]
    x = np.concatenate([SPECIAL, near_zeros, np.arange(2000) * (np.pi / 2), near_one, *sizes])
    value, derivative = evaluated(getattr(jnp, name), x)
    assert_close(value, getattr(np, name)(x))
    assert_close(derivative, slope(x), 2 * ACCURACY)


def test_powers():
    random = np.random.default_rng(2)
    x = np.concatenate([of_every_size(random, -300, 300), of_every_size(random, -2, 2)])
    y = random.uniform(-750, 750, len(x)) / np.log(abs(x))
    y = np.where((x < 0) & (random.random(len(x)) < 0.9), np.round(y), y)
    value, by_base, by_exponent = evaluated(jnp.power, x, y)
    assert_close(value, x**y, 20 * ACCURACY)
    usual = (abs(x**y) > 1e-290) & (abs(x ** (y - 1)) > 1e-290)
    assert_close(by_base[usual], (y * x ** (y - 1))[usual], 20 * ACCURACY)
    assert_close(by_exponent[usual], (np.log(x) * x**y)[usual], 20 * ACCURACY)
    modest = abs(y * np.log(abs(x))) < 20
    assert_close(value[modest], (x**y)[modest])


def test_the_angle_of_a_point():
    random = np.random.default_rng(3)
    y, x = of_every_size(random, -9, 9), of_every_size(random, -9, 9)
    y[::2] = x[::2] * random.uniform(-3, 3, len(x) // 2)
    assert_close(evaluated(jnp.arctan2, y, x)[0], np.arctan2(y, x))


@pytest.mark.parametrize("name", ["power", "arctan2"])
def test_every_pair_of_special_values(name):
    """Derivatives at such points are JAX's convention, so they are compared with its own."""
    x, y = (axis.ravel() for axis in np.meshgrid(SPECIAL, SPECIAL))
    function = getattr(jnp, name)
    value, *slopes = evaluated(function, x, y)
    assert_close(value, getattr(np, name)(x, y), 20 * ACCURACY)
    with jax.enable_x64(True):
        expected = [jax.vmap(jax.jacfwd(function, i))(x, y) for i in range(2)]
    for ours, theirs in zip(slopes, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=20 * ACCURACY, atol=TINY)


@pytest.mark.parametrize("exponent", [-4.0, -1.0, 0.0, 2.0, 3.0, 0.5, 7.0])
def test_a_constant_power(exponent):
    x = np.concatenate([SPECIAL, of_every_size(np.random.default_rng(4), -9, 9, 1000)])
    assert_close(evaluated(lambda x: x**exponent, x)[0], np.power(x, np.full(len(x), exponent)))


def test_a_huge_angle_changes_nothing_for_the_cells_beside_it():
    x = np.random.default_rng(5).uniform(-9, 9, 300)
    alone, beside = evaluated(jnp.sin, x)[0], evaluated(jnp.sin, np.append(x, 1e22))[0]
    assert (beside[:-1] == alone).all()
    assert beside[-1] == pytest.approx(-0.8522008497671888, rel=ACCURACY)  # Ng (1992)


def test_the_inverse_error_function():
    random = np.random.default_rng(6)
    tails = 1 - 10 ** random.uniform(-16, 0, 20_000)
    x = np.concatenate([SPECIAL, tails, -tails, of_every_size(random, -300, 0)])
    assert_close(evaluated(jax.lax.erf_inv, x)[0], np.copysign(erfinv(x), x), 4 * ACCURACY)

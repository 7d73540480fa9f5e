"""Elementary functions in float64, from arithmetic alone, where XLA would call the C library.

Each returns its value, and whether the argument lay outside the range where that holds.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Answer = tuple[Array, Array | bool]

LARGEST_ANGLE = 2e8  # its quarter turns fit in 27 bits, so their product with 26 more is exact
_PI = Fraction("3.14159265358979323846264338327950288419716939937510")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436026")
_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_ROUNDING = np.float64(1.5 * 2**52)  # added to a whole number, it leaves that in its last bits
_TINY = np.finfo(float).tiny

# Taylor's series, cut where the next term is under 1e-17 of the whole.
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(1, 9)]
_EXPONENTIAL = [1 / math.factorial(n) for n in range(2, 14)]
_ARTANH = [2 / (2 * n + 1) for n in range(1, 12)]
_ARCTAN = [(-1) ** n / (2 * n + 1) for n in range(1, 12)]

_ERF_SHIFT, _ERF_DEGREE = 3, 37
_ERF_RANGE = (36.1 + _ERF_SHIFT) ** -0.5, _ERF_SHIFT**-0.5  # the last float below 1 has w = 36.04


def _pieces(number: Fraction, count: int) -> list[float]:
    """Return floats that add up to `number`. All but the last have 26 bits."""
    pieces = []
    for _ in range(count - 1):
        mantissa, power = math.frexp(number)
        pieces.append(math.ldexp(round(math.ldexp(mantissa, 26)), power - 26))
        number -= Fraction(pieces[-1])
    return [*pieces, float(number)]


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Return a polynomial's value, in two interleaved halves so that no product waits."""

    def horner(terms: Sequence[float]) -> Array:
        return terms[0] + square * (horner(terms[1:]) if len(terms) > 2 else terms[1])

    square = x * x
    return horner(coefficients[::2]) + x * horner(coefficients[1::2])


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _head(x: Array) -> Array:
    """Return the first 26 bits. The product of two heads is exact."""
    return _from_bits(_bits(x) & -(1 << 27))


def _sine_and_cosine(x: Array) -> tuple[Array, Array, Array]:
    """Return both, after Cody and Waite's reduction to within an eighth of a turn."""
    quarters = jnp.rint(x * float(2 / _PI))
    rest = x
    for piece in _pieces(_PI / 2, 4):
        rest -= quarters * piece
    square = rest * rest
    sine = rest + rest * square * _polynomial(_SINE, square)
    cosine = 1 + square * _polynomial(_COSINE, square)

    count = _bits(quarters + _ROUNDING)
    is_odd = count & 1 == 1
    sine, cosine = jnp.where(is_odd, cosine, sine), jnp.where(is_odd, sine, cosine)
    sine = jnp.where(x == 0, x, jnp.where(count & 2 == 2, -sine, sine))
    cosine = jnp.where((count + 1) & 2 == 2, -cosine, cosine)
    return sine, cosine, (abs(x) > LARGEST_ANGLE) & (abs(x) < np.inf)


def sin(x: Array) -> Answer:
    sine, _, too_large = _sine_and_cosine(x)
    return sine, too_large


def cos(x: Array) -> Answer:
    _, cosine, too_large = _sine_and_cosine(x)
    return cosine, too_large


def tan(x: Array) -> Answer:
    sine, cosine, too_large = _sine_and_cosine(x)
    return sine / cosine, too_large


def _logarithm(x: Array) -> tuple[Array, Array]:
    """Return ln x, for a positive and finite x, to about 60 bits: a head and the rest.

    With x = 2^e m and m near 1, it is e ln 2 + 2 artanh(s), for s = (m - 1) / (m + 1).
    """
    e = (_bits(x) - _SQRT_HALF_BITS) >> 52
    m = _from_bits(_bits(x) - (e << 52))
    inverse = 1 / (m + 1)
    s = (m - 1) * inverse
    s_head, m_head = _head(s), _head(m)
    # What is left of m - 1 - s (m + 1), in an order that keeps each step exact.
    s_rest = (m - 1 - 2 * s_head - s_head * (m_head - 1) - s_head * (m - m_head)) * inverse
    ln2_head, ln2_rest = _pieces(_LN2, 2)
    octaves = e.astype(np.int32).astype(float)
    small = octaves * ln2_rest + 2 * s_rest + s * (s * s) * _polynomial(_ARTANH, s * s)
    head = _head(octaves * ln2_head + 2 * s_head + small)
    return head, octaves * ln2_head - head + 2 * s_head + small


def _where_usual(x: Array, logarithm: Array) -> Array:
    at_ends = jnp.where(x == np.inf, x, jnp.where(abs(x) < _TINY, -np.inf, np.nan))
    return jnp.where((x >= _TINY) & (x < np.inf), logarithm, at_ends)


def log(x: Array) -> Answer:
    head, rest = _logarithm(abs(x))  # which a power of x shares
    return _where_usual(x, head + rest), False


def _exponential(head: Array, rest: Array) -> Array:
    """Return exp(head + rest), for a sum within 1000 of 0. Two factors reach the range's ends."""
    ln2_head, ln2_rest = _pieces(_LN2, 2)
    octaves = jnp.rint((head + rest) * float(1 / _LN2))
    left = (head - octaves * ln2_head) + (rest - octaves * ln2_rest)
    whole = _bits(octaves + _ROUNDING) - _ROUNDING.view(np.int64)
    first, second = (_from_bits((n + 1023) << 52) for n in (whole >> 1, whole - (whole >> 1)))
    return (1 + (left + left * left * _polynomial(_EXPONENTIAL, left))) * first * second


def power(x: Array, y: Array) -> Answer:
    """Return exp(y ln abs(x)). The product keeps more bits than a float, since exp magnifies."""
    size = abs(x)
    head, rest = _logarithm(size)
    rough = y * _where_usual(size, head + rest)
    result = jnp.where(
        abs(rough) < 1000,
        _exponential(_head(y) * head, (y - _head(y)) * head + y * rest),
        jnp.where(rough < 0, 0, rough * np.inf),
    )

    is_whole = jnp.floor(y) == y
    is_odd = is_whole & (jnp.floor(y / 2) != y / 2)
    result = jnp.where((y == 0) | (size == 1) & (is_whole | (x == 1)), 1, result)
    result = jnp.where(is_odd & (_bits(x) < 0), -result, result)
    return jnp.where((x < 0) & (x > -np.inf) & ~is_whole, np.nan, result), False


def arctan2(y: Array, x: Array) -> Answer:
    """Return the angle, which is reduced to under 45 degrees and turned back by 0, 22.5 or 45."""
    is_steep = abs(y) > abs(x)
    slope = jnp.where(is_steep, abs(x), abs(y)) / jnp.where(is_steep, abs(y), abs(x))
    slope = jnp.where(abs(x) == abs(y), jnp.where(x == 0, 0.0, 1.0), slope)
    turn = tangent = jnp.zeros_like(slope)
    for angle in math.pi / 8, math.pi / 4:
        is_past = slope > math.tan(angle - math.pi / 16)
        turn = jnp.where(is_past, angle, turn)
        tangent = jnp.where(is_past, math.tan(angle), tangent)
    rest = (slope - tangent) / (1 + slope * tangent)
    found = turn + (rest + rest * (rest * rest) * _polynomial(_ARCTAN, rest * rest))
    found = jnp.where(is_steep, math.pi / 2 - found, found)
    found = jnp.where(_bits(x) < 0, math.pi - found, found)
    return jnp.where(_bits(y) < 0, -found, found), False


def arctan(x: Array) -> Answer:
    return arctan2(x, jnp.ones_like(x))


def inverse_erf(x: Array) -> Answer:
    """Return erfinv(x), which makes a uniform draw normal. Over x, it is smooth in -ln(1 - x^2)."""
    head, rest = _logarithm((1 - x) * (1 + x))
    root = jnp.sqrt(_ERF_SHIFT - (head + rest))
    low, high = _ERF_RANGE
    place = 2 / (high - low) / root - (high + low) / (high - low)
    found = x * root * _polynomial(_inverse_erf_series(), place)
    return jnp.where(abs(x) < 1, found, jnp.where(abs(x) == 1, x * np.inf, np.nan)), False


@cache
def _inverse_erf_series() -> list[float]:
    """Return a series for r erfinv(x) / x, in r = 1 / sqrt(w + shift), with w = -ln(1 - x^2).

    It is fitted at Chebyshev's points.
    """
    from scipy.special import erfcinv, erfinv

    def exact(place: np.ndarray) -> np.ndarray:
        r = np.interp(place, (-1, 1), _ERF_RANGE)
        w = 1 / r**2 - _ERF_SHIFT
        x = np.sqrt(-np.expm1(-w))
        return np.asarray(r * np.where(x < 0.5, erfinv(x), erfcinv(np.exp(-w) / (1 + x))) / x)

    places = np.polynomial.chebyshev.chebpts1(400)
    series = np.polynomial.chebyshev.chebfit(places, exact(places), _ERF_DEGREE)
    return list(np.polynomial.chebyshev.cheb2poly(series).tolist())


BY_PRIMITIVE: dict[str, Callable[..., Answer]] = {
    "sin": sin,
    "cos": cos,
    "tan": tan,
    "log": log,
    "pow": power,
    "atan": arctan,
    "atan2": arctan2,
    "erf_inv": inverse_erf,
}

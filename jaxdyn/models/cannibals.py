"""A population x whose offspring mutate, with probability p, into cannibals y."""

from functools import partial
from typing import Any

from jaxdyn.model import Values, discrete, ratio

PAPER = "Abernethy and McCartney (2017), Cannibalism and chaos in the classroom"

cannibal_model = partial(
    discrete,
    state={"x": 0.1, "y": 0.0},
    params={"r": 3.3, "c": 0.2, "p": 0.1},
    populations=("x", "y"),
    # Zeroing the rare mutants alone would let x regrow, and leave a false survivor.
    extinct_together=True,
    labels={"x": "non-mutants", "y": "cannibals", "r": "growth rate r", "c": "appetite c"},
    observables={"cannibal_fraction": lambda s, p: ratio(s.y, s.x + s.y)},
    bounds={"x": (-1, 2), "y": (-1, 2)},
)


@cannibal_model(source=f"{PAPER}, equation 13")
def cannibals(s: Values, p: Values) -> Any:
    """Both share one environment, and each cannibal eats c of the others."""
    births = p.r * s.x * (1 - s.x - s.y)
    return (1 - p.p) * births - p.c * s.y, p.p * births + p.r * s.x * s.y


@cannibal_model(name="cannibals-linear", populations=(), source=f"{PAPER}, equation 4")
def linear(s: Values, p: Values) -> Any:
    """Malthusian growth, with nothing clipped at zero."""
    births = p.r * s.x
    return (1 - p.p) * births - p.c * s.y, p.p * births


@cannibal_model(name="cannibals-separate", source=f"{PAPER}, equation 24")
def separate(s: Values, p: Values) -> Any:
    """Each has a carrying capacity of its own."""
    births = p.r * s.x * (1 - s.x)
    return (1 - p.p) * births - p.c * s.y, p.p * births + p.r / 2 * (1 + s.x) * s.y * (1 - s.y)


@cannibal_model(name="cannibals-encounter", source=f"{PAPER}, equation 25")
def encounter(s: Values, p: Values) -> Any:
    """Cannibals eat only those they meet."""
    births = p.r * s.x * (1 - s.x - s.y)
    return (1 - p.p) * births - p.c * s.x * s.y, p.p * births + p.r * s.x * s.y


@cannibal_model(name="cannibals-fed", source=f"{PAPER}, equation 26")
def fed(s: Values, p: Values) -> Any:
    """Cannibals eat those they meet, and breed in proportion to their appetite."""
    births = p.r * s.x * (1 - s.x - s.y)
    return (1 - p.p) * births - p.c * s.x * s.y, p.p * births + p.r * p.c * s.y

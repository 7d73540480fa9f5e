"""Humans x, the bodysnatchers y who replace them, and the humans' resistance R."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdyn.model import Values, discrete, ratio

PAPER = "Abernethy (2020), A model of invasion by bodysnatchers from the far reaches of space"
PLANETS = 10


def bodysnatcher_fraction(s: Values, p: Values) -> Any:
    return ratio(jnp.sum(s.y), jnp.sum(s.x + s.y))


def invade(x: Any, y: Any, resistance: Any, conversion: Any, capacity: Any) -> Any:
    """Equations 7-8: abductions by a ratio-dependent response, and the humans' reprisals."""
    abducted = x * ratio(y, resistance * x + y)
    return x - abducted, (1 - resistance * x * (1 / capacity)) * y + conversion * abducted


def logistic(x: Any, r: Any, capacity: Any) -> Any:
    return r / capacity * x * (capacity - x)


def _bodysnatcher_range(p: Values) -> Any:
    return -3 * p.c, 3 * p.c + jnp.abs(ratio(p.B * p.c, p.R))


def _human_range(p: Values) -> Any:
    # Past the largest root of equation 15.
    return -p.c / 2, p.c * (1.5 + jnp.cbrt(ratio(p.B, (p.R * p.r) ** 2)))


snatcher_model = partial(
    discrete,
    state={"x": 5000, "y": 1},
    params={"r": 3.8, "B": 0.5, "R": 0.79, "c": 1e4},
    populations=("x", "y"),
    labels={"x": "humans", "y": "bodysnatchers"},
    observables={"bodysnatcher_fraction": bodysnatcher_fraction},
    bounds={"x": _human_range, "y": _bodysnatcher_range},
)
adaptive_model = partial(
    snatcher_model,
    state={"x": 5000, "y": 1, "R": 0.5},
    bounds={"x": lambda p: (0, p.c), "y": lambda p: (0, 5 * p.c), "R": (0, 1)},
)


@snatcher_model(source=f"{PAPER}, equations 11-12")
def bodysnatchers(s: Values, p: Values) -> Any:
    """Humans breed; then some are replaced, and some bodysnatchers are found out."""
    return invade(logistic(s.x, p.r, p.c), s.y, p.R, p.B, p.c)


@snatcher_model(name="bodysnatchers-ricker", source=f"{PAPER}, equation 34")
def ricker(s: Values, p: Values) -> Any:
    """The same invasion, of humans who breed by Ricker's rule."""
    return invade(s.x * jnp.exp(p.r * (1 - s.x / p.c)), s.y, p.R, p.B, p.c)


@adaptive_model(
    name="bodysnatchers-proportional",
    params={"r": 3.8, "B": 0.2, "c": 1e4, "delta": 0.5},
    source=f"{PAPER}, equations 23-24",
)
def proportional(s: Values, p: Values) -> Any:
    """Resistance moves towards the bodysnatchers' share of the population."""
    x, y = invade(logistic(s.x, p.r, p.c), s.y, s.R, p.B, p.c)
    return x, y, (1 - p.delta) * s.R + p.delta * ratio(y, x + y)


@adaptive_model(
    name="bodysnatchers-logistic",
    params={"r": 3.8, "B": 0.2, "c": 1e4, "kappa": 4, "delta": 0.5},
    source=f"{PAPER}, equations 25-26 and 35-36",
)
def complacent(s: Values, p: Values) -> Any:
    """Resistance peaks when half are replaced, and fades as the bodysnatchers take over."""
    x, y = invade(logistic(s.x, p.r, p.c), s.y, s.R, p.B, p.c)
    share = ratio(y, x + y)
    return x, y, (1 - p.delta) * s.R + p.delta * p.kappa * share * (1 - share)


def capacities(p: Values) -> Any:
    """Equation 33: Earth comes first, and the last planet is s times smaller."""
    return p.c * (1 - (p.s - 1) / p.s * jnp.linspace(0, 1, PLANETS))


def _net_inflow(inward: Any) -> Any:
    """What each planet gains, given the flow from each planet but Earth to the one before it."""
    return jnp.pad(inward, (0, 1)) - jnp.pad(inward, (1, 0))


@adaptive_model(
    name="bodysnatchers-planets",
    state={"x": lambda p: capacities(p) / 2, "y": np.eye(PLANETS)[-1], "R": np.zeros(PLANETS)},
    params={"r": 3.0, "B": 0.3, "s": 10, "c": 1e5, "mu_x": 0.001, "mu_y": 0.01},
    source=f"{PAPER}, equations 27-33",
)
def planets(s: Values, p: Values) -> Any:
    """Ten planets in a line: humans diffuse, and bodysnatchers head for Earth."""
    capacity = capacities(p)
    x, y = invade(logistic(s.x, p.r, capacity), s.y, s.R, p.B, capacity)
    x = x + _net_inflow(p.mu_x * jnp.diff(x))
    y = y + _net_inflow(p.mu_y * y[1:])
    share = ratio(y, x + y)
    return x, y, (s.R + 4 * share * (1 - share)) / 2

"""The textbook systems. None is clipped, so they may diverge but never go extinct."""

from typing import Any

import jax.numpy as jnp

from jaxdyn.model import Values, continuous, discrete


@discrete(state={"x": 0.3}, params={"r": 3.9}, bounds={"x": (0, 1)}, source="May (1976)")
def logistic(s: Values, p: Values) -> Any:
    """Growth at rate r, limited by crowding."""
    return p.r * s.x * (1 - s.x)


@discrete(state={"x": 0.5}, params={"r": 2.8}, bounds={"x": (0, 10)}, source="Ricker (1954)")
def ricker(s: Values, p: Values) -> Any:
    """Growth that crowding damps but never turns negative."""
    return s.x * jnp.exp(p.r * (1 - s.x))


@discrete(
    state={"x": 0.1, "y": 0.1},
    params={"a": 1.4, "b": 0.3},
    bounds={"x": (-3, 3), "y": (-3, 3)},
    source="Hénon (1976)",
)
def henon(s: Values, p: Values) -> Any:
    """The plane, stretched and folded."""
    return 1 - p.a * s.x**2 + s.y, p.b * s.x


@continuous(
    state={"x": 1, "y": 1, "z": 1},
    params={"sigma": 10, "rho": 28, "beta": 8 / 3},
    bounds={"x": (-50, 50), "y": (-50, 50), "z": (-10, 400)},
    source="Lorenz (1963)",
)
def lorenz(s: Values, p: Values) -> Any:
    """Convection rolls in a layer of fluid heated from below."""
    return p.sigma * (s.y - s.x), s.x * (p.rho - s.z) - s.y, s.x * s.y - p.beta * s.z


@continuous(
    state={"x": 1, "y": 1, "z": 0},
    params={"a": 0.2, "b": 0.2, "c": 5.7},
    bounds={"x": (-30, 30), "y": (-150, 150), "z": (-150, 150)},
    dt=0.02,
    source="Rössler (1976)",
)
def rossler(s: Values, p: Values) -> Any:
    """A spiral with a single fold."""
    return -s.y - s.z, s.x + p.a * s.y, p.b + s.z * (s.x - p.c)

"""Models and loops that several test files use, so that each is compiled only once."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd
from jaxdyn.backends.loop import Loop

TURN = 2 * np.pi


@jd.continuous(
    state={"x": 0, "v": 0},
    params={"force": 0.2, "omega": 1.2},
    forcing_period=lambda p: TURN / p.omega,
    bounds={"x": (-2, 2), "v": (-2, 2)},
    dt=0.05,
)
def duffing(s, p, t):
    return s.v, s.x - s.x**3 - 0.3 * s.v + p.force * jnp.cos(p.omega * t)


@jd.continuous(
    state={"x": 0},
    params={"k": 1, "force": 1, "omega": 2},
    forcing_period=lambda p: TURN / p.omega,
    dt=0.03,
)
def lagging(s, p, t):
    """It ends on x = force (k cos(omega t) + omega sin(omega t)) / (k^2 + omega^2)."""
    return -p.k * s.x + p.force * jnp.cos(p.omega * t)


@jd.discrete(
    state={"x": 0.5}, params={"a": 3, "b": 2}, populations="x", extinct_below=1e-9, forcing_period=2
)
def two_seasons(s, p, t):
    """Beverton and Holt's. Over a year, x -> a b x / (1 + (1 + a) x)."""
    return jnp.array([p.a, p.b])[t % 2] * s.x / (1 + s.x)


@jd.discrete(state={"x": 1.0}, params={"r": 1.5, "sigma": 0.2}, populations="x", extinct_below=1e-3)
def ricker(s, p, key):
    return s.x * jnp.exp(p.r - s.x + p.sigma * jax.random.normal(key))


@jd.discrete(state={"n": 1}, params={"m": 1.5}, populations="n", extinct_below=0.5)
def branching(s, p, key):
    return jax.random.poisson(key, p.m * jnp.minimum(s.n, 1000))


@jd.continuous(state={"x": 1}, params={"mu": 0.1, "sigma": 0.6}, noise=lambda s, p: p.sigma * s.x)
def geometric(s, p):
    return p.mu * s.x


@jd.discrete(state={"x": 0.1}, params={"shift": 0.6066610635, "k": 1}, angles={"x": 1})
def circle(s, p):
    return s.x + p.shift - p.k * jnp.sin(TURN * s.x) / TURN


@jd.continuous(state={"a": 0.3, "v": 0}, params={"torque": 1.5}, angles={"a": TURN}, dt=0.02)
def pendulum(s, p):
    return s.v, p.torque - 0.2 * s.v - jnp.sin(s.a)


@jd.continuous(state={"x": 1.0, "v": 0.0}, params={"k": 1.0})
def rattle(s, p):
    return s.v, -p.k * jnp.sign(s.x) - s.v + 2 * jnp.tanh(s.v)


def sirs(**more):
    @jd.continuous(state={"S": 0.99, "I": 0.01, "R": 0}, params={"b": 2}, **more)
    def sirs(s, p):
        return 0.1 * s.R - p.b * s.S * s.I, p.b * s.S * s.I - s.I, s.I - 0.1 * s.R

    return sirs


class Tally(NamedTuple):
    steps: np.ndarray
    pending: np.ndarray
    renormalised: np.ndarray
    needless: np.ndarray
    longest: np.ndarray  # between renormalisations


@dataclass(frozen=True)
class Counting(Loop):
    def update(self, tally, size):
        return tally._replace(steps=tally.steps + size, pending=tally.pending + 1)

    def renormalise(self, tally):
        empty = tally.needless + jnp.where(tally.pending == 0, 1.0, 0.0)
        longest = jnp.maximum(tally.longest, tally.pending)
        return Tally(
            tally.steps, 0 * tally.pending, tally.renormalised + tally.pending, empty, longest
        )

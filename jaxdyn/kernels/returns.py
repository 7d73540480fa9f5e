"""Limit cycles of a flow: watch it cross a Poincaré section laid through its present state."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdyn.backends.loops import Loop
from jaxdyn.system import DT


class Section(NamedTuple):
    params: Any
    origin: Any
    normal: Any
    floor: Any  # per variable, a distance too small to count


class Returns(NamedTuple):
    state: Any
    extent: Any  # per variable, the furthest that it has been from the origin
    steps: Any
    crossings: Any  # since the last return to the origin
    lap: Any  # crossings per return; 0 until the first
    returns: Any
    last_return: Any  # in steps, with the fraction
    missed: Any  # a return was due and did not come, as on a torus or in chaos


@dataclass(frozen=True)
class WatchSection(Loop):
    tolerance: float

    def update(self, seen: Returns, section: Section) -> Returns:
        system, params = self.system, section.params
        before, after = seen.state, system.step(seen.state, params)
        slopes = [[params[DT] * v for v in system.rule(end, params)] for end in (before, after)]

        def along_normal(vector: Any) -> jax.Array:
            parts = [jnp.sum(n * v) for n, v in zip(section.normal, vector, strict=True)]
            return jax.tree.reduce(jnp.add, parts)

        def offset(state: Any) -> Any:
            return jax.tree.map(jnp.subtract, state, section.origin)

        heights = along_normal(offset(before)), along_normal(offset(after))
        climbs = tuple(map(along_normal, slopes))
        fraction = heights[0] / (heights[0] - heights[1])
        for _ in range(2):  # Newton's method on the cubic
            height, climb = jax.jvp(
                lambda t: _hermite(t, *heights, *climbs), (fraction,), (jnp.ones_like(fraction),)
            )
            fraction -= height / climb
        point = [_hermite(fraction, *ends) for ends in zip(before, after, *slopes, strict=True)]

        extent = jax.tree.map(
            lambda far, now: jnp.maximum(far, abs(now)), seen.extent, offset(after)
        )
        allowed = [
            self.tolerance * far + tiny for far, tiny in zip(extent, section.floor, strict=True)
        ]
        crossed = (heights[0] < 0) & (heights[1] >= 0)
        crossings = jnp.where(crossed, seen.crossings + 1, seen.crossings)
        due = crossed & (crossings == seen.lap)
        back = (due | crossed & (seen.lap == 0)) & _within(offset(tuple(point)), allowed)
        return Returns(
            after,
            extent,
            seen.steps + 1,
            jnp.where(back, 0, crossings),
            jnp.where(back, crossings, seen.lap),
            jnp.where(back, seen.returns + 1, seen.returns),
            jnp.where(back, seen.steps + fraction, seen.last_return),
            seen.missed | due & ~back,
        )


def _hermite(t: jax.Array, start: Any, end: Any, start_slope: Any, end_slope: Any) -> jax.Array:
    rise = end - start
    return start + t * (rise + (1 - t) * ((1 - t) * (start_slope - rise) + t * (rise - end_slope)))


def _within(gaps: Any, allowed: Any) -> jax.Array:
    parts = [jnp.all(abs(gap) <= most) for gap, most in zip(gaps, allowed, strict=True)]
    return jax.tree.reduce(jnp.logical_and, parts)

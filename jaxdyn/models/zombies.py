"""Humans x and zombies y."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdyn.errors import unknown, whole_number
from jaxdyn.model import Model, Values, discrete, ratio

PAPER = "Abernethy (2018), Zombies: a simple discrete model of the apocalypse"
PARAMS = {"alpha": 3.6, "beta": 0.4, "delta": 0.1}


def zombie_fraction(s: Values, p: Values) -> Any:
    return ratio(jnp.sum(s.y), jnp.sum(s.x + s.y))


def _human_range(p: Values) -> Any:
    return -0.5, 1.5 + jnp.abs(ratio(p.delta, p.beta * (1 - p.delta)))


def _zombie_range(p: Values) -> Any:
    reach = 1 + 2 * jnp.abs(ratio(1, p.beta)) + 2 * jnp.abs(ratio(1, p.delta))
    return -reach, reach


zombie_model = partial(
    discrete,
    state={"x": 0.5, "y": 0.01},
    params=PARAMS,
    populations=("x", "y"),
    labels={"x": "humans", "y": "zombies"},
    observables={"zombie_fraction": zombie_fraction},
    bounds={"x": _human_range, "y": _zombie_range},
)


@zombie_model(source=f"{PAPER}, equations 1-4")
def zombies(s: Values, p: Values) -> Any:
    """Zombies hunt, the surviving humans breed, zombies decay."""
    survivors = s.x * (1 - p.beta * s.y)
    return p.alpha * survivors * (1 - survivors), (1 - p.delta) * s.y * (1 + p.beta * s.x)


@zombie_model(name="zombies-simple", source=f"{PAPER}, equations 45-46")
def simple(s: Values, p: Values) -> Any:
    """Hunting, breeding and decay all happen at once."""
    bitten = p.beta * s.x * s.y
    return p.alpha * s.x * (1 - s.x) - bitten, (1 - p.delta) * s.y + bitten


@zombie_model(name="zombies-ricker", source=f"{PAPER}, exercise 3")
def ricker(s: Values, p: Values) -> Any:
    """Zombies hunt, and the survivors breed by Ricker's rule."""
    survivors = s.x * (1 - p.beta * s.y)
    humans = survivors * jnp.exp(p.alpha * (1 - survivors))
    return humans, (1 - p.delta) * s.y * (1 + p.beta * s.x)


def _net_inflow_from_all(density: Any) -> Any:
    # Measured from one site, so that rounding cannot disturb a uniform lattice.
    excess = density - density[0, 0]
    return jnp.sum(excess) - density.size * excess


def _net_inflow_from_nearest(density: Any) -> Any:
    down, across = jnp.diff(density, axis=0), jnp.diff(density, axis=1)
    vertical = jnp.pad(down, ((0, 1), (0, 0))) - jnp.pad(down, ((1, 0), (0, 0)))
    return vertical + jnp.pad(across, ((0, 0), (0, 1))) - jnp.pad(across, ((0, 0), (1, 0)))


def lattice(size: int | str = 2, neighbours: str = "all") -> Model:
    """A lattice of `size` (8, or "4x6") whose sites trade with "all" or the "nearest" others."""
    inflows = {"all": _net_inflow_from_all, "nearest": _net_inflow_from_nearest}
    if neighbours not in inflows:
        raise unknown("neighbours", neighbours, inflows)
    net_inflow = inflows[neighbours]
    sides = str(size).split("x", 1)
    rows, columns = (
        whole_number("a lattice's size", int(side) if side.isdecimal() else side, 1, 4096)
        for side in (sides[0], sides[-1])
    )
    outbreak = np.zeros((rows, columns))
    outbreak[0, 0] = 0.01
    rate = 0.05 if neighbours == "nearest" else 0.2 / outbreak.size

    @zombie_model(
        name=f"zombies-lattice:size={size},neighbours={neighbours}",
        state={"x": np.full((rows, columns), 0.5), "y": outbreak},
        params={**PARAMS, "mu_x": rate, "mu_y": rate},
        source=f"{PAPER}, equation 49 and exercise 6",
    )
    def zombies_lattice(s: Values, p: Values) -> Any:
        """Hunting within sites, migration between them, then breeding and decay."""
        humans, undead = s.x * (1 - p.beta * s.y), s.y * (1 + p.beta * s.x)
        humans = humans + p.mu_x * net_inflow(humans)
        undead = undead + p.mu_y * net_inflow(undead)
        return p.alpha * humans * (1 - humans), (1 - p.delta) * undead

    return zombies_lattice

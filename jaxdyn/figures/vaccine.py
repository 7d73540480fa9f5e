"""Modeling population dynamics in a zombie apocalypse with dynamical systems theory."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

import jaxdyn as jd
from jaxdyn.figures.claims import Claim, survey
from jaxdyn.figures.page import Page, Recipe, captioned
from jaxdyn.plot.style import legend_beside

MODEL = "zombies-vaccine"
OUTNUMBERED: dict[str, Any] = {"H": 1, "Z": 100}


def scenario(caption: str, time: float, scale: str = "linear", **at: float) -> Recipe:
    @captioned(caption)
    def recipe(page: Page) -> Axes:
        ax = jd.plot.time_series(page.run(jd.orbit, MODEL, at, steps=100 * time))
        ax.lines[1].set_linestyle("--")  # or the immune would hide the susceptible, where equal
        legend_beside(ax, list(ax.lines))
        ax.set(ylabel="population", yscale=scale, ylim=(0.1, 200) if scale == "log" else None)
        return ax

    return recipe


FIGURES = {
    "1": scenario("The base case: one zombie comes to dominate.", 50),
    "2": scenario("Outnumbered from the start, the humans still persist.", 50, **OUTNUMBERED),
    "3": scenario(
        "Faster vaccination, $c_I$ = 2, ends even a large outbreak.", 50, c_I=2, **OUTNUMBERED
    ),
    "4": scenario("Fewer bites, $c_Z$ = 0.01, and the humans win.", 50, c_Z=0.01),
    "5": scenario(
        "More kills, $b_Z$ = 0.015: the zombies dwindle, but only like 1/t.", 500, "log", b_Z=0.015
    ),
}


def claims() -> Iterator[Claim]:
    points = jd.fixed_points(MODEL)
    point = points.isel(point=int(points.stable.argmax("point")))
    place = [point[name].item() for name in "HIZ"]
    yield Claim("the stable equilibrium", [15, 15, 100], place, 1e-8)

    model = jd.models.get(MODEL)

    def velocity(state: Any) -> Any:
        s = SimpleNamespace(**dict(zip("HIZ", state, strict=True)))
        return model(s, SimpleNamespace(**model.params))  # type: ignore[arg-type]

    with jax.enable_x64(True):
        jacobian = np.array(jax.jacfwd(velocity)(np.array(place)))
    yield Claim("Jacobian, dH'/dI", 1.15, jacobian[0, 1], 1e-8, "it has r where a belongs")
    yield Claim("Jacobian, dZ'/dI", 1, jacobian[2, 1], 1e-8, "the sign is lost")
    printed = [-0.2168 + 0.3372j, -0.2168 - 0.3372j, -1.8664]
    yield Claim("eigenvalues", printed, point.eigenvalues.values, 1e-4, "a node, not a spiral")

    for change, at in ("c_I=2", {"c_I": 2, **OUTNUMBERED}), ("c_Z=0.01", {"c_Z": 0.01}):
        yield Claim(f"zombies left with {change}", 0, survey(MODEL, at=at).final_Z.item())
    left = jd.orbit(MODEL, {"b_Z": 0.015}, transient=50_000, steps=0).Z.item()
    yield Claim(
        "zombies left with b_Z=0.015, at t=500", 0, left, 1e-6, "on a bifurcation, Z falls like 1/t"
    )

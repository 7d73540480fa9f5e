"""Nadon (2018), Analysis of the ecological impact of Homo necrosis."""

from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes

import jaxdyn as jd
from jaxdyn.figures.claims import Claim, survey
from jaxdyn.figures.page import Page, Recipe, captioned

MODEL = "homo-necrosis"
EULER: dict[str, Any] = {"method": "euler", "dt": 0.001, "steps": 20_000}


def direction_field(page: Page) -> Axes:
    """The direction field, with its nullclines and equilibria."""
    return jd.plot.phase_portrait(
        page.run(jd.phase_portrait, MODEL, bounds={"H": (0, 1)}, starts=[])
    )


def outbreak(zombies: float, caption: str) -> Recipe:
    @captioned(f"From H = 0.1, Z = {zombies}: {caption}")
    def recipe(page: Page) -> Axes:
        return jd.plot.time_series(page.run(jd.orbit, MODEL, {"Z": zombies}, **EULER))

    return recipe


def saddle(page: Page) -> Axes:
    """Four orbits approach the saddle, and turn away."""
    starts = [(0.1, 0.357), (0.1, 0.358), (0.99, 0.64), (0.99, 0.65)]
    box = {"H": (0, 1.05), "Z": (0, 1.5)}
    return jd.plot.phase_portrait(
        page.run(jd.phase_portrait, MODEL, bounds=box, starts=starts, **EULER)
    )


FIGURES = {
    "1": direction_field,
    "2": outbreak(0.357, "the humans win."),
    "3": outbreak(0.358, "the humans are overrun."),
    "4": saddle,
}


def claims() -> Iterator[Claim]:
    points = jd.fixed_points(MODEL)
    point = points.isel(point=int((points.H * points.Z).argmax("point")))
    yield Claim(
        "the interior equilibrium", [0.7245, 0.5249], [point.H.item(), point.Z.item()], 5e-5
    )
    yield Claim("its eigenvalues", [0.6789, -1.0231], point.eigenvalues.values, 5e-5)
    yield Claim("its kind", "saddle", point.kind.item())
    for zombies, printed in (0.357, "humans"), (0.358, "zombies"):
        result = survey(MODEL, at={"Z": zombies}, method="euler", dt=0.001)
        yield Claim(
            f"winners from Z={zombies}", printed, "zombies" if result.extinct_H else "humans"
        )

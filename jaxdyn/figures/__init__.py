"""The papers' figures and numbers, as short recipes over the public API."""

from types import ModuleType

from jaxdyn.errors import unknown
from jaxdyn.figures import bodysnatchers, cannibals, necrosis, vaccine, zombies
from jaxdyn.figures.page import Recipe

# Each has FIGURES, recipes by name, and claims(), which yields the paper's numbers.
PAPERS: dict[str, ModuleType] = {
    "zombies": zombies,
    "cannibals": cannibals,
    "bodysnatchers": bodysnatchers,
    "zombies-vaccine": vaccine,
    "homo-necrosis": necrosis,
}


def recipes(paper: str, figure: str | None = None) -> dict[tuple[str, str], Recipe]:
    """Those of one paper, or of "all". Figure "3" means 3a, 3b and so on as well."""
    if paper != "all" and paper not in PAPERS:
        raise unknown("paper", paper, ["all", *PAPERS])
    found = {
        (name, key): recipe
        for name, module in PAPERS.items()
        for key, recipe in module.FIGURES.items()
        if paper in ("all", name)
    }
    if figure is None:
        return found
    wanted = figure.lower().replace("(", "").replace(")", "")
    if not (
        chosen := {key: r for key, r in found.items() if wanted in (key[1], key[1].rstrip("abcd"))}
    ):
        raise unknown("figure", figure, dict.fromkeys(key for _, key in found), paper)
    return chosen

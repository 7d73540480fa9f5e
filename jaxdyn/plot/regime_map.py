"""The papers' map: regime crossed with survivors."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxdyn.plot.grids import paint_classes, thinned
from jaxdyn.plot.style import in_words, require, title
from jaxdyn.regimes import REGIME_NAMES, Regime

Classes = dict[int, tuple[str, str]]

# Hue says who survives, and lightness says the regime, so neither relies on red against green.
# Periodic is darkest, to make Arnold tongues stand out from the quasiperiodic sea around them.
LIVING = (
    Regime.FIXED_POINT,
    Regime.QUASIPERIODIC,
    Regime.APERIODIC,
    Regime.CHAOTIC,
    Regime.PERIODIC,
    Regime.NOISY,
)

HUES = {
    "all": ("#FBE283", "#F2AC29", "#DD7E22", "#C8461B", "#5E1A05", "#F7CB5C"),
    "last lost": ("#B4D8F8", "#6AAEF0", "#4A8BE0", "#2766CF", "#132B78", "#8FC3F4"),
    "first lost": ("#8E8E8E", "#BDBDBD", "#757575", "#5C5C5C", "#333333", "#A5A5A5"),
    "other": ("#D9B3E6", "#B57EDC", "#9A55C0", "#7B3294", "#4A1259", "#C798E1"),
}
UNDECIDED = len(Regime) * len(HUES)  # one class, whoever survives
SURVIVOR_COLOURS = ("#E8C05A", "#8FC3F4", "#A5A5A5", "#C798E1")
LIFELESS = {
    Regime.EXTINCT: ("all extinct", "#F2F2F2"),
    Regime.DIVERGED: ("diverged", "#000000"),
    Regime.PENDING: ("not computed yet", "#2FC7A7"),
}


def regimes(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Who survives, and how they behave. A colour means the same in every plot."""
    require(result, "regime", "jd.sweep")
    return paint_classes(
        *regime_classes(thinned(result, outcome_names(result))), ax, title(result)
    )[0]


def regime_classes(result: xr.Dataset) -> tuple[xr.DataArray, Classes]:
    """Each cell's class, and each class's words and colour."""
    regime, group, who = _outcomes(result)
    classes = {}
    for number, (names, shades) in enumerate(zip(who, HUES.values(), strict=True)):
        for kind, colour in sorted(zip(LIVING, shades, strict=True)):
            words = REGIME_NAMES[kind].replace("_", " ")
            classes[len(Regime) * number + kind] = (f"{names}: {words}".lstrip(": "), colour)
    classes[UNDECIDED] = ("undecided", "#E6007E")
    codes = np.where(regime == Regime.UNDECIDED, UNDECIDED, len(Regime) * group + regime.values)
    return _with_lifeless(regime, codes, classes)


def survivors(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Who survives, whatever they do."""
    require(result, "regime", "jd.sweep")
    regime, group, who = _outcomes(thinned(result, outcome_names(result)))
    keys = enumerate(zip(who, SURVIVOR_COLOURS, strict=True), len(Regime))
    classes = {code: (names or "survives", colour) for code, (names, colour) in keys}
    return paint_classes(*_with_lifeless(regime, len(Regime) + group, classes), ax, title(result))[
        0
    ]


def outcome_names(result: xr.Dataset) -> list[str]:
    return ["regime", *(f"extinct_{name}" for name in result.attrs["populations"].split())]


def _outcomes(result: xr.Dataset) -> tuple[xr.DataArray, np.ndarray, list[str]]:
    """Each cell's regime and group of survivors, and each group in words, in the order of HUES."""
    populations, regime = result.attrs["populations"].split(), result["regime"]
    dead = np.array([result[f"extinct_{name}"].values for name in populations], bool)
    dead = dead.reshape(len(populations), *regime.shape)
    lost = dead.sum(0)
    group = np.zeros(regime.shape, int)
    if len(populations) > 1:
        group = np.select([lost == 0, (lost == 1) & dead[-1], (lost == 1) & dead[0]], [0, 1, 2], 3)
    populations = [in_words(result, name) for name in populations]
    who = [
        "coexistence" if len(populations) > 1 else "",
        f"{', '.join(populations[:-1])} only",
        f"{', '.join(populations[1:])} only",
        _other_survivors(populations, dead[:, (group == 3) & (regime.values != Regime.EXTINCT)]),
    ]
    return regime, group, who


def _with_lifeless(
    regime: xr.DataArray, codes: np.ndarray, classes: Classes
) -> tuple[xr.DataArray, Classes]:
    lifeless = {int(kind): entry for kind, entry in LIFELESS.items()}
    field = regime.copy(data=np.where(regime > Regime.EXTINCT, codes, regime))
    return field, classes | lifeless


def _other_survivors(populations: list[str], dead: np.ndarray) -> str:
    patterns: Any = np.unique(dead.T, axis=0) if dead.size else []
    if len(patterns) > 3:
        return "other survivors"
    return " or ".join(", ".join(np.array(populations)[~pattern]) + " only" for pattern in patterns)

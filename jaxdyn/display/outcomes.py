"""Each cell's outcome, as a class with words and a colour: its regime, and who survives."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxdyn.display.words import in_words
from jaxdyn.regimes import REGIME_NAMES, Regime

Classes = dict[int, tuple[str, str]]  # words and a colour for each code, in the legend's order


class Hue(NamedTuple):
    """The colours of one set of survivors. None relies on red against green."""

    fixed_point: str
    cycles: tuple[str, ...]  # one for each of CYCLE_BANDS, darker as the period grows
    quasiperiodic: str
    chaotic: str
    aperiodic: str
    noisy: str
    any_regime: str


# The shortest period in each band. Each is twice the last, so a doubling changes the colour.
CYCLE_BANDS = (2, 4, 8, 16)

HUES = {
    "all": Hue(
        fixed_point="#FBE283",
        cycles=("#C9A37E", "#9A6548", "#73311A", "#43120A"),
        quasiperiodic="#F2AC29",
        chaotic="#C8461B",
        aperiodic="#DD7E22",
        noisy="#F7CB5C",
        any_regime="#E8C05A",
    ),
    "last lost": Hue(
        fixed_point="#B4D8F8",
        cycles=("#5EDDB9", "#208DA3", "#1D488A", "#101C55"),
        quasiperiodic="#6AAEF0",
        chaotic="#2766CF",
        aperiodic="#4A8BE0",
        noisy="#8FC3F4",
        any_regime="#8FC3F4",
    ),
    "first lost": Hue(
        fixed_point="#8E8E8E",
        cycles=("#A9B8A0", "#74876C", "#465741", "#222E20"),
        quasiperiodic="#BDBDBD",
        chaotic="#5C5C5C",
        aperiodic="#757575",
        noisy="#A5A5A5",
        any_regime="#A5A5A5",
    ),
    "other": Hue(
        fixed_point="#D9B3E6",
        cycles=("#E39CB8", "#B05C86", "#7A2A5A", "#40102F"),
        quasiperiodic="#B57EDC",
        chaotic="#7B3294",
        aperiodic="#9A55C0",
        noisy="#C798E1",
        any_regime="#C798E1",
    ),
}
UNDECIDED = "undecided", "#E6007E"  # one class, whoever survives
LIFELESS = {
    Regime.EXTINCT: ("all extinct", "#F2F2F2"),
    Regime.DIVERGED: ("diverged", "#000000"),
    Regime.PENDING: ("not computed yet", "#DFF0C2"),
}


class _Sorter:
    """Numbers the classes that occur, in the order that they are offered."""

    def __init__(self, regime: xr.DataArray) -> None:
        self._regime = regime
        self._codes = np.zeros(regime.shape, np.uint8)
        self._classes: Classes = {}

    def add(self, cells: Any, words: str, colour: str) -> None:
        if cells.any():
            self._codes[cells] = code = len(self._classes)
            self._classes[code] = words, colour

    def finished(self) -> tuple[xr.DataArray, Classes]:
        for kind, entry in LIFELESS.items():
            self.add(self._regime.values == kind, *entry)
        return self._regime.copy(data=self._codes), self._classes


def outcome_names(result: xr.Dataset) -> list[str]:
    """The variables that the classes are made from."""
    flags = [f"extinct_{name}" for name in result.attrs["populations"].split()]
    return ["regime", *flags, *["period"] * ("period" in result)]


def regime_classes(result: xr.Dataset) -> tuple[xr.DataArray, Classes]:
    """Each cell's class, and the classes that occur."""
    regime, sorter = result["regime"].values, _Sorter(result["regime"])
    for (who, cells), hue in zip(_survivors(result), HUES.values(), strict=True):
        prefix = who and f"{who}: "
        sorter.add(cells & (regime == Regime.FIXED_POINT), f"{prefix}fixed point", hue.fixed_point)
        for band, words, colour in _cycles(result, cells & (regime == Regime.PERIODIC), hue):
            sorter.add(band, prefix + words, colour)
        for kind in Regime.QUASIPERIODIC, Regime.CHAOTIC, Regime.APERIODIC, Regime.NOISY:
            name = REGIME_NAMES[kind]
            sorter.add(cells & (regime == kind), prefix + name, getattr(hue, name))
    sorter.add(regime == Regime.UNDECIDED, *UNDECIDED)
    return sorter.finished()


def survivor_classes(result: xr.Dataset) -> tuple[xr.DataArray, Classes]:
    """The same, whatever the survivors do."""
    sorter = _Sorter(result["regime"])
    for (who, cells), hue in zip(_survivors(result), HUES.values(), strict=True):
        sorter.add(cells, who or "survives", hue.any_regime)
    return sorter.finished()


def _cycles(result: xr.Dataset, cells: Any, hue: Hue) -> list[tuple[Any, str, str]]:
    """A flow's period is a time, which drifts across any band's edge without doubling."""
    if result.attrs["model_kind"] == "flow" or "period" not in result:
        return [(cells, "periodic", hue.cycles[1])]
    period = result["period"].transpose(*result["regime"].dims).values
    # Period 0 is one that was too long to find.
    band = np.where(period == 0, len(CYCLE_BANDS) - 1, np.digitize(period, CYCLE_BANDS[1:]))
    found = []
    for number, colour in enumerate(hue.cycles):
        if (inside := cells & (band == number)).any():
            low, high = period[inside].min(), period[inside].max()
            span = f"{low:.0f}" if low == high else f"{low:.0f}–{high:.0f}"
            found.append((inside, f"period {span}" if low else "longer cycles", colour))
    return found


def _survivors(result: xr.Dataset) -> list[tuple[str, Any]]:
    """Each set of survivors in words, and its cells, in the order of HUES."""
    populations, regime = result.attrs["populations"].split(), result["regime"].values
    dead = np.array([result[f"extinct_{name}"].values for name in populations], bool)
    dead = dead.reshape(len(populations), *regime.shape)
    lost = dead.sum(0)
    group = np.zeros(regime.shape, int)
    if len(populations) > 1:
        group = np.select([lost == 0, (lost == 1) & dead[-1], (lost == 1) & dead[0]], [0, 1, 2], 3)
    cells = [(group == number) & (regime > Regime.EXTINCT) for number in range(len(HUES))]
    populations = [in_words(result, name) for name in populations]
    who = [
        "coexistence" if len(populations) > 1 else "",
        f"{', '.join(populations[:-1])} only",
        f"{', '.join(populations[1:])} only",
        _other_survivors(populations, dead[:, cells[3]]),
    ]
    return list(zip(who, cells, strict=True))


def _other_survivors(populations: list[str], dead: np.ndarray) -> str:
    patterns: Any = np.unique(dead.T, axis=0) if dead.size else []
    if len(patterns) > 3:
        return "other survivors"
    return " or ".join(", ".join(np.array(populations)[~pattern]) + " only" for pattern in patterns)

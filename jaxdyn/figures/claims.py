"""A number that a paper states, beside the one computed now."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import jaxdyn as jd


class Claim(NamedTuple):
    what: str
    printed: Any
    computed: Any
    within: float = 0  # what the paper's rounding or wording allows
    misprint: str = ""  # why the printed value is wrong

    @property
    def agrees(self) -> bool:
        if isinstance(self.printed, str):
            return bool(self.printed == self.computed)
        return bool(np.all(abs(np.subtract(self.printed, self.computed)) <= self.within))

    @property
    def verdict(self) -> str:
        if self.agrees:
            return "agrees"
        return f"MISPRINT: {self.misprint}" if self.misprint else "DIFFERS"


def survey(model: str, vary: Any = None, **options: Any) -> xr.Dataset:
    return jd.sweep(model, vary, **{"transient": 2e4, "steps": 1e5, "progress": False, **options})


def regime_at(model: str, **at: float) -> str:
    (name,) = jd.shares(survey(model, at=at))
    return name


def bifurcation_at(result: xr.Dataset, kind: str, branch: str) -> float:
    label = result["label"].values[result["bifurcation_branch"].values]
    chosen = (result["bifurcation_kind"].values == kind) & (label == branch)
    return float(result["bifurcation_value"].values[chosen][0])

"""A sweep's settings, checked; and what follows from them: its variables and its rounds."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxdyn.engine.grid import Grid
from jaxdyn.errors import InputError, positive_number, whole_number
from jaxdyn.regimes import REGIME_NAMES, flags
from jaxdyn.system import Shape, System, site_dims

WARM_UP = 512  # last steps of the transient, in which tangents find their directions
SEGMENTS = 16  # of the measured steps, whose scatter gives the exponent's error


class Closeness(NamedTuple):
    """Relative distances between states, at one precision."""

    near: float  # worth testing as a cycle
    settled: float  # close enough to an attracting cycle to stop early
    rounding: float  # cannot be told from an exact repeat
    neutral: float  # a log multiplier this small cannot be told from 0
    section: float  # a flow's return, as a share of the orbit's extent


CLOSENESS = {
    "float64": Closeness(near=1e-6, settled=1e-10, rounding=1e-13, neutral=1e-9, section=1e-4),
    "float32": Closeness(near=1e-3, settled=1e-5, rounding=5e-7, neutral=1e-6, section=2e-3),
}


@dataclass(frozen=True)
class Settings:
    transient: int
    steps: int
    exponents: int  # how many to compute; 0 for none
    spectrum: bool
    exhaustive: bool
    tolerance: float
    max_period: int
    diverged_above: float
    precision: str

    @classmethod
    def of(cls, system: System, *, spectrum: Any, lyapunov: bool, **given: Any) -> "Settings":
        if spectrum and not lyapunov:
            raise InputError("the spectrum needs exponents; drop `spectrum` or turn `lyapunov` on")
        if isinstance(spectrum, bool | np.bool_):
            exponents = system.size if spectrum else int(bool(lyapunov))
        else:
            exponents = whole_number("spectrum, the number of exponents,", spectrum, 1, system.size)
        return cls(
            transient=whole_number("transient", given["transient"]),
            steps=whole_number("steps", given["steps"], 1),
            exponents=exponents,
            spectrum=bool(spectrum),
            exhaustive=bool(given["exhaustive"]),
            tolerance=positive_number("tolerance", given["tolerance"]),
            max_period=whole_number("max_period", given["max_period"], 1, 10**6),
            diverged_above=positive_number("diverged_above", given["diverged_above"]),
            precision=given["precision"],
        )


class Variable(NamedTuple):
    """One variable of the result; `dims` and `shape` are those beyond the grid's."""

    dtype: str
    fill: Any
    attrs: dict[str, Any]
    dims: tuple[str, ...] = ()
    shape: Shape = ()


@dataclass(frozen=True)
class Job:
    grid: Grid
    settings: Settings

    @property
    def system(self) -> System:
        return self.grid.system

    @property
    def total(self) -> int:
        return self.settings.transient + self.settings.steps

    @property
    def step_time(self) -> float:
        return self.system.model.dt or 1.0

    @property
    def closeness(self) -> Closeness:
        return CLOSENESS[self.settings.precision]

    @property
    def weight(self) -> int:
        """A rough measure of one cell's memory, and of its work per step."""
        return self.system.size * (1 + max(self.settings.exponents, 1))

    def variables(self) -> dict[str, Variable]:
        settings, model = self.settings, self.system.model
        time = "time" if model.is_flow else "step"

        def number(meaning: str, dims: tuple[str, ...] = (), shape: Shape = ()) -> Variable:
            return Variable("float64", math.nan, {"long_name": meaning}, dims, shape)

        def flag(meaning: str) -> Variable:
            return Variable("bool", False, {"long_name": meaning})

        found = {
            "regime": Variable("int8", 0, {"long_name": "regime", **flags(REGIME_NAMES)}),
            "lyapunov": number(f"largest Lyapunov exponent, per {time}"),
            "lyapunov_error": number("standard error of the exponent"),
            "period": Variable("float64" if model.is_flow else "int32", 0, {"long_name": "period"}),
            "on_unstable_cycle": flag("landed exactly on an unstable cycle"),
        }
        if settings.spectrum:
            found["spectrum"] = number("Lyapunov exponents", ("exponent",), (settings.exponents,))
            found["kaplan_yorke"] = number("Kaplan-Yorke dimension")
        for name in model.populations:
            found[f"extinct_{name}"] = flag(f"{name} is extinct")
            found[f"extinction_time_{name}"] = number(f"{time} at which {name} died out")
        for name, shape in self.system.observed.items():
            if name in model.state:
                found[f"final_{name}"] = number(f"final {name}", site_dims(name, shape), shape)
            found[f"mean_{name}"] = number(f"mean {name}", site_dims(name, shape), shape)
        return found

    def round_end(self, step: int) -> int:
        """Where the round that starts at `step` ends.

        Rounds depend on the settings alone, so a cell's arithmetic is the same whichever cells
        are beside it, whether or not others settle, and however often the run is interrupted.
        """
        settings = self.settings
        # Short enough for sums in float32 to keep their digits, and for prompt checkpoints.
        longest = 2**14 if settings.precision == "float64" else 2**11
        longest = min(longest, max(16, 2 ** (30 - self.weight.bit_length())))
        doubled = 64 if step < 64 else max(512, 1 << step.bit_length())
        ends = [doubled, (step // longest + 1) * longest, settings.transient, self.total]
        if settings.exponents:
            ends += [settings.transient - WARM_UP, *self.segment_ends()]
        return min(end for end in ends if end > step)

    def segment_ends(self) -> list[int]:
        steps = self.settings.steps
        count = min(SEGMENTS, max(2, steps // 64), steps)
        return [self.settings.transient + steps * (i + 1) // count for i in range(count)]

    def looks_for_cycles_at(self, step: int) -> bool:
        """At each doubling of the step count, then at intervals that keep the search cheap."""
        longest_lag = max(self.settings.max_period, 256)
        interval = 1 << (256 * longest_lag - 1).bit_length()
        return step > longest_lag and (step.bit_count() == 1 or step % interval == 0)

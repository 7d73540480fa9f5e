"""What jaxdyn raises, and the checks of user input that every layer shares."""

import math
import numbers
import sys
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import takewhile
from traceback import walk_stack
from typing import Any


class InputError(ValueError):
    """Something the user gave cannot be used. The message has the cause and the fix."""


class StepSizeWarning(UserWarning):
    """A flow's `dt` is too large for its result to be trusted."""


class ResultWarning(UserWarning):
    """A result may not mean what it seems to. The message has the cause and the fix."""


class FallbackWarning(UserWarning):
    """Something that only makes a run quicker has failed, and the run goes on without it."""


class Stopped(Exception):
    """The run was interrupted, and this worker's round is abandoned."""


def is_out_of_memory(error: Exception) -> bool:
    """Return whether an error means that memory ran out. JAX raises several types for that."""
    signs = ("resource_exhausted", "out of memory", "out_of_memory")
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)


def callers_level() -> int:
    """Return the `stacklevel` at which a warning points at the user's line, and not into jaxdyn."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1)))
    return 1 + len(list(takewhile(lambda name: name.startswith("jaxdyn."), modules)))


def unknown(kind: str, name: object, known: Iterable[str], owner: str = "") -> InputError:
    """Return the error for a name that is not among `known`, suggesting the nearest one."""
    known = list(known)
    by_lower_case = {option.lower(): option for option in known}
    options = ", ".join(known) or "none"
    close = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f"; did you mean {by_lower_case[close[0]]!r}?" if close else "."
    if owner:
        return InputError(f"unknown {kind} {name!r} for {owner}{hint} It has: {options}")
    return InputError(f"unknown {kind} {name!r}{hint} Choose from: {options}")


def match_name(name: object, known: Iterable[str], owner: str, kind: str = "name") -> str:
    """Return the one of `known` that `name` means; α and alpha stand for each other."""
    known = list(known)
    if name in known:
        return str(name)
    for option in known:
        if spelt_out(option) == spelt_out(str(name)):
            return option
    raise unknown(kind, name, known, owner)


def spelt_out(name: str) -> str:
    def spell(letter: str) -> str:
        words = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA").split()
        if words[:1] != ["GREEK"]:
            return letter
        return words[-1].lower() if "SMALL" in words else words[-1].title()

    return "".join(map(spell, unicodedata.normalize("NFKC", name)))


def whole_number(name: str, value: Any, least: int = 0, most: int = 10**15) -> int:
    """Return `value` as an int; 1e6 counts as whole."""
    if not (_is_finite(value) and value == int(value) and least <= value <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:g}; got {value!r}")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if not (_is_finite(value) and value > 0):
        raise InputError(f"{name} must be a finite number above 0; got {value!r}")
    return float(value)


def number_from_zero(name: str, value: Any) -> float:
    if not (_is_finite(value) and value >= 0):
        raise InputError(f"{name} must be a finite number, 0 or above; got {value!r}")
    return float(value)


def _is_finite(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)

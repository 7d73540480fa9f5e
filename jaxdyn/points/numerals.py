"""Numbers as spreadsheets and people write them, with a decimal point or a decimal comma."""

import json
import math
import re
from dataclasses import dataclass, field
from typing import Any

_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{others}][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, others in ((".", ", '\u2019\u00a0\u202f"), (",", ". '\u2019\u00a0\u202f"))
}
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:_[0-9]{3})*[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_DASHES = str.maketrans("\u2212\u2013", "--")


class NotANumber(ValueError):
    """Its message is the cause and the fix."""


@dataclass
class Numerals:
    """It reads one table, and keeps the evidence that settles what 1,234 or 1.234 is there."""

    marks: set[str] = field(default_factory=set)  # seen where they could only be decimal marks
    doubtful: dict[str, tuple[Any, str]] = field(default_factory=dict)  # by mark: where, and what

    def value(self, text: str, place: Any) -> Any:
        """A number; or a list, for an array in square brackets."""
        text = text.strip().translate(_DASHES)
        if text.startswith("["):
            return _array(text)
        if _PLAIN.fullmatch(text):
            for mark, other in ".,", ",.":
                if mark in text and _GROUPED[other].fullmatch(text):
                    self.doubtful.setdefault(mark, (place, text))
                elif mark in text:
                    self.marks.add(mark)
            return _finite(float(text.replace(",", ".")), text)
        for mark, pattern in _GROUPED.items():
            if pattern.fullmatch(text):
                self.marks.add(mark if re.search("[.,]", text) else "")
                return float(re.sub(rf"[^0-9{mark}-]", "", text).replace(",", "."))
        if not text:
            raise NotANumber("it is empty; fill it in, or delete the row")
        raise NotANumber(f"{text[:40]!r} is not a number; write, say, 0.4, 0,4 or 1e-6")

    def ambiguous(self, separator: str) -> tuple[Any, str] | None:
        """The place of a number whose mark might be for thousands, and why, if there is one."""
        marks = self.marks - {""}
        if not marks:
            marks = {"," if separator == ";" and "," in self.doubtful else "."}
        for mark, (place, text) in self.doubtful.items():
            if marks != {mark} and (mark == "," or "." not in marks):
                whole, decimal = text.replace(mark, ""), text.replace(",", ".")
                return place, (
                    f"{text!r} could be {whole} or {decimal}; save the table without thousands "
                    f"separators, and with one kind of decimal mark"
                )
        return None


def _finite(value: float, text: str) -> float:
    if not math.isfinite(value):
        raise NotANumber(f"{text[:40]!r} is too large; give a finite number")
    return value


def _array(text: str) -> list[Any]:
    """As Python or NumPy prints it."""
    plain = re.sub(r"(?<=[0-9])\.(?![0-9])", ".0", text)
    plain = re.sub(r"(?<=[0-9\]])\s+(?=[-0-9\[])", ",", plain)
    try:
        if not re.fullmatch(r"[-+0-9eE.,\[\]\s]*", plain):
            raise ValueError
        return list(json.loads(plain, parse_float=lambda x: _finite(float(x), x)))
    except (ValueError, RecursionError):
        raise NotANumber(f"{text[:40]!r} is not an array; write, say, [1, 0.5, 2]") from None

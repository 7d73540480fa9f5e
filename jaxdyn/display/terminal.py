"""A small regime map in coloured text, for those who work over SSH."""

import os
from collections.abc import Iterable
from contextlib import suppress
from itertools import product, zip_longest
from typing import TextIO

import numpy as np
import xarray as xr

from jaxdyn.display.cells import edges, grid_dims, scale_of, thinned
from jaxdyn.display.outcomes import outcome_names, regime_classes
from jaxdyn.display.words import printable, setting_in_words

_MOST_COLUMNS, _MOST_ROWS = 64, 18
_RESET = "\033[0m"
_UPPER_HALF = "▀"  # its ink and its background show two cells in one character
# Colours 16 to 255 of xterm. The first 16 are left out, since themes change them.
_XTERM = np.array(
    [*product((0, 95, 135, 175, 215, 255), repeat=3), *((x, x, x) for x in range(8, 248, 10))]
)


def has_a_map(result: xr.Dataset, stream: TextIO) -> bool:
    """Only a person at a colour terminal gets one, and only of a sweep of one or two axes."""
    terminal = os.environ.get("TERM", "xterm" if "WT_SESSION" in os.environ else "")  # Windows
    is_plain = terminal in ("", "dumb", "unknown") or terminal.startswith("vt")
    if not stream.isatty() or os.environ.get("NO_COLOR") or is_plain or "mono" in terminal:
        return False
    is_a_grid = result.attrs["analysis"] == "sweep" and "points" not in result.attrs
    return is_a_grid and len(_axes(result)) in (1, 2)


def print_map(result: xr.Dataset, stream: TextIO) -> None:
    if not has_a_map(result, stream):
        return
    columns, rows = 80, 24
    with suppress(OSError):
        size = os.get_terminal_size(stream.fileno())
        columns, rows = size.columns or columns, size.lines or rows
    encoding = stream.encoding or "ascii"
    text = map_text(
        result,
        columns,
        rows,
        true_colour=os.environ.get("COLORTERM") in ("truecolor", "24bit"),
        halves=encoding.lower().startswith("utf"),
    )
    text = text if encoding.lower().startswith("utf") else text.replace("–", "-")
    print("\n" + text.encode(encoding, "replace").decode(encoding), file=stream)


def map_text(result: xr.Dataset, columns: int, rows: int, true_colour: bool, halves: bool) -> str:
    """For a terminal of this size. Without `halves`, it has spaces alone, and half the detail."""
    across, *up = dims = _axes(result)
    note = []
    if len(dims) < len(grid_dims(result)):
        result, note = result.isel(replicate=0), ["(the first replicate)"]
    small = thinned(result, outcome_names(result), side=4 * _MOST_COLUMNS)
    codes, classes = regime_classes(small)

    height = min(_MOST_ROWS, max(rows - 8, 6)) if up else 2
    ticks = [""] * height
    if up:
        ticks[-1], ticks[0] = _ends(result, up[0])
    margin = max(map(len, ticks)) + 1
    room = columns - margin - 1
    key_width = max(len(printable(words)) for words, _ in classes.values()) + 5
    key_is_beside = bool(up) and room - key_width >= 36
    width = min(_MOST_COLUMNS, max(room - key_width * key_is_beside, 8))

    picks = {across: _cells_at(small[across].values, width)}
    picks |= {dim: _cells_at(small[dim].values, height * (1 + halves))[::-1] for dim in up}
    pixels = np.broadcast_to(codes.isel(picks).values.T, (height * (1 + halves), width))
    shown = np.unique(pixels)
    ink = dict(zip(shown, _inks([classes[code][1] for code in shown], true_colour), strict=True))

    if halves:
        picture = [
            "".join(
                f"\033[38;{ink[a]};48;{ink[b]}m{_UPPER_HALF}" for a, b in zip(*pair, strict=True)
            )
            for pair in zip(pixels[::2], pixels[1::2], strict=True)
        ]
    else:
        picture = ["".join(f"\033[48;{ink[code]}m " for code in row) for row in pixels]
    lines = [
        f"{tick:>{margin - 1}} {row}{_RESET}" for tick, row in zip(ticks, picture, strict=True)
    ]
    key = [f"\033[48;{ink[code]}m  {_RESET} {printable(classes[code][0])}" for code in shown] + note
    if key_is_beside and len(key) <= height:
        lines, key = [f"{a}  {b}".rstrip() for a, b in zip_longest(lines, key, fillvalue="")], []

    low, high = _ends(result, across)
    name = f" {_named(result, across)} ".center(width - len(low) - len(high))
    below = [" " * margin + line for line in (low + name + high, *key)]
    return "\n".join([*(" " * margin + _named(result, dim) for dim in up), *lines, *below])


def _axes(result: xr.Dataset) -> list[str]:
    return [x for x in grid_dims(result) if x != "replicate" or "replicates" not in result.attrs]


def _ends(result: xr.Dataset, dim: str) -> list[str]:
    """With digits enough to place each within a hundredth of the axis."""
    low, high = float(result[dim].min()), float(result[dim].max())
    closeness = max(abs(low), abs(high)) / (high - low) if high > low else 1
    return [f"{end:.{min(max(4, 3 + int(np.log10(closeness))), 17)}g}" for end in (low, high)]


def _named(result: xr.Dataset, dim: str) -> str:
    is_log = scale_of(np.sort(result[dim].values)) == "log"
    return printable(setting_in_words(result, dim)) + " (log scale)" * is_log


def _cells_at(values: np.ndarray, count: int) -> np.ndarray:
    """The cell under the middle of each of `count` equal steps along an axis."""
    borders = np.log(edges(values)) if scale_of(values) == "log" else edges(values)
    middles = np.linspace(borders[0], borders[-1], 2 * count + 1)[1::2]
    return np.searchsorted(borders[1:-1], middles)


def _inks(colours: Iterable[str], true_colour: bool) -> list[str]:
    """As the terminal names them. Of 256, each gets the nearest that is not yet taken."""
    wanted = [list(bytes.fromhex(colour[1:])) for colour in colours]
    if true_colour:
        return ["2;{};{};{}".format(*rgb) for rgb in wanted]
    taken: list[int] = []
    for rgb in wanted:
        nearest = np.argsort(((_XTERM - rgb) ** 2).sum(1), kind="stable")
        taken.append(next(number for number in nearest if number not in taken))
    return [f"5;{16 + number}" for number in taken]

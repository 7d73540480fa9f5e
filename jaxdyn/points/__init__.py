"""Cells that are given as a table, with a row for each."""

import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from jaxdyn.arrays import Shape
from jaxdyn.errors import InputError
from jaxdyn.points.columns import MOST_POINTS, TOP_ROWS, Columns, Table
from jaxdyn.points.reading import read_table
from jaxdyn.points.sobol import Sample


@dataclass(frozen=True)
class Points:
    columns: dict[str, np.ndarray]  # by parameter or start, with points on the first axis
    labels: np.ndarray | None  # of the rows, if they have more than their numbers
    origin: str  # the words that give these points on the command line, if any do

    @classmethod
    def of(
        cls, given: Any, shapes: Mapping[str, Shape], owner: str, skipped: tuple[str, ...] = ()
    ) -> "Points":
        """`shapes` has the model's parameters and starts; `skipped`, headings to pass over."""
        names = Columns(shapes, owner, skipped)
        origin = given.typed if isinstance(given, Sample) else ""
        if isinstance(given, str | os.PathLike):
            skipping = ["--skip-columns", ",".join(skipped)] if skipped else []
            table = read_table(given, names)
            origin = shlex.join(["--points", os.fspath(given), *skipping])
        elif isinstance(given, Mapping) or hasattr(given, "columns"):
            table = _from_python(given, names)
        else:
            raise InputError(
                f'points must be a dictionary such as {{"r": [...]}}, a DataFrame, or the path of '
                f"a table; got {type(given).__name__}"
            )
        return cls(names.joined(table.values), _informative(table.labels), origin)

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))

    def first(self, count: int) -> "Points":
        columns = {name: values[:count] for name, values in self.columns.items()}
        return replace(self, columns=columns, labels=None)


def _from_python(given: Any, names: Columns) -> Table:
    headings, row_names = list(given.columns if hasattr(given, "columns") else given), None
    if hasattr(given, "iloc"):
        columns = [given.iloc[:, i] for i in range(len(headings))]
        row_names = given.index.to_numpy()
    else:
        columns = [given[heading] for heading in headings]
    headings = list(map(str, headings))
    top = [[str(x) for x in islice(each, TOP_ROWS)] if _is_a_list(each) else [] for each in columns]
    roles = names.roles(headings, top, lambda i: f"the points, column {headings[i]!r}")
    labels = row_names if roles.labels is None else np.asarray(columns[roles.labels])
    values = [_numbers(headings[i], columns[i]) for i in roles.places]
    lengths = {headings[i]: len(columns[i]) for i in roles.places}
    if roles.labels is not None:
        lengths[headings[roles.labels]] = len(top[roles.labels]) and len(columns[roles.labels])
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {count}" for name, count in lengths.items())
        raise InputError(f"the points need one value of each column in every row, but {found}")
    if not 1 <= len(values[0]) <= MOST_POINTS:
        raise InputError(f"there are {len(values[0]):,} points; give from 1 to {MOST_POINTS:,}")
    return Table(dict(zip(roles.places.values(), values, strict=True)), labels)


def _is_a_list(column: Any) -> bool:
    is_sized = hasattr(column, "__len__") and getattr(column, "ndim", 1) > 0
    return is_sized and not isinstance(column, str)


def _numbers(heading: str, column: Any) -> np.ndarray:
    if not _is_a_list(column):
        raise InputError(f"the points need a list of values for {heading}; to hold it, use `at`")
    values = _as_floats(column.to_numpy() if hasattr(column, "to_numpy") else column)
    if values is not None and np.isfinite(values).all():
        return values
    rows = list(column)
    first = _as_floats(rows[:1])
    for row, value in enumerate(rows):
        one = _as_floats([value])
        if one is None or first is None or not np.isfinite(one).all() or one.shape != first.shape:
            raise InputError(
                f"the points, row {row} from 0, column {heading!r}: {str(value)[:40]!r} is not a "
                f"finite number, or an array of them like the first row's"
            )
    raise InputError(f"the points, column {heading!r}: its values must all be real numbers")


def _as_floats(values: Any) -> np.ndarray | None:
    try:
        array = np.asarray(values)
        array = np.array(array.tolist()) if array.dtype == object else array
    except ValueError:
        return None
    return array.astype(np.float64) if array.dtype.kind in "biuf" else None


def _informative(labels: np.ndarray | None) -> np.ndarray | None:
    """Whole numbers or text; None if they only count the rows."""
    if labels is None:
        return None
    if labels.dtype.kind not in "iu":
        text = np.array(list(map(str, labels)), object)
        if not all(re.fullmatch(r"0|[1-9][0-9]{0,14}", label) for label in text):
            return text
        labels = text
    numbers = labels.astype(np.int64)
    return None if numbers[0] in (0, 1) and (np.diff(numbers) == 1).all() else numbers

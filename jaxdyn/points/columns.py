"""What the headings of a table mean."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import Shape
from jaxdyn.errors import InputError, spelt_out, unknown

MOST_POINTS = 10**7

_UNNAMED = re.compile(r"(Unnamed: 0|\.\.\.1|point)?")  # as pandas, R and jaxdyn head an index
_SITE = re.compile(r"(.+?)((?:_[0-9]+)+)")


class Place(NamedTuple):
    name: str  # of a parameter or a start
    site: tuple[int, ...] = ()  # if the column has only one of its numbers


class Table(NamedTuple):
    values: dict[Place, np.ndarray]
    labels: np.ndarray | None


@dataclass(frozen=True)
class Columns:
    shapes: Mapping[str, Shape]  # of each parameter and start
    owner: str

    def meanings(self, heading: str) -> list[Place]:
        """All that it could be. Another letter case counts only if nothing fits as it is."""
        heading = unicodedata.normalize("NFKC", heading).strip()
        for spelling in str, spelt_out, lambda name: spelt_out(name).casefold():
            if found := [Place(x) for x in self.shapes if spelling(x) == spelling(heading)]:
                return found
        if parts := _SITE.fullmatch(heading):
            site = tuple(map(int, parts[2][1:].split("_")))
            arrays = (place.name for place in self.meanings(parts[1]))
            return [Place(x, site) for x in arrays if _is_within(site, self.shapes[x])]
        return []

    def is_index(self, first_heading: str) -> bool:
        return bool(_UNNAMED.fullmatch(first_heading)) and not self.meanings(first_heading)

    def placed(self, headings: Sequence[str], where: Callable[[int], str]) -> list[Place]:
        """`where` describes a column, given its index."""
        places: list[Place] = []
        for index, heading in enumerate(headings):
            found = self.meanings(heading)
            if not found:
                error = unknown("column", heading[:60], self.shapes, self.owner)
                raise InputError(f"{where(index)}: {error}. Rename the column, or delete it")
            if len(found) > 1:
                choices = " or ".join(place.name for place in found)
                raise InputError(f"{where(index)}: {heading!r} could be {choices}; write one")
            (place,) = found
            if any(
                x.name == place.name and (x.site == place.site or not x.site or not place.site)
                for x in places
            ):
                raise InputError(f"{where(index)}: {place.name} is given twice; keep one column")
            places.append(place)
        return places

    def joined(self, values: Mapping[Place, np.ndarray]) -> dict[str, np.ndarray]:
        """By name, with the columns of an array's sites put together."""
        found = {}
        for name in dict.fromkeys(place.name for place in values):
            shape, column = self.shapes[name], values.get(Place(name))
            if column is None:
                sites = [Place(name, site) for site in np.ndindex(shape)]
                for _, site in (place for place in sites if place not in values):
                    heading = "_".join([name, *map(str, site)])
                    raise InputError(f"the points have only part of {name}; add a column {heading}")
                column = np.stack([values[place] for place in sites], 1).reshape(-1, *shape)
            if column.shape[1:] not in (shape, ()):
                expected = f"one number or an array of shape {shape}" if shape else "one number"
                raise InputError(
                    f"each point takes {expected} for {name}; got shape {column.shape[1:]}"
                )
            found[name] = column
        return found


def _is_within(site: Shape, shape: Shape) -> bool:
    return len(site) == len(shape) and all(i < n for i, n in zip(site, shape, strict=True))

"""Which tiles of a sweep's Zarr store are really there. docs/format.md describes the layout.

A store may have been copied while it was being written, so a marker alone proves nothing.
"""

import json
import math
import time
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
import zarr

from jaxdyn.arrays import ByName
from jaxdyn.engine.tiles import Tiling
from jaxdyn.errors import InputError
from jaxdyn.options import STORED
from jaxdyn.regimes import REGIME_NAMES
from jaxdyn.storage import atomic
from jaxdyn.storage.formats.zarr import EVERY_CHUNK, RENAMED, PatientStore, is_export, quietly
from jaxdyn.storage.gaps import has_lost
from jaxdyn.storage.paths import TILES, WORK
from jaxdyn.storage.provenance import STEPS_SO_FAR, Attrs, is_finished, without_totals


class Marker(NamedTuple):
    """Written after a tile's chunks, to say that it is finished."""

    tally: Mapping[str, int]
    chunks: Mapping[str, list[int]]  # by variable, the file's size and CRC; empty in format 1


class Ledger:
    def __init__(self, folder: Path, mode: Literal["r", "r+"]) -> None:
        self.folder = folder
        store = PatientStore(folder, read_only=mode == "r")
        self.group = zarr.open_group(store, mode=mode, use_consolidated=False)
        real_names = json.loads(self.attrs.get(RENAMED, "{}"))
        with quietly():
            arrays = dict(self.group.arrays())
        self._is_export = is_export(array.attrs for array in arrays.values())
        columns = self.attrs.get("coordinates", "").split()
        self._axes = {
            name: array.ndim
            for name, array in arrays.items()
            if name in columns or getattr(array.metadata, "dimension_names", None) == (name,)
        }
        self._lost_columns = [name for name in columns if name not in arrays]
        self.arrays: dict[str, Any] = {
            real_names.get(name, name): array.with_config(EVERY_CHUNK)
            for name, array in arrays.items()
            if name not in self._axes
        }

    @classmethod
    def of(cls, folder: Path) -> "Ledger | None":
        """None unless a sweep wrote the store itself, tile by tile."""
        ledger = cls(folder, "r")
        if (
            ledger.attrs["analysis"] != "sweep"
            or "regime" not in ledger.arrays
            or ledger._is_export
        ):
            return None
        tile = ledger.tiling.chunks
        tiled = all(a.chunks == tile + a.shape[len(tile) :] for a in ledger.arrays.values())
        return ledger if tiled else None

    @property
    def attrs(self) -> dict[str, Any]:
        return self.group.attrs.asdict()

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.arrays["regime"].shape, self.arrays["regime"].chunks)

    def read(self, tile: int) -> ByName:
        box = self.tiling.box(tile)
        return {name: np.asarray(array[box]) for name, array in self.arrays.items()}

    def mark(self, tile: int, tally: Mapping[str, int], next_attrs: Attrs | None = None) -> None:
        """With `next_attrs`, the marker will still hold once they replace the store's."""
        sweeps = sorted({_sweep_id(self.attrs), _sweep_id(next_attrs or self.attrs)})
        chunks = {name: _size_and_crc(self.chunk(name, tile)) for name in self.arrays}
        with atomic.replacing(self.folder / WORK / f"{tile}.json") as draft:
            draft.write_text(json.dumps({**tally, "chunks": chunks, "sweeps": sweeps}))

    def marker(self, tile: int) -> Marker | None:
        return next(filter(None, (self._parsed(f, tile) for f in self._marker_files(tile))), None)

    def _parsed(self, file: Path, tile: int) -> Marker | None:
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, OverflowError):
            written = json.loads(file.read_bytes())
            # A sync can leave the markers and chunks of a sweep that has been overwritten.
            is_ours = _sweep_id(self.attrs) in written.pop("sweeps", [])
            if not is_ours and self.attrs["jaxdyn_format"] > 1:
                return None
            chunks = {name: list(entry) for name, entry in written.pop("chunks", {}).items()}
            tally = {key: int(count) for key, count in written.items()}
            cells = sum(tally.get(f"cells_{name}", 0) for name in REGIME_NAMES)
            if cells == math.prod(self.tiling.box_shape(tile)) and tally["executed_steps"] >= 0:
                return Marker(tally, chunks)
        return None

    def tallies(self, tiles: Iterable[int]) -> list[Mapping[str, int]]:
        return [marker.tally for marker in map(self.marker, tiles) if marker]

    def unmark(self, tile: int) -> None:
        for file in self._marker_files(tile):
            atomic.remove(file)

    def close_work(self) -> None:
        """Keep the markers of a finished sweep, so that its chunks can be checked, and no more."""
        if self.attrs["jaxdyn_format"] > 1:
            self.group.require_group(TILES)
            for tile in range(len(self.tiling)):
                if self._parsed(file := self.folder / WORK / f"{tile}.json", tile):
                    atomic.patiently(partial(file.replace, self.folder / TILES / file.name))
        atomic.remove(self.folder / WORK)

    def lost_axes(self) -> list[str]:
        """Zarr would read them as zeros."""
        if self.attrs["jaxdyn_format"] == 1:
            return []
        chunks = {x: self.folder.joinpath(x, "c", *"0" * ndim) for x, ndim in self._axes.items()}
        return self._lost_columns + [name for name, file in chunks.items() if not file.exists()]

    def chunk(self, name: str, tile: int) -> Path:
        array, counts = self.arrays[name], self.tiling.counts
        place = (*map(int, np.unravel_index(tile, counts)), *[0] * (array.ndim - len(counts)))
        return self.folder / array.path / array.metadata.encode_chunk_key(place)

    def finished_tiles(self, thorough: bool) -> list[int]:
        """Those whose data is all there: by its files' sizes, or if `thorough` their contents."""
        return [tile for tile in range(len(self.tiling)) if self._is_finished(tile, thorough)]

    def _is_finished(self, tile: int, thorough: bool) -> bool:
        marker = self.marker(tile)
        # A finished store can do without its markers, but not with wrong ones.
        if not marker and (self._marker_files(tile) or not is_finished(self.attrs)):
            return False
        recorded = marker.chunks if marker else {}
        absent = []
        for name in self.arrays:
            file = self.chunk(name, tile)
            if not file.is_file():
                absent.append(name)
            elif name in recorded:
                found = _size_and_crc(file) if thorough else [file.stat().st_size]
                if found != recorded[name][: len(found)]:
                    return False
        if absent and (self.attrs["jaxdyn_format"] > 1 or "regime" in absent):
            return False
        if not absent and (recorded or not thorough):
            return True
        try:
            values = self.read(tile)
        except (RuntimeError, ValueError):  # a chunk that does not decompress
            return False
        return not has_lost(absent, values, self.attrs)

    def cells_unsaved(self) -> int:
        if self._is_taken_on_trust():
            return 0
        saved = map(self.tiling.box_shape, self.finished_tiles(thorough=False))
        return math.prod(self.tiling.shape) - sum(map(math.prod, saved))

    def without_holes(self, stored: xr.Dataset, in_memory: bool) -> xr.Dataset:
        """`stored`, with the cells of any damaged tile pending again."""
        if not is_finished(self.attrs):
            steps = (tally["executed_steps"] for tally in self.tallies(range(len(self.tiling))))
            stored.attrs[STEPS_SO_FAR] = sum(steps)
        holes = [] if self._is_taken_on_trust() else self._holes(thorough=in_memory)
        if not in_memory:
            time.sleep(1 if holes else 0)  # a running sweep may be about to write a marker
            if holes := [tile for tile in holes if not self._is_finished(tile, thorough=False)]:
                raise InputError(
                    f"{self.folder} lacks some of the data of {len(holes)} tile(s), as after a "
                    f"copy that was cut short; copy it again, or run its sweep again to mend it"
                )
            return stored
        if not holes:
            with suppress(RuntimeError, ValueError):  # a chunk that does not decompress
                return stored.load()
        values = {name: np.full(a.shape, a.fill_value, a.dtype) for name, a in self.arrays.items()}
        for tile in self.finished_tiles(thorough=True):
            for name, part in self.read(tile).items():
                values[name][self.tiling.box(tile)] = part
        result = stored.copy(deep=False, data=dict(values.items())).load()
        result.attrs = without_totals(stored.attrs)
        return result

    def _marker_files(self, tile: int) -> list[Path]:
        places = (self.folder / group / f"{tile}.json" for group in (WORK, TILES))
        return [file for file in places if file.exists()]

    def _is_taken_on_trust(self) -> bool:
        """Checking a finished store of format 1 means reading all of it, and partly guessing."""
        return self.attrs["jaxdyn_format"] == 1 and is_finished(self.attrs)

    def _holes(self, thorough: bool) -> list[int]:
        """Tiles that are not finished, but would not be read as pending."""
        finished, claimed = set(self.finished_tiles(thorough)), is_finished(self.attrs)
        others = (tile for tile in range(len(self.tiling)) if tile not in finished)
        return [tile for tile in others if claimed or self.chunk("regime", tile).exists()]


def _sweep_id(attrs: Attrs) -> int:
    keys = ("model_fingerprint", "grid_checksum", *STORED)
    return zlib.crc32(
        json.dumps({key: attrs[key] for key in keys if key in attrs}, sort_keys=True).encode()
    )


def _size_and_crc(file: Path) -> list[int]:
    data = file.read_bytes()
    return [len(data), zlib.crc32(data)]

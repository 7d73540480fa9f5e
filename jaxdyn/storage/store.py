"""A sweep's result on disk, saved as it goes. docs/format.md describes the layout.

Work always goes into a Zarr store: NAME.zarr itself, or NAME.nc.partial, converted at the end.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr
import zarr

from jaxdyn.engine import rounds
from jaxdyn.engine.job import Job
from jaxdyn.engine.rounds import Progress
from jaxdyn.engine.tiles import Tiling
from jaxdyn.regimes import Regime
from jaxdyn.storage import atomic, checkpoints, files, paths
from jaxdyn.storage.formats import zarr as zarr_format
from jaxdyn.storage.gaps import sound_values
from jaxdyn.storage.ledger import Ledger
from jaxdyn.storage.memory import in_grid_order, in_tile_order, tally, totals
from jaxdyn.storage.paths import WORK
from jaxdyn.storage.provenance import STEPS_SO_FAR, is_finished, without_totals

# What says whose a store's cells are. A store that is taken over takes the new run's.
_IDENTITY = (
    "jaxdyn_format",
    "model_fingerprint",
    "model_outline",
    "model_sample",
    "jaxdyn_version",
    "jax_version",
)


class DiskStore:
    def __init__(self, path: Path, job: Job, folder: Path | None = None) -> None:
        self._path, self._job = path, job
        self._ledger = Ledger(folder or paths.working_path(path), "r+")
        self.tiling = self._ledger.tiling
        self._finished: set[int] = set()

    @classmethod
    def create(
        cls, path: Path, job: Job, tiling: Tiling, attrs: dict[str, Any], export: Path | None
    ) -> "DiskStore":
        """A new store, with whichever cells `export`, a copy of the same sweep, has finished."""
        with atomic.replacing(paths.working_path(path)) as draft:
            _lay_out(draft, job, tiling, attrs, portable=paths.working_path(path) != path)
            if export:
                with files.open_lazily(export) as stored:
                    cls(path, job, draft)._take_cells(stored)
            _allow_replacing(path, draft)
        return cls.resume(path, job, attrs)

    @classmethod
    def resume(cls, path: Path, job: Job, attrs: dict[str, Any]) -> "DiskStore":
        store = cls(path, job)
        ledger = store._ledger
        ledger.group.require_group(WORK)
        _allow_replacing(path, ledger.folder)
        store._finished = set(ledger.finished_tiles(thorough=True))
        identity = {key: attrs[key] for key in _IDENTITY}
        holed = is_finished(ledger.attrs) and len(store._finished) < len(store.tiling)
        if holed or not identity.items() <= ledger.attrs.items():
            store._take_over(identity)
        return store

    def finished(self) -> set[int]:
        return set(self._finished)

    def write(self, tile: int, progress: Progress) -> None:
        variables = dict(in_grid_order(self.tiling, tile, progress.results))
        # The regime goes last, so a reader never sees a cell as done before it is.
        for name in sorted(variables, key="regime".__eq__):
            self._ledger.arrays[name][self.tiling.box(tile)] = variables[name]
        self._ledger.mark(tile, tally(progress.results, progress.executed))
        atomic.remove(self._checkpoint_file(tile))

    def checkpoint(self, tile: int, progress: Progress) -> None:
        checkpoints.save(self._checkpoint_file(tile), self._job, self.tiling.cells(tile), progress)

    def restore(self, tile: int) -> Progress | None:
        return checkpoints.load(self._checkpoint_file(tile), self._job, self.tiling.cells(tile))

    def result(self) -> xr.Dataset:
        """Each stage may be interrupted and repeated."""
        ledger = self._ledger
        if not is_finished(ledger.attrs):
            ledger.group.update_attributes(totals(ledger.tallies(range(len(self.tiling)))))
        if ledger.folder == self._path:
            return finished_result(self._path)
        with files.open_lazily(ledger.folder) as stored:
            result = stored[list(self._job.variables())]
            if result.nbytes <= files.LOAD_BYTES or self._path.suffix.lower() == ".csv":
                result = result.load()
                files.write(result, self._path)
            else:
                files.write(result, self._path)
                result = files.open_lazily(self._path)
        atomic.remove(ledger.folder)
        return result

    def _checkpoint_file(self, tile: int) -> Path:
        return self._ledger.folder / WORK / f"{tile}.npz"

    def _take_over(self, identity: dict[str, Any]) -> None:
        """Make another version's store, or a finished one with holes, a current unfinished one."""
        ledger = self._ledger
        attrs = without_totals(ledger.attrs) | identity
        uncounted = ledger.attrs.get("executed_steps", 0)  # a finished store has only the total
        for tile in range(len(self.tiling)):
            if tile not in self._finished:
                ledger.unmark(tile)
                continue
            values = ledger.read(tile)
            for name, array in ledger.arrays.items():
                if not ledger.chunk(name, tile).exists():
                    array[self.tiling.box(tile)] = values[name]
            marked = [] if is_finished(ledger.attrs) else ledger.tallies([tile])
            ledger.mark(tile, tally(values, totals(marked).get("executed_steps", uncounted)), attrs)
            uncounted = 0
        ledger.group.attrs.put(attrs)

    def _take_cells(self, stored: xr.Dataset) -> None:
        """Cell by cell, since an export does not keep its tiles."""
        uncounted = int(stored.attrs.get(STEPS_SO_FAR, 0))
        for tile in range(len(self.tiling)):
            values = sound_values(stored, self.tiling.box(tile))
            pending = values["regime"].ravel() == Regime.PENDING
            if pending.all():
                continue
            results = in_tile_order(values)
            progress = rounds.begin_partly(self._job, self.tiling.cells(tile), results, pending)
            progress, uncounted = progress._replace(executed=uncounted), 0
            (self.checkpoint if progress.running else self.write)(tile, progress)


def _lay_out(folder: Path, job: Job, tiling: Tiling, attrs: dict[str, Any], portable: bool) -> None:
    """A `portable` store has names that suit any disk; otherwise, they need only suit this one."""
    folder.mkdir()
    axes, variables, renamed = job.coordinates(), job.variables(), {}
    if portable or zarr_format.is_case_blind(folder):
        renamed = zarr_format.aliases([*axes, *variables])

    def stored(name: str) -> str:
        return renamed.get(name, name)

    attrs = attrs | zarr_format.renaming_attribute(renamed)
    group = zarr.create_group(zarr_format.PatientStore(folder), zarr_format=3, attributes=attrs)
    group.create_group(WORK)
    for name, values in axes.items():
        group.create_array(stored(name), data=values, dimension_names=[stored(name)])
    for name, variable in variables.items():
        group.create_array(
            stored(name),
            shape=job.grid.shape + variable.shape,
            chunks=tiling.chunks + variable.shape,
            dtype=variable.dtype,
            fill_value=variable.fill,
            compressors=zarr_format.CHECKSUMMED,
            dimension_names=list(map(stored, (*job.grid.axes, *variable.dims))),
            attributes=zarr_format.as_json(variable.attrs),
        )


def _allow_replacing(path: Path, folder: Path) -> None:
    """Date the permission like the result that it is for, so that it covers no later one."""
    if path.is_file():
        (permission := folder / paths.OVERWRITE).touch()
        with suppress(OSError):
            os.utime(permission, ns=(path.stat().st_mtime_ns,) * 2)


def finished_result(path: Path) -> xr.Dataset:
    """The result at `path`, once whatever its sweep left inside it is cleared away."""
    if path.is_dir():
        atomic.clear_leftovers(path / WORK)
        if (path / WORK).exists() or not zarr_format.is_consolidated(path):
            atomic.remove(path / WORK)
            zarr_format.consolidate(path)
    return files.load(path)

"""A sweep's result on disk, saved as it goes. docs/format.md describes the layout.

Work always goes into a Zarr store: NAME.zarr itself, or NAME.nc.partial, converted at the end.
"""

from pathlib import Path
from typing import Any

import xarray as xr

from jaxdyn.engine import legs
from jaxdyn.engine.job import Job
from jaxdyn.engine.legs import Executed, Progress
from jaxdyn.engine.tiles import Tiling
from jaxdyn.regimes import REGIME_NAMES, Regime, flags
from jaxdyn.storage import atomic, checkpoints, files, paths
from jaxdyn.storage.formats import zarr as zarr_format
from jaxdyn.storage.gaps import sound_values
from jaxdyn.storage.layout import lay_out
from jaxdyn.storage.ledger import Ledger
from jaxdyn.storage.memory import closing_attributes, in_grid_order, in_tile_order, tally, totals
from jaxdyn.storage.paths import WORK
from jaxdyn.storage.provenance import STEPS_SO_FAR, is_finished, without_totals

# What says whose a store's cells are. A store that is taken over takes the new run's.
_IDENTITY = (
    "jaxdyn_format",
    "model_fingerprint",
    "model_outline",
    "model_sample",
    "grid_checksum",
    "jaxdyn_version",
    "jax_version",
    "tolerance_given",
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
            lay_out(draft, job, tiling, attrs, portable=paths.working_path(path) != path)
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
        identity = {key: attrs[key] for key in _IDENTITY if key in attrs}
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
        """Return the finished result. Each part of finishing may be interrupted and repeated."""
        ledger = self._ledger
        if not is_finished(ledger.attrs):
            tallies = ledger.tallies(range(len(self.tiling)))
            ledger.group.update_attributes(closing_attributes(self._job, tallies, ledger.arrays))
        if ledger.folder == self._path:
            return finished_result(self._path)
        with files.open_lazily(ledger.folder) as stored:
            result = stored[list(self._job.variables())].assign_coords(stored.coords)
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
        tallies = ledger.tallies(range(len(self.tiling)))
        # A finished store with no markers knows only the total, which goes to its first tile.
        uncounted = 0 if tallies else ledger.attrs.get("executed_steps", 0)
        for tile in range(len(self.tiling)):
            if tile not in self._finished:
                ledger.unmark(tile)
                continue
            values = ledger.read(tile)
            for name, array in ledger.arrays.items():
                if not ledger.chunk(name, tile).exists():
                    array[self.tiling.box(tile)] = values[name]
            ledger.mark(
                tile,
                tally(
                    values,
                    Executed(totals(ledger.tallies([tile])).get("executed_steps", uncounted)),
                ),
                attrs,
            )
            uncounted = 0
        # An earlier format names fewer regimes.
        ledger.arrays["regime"].attrs.update(zarr_format.as_json(flags(REGIME_NAMES)))
        ledger.group.attrs.put(attrs)

    def _take_cells(self, stored: xr.Dataset) -> None:
        """Cell by cell, since an export does not keep its tiles."""
        uncounted = int(stored.attrs.get("executed_steps", stored.attrs.get(STEPS_SO_FAR, 0)))
        for tile in range(len(self.tiling)):
            values = sound_values(stored, self.tiling.box(tile))
            pending = values["regime"].ravel() == Regime.PENDING
            if pending.all():
                continue
            results = in_tile_order(values)
            progress = legs.begin_partly(self._job, self.tiling.cells(tile), results, pending)
            progress, uncounted = progress._replace(executed=Executed(uncounted)), 0
            (self.checkpoint if progress.running else self.write)(tile, progress)


def _allow_replacing(path: Path, folder: Path) -> None:
    if path.is_file():
        with atomic.replacing(folder / paths.OVERWRITE) as draft:
            draft.write_bytes(paths.signature(path))


def finished_result(path: Path) -> xr.Dataset:
    """The result at `path`, once whatever its sweep left inside it is cleared away."""
    if path.is_dir():
        atomic.clear_leftovers(path / WORK)
        if (path / WORK).exists() or not zarr_format.is_consolidated(path):
            Ledger(path, "r+").close_work()
            zarr_format.consolidate(path)
    return files.load(path)

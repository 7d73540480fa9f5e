"""A sweep's result on disk, saved as it goes. docs/format.md describes the layout.

Work always goes into a Zarr store: NAME.zarr itself, or NAME.nc.partial, converted at the end.
"""

import json
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import jax
import numpy as np
import xarray as xr
import zarr

from jaxdyn import __version__
from jaxdyn.engine import rounds
from jaxdyn.engine.job import Job
from jaxdyn.engine.rounds import Progress
from jaxdyn.engine.tiles import Tiling
from jaxdyn.regimes import REGIME_NAMES
from jaxdyn.storage import files, identity, paths
from jaxdyn.storage.memory import coordinates, in_grid_order, tally, totals

WORK = "_work"


def working_path(path: Path) -> Path:
    return path if path.suffix.lower() == ".zarr" else paths.beside(path, ".partial")


def is_finished(result: xr.Dataset) -> bool:
    return result.attrs.get("analysis") != "sweep" or "executed_steps" in result.attrs


def tallies(folder: Path) -> dict[int, dict[str, int]]:
    """The finished tiles. Zarr's chunks cannot say, as it skips those that are all fill."""
    return {
        int(file.stem): json.loads(file.read_text()) for file in folder.glob(f"{WORK}/[0-9]*.json")
    }


def cells_finished(folder: Path) -> int:
    return sum(
        tally[f"cells_{name}"] for tally in tallies(folder).values() for name in REGIME_NAMES
    )


def prepare(path: Path, job: Job, attrs: dict[str, Any], overwrite: bool) -> str:
    """What to do about whatever is at `path`: "start", "resume", or "reuse" a finished result."""
    action = "start"
    for place in dict.fromkeys((working_path(path), path)):
        if not paths.occupied(place):
            continue
        reason = ""
        if paths.is_result(place) and place.suffix.lower() != ".csv":
            with files.open_lazily(place) as stored:
                changes, finished = identity.differences(stored, job, attrs), is_finished(stored)
            if changes:
                reason = f" made with other settings ({'; '.join(changes)})"
            elif place != path or not finished:
                action = "resume"
                continue
            elif not overwrite:
                return "reuse" if action == "start" else action
        # A run that was allowed to overwrite stays allowed when it is resumed.
        allowed = action == "resume" and (working_path(path) / WORK / "overwrite").exists()
        paths.require_replaceable(place, overwrite or allowed, reason)
    return action


class DiskStore:
    def __init__(self, path: Path, job: Job) -> None:
        self._path, self._job, self._folder = path, job, working_path(path)
        self._group = zarr.open_group(self._folder, mode="r+", use_consolidated=False)
        self._arrays: dict[str, Any] = {name: self._group[name] for name in job.variables()}
        self.tiling = Tiling(job.grid.shape, self._arrays["regime"].chunks)

    @classmethod
    def create(
        cls, path: Path, job: Job, tiling: Tiling, attrs: dict[str, Any], overwrite: bool
    ) -> "DiskStore":
        with paths.replacing(working_path(path)) as draft:
            group = zarr.create_group(draft, zarr_format=3, attributes=attrs)
            group.create_group(WORK)
            if overwrite:
                (draft / WORK / "overwrite").touch()
            for name, values in coordinates(job).items():
                group.create_array(name, data=values, dimension_names=[name])
            for name, variable in job.variables().items():
                group.create_array(
                    name,
                    shape=job.grid.shape + variable.shape,
                    chunks=tiling.chunks + variable.shape,
                    dtype=variable.dtype,
                    fill_value=variable.fill,
                    dimension_names=[*job.grid.axes, *variable.dims],
                    attributes=files.as_json(variable.attrs),
                )
        return cls(path, job)

    def finished(self) -> set[int]:
        if "executed_steps" in self._group.attrs:
            return set(range(len(self.tiling)))
        return set(tallies(self._folder))

    def write(self, tile: int, progress: Progress) -> None:
        variables = dict(in_grid_order(self.tiling, tile, progress.results))
        # The regime goes last, so a reader never sees a cell as done before it is.
        for name in sorted(variables, key="regime".__eq__):
            self._arrays[name][self.tiling.box(tile)] = variables[name]
        with paths.replacing(self._file(tile, ".json")) as draft:
            draft.write_text(json.dumps(tally(progress)))
        self._file(tile, ".npz").unlink(missing_ok=True)

    def checkpoint(self, tile: int, progress: Progress) -> None:
        with paths.replacing(self._file(tile, ".npz")) as draft, draft.open("wb") as file:
            np.savez(file, *jax.tree.leaves(progress), version=__version__)

    def restore(self, tile: int) -> Progress | None:
        """A checkpoint that is missing, damaged or another version's only costs its tile's time."""
        try:
            with np.load(self._file(tile, ".npz")) as saved:
                if saved["version"] != __version__:
                    return None
                blanks, structure = jax.tree.flatten(rounds.begin(self._job, range(1)))
                step, executed, *arrays = (saved[f"arr_{i}"] for i in range(len(blanks)))
        except (OSError, BadZipFile, EOFError, KeyError, ValueError):
            return None
        return jax.tree.unflatten(structure, [int(step), int(executed), *arrays])

    def result(self) -> xr.Dataset:
        """Each stage may be interrupted and repeated."""
        if "executed_steps" not in self._group.attrs:
            self._group.update_attributes(totals(tallies(self._folder).values()))
        if self._folder == self._path:
            return finished_result(self._path)
        with files.open_lazily(self._folder) as stored:
            result = stored[list(self._job.variables())]
            if result.nbytes <= files.LOAD_BYTES or self._path.suffix.lower() == ".csv":
                result = result.load()
                files.write(result, self._path)
            else:
                files.write(result, self._path)
                result = files.open_lazily(self._path)
        paths.remove(self._folder)
        return result

    def _file(self, tile: int, ending: str) -> Path:
        return self._folder / WORK / f"{tile}{ending}"


def finished_result(path: Path) -> xr.Dataset:
    if path.is_dir() and ((path / WORK).exists() or not _consolidated(path)):
        paths.remove(path / WORK)
        with files.quiet_zarr():
            zarr.consolidate_metadata(path)
    return files.load(path)


def _consolidated(path: Path) -> bool:
    return bool(json.loads((path / "zarr.json").read_text("utf-8")).get("consolidated_metadata"))

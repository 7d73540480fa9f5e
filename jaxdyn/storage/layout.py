"""The empty frame of a sweep's Zarr store: laid out, or put back where a copy has lost it."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from jaxdyn.engine.job import Job
from jaxdyn.engine.tiles import Tiling
from jaxdyn.storage import atomic
from jaxdyn.storage.formats import zarr as zarr_format
from jaxdyn.storage.paths import TILES, WORK


def lay_out(folder: Path, job: Job, tiling: Tiling, attrs: dict[str, Any], portable: bool) -> None:
    """A `portable` store has names that suit any disk; otherwise, they need only suit this one."""
    folder.mkdir()
    axes, variables, renamed = job.coordinates(), job.variables(), {}
    if portable or zarr_format.is_case_blind(folder):
        renamed = zarr_format.aliases([*axes, *variables])

    def stored(name: str) -> str:
        return renamed.get(name, name)

    attrs = attrs | zarr_format.renaming_attribute(renamed)
    if columns := [name for name, (dims, _) in axes.items() if dims != (name,)]:
        attrs["coordinates"] = " ".join(map(stored, columns))
    group = zarr.create_group(zarr_format.PatientStore(folder), zarr_format=3, attributes=attrs)
    group.create_group(WORK)
    for name, (dims, values) in axes.items():
        array = group.create_array(
            stored(name),
            shape=values.shape,
            chunks=values.shape,
            dtype=str if values.dtype.kind == "O" else values.dtype,
            dimension_names=list(map(stored, dims)),
            config=zarr_format.EVERY_CHUNK,
        )
        array[...] = values
    for name, variable in variables.items():
        group.create_array(
            stored(name),
            shape=job.grid.shape + variable.shape,
            chunks=tiling.chunks + variable.shape,
            dtype=variable.dtype,
            fill_value=variable.fill,
            compressors=zarr_format.CHECKSUMMED,
            dimension_names=list(map(stored, (*job.grid.dims, *variable.dims))),
            attributes=zarr_format.as_json(variable.attrs),
        )


def mend_groups(folder: Path) -> None:
    """The markers' groups have nothing to say, but Zarr opens no store in which one is damaged."""
    for group in folder / WORK, folder / TILES:
        if group.is_dir() and not _metadata(group):
            with atomic.replacing(group / "zarr.json") as draft:
                draft.write_text(json.dumps({"zarr_format": 3, "node_type": "group"}))


def mend_arrays(folder: Path, job: Job) -> None:
    """Restore the axes and the arrays' metadata of a store that is known to be this job's."""
    root = _metadata(folder)["attributes"]
    real_names = json.loads(root.get(zarr_format.RENAMED, "{}"))
    arrays = {entry.name: found for entry in folder.iterdir() if (found := _metadata(entry))}
    if zarr_format.is_export(array.get("attributes", {}) for array in arrays.values()):
        return
    if _has_its_frame(folder, job, arrays, real_names):
        return
    tiling, variables = Tiling.of(job, "cpu", workers=1), job.variables()
    for name, array in arrays.items():
        if real_names.get(name, name) in variables:
            chunks = array["chunk_grid"]["configuration"]["chunk_shape"]
            tiling = Tiling(job.grid.shape, tuple(chunks[: len(job.grid.shape)]))
    with tempfile.TemporaryDirectory(
        dir=folder.parent, prefix=f".{folder.name}{atomic.LEFTOVER}"
    ) as scratch:
        lay_out(blank := Path(scratch, "blank"), job, tiling, root, portable=bool(real_names))
        for node in blank.iterdir():
            is_axis = (node / "c").exists()  # nothing else has a chunk yet
            if node.is_dir() and node.name != WORK and (is_axis or node.name not in arrays):
                shutil.copytree(node, folder / node.name, dirs_exist_ok=True)


def _has_its_frame(
    folder: Path, job: Job, arrays: dict[str, Any], real_names: dict[str, str]
) -> bool:
    stored = {real_names.get(name, name): name for name in arrays}
    if not stored.keys() >= {*job.variables(), *job.coordinates()}:
        return False
    try:
        return all(
            np.array_equal(zarr.open_array(folder / stored[name], mode="r")[:], values)
            and (folder / stored[name] / "c").joinpath(*"0" * values.ndim).exists()
            for name, (_, values) in job.coordinates().items()
        )
    except (RuntimeError, ValueError):  # a chunk that does not decompress
        return False


def _metadata(node: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged."""
    try:
        return dict(json.loads((node / "zarr.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}

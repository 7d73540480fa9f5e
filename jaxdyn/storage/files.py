"""Read and write whole results, a slab at a time so that their size does not matter."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxdyn.engine.tiles import Tiling
from jaxdyn.errors import InputError
from jaxdyn.storage import paths
from jaxdyn.storage.paths import PathLike
from jaxdyn.storage.provenance import FORMAT_VERSION

LOAD_BYTES = 2**29  # a larger result is left on disk, and read as it is used
_SLAB = 2**20  # numbers


def load(path: PathLike) -> xr.Dataset:
    """Open a result, finished or not. Cells that are not computed yet have regime `pending`."""
    result = open_lazily(newest(Path(path).expanduser()))
    if result.nbytes > LOAD_BYTES:
        return result
    with result:
        return result.load()


def newest(path: Path) -> Path:
    """The store of a sweep that is still on its way to `path`, if there is one."""
    partial = path.parent / f"{path.name}.partial"
    return partial if paths.is_result(partial) else path


def open_lazily(path: Path) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"there is no result at {path}; check the name")
    if path.is_file() and path.suffix.lower() == ".csv" or not paths.is_result(path):
        raise InputError(f"{path} is not a jaxdyn result; give a .nc or .zarr made with --out")
    options: dict[str, Any] = {"engine": "h5netcdf"}
    if path.is_dir():
        options = {"engine": "zarr", "consolidated": False}
    result = xr.open_dataset(path, decode_timedelta=False, cache=False, **options)
    if (version := result.attrs["jaxdyn_format"]) > FORMAT_VERSION:
        result.close()
        raise InputError(
            f"{path} has format {version}, and this jaxdyn reads up to {FORMAT_VERSION}; upgrade it"
        )
    return result


def save(result: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as netCDF (.nc), Zarr (.zarr) or a table (.csv)."""
    path = paths.writable(path, paths.RESULT_TYPES)
    with paths.sole_writer(path):
        paths.require_replaceable(path, overwrite)
        write(result, path)


def write(result: xr.Dataset, path: Path) -> None:
    writer = {".nc": _write_netcdf, ".zarr": _write_zarr, ".csv": _write_csv}[path.suffix.lower()]
    with paths.replacing(path) as draft:
        writer(result, draft)


@contextmanager
def quiet_zarr() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield


def _slabs(shape: tuple[int, ...], size: int = _SLAB) -> Iterator[tuple[slice, ...]]:
    if math.prod(shape):
        tiling = Tiling.with_cells(shape, size)
        yield from map(tiling.box, range(len(tiling)))


def _write_zarr(result: xr.Dataset, path: Path) -> None:
    text = {name: v.astype(object) for name, v in result.variables.items() if v.dtype.kind == "U"}
    result = result.drop_encoding().assign(text)
    result.attrs = as_json(result.attrs)
    large = [
        str(name) for name, v in result.data_vars.items() if v.size > _SLAB and name not in text
    ]
    with quiet_zarr():
        import zarr

        result.drop_vars(large).to_zarr(path, zarr_format=3, consolidated=False)
        group = zarr.open_group(path)
        for name in large:
            variable = result[name].variable
            array = group.create_array(
                name,
                shape=variable.shape,
                chunks=Tiling.with_cells(variable.shape, _SLAB).chunks,
                dtype=variable.dtype,
                dimension_names=list(map(str, variable.dims)),
                attributes=as_json(variable.attrs),
            )
            for slab in _slabs(variable.shape):
                array[slab] = variable[slab].values
        zarr.consolidate_metadata(path)


def as_json(attrs: Any) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in attrs.items()}


class _DeferringFile(io.FileIO):
    """Holds back a full disk's error until `check`, since HDF5 crashes if a write fails."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    import h5netcdf
    import h5py

    with _DeferringFile(path, "w+") as stream, h5netcdf.File(stream, "w") as file:
        file.attrs.update(result.attrs)
        file.dimensions = dict(result.sizes)
        if extra := [str(name) for name in result.coords if name not in result.dims]:
            file.attrs["coordinates"] = " ".join(extra)
        for name, variable in result.variables.items():
            dtype, attrs, packing = variable.dtype, dict(variable.attrs), {}
            if dtype.kind == "b":  # xarray's convention, since netCDF has no booleans
                dtype, attrs["dtype"] = np.dtype("int8"), "bool"
            elif dtype.kind in "UOT":
                dtype = h5py.string_dtype()
            elif "flag_values" in attrs:
                attrs["flag_values"] = np.array(attrs["flag_values"], dtype)
            if variable.size > 4096:
                chunks = Tiling.with_cells(variable.shape, _SLAB).chunks
                packing = {"chunks": chunks, "compression": "gzip", "compression_opts": 1}
            stored = file.create_variable(name, variable.dims, dtype, **packing)
            stored.attrs.update(attrs)
            for slab in _slabs(variable.shape):
                stored[slab or ...] = variable[slab].values.astype(dtype)
                stream.check()
    stream.check()


def _write_csv(result: xr.Dataset, path: Path) -> None:
    """A row per cell, step or point. Other dimensions become columns, such as spectrum_0."""
    import pandas as pd

    wanted = result.attrs.get("table_rows", result.attrs["vary"]).split()
    rows = [dim for dim in wanted if dim in result.dims]
    shape = tuple(result.sizes[dim] for dim in rows)
    kept = [name for name, v in result.data_vars.items() if set(rows) <= set(v.dims)]
    kept = [*(name for name, v in result.coords.items() if set(v.dims) <= set(rows)), *kept]
    per_row = sum(result[name].size for name in kept) / max(math.prod(shape), 1)
    written = 0
    with path.open("w", encoding="utf-8", newline="") as file:
        for slab in list(_slabs(shape, int(_SLAB / max(per_row, 1)))) or [(slice(0),) * len(rows)]:
            part = result.isel(dict(zip(rows, slab, strict=True)))
            sizes = {dim: part.sizes[dim] for dim in rows}
            columns: dict[str, Any] = {}
            for name in kept:
                variable = part[name].variable
                columns |= _columns(
                    str(name), variable.set_dims({**sizes, **variable.sizes}), sizes
                )
            count = math.prod(sizes.values())
            columns[paths.CSV_ROW] = np.arange(written, written + count)
            pd.DataFrame(columns).to_csv(file, index=False, header=not written, lineterminator="\n")
            written += count


def _columns(name: str, variable: xr.Variable, rows: dict[str, int]) -> dict[str, np.ndarray]:
    values = variable.transpose(*rows, ...).values
    if "flag_meanings" in variable.attrs:
        values = np.array(variable.attrs["flag_meanings"].split())[values]
    values = values.reshape(math.prod(rows.values()), *values.shape[len(rows) :])
    columns: dict[str, np.ndarray] = {}
    for index in np.ndindex(values.shape[1:]):
        label, column = "_".join([name, *map(str, index)]), values[:, *index]
        if column.dtype.kind == "c":
            columns |= {f"{label}_real": column.real, f"{label}_imag": column.imag}
        else:
            columns[label] = column
    return columns

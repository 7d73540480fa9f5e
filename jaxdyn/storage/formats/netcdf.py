"""netCDF-4 files."""

import io
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from jaxdyn.storage.formats.slabs import Slabs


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


def write(result: xr.Dataset, path: Path, slabs: Slabs) -> None:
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
                chunks = slabs.chunks(variable.shape)
                packing = {"chunks": chunks, "compression": "gzip", "compression_opts": 1}
            stored = file.create_variable(name, variable.dims, dtype, **packing)
            stored.attrs.update(attrs)
            for slab in slabs.of(variable.shape):
                stored[slab or ...] = variable[slab].values.astype(dtype)
                stream.check()
    stream.check()

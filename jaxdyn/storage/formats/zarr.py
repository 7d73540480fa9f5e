"""Zarr 3 stores. Zarr is slow to import, so this file is imported only when one is used."""

import asyncio
import json
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.storage import LocalStore

from jaxdyn.storage import atomic
from jaxdyn.storage.formats.slabs import Slabs

RENAMED = "jaxdyn_renamed"  # an attribute: JSON, from the stored name to the real one
# Zarr skips a chunk that is all fill, but then a lost chunk could not be told from an empty one.
EVERY_CHUNK: Any = {"write_empty_chunks": True}
CHECKSUMMED = ZstdCodec(level=0, checksum=True)


class PatientStore(LocalStore):
    """Each write ends in a rename, which Windows may refuse for a moment."""

    async def set(self, key: str, value: Any) -> None:
        for pause in atomic.RETRY_SECONDS:
            with suppress(PermissionError):
                return await super().set(key, value)
            await asyncio.sleep(pause)
        return await super().set(key, value)


def read(path: Path) -> xr.Dataset:
    options: dict[str, Any] = {"consolidated": False, "decode_timedelta": False, "cache": False}
    with quietly():
        stored = xr.open_dataset(path, engine="zarr", **options)
    if RENAMED not in stored.attrs:
        return stored
    names = json.loads(stored.attrs.pop(RENAMED))
    return stored.rename({alias: name for alias, name in names.items() if alias in stored})


def write(result: xr.Dataset, path: Path, slabs: Slabs) -> None:
    text = {name: v.astype(object) for name, v in result.variables.items() if v.dtype.kind == "U"}
    result = result.drop_encoding().assign(text)
    path.mkdir()
    renamed = aliases(map(str, result.variables)) if is_case_blind(path) else {}
    result = result.rename(renamed)
    result.attrs = as_json(result.attrs) | renaming_attribute(renamed)
    large = [
        str(name)
        for name, v in result.data_vars.items()
        if v.size > slabs.size and v.dtype.kind != "O"
    ]
    store: Any = PatientStore(path)
    result.drop_vars(large).to_zarr(store, zarr_format=3, consolidated=False)
    group = zarr.open_group(store)
    for name in large:
        variable = result[name].variable
        array = group.create_array(
            name,
            shape=variable.shape,
            chunks=slabs.chunks(variable.shape),
            dtype=variable.dtype,
            dimension_names=list(map(str, variable.dims)),
            attributes=as_json(variable.attrs),
            config=EVERY_CHUNK,
        )
        for slab in slabs.of(variable.shape):
            array[slab] = variable[slab].values
    consolidate(path)


def consolidate(path: Path) -> None:
    with quietly():
        zarr.consolidate_metadata(PatientStore(path))


@contextmanager
def quietly() -> Iterator[None]:
    """Without Zarr's remarks on its own specification, and on stray files in a store."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        yield


def is_consolidated(path: Path) -> bool:
    return bool(json.loads((path / "zarr.json").read_text("utf-8")).get("consolidated_metadata"))


def as_json(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in attrs.items()}


def is_export(attrs_of_arrays: Iterable[Mapping[str, Any]]) -> bool:
    """xarray gives every array of floats this attribute, and a sweep gives it to none."""
    return any("_FillValue" in attrs for attrs in attrs_of_arrays)


def is_case_blind(folder: Path) -> bool:
    """As macOS and Windows are by default."""
    return folder.with_name(folder.name.swapcase()).exists()


def aliases(names: Iterable[str]) -> dict[str, str]:
    """Each array is a folder, so on a case-blind disk `K` beside `k` must be stored as `K_`."""

    def folded(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold()

    names = sorted(names, reverse=True)  # lower case first, so that it keeps its name
    seen, taken, renamed = set(), set(map(folded, names)), {}
    for name in names:
        if folded(name) in seen:
            alias = name
            while folded(alias) in taken:
                alias += "_"
            taken.add(folded(alias))
            renamed[name] = alias
        seen.add(folded(name))
    return renamed


def renaming_attribute(renamed: Mapping[str, str]) -> dict[str, str]:
    real_names = {alias: name for name, alias in renamed.items()}
    return {RENAMED: json.dumps(real_names)} if renamed else {}

"""Where results go, and the checks made on those places before any computing."""

import errno
import hashlib
import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from jaxdyn.errors import InputError
from jaxdyn.storage.atomic import LEFTOVER

PathLike = str | os.PathLike[str]

RESULT_TYPES = (".nc", ".zarr", ".csv")
PICTURE_TYPES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
CSV_ROW = "jaxdyn_row"  # the last column of a CSV, by which we know it for ours
WORK = "_work"  # inside the store of an unfinished sweep
TILES = "_tiles"  # inside a finished one: its markers
OVERWRITE = f"{WORK}/overwrite"  # names the result that the sweep may replace

# Zarr's own half-written files, and what file browsers leave in any folder.
_DEBRIS = ("*.partial", f".*{LEFTOVER}*", ".DS_Store", "._*", "Thumbs.db", "desktop.ini")


def writable(given: PathLike, types: tuple[str, ...]) -> Path:
    """`given` as a path that this process can write, with one of the endings in `types`."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"expected a file name ending in {' or '.join(types)}; got {given!r}")
    path = Path(given).expanduser()
    if path.suffix.lower() not in types:
        raise InputError(f"cannot tell what to write to {path}; end its name in {', '.join(types)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}; create it first")
    if path.is_symlink():
        path = path.resolve()
    if path.is_dir() and path.suffix.lower() != ".zarr":
        raise InputError(f"cannot write {path}: it is a folder; choose another name")
    try:
        with tempfile.TemporaryFile(dir=path.parent):
            if path.exists() and not os.access(path, os.W_OK):
                raise PermissionError(errno.EACCES, "it is read-only")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
    return path


def beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def working_path(path: Path) -> Path:
    """The Zarr store that a sweep to `path` works in."""
    return path if path.suffix.lower() == ".zarr" else beside(path, ".partial")


def may_replace(path: Path) -> bool:
    """Whether the sweep under way was allowed to replace the very file that is at `path` now."""
    permission = working_path(path) / OVERWRITE
    try:
        if signed := permission.read_bytes():
            return signed == signature(path)
        return permission.stat().st_mtime_ns >= path.stat().st_mtime_ns  # format 1 left it empty
    except OSError:
        return False


def signature(file: Path) -> bytes:
    """Its size, and a hash of its two ends. Unlike its date, that survives copying."""
    size = file.stat().st_size
    with file.open("rb") as stream:
        head = stream.read(2**20)
        stream.seek(max(size - 2**20, 0))
        return f"{size} {hashlib.sha256(head + stream.read()).hexdigest()}".encode()


def newest(path: Path) -> Path:
    """The store of a sweep that is on its way to `path`, unless a result has arrived since."""
    partial = path.parent / f"{path.name}.partial"
    if is_result(partial) and (may_replace(path) or not is_result(path)):
        return partial
    return path


def occupied(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else path.exists() and path.stat().st_size > 0


def is_result(path: Path) -> bool:
    """Whether jaxdyn wrote `path`, and so may replace it."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if path.is_dir():
            return (
                "jaxdyn_format" in json.loads((path / "zarr.json").read_text("utf-8"))["attributes"]
            )
        if path.suffix.lower() == ".csv":
            with path.open(encoding="utf-8") as file:
                header = file.readline(10**6).strip().split(",")
            return header[-1] == CSV_ROW
        import h5py

        with h5py.File(path, "r", **hdf5_options(path)) as file:
            return "jaxdyn_format" in file.attrs
    return False


def hdf5_options(path: Path) -> dict[str, bool]:
    """HDF5 locks even a file that it only reads, and gives up on a disk that has no locks.

    Locking stays on elsewhere, since a process must open a file the same way every time.
    """
    import h5py

    try:
        h5py.File(path, "r").close()
    except OSError:
        return {"locking": False}
    return {}


def require_replaceable(path: Path, overwrite: bool, reason: str = "") -> None:
    """Refuse to write over anything but an old result, and over that only when told to."""
    if not occupied(path):
        return
    if not is_result(path):
        raise InputError(
            f"{path} exists and is not a jaxdyn result; move it, or choose another name"
        )
    if not overwrite:
        raise InputError(
            f"{path} already holds a result{reason}; choose another name, "
            f"or replace it with --overwrite (overwrite=True)"
        )
    if path.is_dir():
        for entry in path.iterdir():
            ours = entry.name in ("zarr.json", WORK, TILES) or _is_array(entry)
            if not (ours or any(map(entry.match, _DEBRIS))):
                raise InputError(f"{entry} is not part of the result; move it, then overwrite")


def _is_array(entry: Path) -> bool:
    """Or what a copy that was cut short has of one: its chunks, or just its folder."""
    if (entry / "zarr.json").exists():
        return True
    return entry.is_dir() and all(inner.name == "c" for inner in entry.iterdir())

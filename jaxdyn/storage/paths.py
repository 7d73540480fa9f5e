"""Where results go: checks made before any computing, and writes that lose nothing."""

import errno
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxdyn.errors import InputError

PathLike = str | os.PathLike[str]

RESULT_TYPES = (".nc", ".zarr", ".csv")
PICTURE_TYPES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
CSV_ROW = "jaxdyn_row"  # the last column of a CSV, by which we know it for ours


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


def occupied(path: Path) -> bool:
    return any(path.iterdir()) if path.is_dir() else path.exists() and path.stat().st_size > 0


def is_result(path: Path) -> bool:
    """Whether jaxdyn wrote `path`, and so may replace it."""
    with suppress(OSError, ValueError, KeyError):
        if path.is_dir():
            return (
                "jaxdyn_format" in json.loads((path / "zarr.json").read_text("utf-8"))["attributes"]
            )
        if path.suffix.lower() == ".csv":
            with path.open(encoding="utf-8") as file:
                header = file.readline(10**6).strip().split(",")
            return header[-1] == CSV_ROW
        import h5py

        with h5py.File(path, "r") as file:
            return "jaxdyn_format" in file.attrs
    return False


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
            ours = entry.name == "zarr.json" or entry.suffix == ".partial"
            if not (ours or entry.name == ".DS_Store" or (entry / "zarr.json").exists()):
                raise InputError(f"{entry} is not part of the result; move it, then overwrite")


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """The system drops the lock when its holder dies, so a crash leaves nothing to clear up."""
    from filelock import FileLock, Timeout

    lock = FileLock(beside(path, ".lock"), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another process is writing {path}; wait for it, stop it, or choose another name"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a name to write to, which takes the place of `path` only once it is complete."""
    draft = path.with_name(f".{path.name}.jaxdyn-draft")
    remove(draft)
    try:
        yield draft
        if path.is_dir() or draft.is_dir():
            remove(path)
        draft.replace(path)
    finally:
        remove(draft)


def remove(path: Path) -> None:
    """A folder is renamed first, so that an interruption never leaves half of one in place."""
    if not path.is_dir():
        path.unlink(missing_ok=True)
        return
    doomed = path.with_name(f".{path.name}.jaxdyn-old")
    shutil.rmtree(doomed, ignore_errors=True)
    shutil.rmtree(path.rename(doomed))

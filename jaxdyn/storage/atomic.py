"""Replace and remove files and folders so that a kill at any moment loses and blocks nothing."""

import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

# Windows refuses a rename while a reader, a virus scanner or an indexer has the file open.
RETRY_SECONDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1, 2)
LEFTOVER = ".jaxdyn-"  # in the name of whatever a killed write leaves behind


def patiently(action: Callable[[], T]) -> T:
    for pause in RETRY_SECONDS:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a name to write to, which takes the place of `path` only once it is complete."""
    draft = path.with_name(f".{path.name}{LEFTOVER}draft")
    remove(draft)
    try:
        yield draft
        # A folder cannot be renamed over, so the old one steps aside until the new is in place.
        old = _set_aside(path) if path.exists() and (path.is_dir() or draft.is_dir()) else None
        try:
            patiently(lambda: draft.replace(path))
        finally:
            if old and not path.exists():
                old.rename(path)
        if old:
            _discard(old)
    finally:
        remove(draft)


def remove(path: Path) -> None:
    """A folder is renamed first, so that an interruption never leaves half of one in place."""
    if path.is_dir():
        _discard(_set_aside(path))
    else:
        patiently(lambda: path.unlink(missing_ok=True))


def clear_leftovers(path: Path) -> None:
    """Remove what killed writes left beside `path`. Call it only while holding its lock."""
    ours = tuple(f"{path.name}{ending}{LEFTOVER}" for ending in ("", ".partial"))
    with suppress(OSError):
        for entry in list(path.parent.glob(f".*{LEFTOVER}*")):
            if entry.name.lstrip(".").startswith(ours):
                _discard(entry)


def _set_aside(path: Path) -> Path:
    aside = path.with_name(f".{path.name}{LEFTOVER}old-{uuid.uuid4().hex[:8]}")
    return patiently(lambda: path.rename(aside))


def _discard(path: Path) -> None:
    """What will not go now, such as a file that NFS holds open, goes with the next write."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()

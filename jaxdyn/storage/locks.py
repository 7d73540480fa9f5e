"""One writer to a result at a time, even where the file system has no locks."""

import errno
import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

from jaxdyn.errors import InputError
from jaxdyn.storage import atomic, paths

# How network and Drive mounts say that they cannot lock.
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL}

_signed: set[Path] = set()  # by this process, and still held


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    file = paths.beside(path, ".lock").absolute()
    with ExitStack() as held:
        try:
            held.enter_context(_system_lock(file, path))
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            held.enter_context(_signed_lock(file, path))
        atomic.clear_leftovers(path)
        yield


@contextmanager
def _system_lock(file: Path, path: Path) -> Iterator[None]:
    """The system drops it when its holder dies, so a crash leaves nothing to clear up."""
    if sys.platform != "win32":
        import fcntl

        # Asked first, since filelock's own fall-back cannot say who holds the lock.
        with tempfile.TemporaryFile(dir=file.parent) as trial:
            fcntl.flock(trial.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    lock = FileLock(file, blocking=False)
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
            file.unlink()
        lock.release()


@contextmanager
def _signed_lock(file: Path, path: Path) -> Iterator[None]:
    """A file that names its holder. Only on the holder's own machine can its death be seen."""
    if not _living_holder(file):
        file.unlink(missing_ok=True)
    try:
        with file.open("x", encoding="utf-8") as signature:
            signature.write(f"{os.getpid()}\n{socket.gethostname()}\n")
    except FileExistsError:
        raise InputError(
            f"{_living_holder(file) or 'another process'} is writing {path}, or was when it died; "
            f"this disk has no locks to tell which. If it has stopped, delete {file} and try again"
        ) from None
    _signed.add(file)
    try:
        yield
    finally:
        _signed.discard(file)
        with suppress(OSError):
            file.unlink()


def _living_holder(file: Path) -> str:
    """Who signed the lock, in words; empty if nobody did, or if they are known to be dead."""
    try:
        number, host = file.read_text("utf-8").splitlines()[:2]
        pid = int(number)
    except (OSError, ValueError):
        return ""
    if host == socket.gethostname():
        alive = file in _signed if pid == os.getpid() else psutil.pid_exists(pid)
        if not alive:
            return ""
    return f"another process ({pid} on {host})"

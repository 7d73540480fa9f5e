"""A per-user cache of compiled kernels. It is a global JAX setting, so only the CLI makes it."""

import hashlib
import os
import platform
import re
import warnings
from contextlib import suppress
from pathlib import Path

import platformdirs

_TROUBLE = (
    r"Error (?P<doing>reading|writing) persistent compilation cache entry for '(?P<program>\w+)'"
)


def enable() -> None:
    """JAXDYN_CACHE names another folder, or "off". JAX's own setting wins over both."""
    chosen = os.environ.get("JAXDYN_CACHE") or platformdirs.user_cache_dir("jaxdyn")
    if chosen == "off" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError):
        # Private, since the cache holds code; per processor, since cluster nodes share homes.
        folder = Path(chosen, _processor())
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        warnings.filterwarnings("always", _TROUBLE)


def dealt_with(warning: str) -> bool:
    """Whether `warning` is about the cache, which only ever costs time. A damaged entry is removed.

    JAX never writes over one, such as a kill leaves, so it would be compiled anew for ever.
    """
    if not (trouble := re.match(_TROUBLE, warning)):
        return False
    if trouble["doing"] == "reading":
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR", ""))
        for entry in folder.glob(f"{trouble['program']}-*-cache"):
            with suppress(OSError):
                if _is_damaged(entry.read_bytes()):
                    entry.unlink()
    return True


def _is_damaged(entry: bytes) -> bool:
    try:
        from jax._src.compilation_cache import decompress_executable

        decompress_executable(entry)
    except Exception:  # each compressor that JAX may use has its own
        return True
    return False


def _processor() -> str:
    features = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]

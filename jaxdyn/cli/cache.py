"""A per-user cache of compiled kernels. It is a global JAX setting, so only the CLI makes it."""

import hashlib
import os
import platform
import warnings
from contextlib import suppress
from pathlib import Path

import platformdirs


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
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _processor() -> str:
    features = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]

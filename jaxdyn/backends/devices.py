"""Which devices there are, and why a GPU is missing."""

import logging
import warnings
from contextlib import suppress
from ctypes import CDLL, byref, c_int
from typing import NamedTuple

import jax

from jaxdyn.backends.limits import usable_cores
from jaxdyn.errors import InputError, callers_level, unknown
from jaxdyn.options import DEVICES

_cuda_failures: list[str] = []


class Devices(NamedTuple):
    """The local devices that a run may use."""

    cpus: list[jax.Device]  # none if JAX_PLATFORMS leaves JAX without
    gpus: list[jax.Device]


def find_devices(kind: str) -> Devices:
    """Return the local devices that a run may use. Where JAX has no CPU, what it has stands in."""
    if kind not in DEVICES:
        raise unknown("device", kind, DEVICES)
    start_jax()
    try:
        cpus = jax.local_devices(backend="cpu")
    except RuntimeError:
        others = jax.local_devices()
        return Devices(others, []) if others[0].platform == "cpu" else Devices([], others)
    return Devices(cpus, [] if kind == "cpu" else find_gpus(kind))


def find_gpus(kind: str) -> list[jax.Device]:
    try:
        return jax.local_devices(backend="gpu")
    except RuntimeError as error:
        cause = _why_cuda_failed(error)
    if kind == "gpu" and cause:
        raise InputError(
            f"a GPU was asked for, but CUDA did not start: {cause}\n"
            f"Check the driver with nvidia-smi, or use device cpu"
        )
    if kind == "gpu":
        raise InputError(
            "a GPU was asked for, but JAX finds none. With an NVIDIA card, install CUDA "
            'support: pip install ".[cuda13]" in the jaxdyn folder, or pip install '
            '"jax[cuda13]" (cuda12 for older drivers). Otherwise use device cpu'
        )
    if cause:
        message = f"CUDA did not start, so the CPU is used (device cpu silences this): {cause}"
        warnings.warn(message, stacklevel=callers_level())
    return []


def start_jax() -> None:
    """Start JAX's back ends, and keep any failure of CUDA's, which JAX reports only once."""

    def note(record: logging.LogRecord) -> bool:
        if record.exc_info and "cuda" in f"{record.args} {record.exc_info[1]}".lower():
            _cuda_failures.append(str(record.exc_info[1]))
            return False  # in place of its traceback, the cause is given where it matters
        return True

    log = logging.getLogger("jax._src.xla_bridge")
    log.addFilter(note)
    try:
        jax.default_backend()
    except (RuntimeError, AssertionError) as error:
        _cuda_failures.append(str(error) or "no card is visible")
        try:
            jax.default_backend()  # the second time, JAX makes do with whatever did start
        except (RuntimeError, AssertionError):
            raise InputError(
                f"JAX could not start: {_cuda_failures[0]}\nTo use the CPU, set JAX_PLATFORMS=cpu"
            ) from None
    finally:
        log.removeFilter(note)


def _why_cuda_failed(error: RuntimeError) -> str:
    """Return why CUDA did not start; empty if there is simply no CUDA here."""
    causes = [*_cuda_failures, str(error)]
    try:
        jax.local_devices(backend="cuda")
    except RuntimeError as named:
        causes.append(str(named))
    return next((cause for cause in causes if not cause.startswith("Unknown backend")), "")


def describe(gpus: list[jax.Device]) -> str:
    if gpus:
        return f"gpu ({len(set(gpus))} x {gpus[0].device_kind})"
    return f"cpu ({usable_cores()} core{'s' * (usable_cores() > 1)})"


def driver_cuda_version() -> str:
    """Return the newest CUDA that NVIDIA's driver supports, as the driver itself gives it."""
    version = c_int(0)
    with suppress(OSError, AttributeError):
        CDLL("libcuda.so.1").cuDriverGetVersion(byref(version))
    major, rest = divmod(version.value, 1000)
    return f"CUDA {major}.{rest // 10}" if major else "unknown"


def free_bytes(device: jax.Device) -> float:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", float("inf")) - stats.get("bytes_in_use", 0)

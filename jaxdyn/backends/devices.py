"""Which devices to use, and every choice that differs between a CPU and a GPU."""

import logging
import warnings
from dataclasses import dataclass

import jax

from jaxdyn.backends.limits import usable_cores
from jaxdyn.errors import InputError, callers_level, unknown
from jaxdyn.options import DEVICES

_cuda_failures: list[str] = []


@dataclass(frozen=True)
class Tuning:
    """Sizes count numbers, not cells: a cell with a big state takes a bigger share."""

    tile_numbers: int  # in the cells that are run, saved and resumed together
    batch_numbers: int  # in one call of a kernel
    launches: tuple[int, ...]  # static step counts to build a round from; () if dynamic will do
    unroll: int = 1


TUNINGS = {
    "cpu": Tuning(tile_numbers=2**18, batch_numbers=2**16, launches=()),
    "gpu": Tuning(tile_numbers=2**23, batch_numbers=2**25, launches=(1024, 32, 1), unroll=8),
}


def tuning_for(platform: str) -> Tuning:
    return TUNINGS["cpu" if platform == "cpu" else "gpu"]


def find_devices(kind: str) -> list[jax.Device]:
    """All local devices of this kind; "auto" is the GPUs if there are any."""
    if kind not in DEVICES:
        raise unknown("device", kind, DEVICES)
    start_jax()
    if kind == "cpu":
        return _cpus()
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
    return _cpus()


def _cpus() -> list[jax.Device]:
    """Where JAX has no CPU, what it does have stands in, and results record that."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return jax.local_devices()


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
    """Empty if there is simply no CUDA here."""
    causes = [*_cuda_failures, str(error)]
    try:
        jax.local_devices(backend="cuda")
    except RuntimeError as named:
        causes.append(str(named))
    return next((cause for cause in causes if not cause.startswith("Unknown backend")), "")


def worker_devices(kind: str) -> list[jax.Device]:
    """One entry per thread: each GPU, or each core that this process may use and two to spare.

    The spares have work queued when a kernel ends, so that no core waits on Python.
    """
    devices = find_devices(kind)
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(usable_cores() + 2, len(devices)))]


def describe(workers: list[jax.Device]) -> str:
    if workers[0].platform == "cpu":
        return f"cpu ({usable_cores()} core{'s' * (usable_cores() > 1)})"
    return f"gpu ({len(workers)} x {workers[0].device_kind})"


def free_bytes(device: jax.Device) -> float:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", float("inf")) - stats.get("bytes_in_use", 0)

"""Which devices to use, and every choice that differs between a CPU and a GPU."""

import os
from dataclasses import dataclass

import jax

from jaxdyn.errors import InputError, unknown

DEVICE_KINDS = ("auto", "cpu", "gpu")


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


def check_kind(kind: str) -> str:
    if kind not in DEVICE_KINDS:
        raise unknown("device", kind, DEVICE_KINDS)
    return kind


def find_devices(kind: str) -> list[jax.Device]:
    """All local devices of this kind; "auto" is the GPUs if there are any."""
    if check_kind(kind) != "cpu":
        try:
            return jax.local_devices(backend="gpu")
        except RuntimeError:
            if kind == "gpu":
                raise InputError(
                    "a GPU was asked for, but JAX finds none. With an NVIDIA card, install CUDA "
                    'support: pip install ".[cuda13]" in the jaxdyn folder, or pip install '
                    '"jax[cuda13]" (cuda12 for older drivers). Otherwise use device cpu'
                ) from None
    return jax.local_devices(backend="cpu")


def worker_devices(kind: str) -> list[jax.Device]:
    """One entry per thread: each GPU, or each core that this process may use and two to spare.

    The spares have work queued when a kernel ends, so that no core waits on Python.
    """
    devices = find_devices(kind)
    if devices[0].platform != "cpu":
        return devices
    return [devices[i % len(devices)] for i in range(max(usable_cores() + 2, len(devices)))]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe(workers: list[jax.Device]) -> str:
    if workers[0].platform == "cpu":
        return f"cpu ({usable_cores()} core{'s' * (usable_cores() > 1)})"
    return f"gpu ({len(workers)} x {workers[0].device_kind})"


def free_bytes(device: jax.Device) -> float:
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", float("inf")) - stats.get("bytes_in_use", 0)

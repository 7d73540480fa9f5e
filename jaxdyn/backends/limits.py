"""The cores and memory that this process may use. SLURM and Docker set them through cgroups."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

CGROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")

# The limit, the use, and the key for how much of that is only cache: in versions 2 and 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", "{}_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_{}_file"),
)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _groups("cpu"):
        quota = _words(group / "cpu.max") or [
            *_words(group / "cpu.cfs_quota_us"),
            *_words(group / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and all(map(str.isdecimal, quota)):  # no limit is "max" or -1
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
    return min(limits)


def free_memory() -> int:
    """Return the bytes of memory that this process could still take."""
    limits = [psutil.virtual_memory().available]
    for group in _groups("memory"):
        for limit_file, use_file, cache_key in _MEMORY_FILES:
            if (limit := _number(group / limit_file)) is None:
                continue
            words = _words(group / "memory.stat")
            stats = dict(zip(words[::2], words[1::2], strict=False))
            cache = sum(int(stats.get(cache_key.format(age), 0)) for age in ("active", "inactive"))
            used = max((_number(group / use_file) or 0) - cache, 0)
            limits.append(max(limit - used, 0))
    return int(min(limits))


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of all above it. Any may hold the limit."""
    for line in _text(MEMBERSHIP).splitlines() or ["0::/"]:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2 has one tree
            root = CGROUPS
        elif controller in controllers.split(","):
            root = CGROUPS / controller
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        yield from (root / level for level in (own, *own.parents))


def _number(file: Path) -> int | None:
    text = _text(file).strip()
    return int(text) if text.isdecimal() else None


def _words(file: Path) -> list[str]:
    return _text(file).split()


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""

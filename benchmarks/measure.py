"""Time whole processes."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

JAXDYN = [sys.executable, "-m", "jaxdyn"]
CORES = sorted(os.sched_getaffinity(0))
_FOLDER = tempfile.TemporaryDirectory(prefix="jaxdyn-bench-")
SCRATCH = Path(_FOLDER.name)


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def timed(*command: object, cores: Iterable[int] = CORES) -> Timing:
    """The compilation cache starts empty, and is kept between the processes of one run."""
    pinned = ["taskset", "-c", ",".join(map(str, cores)), *map(str, command)]
    env = {**os.environ, "JAXDYN_CACHE": str(SCRATCH / "cache")}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(pinned, cwd=SCRATCH, env=env, stdout=output, stderr=errors)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{pinned} failed:\n{errors.read()}")
        return Timing(seconds, usage.ru_maxrss / 1024, output.read())


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), "CPU")
    return f"{len(CORES)} cores of {name}, Python {platform.python_version()}, JAX {version('jax')}"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))

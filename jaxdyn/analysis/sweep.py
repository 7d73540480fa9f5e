"""What does the model do at each point of a grid?"""

import math
import sys
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from jaxdyn.analysis.common import grid_for
from jaxdyn.analysis.summary import summary
from jaxdyn.backends.devices import check_kind, find_devices
from jaxdyn.engine.grid import Named
from jaxdyn.engine.job import CLOSENESS, Job, Settings
from jaxdyn.engine.probes import model_sample
from jaxdyn.engine.step_check import check_step
from jaxdyn.engine.tiles import Tiling
from jaxdyn.errors import unknown
from jaxdyn.model import Rule
from jaxdyn.models.catalogue import ModelLike
from jaxdyn.scheduling.schedule import run_tiles
from jaxdyn.scheduling.workers import Threads, Workers
from jaxdyn.storage import paths
from jaxdyn.storage.locks import sole_writer
from jaxdyn.storage.memory import MemoryStore, require_memory, result_bytes
from jaxdyn.storage.provenance import attributes, refuse_clashes


def sweep(
    model: ModelLike,
    vary: Named = None,
    *,
    at: Named = None,
    transient: float = 100_000,
    steps: float = 1_000_000,
    spectrum: bool | int = False,
    lyapunov: bool = True,
    exhaustive: bool = False,
    observables: Mapping[str, Rule] | None = None,
    tolerance: float = 1e-3,
    max_period: int = 256,
    diverged_above: float = 1e30,
    dt: float | None = None,
    method: str | None = None,
    device: str = "auto",
    precision: str = "float64",
    cluster: Any = None,
    out: paths.PathLike | None = None,
    overwrite: bool = False,
    progress: bool | Literal["bar"] = True,
) -> xr.Dataset:
    """Classify every cell of a grid: regime, exponent, period, survivors, means and final state.

    docs/results.md says what each variable means and how it is computed.

    Args:
        model: A model, a built-in's name, or "file.py:name".
        vary: Values for each parameter or start to vary. The keys are the result's dimensions.
        at: Parameters and starts to hold at other than their defaults.
        transient: Steps to discard.
        steps: Steps to measure.
        spectrum: True for all exponents, or how many of the largest.
        lyapunov: False to skip exponents, when only survival and cycles matter.
        exhaustive: Run every step of every cell, even those that have settled.
        observables: More functions `g(s, p)` to average, by name.
        tolerance: An exponent this close to 0 counts as 0.
        max_period: The longest period sought: in steps, or for a flow in section crossings.
        diverged_above: A state that passes this magnitude has diverged.
        dt: A flow's step, in place of the model's own.
        method: "rk4" or "euler", in place of the flow's own.
        device: "auto", "cpu" or "gpu".
        precision: "float64" or "float32".
        cluster: "local", a Dask scheduler's address, or a Dask `Client`.
        out: A .nc, .zarr or .csv to save to as the sweep goes. The same call resumes it.
        overwrite: Replace another jaxdyn result at `out`.
        progress: Show a bar and a summary on standard error, if the sweep takes over a second;
            "bar" for the bar alone.
    """
    started = time.monotonic()
    path = None if out is None else paths.writable(out, paths.RESULT_TYPES)
    check_kind(device) if cluster is not None else find_devices(device)
    if precision not in CLOSENESS:
        raise unknown("precision", precision, CLOSENESS)
    grid = grid_for(model, vary, at, dt, method, observables, precision)
    settings = Settings.of(
        grid.system,
        transient=transient,
        steps=steps,
        spectrum=spectrum,
        lyapunov=lyapunov,
        exhaustive=exhaustive,
        tolerance=tolerance,
        max_period=max_period,
        diverged_above=diverged_above,
        precision=precision,
    )
    job = Job(grid, settings)
    variables = job.variables()
    refuse_clashes(grid.axes, [*variables, *(dim for v in variables.values() for dim in v.dims)])
    if path is None or path.suffix.lower() == ".csv":
        require_memory(
            result_bytes(job), 'stream it to disk with out="NAME.zarr" (--out NAME.zarr)'
        )
    attrs = attributes("sweep", grid, **asdict(settings))
    attrs |= check_step(grid, job.total, settings.tolerance if lyapunov else math.inf)
    if path is None:
        with closing(_workers(job, device, cluster)) as workers:
            store = MemoryStore(job, _tiling(job, workers), attrs | {"device": workers.description})
            run_tiles(job, workers, store, bool(progress))
        result = store.result()
    else:
        result = _to_disk(job, attrs, path, overwrite, device, cluster, bool(progress))
    if progress is True and (seconds := time.monotonic() - started) > 1:
        print(summary(result, seconds), file=sys.stderr)
    return result


def _to_disk(
    job: Job,
    attrs: dict[str, Any],
    path: Path,
    overwrite: bool,
    device: str,
    cluster: Any,
    progress: bool,
) -> xr.Dataset:
    from jaxdyn.storage import resuming, store  # Zarr is slow to import

    with sole_writer(path):
        attrs = attrs | {"model_sample": model_sample(job)}
        plan = resuming.plan(path, job, attrs, overwrite, device if cluster is None else "cpu")
        if plan.action == "reuse":
            return store.finished_result(path)
        with closing(_workers(job, device, cluster)) as workers:
            if plan.action == "resume":
                disk = store.DiskStore.resume(path, job, attrs)
            else:
                attrs["device"] = workers.description
                disk = store.DiskStore.create(path, job, _tiling(job, workers), attrs, plan.export)
            run_tiles(job, workers, disk, progress)
        return disk.result()


def _workers(job: Job, device: str, cluster: Any) -> Workers:
    if cluster is None:
        return Threads(job, device)
    from jaxdyn.scheduling.cluster import Cluster

    return Cluster(job, device, cluster)


def _tiling(job: Job, workers: Workers) -> Tiling:
    return Tiling.of(job, workers.platform, workers.count())

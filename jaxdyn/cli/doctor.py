"""Check an installation against known answers, and time it."""

import math
import os
import platform
import time
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import typer

import jaxdyn as jd
from jaxdyn.cli import options as o
from jaxdyn.cli.output import print_table

# Model, point, variable, the answer, how near is right, and where the answer comes from.
_KNOWN: list[tuple[str, dict[str, float], str, float, float, str]] = [
    ("logistic", {"r": 3.2}, "lyapunov", math.log(0.4), 1e-4, "analysis"),
    ("logistic", {"r": 3.83}, "period", 3, 0, "analysis"),
    ("zombies", {"alpha": 2}, "final_x", 5 / 18, 1e-4, "analysis"),
    ("zombies", {"alpha": 1.2}, "lyapunov", math.log(0.8), 1e-4, "analysis"),
    ("cannibals", {"r": 3.1}, "period", 7, 0, "the paper"),
    ("henon", {}, "lyapunov", 0.41922, 0.005, "Sprott"),
    ("lorenz", {}, "lyapunov", 0.9056, 0.03, "Sprott"),
]


def doctor(device: o.Device = "auto", precision: o.Precision = "float64") -> None:
    """Show versions and devices, check known answers, and measure the rate."""
    import jax
    import numpy as np

    from jaxdyn.backends.devices import describe, worker_devices

    workers = worker_devices(device)
    packages = ("jaxdyn", "jax", "jaxlib", "numpy", "xarray", "zarr", "distributed")
    facts = {"python": platform.python_version(), **{name: _version(name) for name in packages}}
    facts |= {"devices": ", ".join(map(str, jax.local_devices())), "using": describe(workers)}
    facts["cache"] = os.environ.get("JAX_COMPILATION_CACHE_DIR", "off")
    print_table(facts.items())

    run: dict[str, Any] = {"device": device, "precision": precision, "progress": False}
    rows = []
    for model, at, name, answer, allowed, source in _KNOWN:
        # Enough copies of the cell that it takes the same path as a sweep.
        copies = {"x": np.full(16, jd.models.get(model).state["x"])}
        found = jd.sweep(model, copies, at=at, transient=4096, steps=200_000, **run)[name].values
        verdict = "ok" if (abs(found - answer) <= allowed).all() else "WRONG"
        point = " ".join([model, *(f"{key}={value}" for key, value in at.items())])
        rows.append((verdict, point, name, f"{found[0]:.6g}", f"{answer:.6g} ({source})"))
    print()
    print_table([("", "model", "variable", "computed", "known"), *rows])

    cells = len(workers) * (2**13 if workers[0].platform == "cpu" else 2**20)
    window = {"alpha": np.linspace(2.8, 3.55, cells)}
    for steps in 2**14, 2**16:  # the first compiles
        started = time.perf_counter()
        jd.sweep("zombies", window, transient=0, steps=steps, exhaustive=True, **run)
    rate = cells * steps / (time.perf_counter() - started)
    print(f"\nrate: {rate:.2g} cell-steps per second (zombies, {precision}, every step run)")
    if any(row[0] != "ok" for row in rows):
        raise typer.Exit(1)


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"

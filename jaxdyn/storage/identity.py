"""Whether a stored sweep is the one being asked for."""

import json
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxdyn.backends.lanes import over_cells
from jaxdyn.engine.job import Job, Settings

_SAMPLES = 32
_SETTINGS = ("analysis", "vary", "state", "populations", "dt", "method", "extinction")


def model_sample(job: Job) -> str:
    """What the model gives at some fixed, scattered points.

    The fingerprint is of JAX's own translation, so it changes with JAX's version; this does not.
    """
    system = job.system
    starts, params = job.grid.cells(np.linspace(0, job.grid.size - 1, _SAMPLES).astype(int))

    def irregular(shape: tuple[int, ...]) -> np.ndarray:
        return np.arange(1, np.prod(shape) + 1).reshape(shape) * 0.6180339887498949 % 1

    moved = tuple((x + irregular(x.shape)) * 2 * irregular(x.shape[::-1]).T for x in starts)

    def evaluate(state: Any, params: Any) -> Any:
        return system.rule(state, params), system.observe(state, params)

    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        outputs = jax.tree.leaves((starts, jax.jit(over_cells(evaluate))(moved, params)))
    finite = [np.nan_to_num(np.asarray(x), nan=0.0, posinf=1.0, neginf=-1.0) for x in outputs]
    return json.dumps([float((np.arcsinh(x) * irregular(x.shape)).sum()) for x in finite])


def differences(stored: xr.Dataset, job: Job, attrs: Mapping[str, Any]) -> list[str]:
    """In words, everything that would make the stored result differ from this job's."""
    old = stored.attrs
    found = [
        f"{key} was {old.get(key, 'not set')} and is now {attrs.get(key, 'not set')}"
        for key in (*_SETTINGS, *(field.name for field in fields(Settings)))
        if old.get(key) != attrs.get(key)
    ]
    if old.get("analysis") != attrs["analysis"]:
        return found[:1]
    old_values, new_values = json.loads(old["at"]), json.loads(attrs["at"])
    for name in dict.fromkeys((*old_values, *new_values)):
        before, now = old_values.get(name, "not held"), new_values.get(name, "not held")
        if before != now:
            found.append(f"{name} was {str(before)[:40]} and is now {str(now)[:40]}")
    for name, axis in job.grid.axes.items():
        if name in stored.coords and not np.array_equal(before := stored[name].values, axis):
            found.append(f"{name} took {_span(before)} and now takes {_span(axis, before)}")
    if changed := sorted(set(map(str, stored.data_vars)) ^ set(job.variables())):
        found.append(f"only one of them has {', '.join(changed)}")
    if old["model"] != attrs["model"]:
        found.append(f"the model was {old['model']} and is now {attrs['model']}")
    elif not found and not _same_equations(old, attrs):
        found.append("the model's equations, starts or observables have changed")
    return found


def _same_equations(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    if all(old[key] == new[key] for key in ("jax_version", "jaxdyn_version")):
        return bool(old["model_fingerprint"] == new["model_fingerprint"])
    before, now = json.loads(old["model_sample"]), json.loads(new["model_sample"])
    return len(before) == len(now) and np.allclose(before, now, rtol=1e-11, atol=1e-11)


def _span(axis: np.ndarray, other: np.ndarray | None = None) -> str:
    text = f"{len(axis)} values from {float(axis[0])} to {float(axis[-1])}"
    return "other values between those ends" if other is not None and text == _span(other) else text

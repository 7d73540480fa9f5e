"""The period of the forcing in each cell, checked."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxdyn.arrays import ByName, PerCell, over_cells
from jaxdyn.errors import InputError
from jaxdyn.host import on_host
from jaxdyn.system import System

LONGEST_PERIOD = 2**23  # steps, which float32 too can count


def forcing_periods(system: System, params: ByName, index: PerCell) -> PerCell:
    model, given = system.model, system.model.forcing_period
    if callable(given):
        with on_host(), jax.enable_x64(True):
            periods = np.asarray(_compiled_periods(system)(params, index))
    else:
        periods = np.full(len(index), given)
    with np.errstate(invalid="ignore"):
        steps = periods / system.step_time
        faults = {
            "it must be finite and above 0": ~(np.isfinite(periods) & (periods > 0)),
            f"that is over {LONGEST_PERIOD:,} steps": steps > LONGEST_PERIOD,
            "a map repeats only after a whole number of steps": (
                (abs(steps - np.rint(steps)) > 1e-9 * steps) & (not model.is_flow)
            ),
        }
    for fault, is_bad in faults.items():
        for cell in np.flatnonzero(is_bad)[:1]:
            values = (f"{x}={params[x][cell]:g}" for x in model.params if params[x].ndim == 1)
            raise InputError(
                f"the forcing_period of {model.name} is {periods[cell]:g} at "
                f"{', '.join(values) or 'its start'}, but {fault}. "
                f"Use other values, or leave forcing_period out"
            )
    return periods


@lru_cache(maxsize=32)
def _compiled_periods(system: System) -> Callable[[ByName, PerCell], Any]:
    return jax.jit(over_cells(lambda params, index: system.forcing_period(params)))

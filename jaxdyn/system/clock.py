"""Where a cell is in time. That travels with its parameters, under names that no model can use.

A model has only the entries that it needs. Whoever steps a cell also moves it on, with `later`.
"""

from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, ByName, Params, PerCell, numpy_for

DT = "_dt"  # a flow's step, so that changing it compiles nothing
CLOCK = "_clock"  # steps taken; in a forced model, since the forcing last repeated
PERIOD = "_period"  # of the forcing, in steps
KEY = ("_key_high", "_key_low")  # the words of a 64-bit key, which goes up by one at each step

AnyParams = TypeVar("AnyParams", bound=Params)


def is_running(params: Params) -> bool:
    """Whether it matters how many steps have been taken."""
    return CLOCK in params or KEY[0] in params


def later(params: AnyParams, steps: Any) -> AnyParams:
    """After so many more steps. On the host they may be negative, or differ between cells."""
    if not is_running(params):
        return params
    moved: Any = dict(params)
    if CLOCK in params:
        moved[CLOCK] = params[CLOCK] + steps
    if PERIOD in params:
        moved[CLOCK] = remainder(moved[CLOCK], params[PERIOD])
    if KEY[0] in params:
        moved |= zip(KEY, _counted_on(params[KEY[0]], params[KEY[1]], steps), strict=True)
    return moved


def remainder(steps: Any, period: Any) -> Any:
    """Of whole numbers. It is exact, and unlike `%`, a CPU can vectorise it."""
    xp = numpy_for((steps, period))
    left = steps - period * xp.floor(steps * (1 / period))
    return xp.where(left < 0, left + period, xp.where(left >= period, left - period, left))


def _counted_on(high: Any, low: Any, steps: Any) -> tuple[Array, Array]:
    if numpy_for((low, steps)) is np:
        return _words((high.astype(np.uint64) << 32 | low) + np.int64(steps).astype(np.uint64))
    new = low + jnp.asarray(steps).astype(np.int32).astype(np.uint32)
    return high + (new < low).astype(np.uint32), new


def first_keys(seed: int, replicate: PerCell) -> ByName:
    """Each replicate starts at a scattered place among the keys, by SplitMix64's mixing."""
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64) + replicate.astype(np.uint64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        key = (key ^ key >> shift) * np.uint64(factor)
    return dict(zip(KEY, _words(key ^ key >> 31), strict=True))


def _words(key: PerCell) -> tuple[PerCell, PerCell]:
    return (key >> 32).astype(np.uint32), key.astype(np.uint32)


def fitted_to(period: Any, dt: float | None) -> dict[str, Any]:
    """The clock at the start of a forced run. A flow's step is shortened to fit the period."""
    xp = numpy_for(period)
    if dt is None:
        return {CLOCK: 0 * period, PERIOD: xp.rint(period)}
    steps = xp.ceil(period / dt * (1 - 1e-12))
    return {CLOCK: 0 * period, PERIOD: steps, DT: period / steps}


def finer(params: AnyParams, division: Any) -> AnyParams:
    """The same moment, for a flow whose step is divided."""
    counts = {name: params[name] * division for name in (CLOCK, PERIOD) if name in params}
    found: Any = {**params, **counts, DT: params[DT] / division}
    return found


def step_time(params: Params) -> Any:
    """In each cell, since a forced flow's depends on its period."""
    return params.get(DT, 1.0)


def period_steps(params: Params, cells: int) -> PerCell:
    """How many steps there are in a period of the forcing; 1 if there is none."""
    return np.broadcast_to(params.get(PERIOD, 1), cells).astype(np.int64)

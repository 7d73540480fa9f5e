"""Is what a model declares true of its equations? Try its period, angles and totals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Params, State, over_cells
from jaxdyn.backends import trees
from jaxdyn.engine.grid import Grid
from jaxdyn.errors import InputError
from jaxdyn.host import on_host
from jaxdyn.system import System
from jaxdyn.system.clock import CLOCK, PERIOD

_TRIALS = 256
_ROUNDING = 1e-7
_ODD_FAILURES = 2  # trials that may have landed on a jump of the rule


def check_declarations(grid: Grid) -> None:
    """At states around the starts of scattered cells, and at any time within a period."""
    system, model, random = grid.system, grid.system.model, np.random.default_rng(0)
    if not (model.forcing_period or model.angles or model.conserved):
        return
    index = np.append([0, grid.size - 1], random.integers(grid.size, size=_TRIALS - 2))
    starts, params = grid.cells(index)
    state = tuple(
        random.uniform(0.05, 1, x.shape) * (turn or np.where(x == 0, 1, 1.5 * x))
        for x, turn in zip(starts, system.angles.turns, strict=True)
    )
    if system.has_time:
        steps = random.uniform(0, params.get(PERIOD, 1000), _TRIALS)
        params[CLOCK] = steps if model.is_flow else np.floor(steps)
    with on_host(), jax.enable_x64(True):
        found = jax.jit(over_cells(lambda *cell: _misfits(system, *cell)))(state, params)
    for complaint, misfit in found.items():
        if (trees.stacked(np.asarray(misfit)) > _ROUNDING).any(0).sum() > _ODD_FAILURES:
            raise InputError(complaint)


def _misfits(system: System, state: State, params: Params) -> dict[str, Any]:
    """By what to say if it is not small, the relative error of each declaration."""
    model, found, here = system.model, {}, system.rule(state, params)

    def apart(there: State) -> jax.Array:
        one, other = map(
            system.flatten, (here, there if model.is_flow else system.angles.nearest(there, here))
        )
        return abs(one - other) / (abs(one) + abs(other) + 1e-3 * system.angles.flat)

    if system.is_forced:
        next_time = {**params, CLOCK: params[CLOCK] + params[PERIOD]}
        seen, again = (system.observe(state, x) for x in (params, next_time))
        observed = [
            jnp.ravel(jnp.abs(x - again[name]) / (jnp.abs(x) + 1e-6)) for name, x in seen.items()
        ]
        complaint = (
            f"{model.name} does not repeat after its forcing_period. Give the time after which "
            f"everything with `t` in it repeats, such as 2 * np.pi / p.omega for cos(p.omega * t)"
        )
        found[complaint] = jnp.concatenate([apart(system.rule(state, next_time)), *observed])
    for name, turn in model.angles.items():
        turned = tuple(
            jnp.ravel(x).at[0].add(turn).reshape(x.shape) if each == name else x
            for each, x in zip(system.names, state, strict=True)
        )
        complaint = (
            f"{model.name} does not repeat when {name} makes a turn of {turn:g}. In `angles`, give "
            f"2 * np.pi for sin({name}), or 1 for sin(2 * np.pi * {name})"
        )
        found[complaint] = apart(system.rule(turned, params))
    if model.conserved:
        slopes = jax.jacfwd(lambda x: system.totals(system.unflatten(x), params))(
            system.flatten(state)
        )
        new = system.flatten(here)
        change = (
            slopes @ new
            if model.is_flow
            else system.totals(here, params) - system.totals(state, params)
        )
        size = abs(slopes) @ (abs(new) if model.is_flow else abs(new) + abs(system.flatten(state)))
        complaint = (
            f"{model.name} does not conserve {' and '.join(model.conserved)} at these parameters; "
            f"correct `conserved`, or leave it out"
        )
        found[complaint] = abs(change) / size
    return found

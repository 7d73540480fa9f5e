"""Did a threshold that nobody chose decide who died? Run some of the dead again without it."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, ByName, Mask, Params, PerCell, State
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.backends.runner import Runner
from jaxdyn.checks.sample import Read, of_each_kind, scattered
from jaxdyn.dynamics.clock import later, step_time
from jaxdyn.engine.grid import Grid
from jaxdyn.options import Default
from jaxdyn.system import System

SAMPLE = 64
MOST_STEPS = 2**21
ROUND = 2**14
RECOVERED = 10  # times the threshold
UNDERFLOW = 1e-280  # a decay stalls near the least number there is
HOLDING = 0.9  # of its peak in the quarter before; a decay like 1 / sqrt(t) keeps 0.82


def threshold_warning(grid: Grid, total_steps: int, read: Read) -> str:
    """Return a warning if the default threshold killed whom the equations spare, else ""."""
    model = grid.system.model
    if not (model.populations and isinstance(model.extinct_below, Default)):
        return ""
    position = scattered(grid)
    times = np.array([read(f"extinction_time_{name}", position) for name in model.populations])
    fates = np.unique(~np.isnan(times), axis=1, return_inverse=True)[1].ravel()
    with_deaths = np.flatnonzero(~np.isnan(times).all(0))
    if not with_deaths.size:
        return ""
    chosen = with_deaths[of_each_kind(grid, fates[with_deaths], SAMPLE)]
    steps = times[:, chosen] / step_time(grid.cells(position[chosen])[1])
    deaths = dict(zip(model.populations, steps, strict=True))
    spared = _spared(grid, position[chosen], deaths, min(total_steps, MOST_STEPS))
    if not (names := [name for name in spared if spared[name].any()]):
        return ""
    count = np.any(list(spared.values()), axis=0).sum()
    return (
        f"the default threshold of {model.extinct_below:g}, and not the equations, killed "
        f"{' and '.join(names)} in {count} of {len(chosen)} sampled cell(s) with an extinction. "
        f"Set extinct_below (--extinct-below) to what counts as none in your units, or to 0."
    )


def _spared(grid: Grid, position: PerCell, deaths: ByName, steps: int) -> dict[str, Mask]:
    """Return who, with no threshold, recovers from its death, or dips and yet lasts to the end."""
    threshold = grid.system.model.extinct_below
    immortal = System.of(replace(grid.system.model, extinct_below=0.0))
    system = replace(immortal, tuning=grid.system.tuning)
    runner, (state, params) = Runner.on("cpu", grid.size), grid.cells(position)
    zeros = np.zeros(len(position))
    levels = {
        name: Level(zeros + np.inf, zeros + np.inf, zeros, zeros, now=zeros + 1) for name in deaths
    }
    watch, given = trees.take((Watch(state, zeros, levels), Deaths(params, deaths)), zeros == 0)

    peaks = []
    for start, end in (0, steps // 2), (steps // 2, 3 * steps // 4), (3 * steps // 4, steps):
        for level in watch.levels.values():
            np.asarray(level.peak).fill(0)
        for done in range(start, end, ROUND):
            # A cell is done once all that the sweep found dead are zero here too.
            alive = [~np.isnan(deaths[x]) & (level.now > 0) for x, level in watch.levels.items()]
            index, loop = np.flatnonzero(np.any(alive, axis=0)), WatchLevels(system)
            runner.rerun(watch, index, loop, watch, given, min(ROUND, end - done))
        peaks.append({name: np.array(level.peak) for name, level in watch.levels.items()})

    spared = {}
    for name, level in watch.levels.items():
        earlier, last = peaks[1][name], peaks[2][name]
        recovers = (level.at_death < threshold) & (level.after_death > RECOVERED * threshold)
        lasts = (last > UNDERFLOW) & (last >= HOLDING * earlier) | (last > RECOVERED * threshold)
        spared[name] = (deaths[name] < steps) & (recovers | lasts & (level.least < threshold))
    return spared


class Level(NamedTuple):
    """The size of a population's fullest site; or of the fullest population, if all die as one."""

    least: Array  # above zero
    at_death: Array  # at the step at which the sweep found it dead
    after_death: Array  # the most since
    peak: Array
    now: Array


class Watch(NamedTuple):
    """What `WatchLevels` carries."""

    state: State
    steps: Array
    levels: dict[str, Level]


class Deaths(NamedTuple):
    """Each cell's parameters, and when the sweep found its populations dead."""

    params: Params
    deaths: Params  # by population, in steps; NaN if it lived


class WatchLevels(Loop[Watch, Deaths]):
    """Follows an orbit, and notes each population's level around its supposed death."""

    def update(self, watch: Watch, given: Deaths) -> Watch:
        system, steps = self.system, watch.steps + 1
        state = system.step(watch.state, later(given.params, watch.steps))
        sizes = {x: jnp.max(state[system.names.index(x)]) for x in system.model.populations}
        if system.model.extinct_together:
            sizes = dict.fromkeys(sizes, reduce(jnp.maximum, sizes.values()))
        levels = {}
        for name, now in sizes.items():
            level, since = watch.levels[name], steps - jnp.maximum(given.deaths[name], 1)
            levels[name] = Level(
                least=jnp.where(now > 0, jnp.minimum(level.least, now), level.least),
                at_death=jnp.where(jnp.abs(since) < 0.5, now, level.at_death),
                after_death=jnp.where(since > 0, jnp.fmax(level.after_death, now), 0),
                peak=jnp.fmax(level.peak, now),
                now=now,
            )
        return Watch(state, steps, levels)

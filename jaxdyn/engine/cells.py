"""Cells in flight: their running measures, and one round of stepping them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdyn.backends import trees
from jaxdyn.backends.runner import NEVER, Runner
from jaxdyn.engine.job import WARM_UP, Job
from jaxdyn.kernels import tangents
from jaxdyn.kernels.advance import Advance, Run

QUIET_AFTER = 1024  # steps


class Growth(NamedTuple):
    """The running estimate of the exponents."""

    basis: Any
    total: np.ndarray  # per exponent
    collapses: np.ndarray  # per exponent
    segment: np.ndarray  # of the first vector, in the segment under way
    squares: np.ndarray  # the sum over finished segments of growth^2 / length


class Cells(NamedTuple):
    """Every array has the cells on its last axis. None is changed in place."""

    position: np.ndarray  # in the grid, flat
    params: Any
    state: Any
    peak: Any
    zero_for: Any
    sums: Any
    growth: Growth | None


def first_cells(job: Job, position: np.ndarray, state: Any, params: Any) -> Cells:
    system, count, exponents = job.system, len(position), job.settings.exponents
    named = dict(zip(system.names, state, strict=True))

    def spread(value: np.ndarray) -> np.ndarray:
        return np.broadcast_to(value[..., None], (*value.shape, count))

    growth = None
    if exponents:
        basis = jax.tree.map(spread, tangents.first_basis(system, exponents))
        each, one = spread(np.zeros(exponents)), np.zeros(count)
        growth = Growth(basis, each, each, one, one)
    return Cells(
        position,
        params,
        state,
        {name: np.abs(value) for name, value in named.items()},
        {name: (named[name] == 0).astype(float) for name in system.model.populations},
        {name: spread(np.zeros(shape)) for name, shape in system.observed.items()},
        growth,
    )


def diverged(job: Job, cells: Cells | Run) -> np.ndarray:
    within = [
        (trees.per_site(peak) <= job.settings.diverged_above).all(0) for peak in cells.peak.values()
    ]
    return ~np.all(within, axis=0)


def gone_for_good(job: Job, cells: Cells | Run) -> np.ndarray:
    """The whole state is populations, and a step has taken zero to zero."""
    if len(cells.zero_for) < len(job.system.names):
        return np.zeros(trees.count(cells.state), bool)
    return np.all([(trees.per_site(n) >= 2).all(0) for n in cells.zero_for.values()], axis=0)


def advanced(job: Job, runner: Runner, cells: Cells, start: int, end: int) -> Cells:
    """The cells at step `end`, given them at step `start`."""
    steps, growth = end - start, cells.growth
    measured = start >= job.settings.transient
    sums = trees.zeros_like(cells.sums)
    run: Any = Run(
        cells.state, cells.peak, trees.zeros_like(cells.zero_for), sums if measured else {}
    )
    # Deaths are common early on, and one cell is not worth another compilation.
    step = _lightly if start >= QUIET_AFTER and not runner.few_cells else _in_full
    if growth is not None and start >= job.settings.transient - WARM_UP:
        blank = np.zeros(growth.total.shape)
        vectors = tangents.Tangents(growth.basis, blank, blank, np.zeros(len(cells.position), bool))
        run = run._replace(sums=sums, tangents=vectors)
        run = _with_tangents(job, partial(step, job, runner), run, cells.params, steps)
        growth = growth._replace(basis=run.tangents.basis)
        growth = _grown(job, growth, run.tangents, end) if measured else growth
    else:
        run = step(job, runner, Advance(job.system), run, cells.params, steps, NEVER)
    return cells._replace(
        state=run.state,
        peak=run.peak,
        zero_for=jax.tree.map(lambda n, old: n + (n == steps) * old, run.zero_for, cells.zero_for),
        sums=jax.tree.map(np.add, cells.sums, run.sums) if measured else cells.sums,
        growth=growth,
    )


def _in_full(
    job: Job, runner: Runner, loop: Advance, before: Run, params: Any, *counts: int
) -> Run:
    return runner.run(loop, before, params, *counts)


def _lightly(
    job: Job, runner: Runner, loop: Advance, before: Run, params: Any, steps: int, stride: int
) -> Run:
    """The same as `_in_full`, with populations' peaks and zero counts taken out of the loop.

    A population is never negative, so its sum bounds its peak, and is 0 only if it stayed 0.
    The round is replayed in full for the few cells where that does not tell all.
    """
    populations = job.system.model.populations
    others = {name: peak for name, peak in before.peak.items() if name not in populations}
    light = before._replace(peak=others, zero_for={}, sums=before.zero_for | before.sums)
    light = runner.run(loop, light, params, steps, stride)
    peak, zero_for, unclear = dict(light.peak), {}, np.zeros(trees.count(light.state), bool)
    for name in populations:
        now, total = light.state[job.system.names.index(name)], light.sums[name]
        peak[name], zero_for[name] = np.maximum(before.peak[name], now), (total == 0) * float(steps)
        unclear |= trees.per_site(now == 0).all(0) & trees.per_site(total != 0).any(0)
        unclear |= ~trees.per_site(total <= job.settings.diverged_above).all(0)
    after = light._replace(
        peak=peak, zero_for=zero_for, sums={k: light.sums[k] for k in before.sums}
    )
    again = np.flatnonzero(unclear & ~diverged(job, before))
    runner.rerun(after, again, loop, before, params, steps, stride)
    return after


def _with_tangents(job: Job, run: Callable[..., Run], before: Run, params: Any, steps: int) -> Run:
    """Renormalise rarely, then repeat the round more carefully for cells where that failed."""
    quickest, *slower = tangents.strides(job.settings.exponents)
    after = run(Advance(job.system), before, params, steps, quickest)
    for stride, careful in [*((stride, False) for stride in slower), (1, True)]:
        failed = ~np.isfinite(after.tangents.growth).all(0) if careful else after.tangents.lost
        if failed.any():
            again = np.flatnonzero(failed & ~diverged(job, after) & ~gone_for_good(job, after))
            loop = Advance(job.system, careful)
            trees.put(after, again, run(loop, *trees.take((before, params), again), steps, stride))
    return after


def _grown(job: Job, growth: Growth, vectors: tangents.Tangents, end: int) -> Growth:
    segment, squares = growth.segment + vectors.growth[0], growth.squares
    ends = [job.settings.transient, *job.segment_ends()]
    if end in ends:
        length = end - ends[ends.index(end) - 1]
        segment, squares = np.zeros(segment.shape), squares + segment**2 / length
    total, collapses = growth.total + vectors.growth, growth.collapses + vectors.collapses
    return Growth(growth.basis, total, collapses, segment, squares)


def measured_exponents(job: Job, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """At the end of the run: the exponents, descending, and the standard error of the first."""
    assert cells.growth is not None
    growth, steps = cells.growth, job.settings.steps
    # A zero derivative met once or twice is an accident of the start; more often, it is the orbit.
    exponents = np.where(growth.collapses > 2, -np.inf, growth.total / steps)
    dimension = job.system.size - sum(
        trees.per_site(n >= 2).sum(0) for n in cells.zero_for.values()
    )
    exponents = np.where(np.arange(len(exponents))[:, None] < dimension, exponents, -np.inf)
    scatter = np.maximum(growth.squares - growth.total[0] ** 2 / steps, 0)
    error = np.sqrt(scatter / (len(job.segment_ends()) - 1) / steps)
    return -np.sort(-exponents, axis=0) / job.step_time, error / job.step_time

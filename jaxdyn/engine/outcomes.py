"""From a finished cell's measures to the variables of the result."""

import numpy as np

from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.engine.cells import Cells, measured_exponents
from jaxdyn.engine.grid import Arrays
from jaxdyn.engine.job import Job
from jaxdyn.engine.limit_cycles import flow_periods
from jaxdyn.engine.settling import Cycles
from jaxdyn.regimes import Regime


def of_cycles(job: Job, cycles: Cycles, at_end: bool) -> Arrays:
    """Exponents come from the cycle, or failing that from the steps that were run."""
    cells, period, exponents = cycles.cells, cycles.period, cycles.exponents
    error = np.zeros(len(period))
    if at_end and job.settings.exponents:
        measured, measured_error = measured_exponents(job, cells)
        error = np.where(np.isnan(exponents[0]), measured_error, 0)
        exponents = np.where(np.isnan(exponents), measured, exponents)
    regime = np.where(period == 1, Regime.FIXED_POINT, Regime.PERIODIC)
    found = _variables(
        job, cells, regime, period * (not job.system.model.is_flow), exponents, error
    )
    unstable = (exponents[0] > job.settings.tolerance) & (found["regime"] != Regime.EXTINCT)
    return found | {"on_unstable_cycle": unstable}


def of_unsettled(job: Job, runner: Runner, cells: Cells) -> Arrays:
    """For cells that ran every step and are on no cycle of the step map."""
    count, tolerance = len(cells.position), job.settings.tolerance
    exponents, error = np.full((1, count), np.nan), np.full(count, np.nan)
    if job.settings.exponents:
        exponents, error = measured_exponents(job, cells)
    largest, period = exponents[0], np.zeros(count)
    rules = {Regime.PERIODIC: largest < -tolerance}
    if job.system.model.is_flow:
        # Only a long run's error is good enough to rule a cycle out.
        maybe = np.flatnonzero(~(largest > tolerance + 10 * error) | (job.settings.steps < 2**14))
        if maybe.size:
            period[maybe] = flow_periods(job, runner, trees.take(cells, maybe))
        # Along a flow's cycle the exponent is 0: only on the way to rest is it clearly negative.
        resting = (period == 0) & (largest < -np.fmax(tolerance, 3 * error))
        rules = {Regime.FIXED_POINT: resting, Regime.PERIODIC: period > 0}
    rules |= {Regime.CHAOTIC: largest > tolerance, Regime.APERIODIC: np.isnan(largest)}
    regime = np.select(list(rules.values()), list(rules), Regime.QUASIPERIODIC)
    return _variables(job, cells, regime, period, exponents, error)


def _variables(
    job: Job,
    cells: Cells,
    regime: np.ndarray,
    period: np.ndarray,
    exponents: np.ndarray,
    error: np.ndarray,
) -> Arrays:
    found = {f"mean_{name}": total / job.settings.steps for name, total in cells.sums.items()}
    found |= {f"final_{name}": x for name, x in zip(job.system.names, cells.state, strict=True)}
    extinct = np.full(len(regime), bool(cells.zero_for))
    for name, zero_for in cells.zero_for.items():
        steps = trees.per_site(zero_for).min(0)
        found[f"extinct_{name}"] = steps > 0
        time = (job.total - steps + 1) * job.step_time
        found[f"extinction_time_{name}"] = np.where(steps > 0, time, np.nan)
        extinct &= steps > 0
    found["regime"] = np.where(extinct, Regime.EXTINCT, regime)
    found["period"] = np.where(extinct, 0, period)
    if job.settings.exponents:
        exponents = np.where(extinct, np.nan, exponents)
        found["lyapunov"], found["lyapunov_error"] = exponents[0], np.where(extinct, np.nan, error)
    if job.settings.spectrum:
        dimension = kaplan_yorke(exponents, job.settings.tolerance, job.system.size)
        isolated = (regime == Regime.FIXED_POINT) | (period > 0) & (not job.system.model.is_flow)
        found["spectrum"] = exponents
        found["kaplan_yorke"] = np.where(isolated & ~extinct, 0, dimension)
    return found


def kaplan_yorke(exponents: np.ndarray, tolerance: float, size: int) -> np.ndarray:
    """How many directions it takes for volume to stop growing; NaN if more than were computed."""
    exponents = np.where(abs(exponents) <= tolerance, 0, exponents)
    sums = np.cumsum(exponents, axis=0)
    whole = (sums >= 0).sum(0)
    cell, count = np.arange(len(whole)), len(exponents)
    spare = np.where(whole > 0, sums[whole - 1, cell], 0)
    dimension = whole + spare / abs(exponents[np.minimum(whole, count - 1), cell])
    return np.where(whole < count, dimension, size if count == size else np.nan)

"""Is a flow's `dt` small enough? Try a sample of the cells at half of it."""

import warnings
from itertools import islice, product

import numpy as np

from jaxdyn.backends.runner import Runner
from jaxdyn.engine.grid import Grid
from jaxdyn.engine.step_error import CompareHalfSteps, StepErrors
from jaxdyn.errors import StepSizeWarning, callers_level
from jaxdyn.measures.tangents import first_basis
from jaxdyn.system import DT

MOST_ERROR = 1e-3  # of a step, as a share of the distance that it moves
SAMPLE = 24
STEPS = 4096


def check_step(grid: Grid, total_steps: int, tolerance: float = np.inf) -> dict[str, str]:
    """Warn if `dt` is too large. Returns the warning as attributes for the result, if any.

    It is too large if, in any sampled cell, two half steps differ from a whole one by a mean of
    over `MOST_ERROR` of the distance moved, or move an exponent l by over tolerance/2 + |l|/100.
    """
    system, given = grid.system, grid.system.model.dt
    if given is None:
        return {}
    state, params = grid.cells(_sample(grid))
    zeros, runner = np.zeros(len(params[DT])), Runner.on("cpu", cells=1)
    vector = tuple(part[..., None] + zeros for part in first_basis(system, 1)[0])
    start = StepErrors(state, total=zeros, moves=zeros, vectors=(vector,) * 2, growth=(zeros,) * 2)

    def complaint(dt: float, strictness: float = 1) -> str:
        steps = min(STEPS, max(round(total_steps * given / dt), 1))
        found = runner.run(CompareHalfSteps(system), start, params | {DT: zeros + dt}, steps)
        error = np.max(found.total / np.maximum(found.moves, 1))
        if strictness * error > MOST_ERROR:
            return f"changes a step by {error:.2%}"
        coarse, fine = np.where(np.isfinite(found.growth).all(0), found.growth, 0) / (steps * dt)
        shifted = strictness * abs(coarse - fine) > tolerance / 2 + 0.01 * abs(fine)
        return (
            f"moves the exponent by {abs(coarse - fine)[shifted].max():.2g}"
            if shifted.any()
            else ""
        )

    if not (problem := complaint(given)):
        return {}
    smaller = (float(f"{given / 2**halvings:.1g}") for halvings in range(1, 21))
    advice = "No dt down to a millionth of it will do: the model may be stiff or may blow up"
    if better := next((dt for dt in smaller if not complaint(dt, strictness=2)), None):
        advice = f"Use dt={better:g}, with {given / better:.3g} times the steps"
    if system.model.method == "euler":
        advice += ', or method "rk4"'
    message = (
        f"dt={given:g} is too large for {system.model.name}: in a sampled cell, halving it "
        f"{problem}, so the result may show the integrator and not the model. {advice}."
    )
    warnings.warn(message, StepSizeWarning, stacklevel=callers_level())
    return {"step_warning": message}


def _sample(grid: Grid) -> np.ndarray:
    """Corners, where rates are most extreme, and scattered cells."""
    if grid.size <= SAMPLE:
        return np.arange(grid.size)
    corners = islice(product(*((0, length - 1) for length in grid.shape)), 16)
    scattered = np.random.default_rng(0).integers(grid.size, size=SAMPLE)
    return np.union1d(
        np.ravel_multi_index(tuple(np.transpose(list(corners))), grid.shape), scattered
    )

"""Is a flow's `dt` small enough? Try a sample of the cells at half of it."""

import warnings

import numpy as np

from jaxdyn.engine.grid import Grid
from jaxdyn.engine.runner import Runner
from jaxdyn.errors import StepSizeWarning
from jaxdyn.kernels.step_error import CompareHalfSteps, StepErrors
from jaxdyn.kernels.system import DT

MOST_ERROR = 1e-3  # of a step, as a share of the distance that it moves
SAMPLE = 24
STEPS = 4096


def check_step(grid: Grid, total_steps: int) -> dict[str, str]:
    """Warn if `dt` is too large. Returns the warning as attributes for the result, if any."""
    model = grid.system.model
    if model.dt is None:
        return {}
    given = model.dt
    state, params = grid.cells(_sample(grid))
    count = len(params[DT])
    runner = Runner.on("cpu", cells=1)

    def worst_error(dt: float) -> float:
        start = StepErrors(state, np.zeros(count), np.zeros(count))
        steps = min(STEPS, max(round(total_steps * given / dt), 1))
        found = runner.run(CompareHalfSteps(grid.system), start, params | {DT: np.full(count, dt)}, steps)
        return float(np.max(found.total / np.maximum(found.moves, 1)))

    if (error := worst_error(given)) <= MOST_ERROR:
        return {}
    smaller = (float(f"{given / 2**halvings:.1g}") for halvings in range(1, 21))
    better = next((dt for dt in smaller if worst_error(dt) <= MOST_ERROR / 2), None)
    advice = "No dt down to a millionth of it will do: the model may be stiff or may blow up"
    if better:
        advice = f"Use dt={better:g}, with {given / better:.3g} times the steps"
    if model.method == "euler":
        advice += ', or method "rk4"'
    message = (
        f"dt={given:g} is too large for {model.name}: halving it changes a step by {error:.1%} "
        f"in a sampled cell, so the result may show the integrator and not the model. {advice}."
    )
    warnings.warn(message, StepSizeWarning, stacklevel=3)
    return {"step_warning": message}


def _sample(grid: Grid) -> np.ndarray:
    """Corners, where rates are most extreme, and scattered cells."""
    corners = np.arange(grid.size if grid.size <= SAMPLE else 1)
    for length, stride in zip(grid.shape[:4], np.cumprod(grid.shape[:4]), strict=True):
        corners = np.append(corners, corners[:8] + (length - 1) * (grid.size // stride))
    scattered = np.random.default_rng(0).integers(grid.size, size=SAMPLE)
    return np.arange(grid.size) if grid.size <= SAMPLE else np.unique([*corners, *scattered])

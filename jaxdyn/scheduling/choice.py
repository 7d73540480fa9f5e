"""With `device="auto"`: would a GPU finish this sweep sooner than the CPU's cores?"""

from typing import NamedTuple

import jax

from jaxdyn.backends.devices import find_devices
from jaxdyn.backends.gpu import costs
from jaxdyn.backends.limits import usable_cores
from jaxdyn.backends.runner import Runner
from jaxdyn.checks.sample import scattered
from jaxdyn.engine.job import Job
from jaxdyn.engine.legs import steps_needed
from jaxdyn.engine.tiles import Tiling

PILOT_CELLS = 512
PILOT_STEPS = 2**14
PILOT_SECONDS = 1.0  # the most that its steps may be expected to take


class Choice(NamedTuple):
    """The kind of device that a sweep will use."""

    device: str
    why_no_gpu: str = ""  # for the summary, if there is one and it was passed over


def device_for(job: Job, device: str) -> Choice:
    """Return the kind of device to use. Only "auto" is ever changed, and only to "cpu"."""
    cpus, gpus = find_devices(device)
    if device != "auto" or not (cpus and gpus):
        return Choice(device)
    race = _Race(job, gpus, batches=len(Tiling.of(job, "gpu", workers=1)))
    steps = _steps_a_cell(race)
    if race.card_wins(steps, job.options.precision):
        return Choice(device)
    return Choice("cpu", _why_no_gpu(race, steps))


class _Race(NamedTuple):
    """The cores against the cards, at the estimated prices of `costs`."""

    job: Job
    gpus: list[jax.Device]
    batches: int

    def card_wins(self, steps_a_cell: float, precision: str) -> bool:
        operations, steps = self.job.experiment.step_operations, self.job.options.total_steps
        work = self.job.grid.size * steps_a_cell * operations
        computing = work * costs.operation_seconds(self.gpus[0], precision)
        launching = costs.launch_seconds(steps, operations) * self.batches
        on_cards = max(computing, launching * min(steps_a_cell / steps, 1)) / self.cards
        return costs.COMPILE_SECONDS + on_cards < work * costs.CORE_SECONDS / usable_cores()

    @property
    def cards(self) -> int:
        return min(len(self.gpus), self.batches)


def _steps_a_cell(race: _Race) -> float:
    """Return how many steps a cell will really take. Most may never be run, since cells settle.

    Where it matters, a few scattered cells are run for a while, to see how many go on.
    """
    job, options = race.job, race.job.options
    pilot_seconds = PILOT_CELLS * PILOT_STEPS * job.experiment.step_operations * costs.CORE_SECONDS
    # The summary may suggest float32, so it matters too if only that could win.
    matters = race.card_wins(options.total_steps, "float32")
    matters &= not race.card_wins(64, options.precision)
    if options.exhaustive or pilot_seconds > PILOT_SECONDS or not matters:
        return options.total_steps
    runner = Runner.on("cpu", job.grid.size, options.precision)
    cells = job.grid.cells(scattered(job.grid, PILOT_CELLS))
    return steps_needed(job, runner, *cells, PILOT_STEPS)


def _why_no_gpu(race: _Race, steps_a_cell: float) -> str:
    card, precision = race.gpus[0], race.job.options.precision
    worth = race.cards * costs.CORE_SECONDS / costs.operation_seconds(card, precision)
    float32_wins = race.card_wins(steps_a_cell, "float32")
    if float32_wins or worth <= usable_cores():
        cause = (
            f"in {precision} it is rated as {worth:.0f} cores, too few to pay beside the "
            f"{usable_cores()} here"
        )
    elif race.card_wins(race.job.options.total_steps, precision):
        cause = "most cells settle early, which leaves too little work to repay compiling for it"
    else:
        cause = "this sweep has too little work, or too few cells, to repay compiling for it"
    others = 'precision="float32" (--precision float32) or ' * float32_wins
    return (
        f"The GPU ({card.device_kind}) was passed over: {cause}. "
        f'{others}device="gpu" (--device gpu) would use it.'
    )

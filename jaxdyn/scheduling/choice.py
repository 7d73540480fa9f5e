"""With `device="auto"`: would a GPU finish this sweep sooner than the CPU's cores?"""

from jaxdyn.backends.devices import find_devices
from jaxdyn.backends.gpu import costs
from jaxdyn.backends.limits import usable_cores
from jaxdyn.backends.runner import Runner
from jaxdyn.checks.sample import scattered
from jaxdyn.engine.job import Job
from jaxdyn.engine.rounds import steps_needed
from jaxdyn.engine.tiles import Tiling

PILOT_CELLS = 512
PILOT_STEPS = 2**14
PILOT_SECONDS = 1.0  # the most that its steps may be expected to take


def device_for(job: Job, device: str) -> str:
    """Only "auto" is ever changed, and only to "cpu".

    Most of the work that is asked for may never be done, since cells settle. So where it
    matters, a few scattered cells are run for a while, to see how many go on.
    """
    cpus, gpus = find_devices(device)
    if device != "auto" or not (cpus and gpus):
        return device
    operations, steps = job.experiment.step_operations, job.options.total_steps
    batches = len(Tiling.of(job, "gpu", workers=1))
    on_cores = costs.CORE_SECONDS / usable_cores()
    per_card = costs.operation_seconds(gpus[0], job.options.precision)
    cards = min(len(gpus), batches)

    def cores_are_quicker(steps_a_cell: float) -> bool:
        work = job.grid.size * steps_a_cell * operations
        launching = costs.launch_seconds(steps, operations) * batches * min(steps_a_cell / steps, 1)
        return work * on_cores < costs.COMPILE_SECONDS + max(work * per_card, launching) / cards

    if cores_are_quicker(steps):
        return "cpu"
    pilot_seconds = PILOT_CELLS * PILOT_STEPS * operations * costs.CORE_SECONDS
    if job.options.exhaustive or pilot_seconds > PILOT_SECONDS or not cores_are_quicker(64):
        return device
    runner = Runner.on("cpu", job.grid.size, job.options.precision)
    cells = job.grid.cells(scattered(job.grid, PILOT_CELLS))
    return "cpu" if cores_are_quicker(steps_needed(job, runner, *cells, PILOT_STEPS)) else device

"""Is a sweep's `dt` small enough? Run some of its cells again at half of it.

A cell that is still moving is run on from where it ended, which tests its attractor. Any other is
run from its start, and an undecided one both ways. An answer that differs counts against `dt` only
if nudged twins, run the same way at `dt` itself, all give the first answer: otherwise chaos or the
shorter run explains it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxdyn.arrays import ByName, PerCell, States
from jaxdyn.backends import trees
from jaxdyn.backends.runner import FEW_CELLS, Runner
from jaxdyn.checks.answers import Answers, changes
from jaxdyn.checks.sample import Read, of_each_kind, scattered
from jaxdyn.checks.step_error import step_error_warning, too_large
from jaxdyn.dynamics.clock import step_time
from jaxdyn.engine.job import Job
from jaxdyn.engine.legs import results_of
from jaxdyn.regimes import Regime
from jaxdyn.verdicts.thresholds import Closeness

SAMPLE = 24
TWINS = 8
EDGE = 5e-3  # of the way from a start to its end
SHARE = 0.25  # of the sweep's own work
FREE_WORK = 2**25  # steps times numbers, which take about as long as compiling does
LANES = 128  # cells that a CPU steps together, so that fewer cost as much
FEWEST_STEPS = 2**15  # over which two exponents are compared
MOST_HALVINGS = 12
_MOVING = (Regime.PERIODIC, Regime.QUASIPERIODIC, Regime.CHAOTIC, Regime.APERIODIC)


class Subjects(NamedTuple):
    """Cells to run again: from where, and what they gave the first time."""

    origin: States
    params: ByName
    answers: Answers


def halving_warning(job: Job, read: Read) -> str:
    """Return a warning if a smaller step really changes a sampled answer, and otherwise ""."""
    system = job.system
    if not system.traits.has_step_error:
        return ""
    if not system.traits.is_deterministic:  # another step would meet other noise
        return step_error_warning(job.grid, job.options.total_steps)
    position = scattered(job.grid)
    position = position[of_each_kind(job.grid, read("regime", position), SAMPLE)]
    starts, params = job.grid.cells(position)
    answers = Answers.of(job, params, lambda name: read(name, position))
    afterwards = job.final_params(params, lambda name: read(name, position))
    from_start = Subjects(starts, params, answers)
    from_end = Subjects(answers.final, afterwards, answers)
    moving, diverged = np.isin(answers.regime, _MOVING), answers.regime == Regime.DIVERGED
    undecided = answers.regime == Regime.UNDECIDED
    # A stiff rule overshoots at half the step too. Cells that did are quick to try further.
    died_at_once = (answers.extinction_time < 256 * step_time(params)) & ~diverged
    budget = _budget(job, len(position))
    trials = [
        Trial(job, trees.take(from_end, moving | undecided), 2, budget, runs_on=True),
        Trial(job, trees.take(from_start, ~moving), 2, budget),
        *(Trial(job, trees.take(from_start, died_at_once), n, budget) for n in (16, 256)),
        *(Trial(job, trees.take(from_start, diverged), n, 8 * budget) for n in (16, 256)),
    ]
    with np.errstate(all="ignore"):
        failures = [failure for trial in trials if (failure := trial.failure())]
        if not failures:
            return ""
        enough = [trial.division_that_will_do() for trial, _ in failures]
    return too_large(system.model, failures[0][1], max(enough) if all(enough) else 0)


def _budget(job: Job, sample: int) -> int:
    """Return the most steps for one rerun.

    A sweep so small that it is mostly compiling may get more.
    """
    in_lanes = job.grid.size > FEW_CELLS and job.system.size <= LANES
    width = LANES if in_lanes else sample
    steps = job.options.total_steps
    share = SHARE * steps * max(job.grid.size / width, 1)
    free = min(FREE_WORK / (width * job.weight), max(2 * steps, 4 * FEWEST_STEPS))
    return int(max(share, free, 1024))


@dataclass(frozen=True)
class Trial:
    """Some cells, run again at a shorter step."""

    job: Job
    subjects: Subjects
    division: int  # of the step
    budget: int
    runs_on: bool = False  # from the ends of the cells' runs

    def failure(self) -> "tuple[Trial, str] | None":
        """Return the trial of just the cells whose answer moved, and in words how one did."""
        if not len(self.subjects.answers.regime):
            return None
        subjects = self.subjects
        if self._span[1] > self.job.options.steps:  # the sweep was too short to compare with
            subjects = subjects._replace(answers=self._rerun(subjects, 1))
        found = self._changes(subjects, self._rerun(subjects, self.division))
        if not (suspects := np.flatnonzero(found != "")).size:
            return None
        twins = self._nudged(trees.take(subjects, np.repeat(suspects, TWINS)))
        repeatable = (self._changes(twins, self._rerun(twins, 1)) == "").reshape(-1, TWINS).all(1)
        if not (confirmed := suspects[repeatable]).size:
            return None
        cause = "halving it" if self.division == 2 else f"dividing it by {self.division}"
        failed = replace(self, subjects=trees.take(self.subjects, confirmed))
        return failed, f"{cause} {found[confirmed[0]]}"

    def division_that_will_do(self) -> int:
        """Return the first division after which one more halving changes nothing; 0 if none."""
        for halvings in range(MOST_HALVINGS):
            division = self.division << halvings
            halved = replace(self, division=2 * division)
            answers = halved._rerun(self.subjects, division)
            subjects = self.subjects._replace(answers=answers)
            if (halved._changes(subjects, halved._rerun(subjects, 2 * division)) == "").all():
                return division
        return 0

    @property
    def _span(self) -> tuple[int, int]:
        """The transient and measured steps at `dt` itself, whose time every rerun covers."""
        options = self.job.options
        steps = max(options.steps, FEWEST_STEPS) if self.runs_on else options.steps
        transient = steps // 8 if self.runs_on else options.transient
        share = min(1, self.budget / self.division / (transient + steps))
        return round(share * transient), max(round(share * steps), 1)

    def _rerun(self, subjects: Subjects, division: int) -> Answers:
        job, (transient, steps) = self.job, self._span
        options = replace(
            job.options, transient=transient * division, steps=steps * division, exhaustive=False
        )
        again = Job(job.grid, options)
        runner = Runner.on("cpu", job.grid.size, options.precision)
        params = job.system.dynamics.refined(subjects.params, division)
        results = results_of(again, runner, subjects.origin, params)
        return Answers.of(again, params, results.__getitem__)

    def _changes(self, subjects: Subjects, again: Answers) -> PerCell:
        same_moment = not self.runs_on and sum(self._span) == self.job.options.total_steps
        same_moment &= not self.job.system.traits.is_forced  # any step shifts a torus's phase
        return changes(
            self.job, subjects.answers, again, subjects.origin, subjects.params, same_moment
        )

    def _nudged(self, subjects: Subjects) -> Subjects:
        """Return nudged twins. A start moves further, to excuse one at its basin's very edge."""
        random = np.random.default_rng(0)
        share = Closeness.of(self.job.options).near if self.runs_on else EDGE

        def nudged(x: PerCell, end: PerCell) -> PerCell:
            size = abs(x) if self.runs_on else np.fmin(abs(x), abs(x - end))
            return x + share * size * random.uniform(-1, 1, x.shape)

        return subjects._replace(
            origin=jax.tree.map(nudged, subjects.origin, subjects.answers.final)
        )

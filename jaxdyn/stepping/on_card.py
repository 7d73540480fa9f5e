"""A leg on a GPU: its rounds, one after another, with the cells staying on the card."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import groupby
from typing import Any

import jax
import numpy as np

from jaxdyn.arrays import Params
from jaxdyn.backends.gpu.card import Card, Check, Launches, Work
from jaxdyn.backends.gpu.static import StaticLoop, in_precision
from jaxdyn.backends.plain import launch_length
from jaxdyn.dynamics.clock import later
from jaxdyn.measures.advance import Advance, Run
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells, Leg, Measure, Round
from jaxdyn.stepping.attempt import BRIEF_TRANSIENT, Attempt, one_round, running_measures
from jaxdyn.tuning import Tuning


@dataclass(frozen=True)
class RoundOnCard:
    """A card's program for any round of up to `length` steps. Its totals are in float64."""

    measures: tuple[Measure[Any], ...]
    watchful: bool
    care: int
    length: int

    def __call__(self, before: Attempt, params: Params, numbers: Any, plain: bool) -> Attempt:
        into_leg, *of_round = numbers
        round = Round(self.watchful, self.care, *of_round)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            params = later(params, into_leg)
            return one_round(self.measures, partial(self._run_loop, plain), before, params, round)

    def _run_loop(
        self, plain: bool, loop: Advance, run: Run, params: Params, steps: Any, every: int
    ) -> Run:
        static = StaticLoop(loop, self.length, min(every, self.length))
        given = in_precision((run, params), self.measures[0].options.precision)
        return in_precision(static(*given, steps, plain), "float64")


@dataclass(frozen=True)
class LegPlan:
    """A leg, cut into the rounds that a card launches."""

    experiment: Experiment
    leg: Leg
    length: int  # of a launch

    @cached_property
    def rounds(self) -> dict[RoundOnCard, list[Leg]]:
        """The rounds, by the program that takes them: perhaps one for the transient, one after."""
        experiment, leg = self.experiment, self.leg
        # Compiling takes longer here, and so a longer transient still counts as brief.
        brief = max(BRIEF_TRANSIENT, experiment.options.steps // 4)
        # A round's numbers say where it lies, so that runs of any length share their programs.
        timeless = replace(experiment.options, transient=0, steps=1, seed=0, replicates=None)
        found = {}
        running = partial(running_measures, experiment, brief_transient=brief)
        for measures, parts in groupby(experiment.in_rounds(leg, self.length), running):
            alike = tuple(
                replace(measure, options=timeless)
                for measure in measures
                if not measure.stays_on_host
            )
            found[RoundOnCard(alike, leg.watchful, leg.care, self.length)] = list(parts)
        return found

    @cached_property
    def work(self) -> Work:
        def numbers(part: Leg) -> tuple[int, ...]:
            return part.start - self.leg.start, *self.experiment.round_of(part).numbers

        launches = [
            Launches(function, np.array(list(map(numbers, parts)), float))
            for function, parts in self.rounds.items()
        ]
        operations, tuning = self.experiment.step_operations, self.experiment.system.tuning
        return Work(launches, self.leg.steps, operations, "float64", tuning, is_a_leg=True)

    def before(self, cells: Cells) -> Attempt:
        """Return what goes to the card of these cells, besides their parameters."""
        *_, last = self.rounds  # later rounds run the same measures, or more
        totals = {measure.name: measure.totals_of(cells) for measure in last.measures}
        doubts = dict.fromkeys(totals, np.zeros(len(cells.position), bool))
        return Attempt(cells.state, totals, doubts)


def plan_for(experiment: Experiment, leg: Leg) -> LegPlan:
    """Return a leg's plan. Every tile of a run takes the same legs, so each is planned once."""
    return _plan(experiment, leg, experiment.system.tuning)


@lru_cache(maxsize=64)
def _plan(experiment: Experiment, leg: Leg, _: Tuning) -> LegPlan:
    """Return a new plan. Equal experiments may be different runs, which tunings tell apart."""
    return LegPlan(experiment, leg, launch_length(leg.steps))


def attempt_on_card(plan: LegPlan, card: Card, cells: Cells, check: Check | None = None) -> Attempt:
    after = card.run(plan.work, plan.before(cells), cells.params, check)
    precision = plan.experiment.options.precision
    state = tuple(x.astype(precision, copy=False) for x in after.state)
    totals, round = dict(after.totals), plan.experiment.round_of(plan.leg)
    for measure in plan.experiment.measures:
        if measure.stays_on_host:
            totals[measure.name] = measure.merged(measure.totals_of(cells), {}, state, round)
    return Attempt(state, totals, after.doubts)

"""Go once round a candidate cycle, for its monodromy matrix and for what the measures need."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxdyn.arrays import Array, Params, PerCell, State, choose
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.advance import Accumulator, Carried, Carries, Step, updated
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.linear.monodromy import MOST_FOR_MULTIPLIERS, Monodromy
from jaxdyn.measures.measure import Cells
from jaxdyn.system.clock import later


class Turn(NamedTuple):
    end: State  # after one period
    final: State  # at the phase where the full run would end
    monodromy: Monodromy | None  # None for a large system
    turns: PerCell  # these four are as in `Cycle`
    extra: PerCell
    over_turn: Carried
    over_extra: Carried

    def gap(self, experiment: Experiment, cells: Cells) -> PerCell:
        """From the cells' state to the end of the turn, flattened."""
        end = experiment.system.angles.nearest(self.end, cells.state)
        return np.asarray(trees.stacked(end) - trees.stacked(cells.state))


def go_round(
    experiment: Experiment, runner: Runner, cells: Cells, period: PerCell, step: int
) -> Turn:
    """`cells` are at `step` of their run, which is phase 0 of the cycle."""
    route = Route.of(experiment, cells, period, step)
    loop, phases, size, steps = route.loop, route.phases, experiment.system.size, int(period.max())
    identity = Monodromy.identity(size, len(period)) if size <= MOST_FOR_MULTIPLIERS else None
    start = Lap.first(cells.state, route.carries, identity)
    lap = runner.run(loop, start, phases, steps)
    if lap.monodromy is not None:
        gone = experiment.extinction.has_ended(experiment.extinction.totals_of(cells))
        singular = np.flatnonzero(~(np.isfinite(lap.monodromy.log_scale) | gone))
        runner.rerun(lap, singular, replace(loop, guarded=True), start, phases, steps)
    return route.turn(lap)


class Route(NamedTuple):
    """A turn that is still to be taken, on whichever device."""

    loop: "GoRound"
    carries: Carries  # as they start
    phases: "Phases"
    turns: PerCell
    extra: PerCell

    @classmethod
    def of(cls, experiment: Experiment, cells: Cells, period: PerCell, step: int) -> "Route":
        options = experiment.options
        unmeasured = max(options.transient - step, 0)
        turns, extra = np.divmod(options.total_steps - step - unmeasured, period)
        phases = Phases(
            cells.params,
            period=period,
            extra_after=unmeasured % period,
            extra_until=unmeasured % period + extra,
            final=(options.total_steps - step) % period,
        )
        first: Carried = {}
        for measure in experiment.measures:
            first |= measure.turn_accumulators(measure.totals_of(cells))
        loop = GoRound(experiment.system, tuple(first))
        return cls(loop, tuple(first.values()), phases, turns, extra)

    def turn(self, lap: "Lap") -> Turn:
        return Turn(
            end=lap.state,
            final=lap.final,
            monodromy=lap.monodromy,
            turns=self.turns,
            extra=self.extra,
            over_turn=dict(zip(self.loop.accumulators, lap.over_turn, strict=True)),
            over_extra=dict(zip(self.loop.accumulators, lap.over_extra, strict=True)),
        )


class Phases(NamedTuple):
    """The extra steps are those at phases in (extra_after, extra_until], modulo the period."""

    params: Params
    period: Array
    extra_after: Array
    extra_until: Array
    final: Array


class Lap(NamedTuple):
    state: State
    phase: Array
    final: State
    over_turn: Carries
    over_extra: Carries
    monodromy: Monodromy | None

    @classmethod
    def first(cls, state: State, carries: Carries, identity: Monodromy | None) -> "Lap":
        return cls(state, np.zeros(trees.count(state)), state, carries, carries, identity)


@dataclass(frozen=True)
class GoRound(Loop[Lap, Phases]):
    """Cells with shorter periods wait, unchanged, for the rest of their batch."""

    accumulators: tuple[Accumulator[Any], ...]
    guarded: bool = False  # also cope with derivatives that are not finite

    def update(self, lap: Lap, phases: Phases) -> Lap:
        system, params = self.system, later(phases.params, lap.phase)
        step, phase = Step.taken(system, lap.state, params), lap.phase + 1
        is_extra = (phases.extra_after < phase) & (phase <= phases.extra_until)
        is_extra |= phase + phases.period <= phases.extra_until
        with_this_step = updated(self.accumulators, lap.over_extra, step)
        new = Lap(
            state=step.after,
            phase=phase,
            final=choose(phase == phases.final, step.after, lap.final),
            over_turn=updated(self.accumulators, lap.over_turn, step),
            over_extra=choose(is_extra, with_this_step, lap.over_extra),
            monodromy=lap.monodromy
            and lap.monodromy.after(
                system, partial(system.step, params=params), lap.state, self.guarded
            ),
        )
        return choose(phase <= phases.period, new, lap)

"""Go once round a candidate cycle, for its monodromy matrix and for what the measures need."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxdyn.arrays import Array, Params, PerCell, State, choose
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


def go_round(
    experiment: Experiment, runner: Runner, cells: Cells, period: PerCell, step: int
) -> Turn:
    """`cells` are at `step` of their run, which is phase 0 of the cycle."""
    system, options = experiment.system, experiment.options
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
    zeros, carries, identity = np.zeros(len(period)), tuple(first.values()), None
    if system.size <= MOST_FOR_MULTIPLIERS:
        identity = Monodromy.identity(system.size, len(period))
    start = Lap(
        state=cells.state,
        phase=zeros,
        final=cells.state,
        over_turn=carries,
        over_extra=carries,
        monodromy=identity,
    )

    accumulators, steps = tuple(first), int(period.max())
    lap = runner.run(GoRound(system, accumulators), start, phases, steps)
    if lap.monodromy is not None:
        gone = experiment.extinction.has_ended(experiment.extinction.totals_of(cells))
        singular = np.flatnonzero(~(np.isfinite(lap.monodromy.log_scale) | gone))
        guarded = GoRound(system, accumulators, guarded=True)
        runner.rerun(lap, singular, guarded, start, phases, steps)
    return Turn(
        end=lap.state,
        final=lap.final,
        monodromy=lap.monodromy,
        turns=turns,
        extra=extra,
        over_turn=dict(zip(accumulators, lap.over_turn, strict=True)),
        over_extra=dict(zip(accumulators, lap.over_extra, strict=True)),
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

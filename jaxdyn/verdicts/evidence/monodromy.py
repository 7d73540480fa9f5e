"""Follow a candidate cycle for one period, for its monodromy matrix and the measures' sums."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxdyn.arrays import Array, Params, PerCell, State, States, choose
from jaxdyn.backends import trees
from jaxdyn.backends.loop import Loop
from jaxdyn.dynamics.clock import later
from jaxdyn.measures.advance import Accumulator, Carried, Carries, Step, updated
from jaxdyn.measures.linear.monodromy import Monodromy
from jaxdyn.verdicts.evidence.ensemble import Ensemble


class OnePeriod(NamedTuple):
    """What following a candidate cycle for one period found."""

    gap: PerCell  # from the cells' state to the end of the period, flattened
    final: States  # at the phase where the full run would end
    monodromy: Monodromy | None  # None for a large system
    periods: PerCell  # these four are as in `Cycle`
    extra: PerCell
    over_period: Carried
    over_extra: Carried


def follow_cycle(ensemble: Ensemble, period: PerCell, step: int) -> OnePeriod:
    """Follow cells for `period` steps each. They are at `step` of their run, which is phase 0."""
    experiment, runner, cells = ensemble.experiment, ensemble.runner, ensemble.cells
    system, options, count = experiment.system, experiment.options, len(period)
    unmeasured = max(options.transient - step, 0)
    periods, extra = np.divmod(options.total_steps - step - unmeasured, period)
    phases = Phases(
        cells.params,
        period=period,
        extra_after=unmeasured % period,
        extra_until=unmeasured % period + extra,
        final=(options.total_steps - step) % period,
    )
    first: Carried = {}
    for measure in experiment.measures:
        first |= measure.cycle_accumulators(measure.totals_of(cells))
    loop, carries = FollowCycle(system, tuple(first)), tuple(first.values())
    identity = Monodromy.identity(system.size, count) if ensemble.has_multipliers else None
    start = AlongCycle(cells.state, np.zeros(count), cells.state, carries, carries, identity)
    end: Any = runner.run(loop, start, phases, steps := int(period.max()))
    if end.monodromy is not None:
        gone = experiment.extinction.has_ended(experiment.extinction.totals_of(cells))
        singular = np.flatnonzero(~(np.isfinite(end.monodromy.log_scale) | gone))
        runner.rerun(end, singular, replace(loop, guarded=True), start, phases, steps)
    gap = trees.stacked(system.angles.nearest(end.state, cells.state)) - trees.stacked(cells.state)
    gathered = (dict(zip(first, each, strict=True)) for each in (end.over_period, end.over_extra))
    return OnePeriod(gap, end.final, end.monodromy, periods, extra, *gathered)


class Phases(NamedTuple):
    """Where things fall in each cell's cycle.

    The extra steps are those at phases in (extra_after, extra_until], modulo the period.
    """

    params: Params
    period: Array
    extra_after: Array
    extra_until: Array
    final: Array


class AlongCycle(NamedTuple):
    """What `FollowCycle` carries."""

    state: State
    phase: Array
    final: State
    over_period: Carries
    over_extra: Carries
    monodromy: Monodromy | None


@dataclass(frozen=True)
class FollowCycle(Loop[AlongCycle, Phases]):
    """Steps each cell through its period. Those with shorter periods then wait, unchanged."""

    accumulators: tuple[Accumulator[Any], ...]
    guarded: bool = False  # also cope with derivatives that are not finite

    def update(self, now: AlongCycle, phases: Phases) -> AlongCycle:
        system, params = self.system, later(phases.params, now.phase)
        step, phase = Step.taken(system, now.state, params), now.phase + 1
        is_extra = (phases.extra_after < phase) & (phase <= phases.extra_until)
        is_extra |= phase + phases.period <= phases.extra_until
        with_this_step = updated(self.accumulators, now.over_extra, step)
        new = AlongCycle(
            state=step.after,
            phase=phase,
            final=choose(phase == phases.final, step.after, now.final),
            over_period=updated(self.accumulators, now.over_period, step),
            over_extra=choose(is_extra, with_this_step, now.over_extra),
            monodromy=now.monodromy
            and now.monodromy.after(
                system, partial(system.step, params=params), now.state, self.guarded
            ),
        )
        return choose(phase <= phases.period, new, now)

"""Which populations died out, and when."""

from functools import reduce
from operator import and_, or_

import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, ByName, Mask, PerCell, States
from jaxdyn.backends import trees
from jaxdyn.measures.advance import Carried, OfVariable, Step
from jaxdyn.measures.means import Sum
from jaxdyn.measures.measure import Cycle, Measure, Round, Variable, Verdict

HELD = 2  # steps in a row at zero, which show that a step takes zero to zero


class ZeroStreak(OfVariable[Array]):
    """Per site, for how many steps in a row it has been zero."""

    def update(self, streak: Array, step: Step) -> Array:
        return jnp.where(step.values[self.name] == 0, streak + 1, 0)


class Absences(OfVariable[Array]):
    """At how many steps it was zero at every site."""

    def update(self, count: Array, step: Step) -> Array:
        return count + jnp.all(step.values[self.name] == 0).astype(count.dtype)


class Extinction(Measure[ByName]):
    """When each population died out. The totals are its streaks of zeros.

    Unless a round is watchful, it keeps only a population's sum, which is 0 just if it stayed 0.
    If that is not so and yet it ends at 0, it died in the round, which is repeated to see when.
    """

    whole_run = True

    @property
    def populations(self) -> tuple[str, ...]:
        return self.system.model.populations

    def variables(self) -> dict[str, Variable]:
        found = {}
        for name in self.populations:
            found[f"extinct_{name}"] = Variable.flag(f"{name} is extinct")
            meaning = f"{self.system.dynamics.time_unit} at which {name} died out"
            found[f"extinction_time_{name}"] = Variable.number(meaning)
        return found

    def start(self, state: States) -> ByName:
        named = dict(zip(self.system.names, state, strict=True))
        return {name: (named[name] == 0).astype(float) for name in self.populations}

    def accumulators(self, streaks: ByName, round: Round) -> Carried:
        kind = ZeroStreak if round.watchful else Sum
        return {kind(name): np.zeros(streaks[name].shape) for name in self.populations}

    def merged(self, streaks: ByName, carried: Carried, state: States, round: Round) -> ByName:
        found = {}
        for name, before in streaks.items():
            if round.watchful:
                latest = carried[ZeroStreak(name)]
            else:
                latest = (carried[Sum(name)] == 0) * (1.0 * round.steps)
            found[name] = latest + (latest == round.steps) * before
        return found

    def doubts(self, carried: Carried, state: States, round: Round) -> Mask | None:
        if round.watchful or not self.populations:
            return None
        named = dict(zip(self.system.names, state, strict=True))
        died = [
            trees.at_every_site(named[name] == 0) & ~trees.at_every_site(carried[Sum(name)] == 0)
            for name in self.populations
        ]
        return reduce(or_, died)

    def has_ended(self, streaks: ByName) -> Mask | bool:
        """Return where the whole state is populations, and they are zero for good.

        Under noise, the rate at which they could come back takes the whole run to measure.
        """
        names, traits = self.system.names, self.system.traits
        is_still_measured = "invasion" in self.options.measures and not traits.is_deterministic
        if len(streaks) < len(names) or not traits.zero_absorbs or is_still_measured:
            return False
        return reduce(and_, (trees.at_every_site(n >= HELD) for n in streaks.values()))

    def cycle_accumulators(self, streaks: ByName) -> Carried:
        return {Absences(name): np.zeros(streaks[name].shape[-1]) for name in self.populations}

    def is_known_from(self, cycle: Cycle) -> Mask:
        """Return where no population comes and goes within the period."""
        absences = [cycle.over_period[Absences(name)] for name in self.populations]
        return np.all([(count == 0) | (count == cycle.period) for count in absences], axis=0)

    def on_cycle(self, streaks: ByName, cycle: Cycle) -> ByName:
        return {
            name: streak + cycle.steps_left * (cycle.over_period[Absences(name)] > 0)
            for name, streak in streaks.items()
        }

    def report(self, streaks: ByName, verdict: Verdict) -> ByName:
        found = {}
        for name, streak in streaks.items():
            steps = trees.per_site(streak).min(0)
            time = (self.options.total_steps - steps + 1) * verdict.step_time
            found[f"extinct_{name}"] = steps > 0
            found[f"extinction_time_{name}"] = np.where(steps > 0, time, np.nan)
        return found

    # What the verdict asks.

    def all_dead(self, streaks: ByName) -> Mask:
        """Return where there are populations, and all are zero now."""
        dead = [trees.at_every_site(streak > 0) for streak in streaks.values()]
        return np.all(dead, axis=0) & bool(dead)

    def all_dead_throughout(self, over_period: Carried, period: PerCell) -> Mask:
        dead = [over_period[Absences(name)] == period for name in self.populations]
        return np.all(dead, axis=0) & bool(dead)

    def living_dimension(self, streaks: ByName) -> PerCell:
        held = sum(trees.per_site(streak >= HELD).sum(0) for streak in streaks.values())
        return np.asarray(self.system.size - held)

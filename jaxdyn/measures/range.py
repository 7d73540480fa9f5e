"""The least and greatest value of each variable and observable over the measured steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, ByName, Mask, States
from jaxdyn.measures.advance import Carried, OfVariable, Step
from jaxdyn.measures.measure import Cycle, Measure, Round, Variable, Verdict


class Interval(NamedTuple):
    """The least and the greatest value so far."""

    low: Array
    high: Array


class Extremes(OfVariable[Interval]):
    """Widens a variable's interval to hold each new value."""

    def update(self, seen: Interval, step: Step) -> Interval:
        value = step.values[self.name]
        return Interval(jnp.minimum(seen.low, value), jnp.maximum(seen.high, value))


Intervals = dict[str, Interval]


class Range(Measure[Intervals]):
    """The least and the greatest values."""

    def variables(self) -> dict[str, Variable]:
        return {
            f"{prefix}_{name}": Variable.per_site(f"{word} {name}", self.system, name)
            for name in self.system.observed
            for prefix, word in (("min", "least"), ("max", "greatest"))
        }

    def start(self, state: States) -> Intervals:
        return {name: Interval(far, -far) for name, far in self.filled(np.inf, state).items()}

    def merged(self, totals: Intervals, carried: Carried, state: States, round: Round) -> Intervals:
        return {name: carried[Extremes(name)] for name in totals}

    def cycle_accumulators(self, totals: Intervals) -> Carried:
        return {Extremes(name): totals[name] for name in self.system.observed}

    def is_known_from(self, cycle: Cycle) -> Mask:
        """Return where the state repeats, since a tiny wobble can pass for being near rest."""
        return cycle.repeats

    def on_cycle(self, totals: Intervals, cycle: Cycle) -> Intervals:
        """Return the cycle's range; or, with under a period left, that of the part to come."""
        found = {}
        for name in totals:
            whole, part = cycle.over_period[Extremes(name)], cycle.over_extra[Extremes(name)]
            found[name] = Interval(*np.where(cycle.periods > 0, whole, part))
        return found

    def report(self, totals: Intervals, verdict: Verdict) -> ByName:
        least = {f"min_{name}": np.asarray(seen.low) for name, seen in totals.items()}
        return least | {f"max_{name}": np.asarray(seen.high) for name, seen in totals.items()}

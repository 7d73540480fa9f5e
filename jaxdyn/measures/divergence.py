"""Whether the state ever left its bound, from the largest magnitude of each variable."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdyn.arrays import Array, ByName, Mask, PerCell, States
from jaxdyn.backends import trees
from jaxdyn.measures.advance import Accumulator, Carried, Step
from jaxdyn.measures.means import Sum
from jaxdyn.measures.measure import Cycle, Measure, Repeat, Round, Variable, Verdict


@dataclass(frozen=True)
class Peak(Accumulator[Array]):
    name: str

    def update(self, peak: Array, step: Step) -> Array:
        """A maximum in one instruction that keeps NaN: as integers, NaN > inf > finite."""
        bits = jnp.dtype(f"int{8 * peak.dtype.itemsize}")
        pair = (lax.bitcast_convert_type(x, bits) for x in (peak, jnp.abs(step.values[self.name])))
        return lax.bitcast_convert_type(lax.max(*pair), peak.dtype)


class Divergence(Measure[ByName]):
    """The totals are peaks, which also give each variable a scale. NaN if it ever was.

    A population is never negative, so its sum over a round bounds its peak, and the means need
    that sum anyway. Unless the round is watchful, a population's peak is only sampled at its end.
    """

    whole_run = True

    def variables(self) -> dict[str, Variable]:
        return {}

    def start(self, state: States) -> ByName:
        return {name: np.abs(x) for name, x in zip(self.system.names, state, strict=True)}

    def accumulators(self, peaks: ByName, round: Round) -> Carried:
        summed = self._summed(round)
        watched: Carried = {Peak(x): peaks[x] for x in self.system.names if x not in summed}
        return watched | {Sum(name): np.zeros(peaks[name].shape) for name in summed}

    def merged(self, peaks: ByName, carried: Carried, state: States, round: Round) -> ByName:
        return {
            name: np.maximum(peaks[name], x) if name in self._summed(round) else carried[Peak(name)]
            for name, x in zip(self.system.names, state, strict=True)
        }

    def repeat(self, carried: Carried, state: States, round: Round) -> Repeat | None:
        if not (sums := [carried[Sum(name)] for name in self._summed(round)]):
            return None
        return Repeat(self._any_out_of_bounds(sums), round._replace(watchful=True))

    def has_ended(self, peaks: ByName) -> Mask:
        """It has diverged: at some step, |x| <= diverged_above failed for some x of the state."""
        return self._any_out_of_bounds(list(peaks.values()))

    def turn_accumulators(self, peaks: ByName) -> Carried:
        return {}

    def on_cycle(self, peaks: ByName, cycle: Cycle) -> ByName:
        return peaks

    def report(self, peaks: ByName, verdict: Verdict) -> ByName:
        return {}

    def _summed(self, round: Round) -> tuple[str, ...]:
        return () if round.watchful else self.system.model.populations

    def _any_out_of_bounds(self, magnitudes: list[PerCell]) -> Mask:
        within = [trees.at_every_site(x <= self.options.diverged_above) for x in magnitudes]
        return ~np.all(within, axis=0)

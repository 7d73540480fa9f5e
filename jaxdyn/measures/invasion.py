"""How fast the extinct populations would grow if they came back rare.

It is the largest exponent of their block of the Jacobian, along the survivors' orbit (Metz, Nisbet
and Geritz, 1992). The block is taken just above zero, where a rule that clips has no kink.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, ByName, Mask, State, States, choose, numpy_for, when
from jaxdyn.backends import trees
from jaxdyn.errors import InputError
from jaxdyn.measures.advance import Accumulator, Carried, Step
from jaxdyn.measures.exponents import SEGMENTS, WARM_UP
from jaxdyn.measures.linear.monodromy import MOST_FOR_MULTIPLIERS, Monodromy
from jaxdyn.measures.linear.tangents import max_norm
from jaxdyn.measures.measure import Cycle, Measure, Round, Variable, Verdict

_RARE = {"float64": 1e-40, "float32": 1e-20}
# A step that stretches more, as sqrt(x) does, has no derivative at zero, and so no rate.
_STEEPEST = {name: rare**-0.25 for name, rare in _RARE.items()}


class Invaders(NamedTuple):
    """A tangent among the extinct, and its growth since the set of the extinct last changed."""

    vector: State  # zero for every other variable
    extinct: tuple[Array, ...]  # for each variable
    growth: Array  # the logarithm of how much it has stretched
    steps: Array


def _extinct(step: Step) -> tuple[Array, ...]:
    ends = zip(step.system.names, step.before, step.after, strict=True)
    populations = step.system.model.populations
    return tuple(
        jnp.all((old == 0) & (new == 0)) if name in populations else jnp.array(False)
        for name, old, new in ends
    )


def _raw_step(step: Step, state: State) -> State:
    return step.system.dynamics.raw_step(state, step.params)[0]


def _among(extinct: tuple[Array, ...], vector: State) -> State:
    return tuple(jnp.where(is_in, x, 0) for is_in, x in zip(extinct, vector, strict=True))


def _seeded(state: State, vector: State, extinct: tuple[Array, ...]) -> State:
    dtype = state[0].dtype
    rare = tuple(_RARE[dtype.name] * (jnp.abs(x) + jnp.finfo(dtype).eps) for x in vector)
    return jax.tree.map(jnp.add, state, _among(extinct, rare))


class RareGrowth(Accumulator[Invaders]):
    """Pushes that tangent through each step, from just above zero."""

    def update(self, old: Invaders, step: Step) -> Invaders:
        extinct, ones = _extinct(step), jax.tree.map(jnp.ones_like, old.vector)
        is_same = jax.tree.reduce(jnp.logical_and, jax.tree.map(jnp.equal, extinct, old.extinct))
        vector = _among(extinct, choose(is_same, old.vector, ones))
        pushed = jax.jvp(
            partial(_raw_step, step), (_seeded(step.before, vector, extinct),), (vector,)
        )[1]
        size = max_norm(pushed := _among(extinct, pushed))
        size = jnp.where(size < _STEEPEST[size.dtype.name], size, jnp.nan)
        usable = size > 0
        return Invaders(
            vector=tuple(jnp.where(usable, x / size, 1) for x in pushed),
            extinct=extinct,
            growth=jnp.where(is_same, old.growth, 0) + jnp.log(size),
            steps=jnp.where(is_same, old.steps, 0) + 1,
        )


class RareProduct(Accumulator[Monodromy]):
    """The product of the extinct populations' block of each step's Jacobian."""

    def update(self, so_far: Monodromy, step: Step) -> Monodromy:
        system, extinct = step.system, _extinct(step)
        point = _seeded(step.before, jax.tree.map(jnp.ones_like, step.before), extinct)

        def block(state: State) -> State:
            rare = _among(extinct, jax.tree.map(jnp.subtract, state, point))
            return _among(extinct, _raw_step(step, jax.tree.map(jnp.add, point, rare)))

        new = so_far.after(system, block, point, guarded=False)
        is_steep = new.log_scale - so_far.log_scale > math.log(_STEEPEST[point[0].dtype.name])
        return new._replace(log_scale=jnp.where(is_steep, jnp.nan, new.log_scale))


class Invasion(Measure[Invaders]):
    """The invasion rate. A population that dies in the measured steps restarts the count."""

    def check(self) -> None:
        if not (model := self.system.model).populations:
            raise InputError(
                f"{model.name} has no populations, so none can invade; give it populations=(...)"
            )

    def variables(self) -> dict[str, Variable]:
        meaning = f"growth rate of the extinct, if rare, per {self.system.dynamics.time_unit}"
        return {"invasion": Variable.number(meaning)}

    def extra_states(self) -> int:
        return 1

    def warm_up(self) -> int:
        return WARM_UP

    def start(self, state: States) -> Invaders:
        zeros = np.zeros(state[0].shape[-1])
        vector = tuple(np.ones(x.shape) for x in state)
        return Invaders(vector, (zeros != 0,) * len(state), growth=zeros, steps=zeros)

    def accumulators(self, totals: Invaders, round: Round) -> Carried:
        zeros = np.zeros(totals.steps.shape)
        return {RareGrowth(): totals._replace(growth=zeros, steps=zeros)}

    def merged(self, totals: Invaders, carried: Carried, state: States, round: Round) -> Invaders:
        xp, new = numpy_for(state), carried[RareGrowth()]
        goes_on = new.steps == round.steps
        for was, is_now in zip(totals.extinct, new.extinct, strict=True):
            goes_on &= was == is_now
        counted = new._replace(
            growth=xp.where(goes_on, totals.growth, 0) + new.growth,
            steps=xp.where(goes_on, totals.steps, 0) + new.steps,
        )
        warming = new._replace(growth=totals.growth, steps=totals.steps)
        return when(round.to_go <= 0, lambda: counted, warming)

    def cycle_accumulators(self, totals: Invaders) -> Carried:
        if self.system.size > MOST_FOR_MULTIPLIERS:
            return {}
        return {RareProduct(): Monodromy.identity(self.system.size, len(totals.steps))}

    def is_known_from(self, cycle: Cycle) -> Mask | bool:
        return RareProduct() in cycle.over_period

    def on_cycle(self, totals: Invaders, cycle: Cycle) -> Invaders:
        if not (product := cycle.over_period.get(RareProduct())):
            return totals
        steps = np.full(len(cycle.period), float(self.options.steps))
        rate = product.log_multipliers(cycle.period, resolution=0)[0] / cycle.period
        return totals._replace(growth=rate * steps, steps=steps)

    def report(self, totals: Invaders, verdict: Verdict) -> ByName:
        """Return the rate; NaN if none is extinct, or the last death left too little of the run."""
        system, is_known = self.system, np.zeros(len(totals.steps), bool)
        for name, x in zip(system.names, verdict.state, strict=True):
            if name in system.model.populations and system.traits.is_differentiable:
                is_known |= trees.at_every_site(np.asarray(x == 0))
        is_known &= totals.steps >= self.options.steps / SEGMENTS
        rate = totals.growth / (totals.steps * verdict.step_time)
        return {"invasion": np.where(is_known, rate, np.nan)}

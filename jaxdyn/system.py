"""A traced model as the rest of jaxdyn sees it: its names, its shapes, and its dynamics."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.arrays import Array, Params, Shape, State
from jaxdyn.dynamics import dynamics_of
from jaxdyn.dynamics.angles import Angles
from jaxdyn.dynamics.interface import Dynamics, Traits
from jaxdyn.dynamics.stroboscope import Stroboscope
from jaxdyn.model import Model
from jaxdyn.tracing.fingerprint import Fingerprint
from jaxdyn.tracing.traces import Traces
from jaxdyn.tuning import Tuning


@dataclass(frozen=True)
class System:
    """A model that has been traced and found sound. Build one with `System.of`.

    Systems are equal if their dynamics are, so they can key caches of compiled code.
    """

    dynamics: Dynamics
    tuning: Tuning = field(compare=False)  # how its loops are compiled

    @classmethod
    def of(cls, model: Model, precision: str = "float64", plain: bool = False) -> "System":
        """Trace a model, to run in float64 and in `precision`."""
        return cls(dynamics_of(model, Traces.of(model, precision)), Tuning(is_on=not plain))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model, for the receiver to trace again. Traces cannot be pickled."""
        precision = list(self.dynamics.traces.by_precision)[-1]
        return System.of, (self.model, precision, not self.tuning.is_on)

    def once_a_period(self) -> "System":
        """Return a forced system's stroboscopic map. Any other is returned as it is."""
        if not self.traits.is_forced:
            return self
        return replace(self, dynamics=Stroboscope.of(self.dynamics))

    def driven_by(self, drivers: tuple[str, ...]) -> "System":
        """Return the same system, in which these state variables have no tangent."""
        if drivers == self.dynamics.drivers:
            return self
        return replace(self, dynamics=replace(self.dynamics, drivers=drivers))

    @property
    def model(self) -> Model:
        return self.dynamics.model

    @cached_property
    def traits(self) -> Traits:
        return self.dynamics.traits

    @property
    def angles(self) -> Angles:
        return self.dynamics.angles

    @property
    def fingerprint(self) -> Fingerprint:
        return self.dynamics.traces.fingerprint

    @property
    def names(self) -> tuple[str, ...]:
        """The state variables' names, in order."""
        return tuple(self.model.state)

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        return self.dynamics.equations.shapes

    @cached_property
    def observed(self) -> Mapping[str, Shape]:
        """The shape of every state variable and observable, by name."""
        outputs = self.dynamics.equations.observables.outputs
        observables = {name: outputs[name].shape for name in self.model.observables}
        return dict(zip(self.names, self.shapes, strict=True)) | observables

    @property
    def size(self) -> int:
        """The dimension of the state space."""
        return sum(map(math.prod, self.shapes))

    @cached_property
    def step_operations(self) -> int:
        """Roughly how many operations a step takes, to judge where it would run more quickly."""
        rule, noise = self.dynamics.equations.rule, self.dynamics.equations.noise
        each_evaluation = rule.operations + 3 * self.size
        return self.dynamics.rule_evaluations * each_evaluation + (noise.operations if noise else 0)

    @property
    def variable_of(self) -> np.ndarray:
        """For each number of the flattened state, the index of its variable."""
        return np.repeat(np.arange(len(self.shapes)), list(map(math.prod, self.shapes)))

    @property
    def is_population(self) -> np.ndarray:
        """For each number of the flattened state, whether it belongs to a population."""
        return np.isin(self.names, self.model.populations)[self.variable_of]

    def start(self, params: Params) -> State:
        """Return the starts that are functions of `p`, with zeros in the others' places."""
        return self.dynamics.equations.start(self.dynamics.own_params(params))

    def step(self, state: State, params: Params) -> State:
        """Return the state one step on. It is differentiable in both arguments."""
        return self.dynamics.step(state, params)[0]

    def observe(self, state: State, params: Params) -> dict[str, Array]:
        """Return every state variable and observable, by name."""
        return dict(zip(self.names, state, strict=True)) | self.dynamics.observables(state, params)

    def conserved(self, state: State, params: Params) -> Array:
        """Return the totals that the model says it conserves, as one vector."""
        totals = self.dynamics.equations.conserved
        assert totals
        return totals(tuple(state), self.dynamics.own_params(params))

    def flatten(self, state: State) -> jax.Array:
        return jnp.concatenate([variable.ravel() for variable in state])

    def unflatten(self, vector: Any) -> tuple[Any, ...]:
        """Split the first axis of `vector` into state variables."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return tuple(
            vector[end - math.prod(shape) : end].reshape(shape + vector.shape[1:])
            for shape, end in zip(self.shapes, ends.tolist(), strict=True)
        )


def site_dims(name: str, shape: Shape) -> tuple[str, ...]:
    """Return the names of the dimensions of an array-valued variable."""
    return tuple(f"{name}_axis{axis}" for axis in range(len(shape)))

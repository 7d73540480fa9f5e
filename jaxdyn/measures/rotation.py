"""How fast each angle goes round, in turns."""

import numpy as np

from jaxdyn.arrays import Array, ByName, States
from jaxdyn.measures.advance import Carried, OfVariable, Step
from jaxdyn.measures.measure import Cycle, Measure, Round, Variable, Verdict


class Winding(OfVariable[Array]):
    """How far an angle has moved, with its whole turns."""

    def update(self, total: Array, step: Step) -> Array:
        index = step.system.names.index(self.name)
        after = step.system.dynamics.unwrapped(step.before, step.after, step.params)
        return total + (after[index] - step.before[index])


class Rotation(Measure[ByName]):
    """The rotation numbers. On a cycle the turns made are scaled, so that the ratio is exact."""

    def variables(self) -> dict[str, Variable]:
        unit = self.system.dynamics.time_unit
        return {
            f"rotation_{name}": Variable.per_site(f"turns of {name} per {unit}", self.system, name)
            for name in self.system.model.angles
        }

    def start(self, state: States) -> ByName:
        zeros = self.filled(0.0, state)
        return {name: zeros[name] for name in self.system.model.angles}

    def merged(self, totals: ByName, carried: Carried, state: States, round: Round) -> ByName:
        turns = self.system.model.angles
        return {name: totals[name] + carried[Winding(name)] / turns[name] for name in turns}

    def cycle_accumulators(self, totals: ByName) -> Carried:
        return {Winding(name): np.zeros(total.shape) for name, total in totals.items()}

    def on_cycle(self, totals: ByName, cycle: Cycle) -> ByName:
        return {
            name: np.rint(cycle.over_period[Winding(name)] / turn)
            / cycle.period
            * self.options.steps
            for name, turn in self.system.model.angles.items()
        }

    def report(self, totals: ByName, verdict: Verdict) -> ByName:
        duration = self.options.steps * verdict.step_time
        # Adding 0 turns -0 into 0.
        return {f"rotation_{name}": total / duration + 0 for name, total in totals.items()}

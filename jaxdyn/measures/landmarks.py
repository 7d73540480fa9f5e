"""Two earlier states of each cell, which the verdict compares with its last."""

from typing import NamedTuple

from jaxdyn.arrays import ByName, States, when
from jaxdyn.measures.advance import Carried
from jaxdyn.measures.measure import Cycle, Measure, Round, Variable, Verdict


class Visited(NamedTuple):
    start: States
    halfway: States  # through the measured steps; until then, the start


class Landmarks(Measure[Visited]):
    whole_run = True
    stays_on_host = True

    def variables(self) -> dict[str, Variable]:
        return {}

    def round_ends(self) -> list[int]:
        return [self.options.halfway]

    def start(self, state: States) -> Visited:
        return Visited(state, state)

    def accumulators(self, visited: Visited, round: Round) -> Carried:
        return {}

    def merged(self, visited: Visited, carried: Carried, state: States, round: Round) -> Visited:
        return when(round.past_halfway == 0, lambda: visited._replace(halfway=state), visited)

    def doubled(self, visited: Visited, state: States) -> Visited:
        return visited._replace(halfway=state)

    def turn_accumulators(self, visited: Visited) -> Carried:
        return {}

    def on_cycle(self, visited: Visited, cycle: Cycle) -> Visited:
        return visited

    def report(self, visited: Visited, verdict: Verdict) -> ByName:
        return {}

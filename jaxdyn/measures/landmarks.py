"""Two earlier states of each cell, which the verdict compares with its last."""

from typing import NamedTuple

from jaxdyn.arrays import States, when
from jaxdyn.measures.advance import Carried
from jaxdyn.measures.measure import InternalMeasure, Round


class Visited(NamedTuple):
    """Two earlier states of each cell."""

    start: States
    halfway: States  # through the measured steps; until then, the start


class Landmarks(InternalMeasure[Visited]):
    """Keeps each cell's start, and its state halfway through the measured steps."""

    stays_on_host = True

    def round_ends(self) -> list[int]:
        return [self.options.halfway]

    def start(self, state: States) -> Visited:
        return Visited(state, state)

    def merged(self, visited: Visited, carried: Carried, state: States, round: Round) -> Visited:
        return when(round.past_halfway == 0, lambda: visited._replace(halfway=state), visited)

    def doubled(self, visited: Visited, state: States) -> Visited:
        return visited._replace(halfway=state)

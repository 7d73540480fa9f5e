"""The period, in time, of a flow that keeps coming back to where its run ended."""

from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import ByName, Mask, PerCell, States
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.system.switches import Switches
from jaxdyn.verdicts.closeness import Closeness, Scales, reach, resolution
from jaxdyn.verdicts.cycles.sections import Returns, Section, WatchSection

ENOUGH_RETURNS = 32  # a torus that comes back once by chance has drifted off long before this
MANY_RETURNS = 1024
ROUGHLY = 0.03  # of the extent: a return that a cycle, still converging, might make
ROUND = 2048


class Orbits(NamedTuple):
    state: States
    params: ByName
    scales: Scales
    most_crossings: PerCell  # in a lap


class Laps(NamedTuple):
    period: PerCell  # 0 if there is none
    crossings: PerCell  # of the section, per period
    end: States  # where the search left off


def flow_periods(experiment: Experiment, runner: Runner, orbits: Orbits) -> PerCell:
    """0 where there is none.

    An orbit that alternates as it converges comes back closer after two laps than after one. So
    if a shorter lap roughly returns, the longer one must return a hundred times more exactly.
    """
    closeness = Closeness.of(experiment)
    laps = _laps(experiment, runner, orbits, closeness.section)
    if experiment.system.switches is not Switches.NONE:
        # A crossing is badly placed if it shares a step with a switch, so try another section.
        again = np.flatnonzero(laps.period == 0)
        elsewhere = trees.take(orbits._replace(state=laps.end), again)
        trees.put(laps, again, _laps(experiment, runner, elsewhere, 10 * closeness.section))

    long = np.flatnonzero((laps.period > 0) & (laps.crossings > 1))
    shorter = trees.take(orbits._replace(most_crossings=laps.crossings // 2), long)
    doubtful = long[_laps(experiment, runner, shorter, ROUGHLY).period > 0]
    exact = _laps(experiment, runner, trees.take(orbits, doubtful), closeness.near)
    laps.period[doubtful] = exact.period
    return laps.period


def near_cycles(experiment: Experiment, runner: Runner, orbits: Orbits) -> tuple[Mask, Orbits]:
    """Which orbits keep returning roughly, for longer than a torus near a resonance would.

    Also gives the orbits after those laps, by when one that was converging has come closer.
    """
    laps = _laps(experiment, runner, orbits, ROUGHLY, MANY_RETURNS)
    return laps.period > 0, orbits._replace(state=laps.end)


def converged_periods(experiment: Experiment, runner: Runner, orbits: Orbits) -> PerCell:
    """For orbits known to have converged, so that only a coarse step blurs their returns."""
    tolerance = Closeness.of(experiment).section
    period = _laps(experiment, runner, orbits, tolerance).period
    again = trees.take(orbits, period == 0)
    period[period == 0] = _laps(experiment, runner, again, 10 * tolerance, MANY_RETURNS).period
    return period


def _laps(
    experiment: Experiment,
    runner: Runner,
    orbits: Orbits,
    tolerance: float,
    enough: int = ENOUGH_RETURNS,
) -> Laps:
    """The mean time between returns to a Poincaré section through the state.

    It is 0 unless the orbit returns at least twice, always after the same number of crossings, and
    goes further between them than noise does. A run that could go on accepts no fewer than 32.
    """
    system, count = experiment.system, trees.count(orbits.state)
    zeros = np.zeros(count)
    found = Laps(zeros.copy(), zeros.copy(), tuple(np.array(x) for x in orbits.state))
    if not count:
        return found
    floor = resolution(experiment, orbits.scales)
    section = Section(orbits.params, orbits.state, orbits.state, floor, zeros + tolerance)
    seen = Returns(
        state=orbits.state,
        extent=trees.zeros_like(orbits.state),
        steps=zeros,
        crossings=zeros,
        lap=zeros,
        returns=zeros,
        last_return=zeros,
        missed=np.zeros(count, bool),
    )
    ahead = runner.run(WatchSection(system), seen, section, 1).state
    section = section._replace(normal=_normal(experiment, orbits, tuple(map(np.asarray, ahead))))

    fewest = ENOUGH_RETURNS if experiment.is_interim and tolerance < ROUGHLY else 2
    index, most = np.arange(count), orbits.most_crossings
    for _ in range(max(experiment.lookahead // ROUND, 4)):
        seen = runner.run(WatchSection(system), seen, section, ROUND)
        moves = (trees.stacked(seen.extent) > 100 * trees.stacked(section.floor)).any(0)
        hopeless = seen.missed | (np.maximum(seen.crossings, seen.lap) > most)
        regular = (seen.returns >= fewest) & moves & ~hopeless
        period = np.where(regular, seen.last_return / seen.returns * system.step_time, 0)
        end = tuple(map(np.asarray, seen.state))
        trees.put(found, index, Laps(period, np.asarray(seen.lap), end))
        if not (waiting := np.asarray(~hopeless & (seen.returns < enough))).any():
            break
        seen, section, index, most = trees.take((seen, section, index, most), waiting)
    return found


def _normal(experiment: Experiment, orbits: Orbits, ahead: States) -> States:
    """Along the motion, with each variable in units of its reach."""
    ahead = experiment.system.angles.nearest(ahead, orbits.state)
    moves = zip(ahead, orbits.state, reach(experiment, orbits.scales), strict=True)
    return tuple(np.where(unit > 0, (new - old) / unit / unit, 0) for new, old, unit in moves)

"""The regime of cells that ran every step and are on no cycle of the step map.

Each regime needs evidence of its own, and no test has a unit. docs/methods.md lists them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.linear.monodromy import MOST_FOR_MULTIPLIERS
from jaxdyn.measures.measure import Cells
from jaxdyn.regimes import Regime
from jaxdyn.system.clock import period_steps, step_time
from jaxdyn.verdicts.closeness import Scales
from jaxdyn.verdicts.cycles.limit_cycles import Orbits, flow_periods
from jaxdyn.verdicts.cycles.persistence import stays_still
from jaxdyn.verdicts.motion import by_motion
from jaxdyn.verdicts.resting import Rest, rest_ahead
from jaxdyn.verdicts.stretching import Stretching, measured_again, with_exponents_of
from jaxdyn.verdicts.windows import scales_in_motion

SAME_PERIOD = 1e-3  # relative
SHORT_LAP = 8  # crossings, the most that are sought in what is stretching to the end
TOO_MUCH = 10  # e-foldings in a run on a cycle, whatever their error
NEUTRAL_LAP = 0.01  # e-foldings a period; a fixed step can lock a cycle this weakly


class Judged(NamedTuple):
    cells: Cells  # with their exponents measured again, where a period contradicted them
    regime: PerCell
    period: PerCell
    unstable: Mask  # on a cycle or torus that repels


def judged(experiment: Experiment, runner: Runner, cells: Cells) -> Judged:
    system, count = experiment.system, len(cells.position)
    found = Judged(cells, np.full(count, Regime.UNDECIDED), np.zeros(count), np.zeros(count, bool))
    if system.is_noisy:
        return found._replace(regime=under_noise(experiment, runner, cells))
    scales = scales_in_motion(experiment, runner, cells)
    if system.is_autonomous_flow:
        found = _with_limit_cycles(experiment, runner, found, scales)
    stretching = Stretching.of(experiment, cells)
    found.regime[np.isnan(stretching.exponent) & (found.period == 0)] = Regime.APERIODIC

    def stop_those(which: Mask, is_enough: Callable[[Rest], Mask]) -> None:
        if which.any() and system.size <= MOST_FOR_MULTIPLIERS and not system.is_open_ended:
            rest = rest_ahead(experiment, runner, *trees.take((cells, scales), which))
            stopping = np.flatnonzero(which)[is_enough(rest)]
            point = system.unflatten(rest.point[:, is_enough(rest)])
            there = trees.take(cells, stopping)._replace(state=point)
            named = of_cycles(experiment, runner, there, period_steps(there.params, len(stopping)))
            found.regime[stopping], found.period[stopping] = named

    falling = stretching.significant & (stretching.exponent < 0) & (stretching.late < -np.log(2))
    stop_those(falling & (found.period == 0), lambda rest: rest.attracts_from_here)
    if (others := found.regime == Regime.UNDECIDED).any():
        motion = by_motion(experiment, runner, *trees.take((cells, scales, stretching), others))
        found.regime[others], found.unstable[others] = motion.regime, motion.unstable
        found.period[others] = motion.period
        # Exponents cannot show the way to a bifurcation point, or to a line of fixed points.
        others[others] = motion.dwindles & (motion.regime == Regime.UNDECIDED)
        stop_those(others, lambda rest: rest.is_nearby)
    return found


def of_cycles(
    experiment: Experiment, runner: Runner, cells: Cells, steps: PerCell
) -> tuple[PerCell, PerCell]:
    """The regime and the period of cells on cycles of so many `steps`."""
    system, at_rest = experiment.system, steps == 1
    if system.is_forced and (once := steps == period_steps(cells.params, len(steps))).any():
        at_rest[once] = stays_still(experiment, runner, trees.take(cells, once))
    period = np.where(at_rest, not system.model.is_flow, steps * step_time(cells.params))
    return np.where(at_rest, Regime.FIXED_POINT, Regime.PERIODIC), period


def under_noise(experiment: Experiment, runner: Runner, cells: Cells) -> PerCell:
    """Chaotic if tangents grow, as without noise. Otherwise no more can be said than `noisy`."""
    stretching = Stretching.of(experiment, cells)
    regime = np.full(len(cells.position), Regime.NOISY)
    if (grows := stretching.grows & (stretching.exponent > experiment.exponents.tolerance)).any():
        cells, stretching = trees.take((cells, stretching), grows)
        scales = scales_in_motion(experiment, runner, cells)
        regime[grows] = by_motion(experiment, runner, cells, scales, stretching).regime
    return regime


def _with_limit_cycles(
    experiment: Experiment, runner: Runner, found: Judged, scales: Scales
) -> Judged:
    """The exponent along a flow's cycle is 0. Where it clearly is not, both are measured again.

    If the period is still there and the exponent has gone, that was a transient's. If it is still
    positive, the cycle is unstable. Otherwise the period is withdrawn.
    """
    cells, most = found.cells, experiment.options.max_period
    stretching = Stretching.of(experiment, cells)
    laps = np.where(stretching.grows & stretching.to_the_end, min(SHORT_LAP, most), most)
    orbits = Orbits(cells.state, cells.params, scales, laps)
    period = flow_periods(experiment, runner, orbits)

    duration = experiment.options.steps * experiment.system.step_time
    is_large = abs(stretching.exponent) * duration > TOO_MUCH
    is_clear = stretching.significant & (abs(stretching.exponent) * period > NEUTRAL_LAP)
    contested = (period > 0) & (is_large | is_clear | stretching.grows)
    if (which := np.flatnonzero(contested)).size:
        later = measured_again(experiment, runner, trees.take(cells, which))
        again, first = Stretching.of(experiment, later), period[which]
        second = flow_periods(
            experiment, runner, trees.take(orbits, which)._replace(state=later.state)
        )
        holds = abs(second - first) <= SAME_PERIOD * first
        holds &= ~(again.significant & (again.exponent * first < -NEUTRAL_LAP))
        period[which] = np.where(holds, first, 0)
        found.unstable[which] = (
            holds & again.grows & (again.exponent > experiment.exponents.tolerance)
        )
        cells = with_exponents_of(experiment, trees.take(later, holds), cells, which[holds])
    found.regime[period > 0] = Regime.PERIODIC
    return found._replace(cells=cells, period=period)

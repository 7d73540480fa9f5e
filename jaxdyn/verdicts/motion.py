"""The tangents suggest a regime, and the orbit's own motion must bear it out."""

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
from jaxdyn.verdicts.closeness import Closeness, Scales, resolution
from jaxdyn.verdicts.cycles.limit_cycles import Orbits, converged_periods, flow_periods, near_cycles
from jaxdyn.verdicts.cycles.persistence import locking, stays_still
from jaxdyn.verdicts.cycles.recurrence import first_returns
from jaxdyn.verdicts.cycles.turns import go_round
from jaxdyn.verdicts.stretching import SUSTAINED, Stretching
from jaxdyn.verdicts.windows import Change, Windows

# Mismatches between the two windows.
WANDERING = 0.5  # chaos, with no population on its way out
STEADY = 0.02  # there is no drift and no decay
REGULAR = 1e-6  # chaos does not come this close
THIN = 1e-8  # nor does a cycle that is still converging, whose offset shows only as its square
EXACT = 1e-10  # enough to overrule tangents that grow

NEGLIGIBLE = 2e-3  # e-foldings in the orbit's own time scale; for most maps, that is about a step
DWINDLING = 0.1  # e-foldings of the spread; a decay like 1 / sqrt(t) shows at least 0.15
FORGOTTEN = 40  # e-foldings, which shrink any start to rounding error


class Motion(NamedTuple):
    regime: PerCell
    period: PerCell
    unstable: Mask  # on a torus that repels
    dwindles: Mask  # every variable's spread is shrinking


def by_motion(
    experiment: Experiment, runner: Runner, cells: Cells, scales: Scales, stretching: Stretching
) -> Motion:
    """For cells with no period so far, and no rest ahead.

    chaotic         tangents grow by more than the orbit does, and its spread does not halve
    periodic        a map whose tangents shrink, and that is steady or has forgotten its start
    quasiperiodic   they do neither; and the windows are regular, or else they are steady and the
                    exponent is surely negligible, or within the tolerance

    A run that could go on asks more: windows that show no drift in chaos, and a regular torus.
    """
    system, tolerance = experiment.system, experiment.exponents.tolerance
    is_flow, count = system.is_autonomous_flow, len(cells.position)
    windows = Windows(experiment, runner, cells, resolution(experiment, scales))
    first = windows.first_change()
    has_room, has_room_for_tori = _room(experiment, cells)
    tolerated = (abs(stretching.exponent) <= tolerance) & bool(tolerance)
    grows, shrinks = stretching.grows & ~tolerated, stretching.shrinks & ~tolerated
    neutral = ~grows & ~shrinks

    # In float32 chaos itself repeats, after some thousands of steps.
    is_exact = (first.mismatch <= EXACT) & (experiment.options.precision == "float64")
    repelling_torus = grows & has_room_for_tori & is_exact
    # An outbreak, or any escape, stretches tangents only as much as it speeds the orbit up.
    chaos = grows & has_room & ~is_exact & (stretching.late > SUSTAINED + first.growth)
    long_cycle = shrinks & (not is_flow)
    if system.is_open_ended:  # orderly motion may be that of whatever drives it
        neutral = long_cycle = repelling_torus = np.zeros(count, bool)

    period, at_rest = np.zeros(count), np.zeros(count, bool)
    if system.is_forced and system.model.is_flow and neutral.any():
        # Tangents swing within a period, which hides a slow convergence from the exponent.
        some = trees.take(cells, neutral)
        lag, may_lock = locking(experiment, runner, some, trees.take(scales, neutral))
        period[neutral] = lag * step_time(some.params)
        neutral[neutral] = (lag == 0) & (~may_lock | _keeps_volume(experiment, runner, some))
        if (locked := period > 0).any():
            at_rest[locked] = stays_still(experiment, runner, trees.take(cells, locked))
            period[at_rest] = 0

    returning = np.zeros(count, bool)
    if is_flow:
        orbits = Orbits(
            cells.state, cells.params, scales, np.full(count, experiment.options.max_period)
        )
        returning[neutral], later = near_cycles(experiment, runner, trees.take(orbits, neutral))
    may_be_converging = returning | stretching.significant & ~tolerated
    if (doubtful := may_be_converging & neutral).any():
        may_be_converging[doubtful] = ~_keeps_volume(
            experiment, runner, trees.take(cells, doubtful)
        )
    regular = np.maximum(
        np.where(may_be_converging, THIN, REGULAR), Closeness.of(experiment).settled
    )

    # A forced flow is judged once a period: its swings within one would hide a slow locking.
    forcing_period = np.zeros(count)
    if system.is_forced and system.model.is_flow:
        forcing_period = period_steps(cells.params, count) * step_time(cells.params)

    def bears_out(change: Change, i: PerCell) -> Mask:
        steady = change.mismatch <= STEADY
        time_scale = np.maximum(change.time_scale, forcing_period[i])
        negligible = tolerated[i] | (stretching.at_most[i] * time_scale <= NEGLIGIBLE)
        conditions = [
            change.growth > -np.log(2),
            steady | (stretching.late[i] < -FORGOTTEN),
            (change.mismatch <= regular[i]) | steady & negligible & ~may_be_converging[i],
        ]
        if experiment.is_interim:
            conditions[0] &= change.mismatch <= WANDERING
            conditions[2] = (change.mismatch <= regular[i]) & ~returning[i]
        return np.select([chaos[i], long_cycle[i], neutral[i]], conditions, default=True)

    last = windows.lengthened(first, bears_out)
    borne_out = bears_out(last, np.arange(count))
    if (converged := returning & borne_out).any():
        period[converged] = converged_periods(
            experiment, runner, trees.take(later, converged[neutral])
        )
    # Chaos that ends late in the run can leave a cycle, which is as regular as a torus.
    if (late := neutral & borne_out & last.overran & (period == 0)).any():
        afterwards = trees.take((cells._replace(state=last.end, params=last.params), scales), late)
        borne_out[late] = ~_repeats(experiment, runner, *afterwards)
    # Newton's method cannot vouch for a large flow's rest, so its motion must die away too.
    stopping = shrinks & is_flow & (first.growth <= stretching.late / 2)
    regimes = {
        Regime.CHAOTIC: chaos & borne_out,
        Regime.PERIODIC: long_cycle & borne_out | (period > 0),
        Regime.QUASIPERIODIC: neutral & has_room_for_tori & borne_out | repelling_torus,
        Regime.FIXED_POINT: at_rest | stopping & (system.size > MOST_FOR_MULTIPLIERS),
    }
    regime = np.select(list(regimes.values()), list(regimes), Regime.UNDECIDED)
    return Motion(regime, period, repelling_torus, dwindles=last.growth < -DWINDLING)


def _room(experiment: Experiment, cells: Cells) -> tuple[Mask, Mask]:
    """For chaos, and for tori. A flow in the plane has neither (Poincaré and Bendixson).

    Whatever drives it is one more dimension. Two angles, or one and a forcing, make a torus.
    """
    system = experiment.system
    driven = not system.is_autonomous_flow
    roomy = (experiment.living_dimension(cells) + driven > 2) | (not system.model.is_flow)
    roomy = np.broadcast_to(roomy, len(cells.position))
    return roomy, roomy | (np.count_nonzero(system.angles.flat) + driven >= 2)


def _repeats(experiment: Experiment, runner: Runner, cells: Cells, scales: Scales) -> Mask:
    if not experiment.system.is_autonomous_flow:
        return first_returns(experiment, runner, cells, scales).tight > 0
    most_crossings = np.full(len(cells.position), experiment.options.max_period)
    orbits = Orbits(cells.state, cells.params, scales, most_crossings)
    return flow_periods(experiment, runner, orbits) > 0


def _keeps_volume(experiment: Experiment, runner: Runner, cells: Cells) -> Mask:
    """Then nothing attracts (Liouville). The step's determinant is tried at two states."""
    system, steps = experiment.system, experiment.options.total_steps
    keeps = np.full(len(cells.position), system.size <= MOST_FOR_MULTIPLIERS)
    for state in cells.state, experiment.landmarks.totals_of(cells).halfway:
        one = np.ones(len(keeps), np.int64)
        if step := go_round(experiment, runner, cells._replace(state=state), one, steps).monodromy:
            matrices = np.moveaxis(np.asarray(step.matrix, float), -1, 0)
            log_volume = np.linalg.slogdet(matrices)[1] + system.size * step.log_scale
            keeps &= abs(log_volume) * steps <= STEADY
    return keeps

"""The rules that name a cell's regime, and the result of a cell that is done."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import ByName, PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells, Variable, Verdict
from jaxdyn.regimes import REGIME_NAMES, Regime, flags
from jaxdyn.verdicts.limit_cycles import flow_periods
from jaxdyn.verdicts.settling import Settled, settled_cells

_HEADLINE = ("regime", "lyapunov", "lyapunov_error", "period", "on_unstable_cycle")
_LONG_RUN = 2**14  # steps; only then is the exponent's error good enough to rule a cycle out


class Decided(NamedTuple):
    which: PerCell  # indices among the cells that were judged
    results: ByName  # a variable that is left out keeps its fill


def result_variables(experiment: Experiment) -> dict[str, Variable]:
    """In the result's order: the headline, the rest, then the statistics of each name together."""
    system = experiment.system
    found = {
        "regime": Variable({"long_name": "regime", **flags(REGIME_NAMES)}, "int8", fill=0),
        "period": Variable(
            {"long_name": "period"}, "float64" if system.model.is_flow else "int32", fill=0
        ),
        "on_unstable_cycle": Variable.flag("landed exactly on an unstable cycle"),
        **{f"final_{x}": Variable.per_site(f"final {x}", system, x) for x in system.names},
    }
    for measure in experiment.exponents, *experiment.measures:
        found |= measure.variables()
    subjects = ["", *system.observed]
    in_order = sorted(found, key=lambda name: subjects.index(found[name].about))
    return {name: found[name] for name in (*_HEADLINE, *in_order)}


def decided_cells(
    experiment: Experiment, runner: Runner, cells: Cells, step: int
) -> Iterator[Decided]:
    """The cells that are done after `step` steps, in groups. After the last step, that is all."""
    at_end = step == experiment.options.total_steps
    if experiment.options.exhaustive and not at_end:
        return
    diverged = experiment.divergence.has_ended(experiment.divergence.totals_of(cells))
    bounded = np.flatnonzero(~diverged)
    if diverged.any():
        yield Decided(np.flatnonzero(diverged), {"regime": np.array(Regime.DIVERGED)})
        cells = trees.take(cells, bounded)
    unsettled = np.ones(len(bounded), bool)
    for settled in settled_cells(experiment, runner, cells, step):
        unsettled[settled.which] = False
        yield Decided(bounded[settled.which], _of_settled(experiment, settled))
    if at_end and unsettled.any():
        results = _of_unsettled(experiment, runner, trees.take(cells, unsettled))
        yield Decided(bounded[unsettled], results)


def _of_settled(experiment: Experiment, settled: Settled) -> ByName:
    """Period 1 is a fixed point and any other is periodic, whatever the exponent."""
    regime = np.where(settled.period == 1, Regime.FIXED_POINT, Regime.PERIODIC)
    period = settled.period * (not experiment.system.model.is_flow)
    found = _results(experiment, settled.cells, regime, period)
    if (alive := found["regime"] != Regime.EXTINCT).any():
        repels = experiment.estimate(settled.cells).exponents[0] > experiment.options.tolerance
        found["on_unstable_cycle"] = alive & repels
    return found


def _of_unsettled(experiment: Experiment, runner: Runner, cells: Cells) -> ByName:
    """For cells that ran every step and are on no cycle of the step map.

    With l the largest exponent, the first of these that holds:

        fixed point     a flow with no limit cycle, and l < -max(tolerance, 3 * error)
        periodic        a flow with a limit cycle, or a map with l < -tolerance
        chaotic         l > tolerance
        aperiodic       there is no l
        quasiperiodic   otherwise
    """
    options, period = experiment.options, np.zeros(len(cells.position))
    (largest, *_), error = experiment.estimate(cells)
    rules = {Regime.PERIODIC: largest < -options.tolerance}
    if experiment.system.model.is_flow:
        surely_chaotic = (largest > options.tolerance + 10 * error) & (options.steps >= _LONG_RUN)
        if (others := np.flatnonzero(~surely_chaotic)).size:
            period[others] = flow_periods(experiment, runner, trees.take(cells, others))
        # Along a flow's cycle the exponent is 0: only on the way to rest is it clearly negative.
        resting = (period == 0) & (largest < -np.fmax(options.tolerance, 3 * error))
        rules = {Regime.FIXED_POINT: resting, Regime.PERIODIC: period > 0}
    rules |= {Regime.CHAOTIC: largest > options.tolerance, Regime.APERIODIC: np.isnan(largest)}
    regime = np.select(list(rules.values()), list(rules), Regime.QUASIPERIODIC)
    return _results(experiment, cells, regime, period)


def _results(experiment: Experiment, cells: Cells, regime: PerCell, period: PerCell) -> ByName:
    """Extinction overrides any other regime."""
    extinct = experiment.extinction.all_dead(experiment.extinction.totals_of(cells))
    verdict = Verdict(
        regime=np.where(extinct, Regime.EXTINCT, regime),
        period=np.where(extinct, 0, period),
        dimension=experiment.living_dimension(cells),
    )
    found = {"regime": verdict.regime, "period": verdict.period}
    for name, final in zip(experiment.system.names, cells.state, strict=True):
        found[f"final_{name}"] = final
    for measure in experiment.measures:
        found |= measure.report(measure.totals_of(cells), verdict)
    return found

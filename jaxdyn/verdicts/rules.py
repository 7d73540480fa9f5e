"""The rules that name a cell's regime, and the result of a cell that is done."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdyn.arrays import ByName, Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.runner import Runner
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells, Variable, Verdict
from jaxdyn.regimes import REGIME_NAMES, Regime, flags
from jaxdyn.system.clock import period_steps, step_time
from jaxdyn.verdicts.accuracy import established_cells
from jaxdyn.verdicts.closeness import Closeness, marginal_exponent
from jaxdyn.verdicts.cycles.settling import Settled, settled_cells
from jaxdyn.verdicts.evidence import judged, of_cycles
from jaxdyn.verdicts.stretching import SIGMAS, measured_again, with_exponents_of

_HEADLINE = ("regime", "lyapunov", "lyapunov_error", "period", "on_unstable_cycle")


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
    if experiment.options.accuracy:
        found["steps_run"] = Variable({"long_name": "steps run after the transient"}, "int64", 0)
    for measure in experiment.exponents, *experiment.measures:
        found |= measure.variables()
    subjects = ["", *system.observed]
    in_order = sorted(found, key=lambda name: subjects.index(found[name].about))
    return {name: found[name] for name in (*_HEADLINE, *in_order)}


def decided_cells(
    experiment: Experiment, runner: Runner, cells: Cells, step: int
) -> Iterator[Decided]:
    """The cells that are done after `step` steps, in groups. After the last step, that is all."""
    for decided in _decided(experiment, runner, cells, step):
        if experiment.options.accuracy:
            decided.results["steps_run"] = np.array(max(step - experiment.options.transient, 0))
        yield decided


def _decided(experiment: Experiment, runner: Runner, cells: Cells, step: int) -> Iterator[Decided]:
    at_end = step == experiment.options.total_steps
    if experiment.options.exhaustive and not at_end:
        return
    diverged = experiment.divergence.has_ended(experiment.divergence.totals_of(cells))
    bounded = np.flatnonzero(~diverged)
    if diverged.any():
        yield Decided(np.flatnonzero(diverged), {"regime": np.array(Regime.DIVERGED)})
        cells = trees.subset(cells, bounded)
    unsettled = np.ones(len(bounded), bool)
    for settled in settled_cells(experiment, runner, cells, step):
        unsettled[settled.which] = False
        yield Decided(bounded[settled.which], _of_settled(experiment, runner, settled))
    stage = experiment.stage_from(step - 1)
    if step < stage.options.total_steps or not unsettled.any():
        return
    moving, cells = bounded[unsettled], trees.subset(cells, unsettled)
    if at_end:
        yield Decided(moving, _results(experiment, *judged(experiment, runner, cells)))
        return
    for which, stopping, regime, period in established_cells(stage, runner, cells):
        if which.size:
            unstable = np.zeros(which.size, bool)
            yield Decided(moving[which], _results(stage, stopping, regime, period, unstable))


def _of_settled(experiment: Experiment, runner: Runner, settled: Settled) -> ByName:
    """A cycle is periodic, or a fixed point, unless its multiplier is over 1 / near."""
    cells = settled.cells
    regime, period = of_cycles(experiment, runner, cells, settled.period)
    alive = ~experiment.extinction.all_dead(experiment.extinction.totals_of(cells))
    if not alive.any():
        return _results(experiment, cells, regime, period, unstable=alive)
    least = experiment.exponents.tolerance or marginal_exponent(experiment)

    def repels(cells: Cells) -> Mask:
        (largest, *_), error = experiment.estimate(cells)
        return largest > np.maximum(SIGMAS * error, least)

    # With no multipliers, the exponent is the whole run's, and may be a chaotic transient's.
    from_the_run = experiment.estimate(cells).error != 0
    if (doubtful := np.flatnonzero(alive & from_the_run & repels(cells))).size:
        later = measured_again(experiment, runner, trees.take(cells, doubtful))
        cells = with_exponents_of(experiment, later, cells, doubtful)
    # Rounding closes every chaotic orbit in the end, in float32 often within `max_period`.
    stretch = experiment.estimate(cells).exponents[0] * period
    is_long = settled.period > period_steps(cells.params, len(period))
    is_rounding = repels(cells) & is_long & (stretch > -np.log(Closeness.of(experiment).near))
    regime, period = np.where(is_rounding, Regime.CHAOTIC, regime), period * ~is_rounding
    return _results(experiment, cells, regime, period, repels(cells) & ~is_rounding)


def _results(
    experiment: Experiment, cells: Cells, regime: PerCell, period: PerCell, unstable: Mask
) -> ByName:
    """Extinction overrides any other regime."""
    extinct = experiment.extinction.all_dead(experiment.extinction.totals_of(cells))
    verdict = Verdict(
        regime=np.where(extinct, Regime.EXTINCT, regime),
        period=np.where(extinct, 0, period),
        dimension=experiment.living_dimension(cells),
        step_time=step_time(cells.params),
        state=cells.state,
    )
    found = {"regime": verdict.regime, "period": verdict.period}
    found["on_unstable_cycle"] = unstable & ~extinct
    system = experiment.system
    for name, final in zip(system.names, system.angles.wrapped(cells.state), strict=True):
        found[f"final_{name}"] = final
    for measure in experiment.measures:
        found |= measure.report(measure.totals_of(cells), verdict)
    return found

"""Before a GPU's program takes cells through a leg, a sample of them must agree with the CPU."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from jaxdyn.arrays import Mask, PerCell
from jaxdyn.backends import trees
from jaxdyn.backends.gpu.card import Card, Work
from jaxdyn.backends.runner import Runner
from jaxdyn.errors import InputError
from jaxdyn.measures.experiment import Experiment
from jaxdyn.measures.measure import Cells
from jaxdyn.measures.stepping.attempt import Attempt, attempt_on_cpu
from jaxdyn.measures.stepping.on_card import Plan, attempt_on_card
from jaxdyn.system.clock import later

SAMPLE = 64
FEW_STEPS = 19  # a whole pass and some odd steps, which chaos has no time to scatter
MOST_DIFFERING = 1 / 8  # rounding can tip the odd cell over a threshold
NUDGE = 16  # units of rounding
MARGIN = 1000  # times what a nudge does


def check_card(plan: Plan, runner: Runner, card: Card, cells: Cells) -> None:
    """Each program is tried once, at its real width: over a few steps, and over a whole round."""
    count, work = len(cells.position), plan.work
    for function, (part, *_) in plan.rounds.items():
        if function in card.trusted:
            continue
        if runner.has_a_cpu:
            sample = trees.take(cells, sample_of(count))
            sample = sample._replace(params=later(sample.params, part.start - plan.leg.start))
            brief = part._replace(end=min(part.end, part.start + FEW_STEPS))
            for leg in dict.fromkeys([brief, part]):
                _require_agreement(replace(plan, leg=leg), runner, card, sample, (work, count))
        else:
            message = "JAX has no CPU to check the GPU against; set JAX_PLATFORMS=cuda,cpu"
            warnings.warn(message, stacklevel=1)
        card.trusted.add(function)


def _require_agreement(
    plan: Plan, runner: Runner, card: Card, sample: Cells, as_if: tuple[Work, int]
) -> None:
    experiment, leg = plan.experiment, plan.leg
    on_cpu = partial(attempt_on_cpu, experiment, runner, leg=leg)
    reference, twin = on_cpu(sample), on_cpu(_nudged(experiment, sample))

    def differing() -> Mask:
        return _differ(experiment, attempt_on_card(plan, card, sample, as_if), reference, twin)

    insist_on_agreement(experiment, card, differing, f"after {leg.steps} steps")


def sample_of(count: int) -> PerCell:
    return np.linspace(0, count - 1, min(SAMPLE, count)).astype(int)


def insist_on_agreement(
    experiment: Experiment, card: Card, differing: Callable[[], Mask], where: str
) -> None:
    """`differing` runs a sample on the card. It gets a second try, without CUDA graphs."""
    found = differing()
    if found.mean() > MOST_DIFFERING and card.uses_graphs:
        card.uses_graphs = False
        found = differing()
    if found.mean() > MOST_DIFFERING:
        raise InputError(
            f"the GPU ({card.device.device_kind}) and the CPU disagree on {found.sum()} of "
            f"{len(found)} sampled cells of {experiment.system.model.name}, {where}, "
            f"by more than rounding explains, so the run was stopped. Use device cpu, and "
            f"please report this with the output of `jaxdyn doctor --device gpu`"
        )


def _nudged(experiment: Experiment, cells: Cells) -> Cells:
    random, nudge = np.random.default_rng(0), NUDGE * np.finfo(experiment.options.precision).eps

    def moved(x: PerCell) -> PerCell:
        return x * (1 + nudge * random.choice([-1, 1], x.shape))

    params = cells.params | {x: moved(cells.params[x]) for x in experiment.system.model.params}
    return cells._replace(state=tuple(map(moved, cells.state)), params=params)


def _differ(experiment: Experiment, attempt: Attempt, reference: Attempt, twin: Attempt) -> Mask:
    """Some number of the state or the totals is off by more than all of these together:

    MARGIN times what the nudge did to it, and sqrt(eps) of it and of the largest variable.
    """

    def numbers(each: Attempt) -> PerCell:
        return trees.stacked((each.state, [each.totals[name] for name in attempt.totals]))

    found, known, nudged = map(numbers, (attempt, reference, twin))
    share = np.sqrt(np.finfo(experiment.options.precision).eps)
    size = abs(known) + abs(trees.stacked(reference.state)).max(0)
    off = ~(abs(found - known) <= MARGIN * abs(nudged - known) + share * size)
    is_comparable = np.isfinite(known + nudged + size)
    for doubted in *reference.doubts.values(), *twin.doubts.values():
        is_comparable &= ~doubted
    return np.asarray((off & is_comparable).any(0))

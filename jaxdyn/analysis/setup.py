"""From what a user passes to any analysis, to a checked grid."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxdyn.engine.grid import Grid
from jaxdyn.kernels.system import System
from jaxdyn.model import Rule, checked_observables, with_stepping
from jaxdyn.models.catalogue import ModelLike, get

Named = Mapping[str, Any] | None


def grid_for(
    model: ModelLike,
    vary: Named,
    at: Named,
    dt: float | None = None,
    method: str | None = None,
    observables: Mapping[str, Rule] | None = None,
) -> Grid:
    chosen = with_stepping(get(model), dt, method)
    extra = checked_observables(observables or {}, chosen.state)
    return Grid.of(System.of(replace(chosen, observables={**chosen.observables, **extra})), vary, at)

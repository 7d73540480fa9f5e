"""The models that were run lately. A result holds only text, and this leads back to its model."""

from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxdyn.model import Model, Rule


class Use(NamedTuple):
    """A model and the observables that an analysis was given."""

    fingerprint: str
    model: Model
    observables: Mapping[str, Rule]  # those that the run added


_uses: deque[Use] = deque(maxlen=64)


def remember(fingerprint: str, model: Model, observables: Mapping[str, Rule]) -> None:
    if not any(use.fingerprint == fingerprint and use.model is model for use in list(_uses)):
        _uses.appendleft(Use(fingerprint, model, observables))


def behind(attrs: Mapping[str, Any]) -> Use | None:
    """Return what made the result that has these attributes."""
    wanted = attrs["model_fingerprint"], attrs["model"]
    return next((use for use in list(_uses) if (use.fingerprint, use.model.name) == wanted), None)

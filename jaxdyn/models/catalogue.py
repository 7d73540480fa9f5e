"""From a name, a name with options, or a file to a model."""

import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from jaxdyn.errors import InputError, match_name, unknown
from jaxdyn.model import Model
from jaxdyn.models import bodysnatchers, cannibals, classics, outbreaks, predator_prey, zombies
from jaxdyn.models.files import model_from_file, split_path

ModelLike = Model | str | os.PathLike[str]
PAPERS_TOLERANCE = 1e-3  # a step: within this, the papers count a map's exponent as 0


def _as_in_the_papers(model: Model) -> Model:
    """Their threshold, and for a map their tolerance of 1e-3 a step, are part of the model."""
    return replace(model, extinct_below=1e-6, tolerance=0.0 if model.is_flow else PAPERS_TOLERANCE)


_FIXED = {
    model.name: model if family is classics else _as_in_the_papers(model)
    for family in (zombies, cannibals, bodysnatchers, outbreaks, classics)
    for model in vars(family).values()
    if isinstance(model, Model)
}
_WITH_OPTIONS: dict[str, Callable[..., Model]] = {
    "zombies-lattice": zombies.lattice,
    "predator-prey": predator_prey.predator_prey,
}


def names() -> list[str]:
    """The names of the built-in models."""
    return sorted([*_FIXED, *_WITH_OPTIONS])


def get(model: ModelLike, **options: Any) -> Model:
    """The model meant by `"zombies"`, `"zombies-lattice:size=32"` or `"file.py:name"`.

    A built-in's options may also be keywords: `get("zombies-lattice", size=32)`.
    """
    if isinstance(model, str | os.PathLike) and not (file := split_path(os.fspath(model))):
        name, _, typed = os.fspath(model).partition(":")
        return _built_in(name.strip(), _typed_options(typed) | options)
    if options:
        raise InputError("only built-in models take options; set parameters with `at`")
    if isinstance(model, str | os.PathLike) and file:
        return model_from_file(*file)
    if not isinstance(model, Model):
        raise InputError(
            f"a model is a built-in's name, 'file.py:name', or a function decorated with "
            f"@jd.discrete(...) or @jd.continuous(...); got {model!r}"
        )
    return model


def option_defaults(name: str) -> dict[str, Any]:
    """The options of a built-in, which change its equations or its shape."""
    build = _WITH_OPTIONS.get(name.partition(":")[0])
    parameters = inspect.signature(build).parameters if build else {}
    return {key: parameter.default for key, parameter in parameters.items()}


def _built_in(name: str, options: dict[str, Any]) -> Model:
    if name not in names():
        raise InputError(f"{unknown('model', name, names())}; or give your own as file.py:name")
    known = option_defaults(name)
    chosen = {match_name(key, known, name, "option"): value for key, value in options.items()}
    return _FIXED.get(name) or _build(name, **chosen)


@cache
def _build(name: str, **options: Any) -> Model:
    return _as_in_the_papers(_WITH_OPTIONS[name](**options))


def _typed_options(text: str) -> dict[str, Any]:
    pairs = (item.partition("=") for item in text.split(",") if item.strip())
    return {
        key.strip(): int(value) if value.strip().isdecimal() else value.strip()
        for key, _, value in pairs
    }

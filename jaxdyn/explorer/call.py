"""The `jd.sweep` call that repeats a view, as Python source."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdyn.display.cells import exact_spacing
from jaxdyn.explorer.subject import Subject
from jaxdyn.explorer.view import View
from jaxdyn.model import Model
from jaxdyn.models.catalogue import ModelLike, get, names


def sweep_call(subject: Subject, view: View) -> str:
    axes = ", ".join(f"{_source(name)}: {_axis(values)}" for name, values in view.axes.items())
    lines = [subject.typed, "{" + axes + "}"]
    lines += [f"at={_source(view.held)}"] * bool(view.held)
    options = ", ".join(f"{key}={_source(value)}" for key, value in subject.keywords.items())
    lines += [options] * bool(options)
    return "jd.sweep(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def model_source(model: ModelLike) -> str:
    """A model that was defined in Python is most likely known by its function's name."""
    if not isinstance(model, Model):
        return _source(os.fspath(model))
    if model.origin:
        return _source(model.origin)
    if model.name.partition(":")[0] in names() and _is_the_built_in(model):
        return _source(model.name)
    return _name_of(model.function, "model")


def _is_the_built_in(model: Model) -> bool:
    is_ours = str(getattr(model.function, "__module__", "")).startswith("jaxdyn.models.")
    return is_ours and get(model.name).function.__code__ is model.function.__code__


def _name_of(function: Any, otherwise: str) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else otherwise


def _axis(values: np.ndarray) -> str:
    """It gives exactly these values."""
    if spacing := exact_spacing(values):
        function = "geomspace" if spacing == "log" else "linspace"
        return f"np.{function}({_source(values[0])}, {_source(values[-1])}, {len(values)})"
    return _source(values)


def _source(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_source(k)}: {_source(v)}" for k, v in value.items()) + "}"
    if callable(value):
        return _name_of(value, "...")
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_source, value)) + "]"
    if isinstance(value, str) and not {'"', "'"} & set(value):
        return f'"{repr(value)[1:-1]}"'
    return repr(value).removesuffix(".0")

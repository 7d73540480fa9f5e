"""From what `jd.explore` is given to the first view, and its sliders."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxdyn.analysis import recent
from jaxdyn.analysis.common import grid_for_run
from jaxdyn.analysis.sweep import planned
from jaxdyn.engine.grid import Grid, Named
from jaxdyn.engine.probes import evidence, may_be_the_same
from jaxdyn.errors import InputError, match_name
from jaxdyn.explorer.call import model_source
from jaxdyn.explorer.subject import Subject
from jaxdyn.explorer.view import USUAL_COUNT, View, is_log, spaced
from jaxdyn.models.catalogue import ModelLike, get, names
from jaxdyn.options import Options, defaults, recorded
from jaxdyn.points.sobol import checked_range

QUICK_RUN = {"transient": 10_000, "steps": 20_000}


class Slider(NamedTuple):
    value: float  # at first
    low: float
    high: float
    is_log: bool


class Opening(NamedTuple):
    subject: Subject
    view: View
    sliders: dict[str, Slider]
    known: xr.Dataset | None = None  # the view's sweep, if it need not be run


def from_model(
    model: ModelLike, vary: Named, at: Named, sliders: Named, given: Mapping[str, Any]
) -> Opening:
    for name in "out", "points", "cluster":
        if given.get(name) is not None:
            raise InputError(
                f"jd.explore runs a grid here and in memory, so it takes no `{name}`; "
                f"use jd.sweep for that, or jd.save(explorer.result, ...)"
            )
    keywords = QUICK_RUN | dict(given)
    options = Options.of("explore", keywords | {"progress": False})
    grid = grid_for_run(model, _with_ranges_spaced(vary), at, options)
    planned(grid, options)

    axes = {name: values for name, values in grid.axes.items() if np.ptp(values)}
    if not axes:
        raise InputError('jd.explore needs something to vary, such as {"r": (0, 4)}')
    drawn = dict(list(axes.items())[:2])
    others = {name: np.sort(values) for name, values in grid.axes.items() if name not in drawn}
    held = {name: _plain(value) for name, value in grid.held.items()}
    held |= {name: float(values[len(values) // 2]) for name, values in others.items()}
    ranges = {name: (x[0], x[-1], is_log(x)) for name, x in others.items() if name in axes}

    subject = Subject(grid.system, options, model_source(model), _worth_typing(keywords, model))
    view = View(drawn, held)
    return Opening(subject, view, _sliders(grid, view, ranges, sliders))


def from_result(
    result: xr.Dataset,
    made_by: ModelLike | None,
    at: Named,
    sliders: Named,
    given: Mapping[str, Any],
) -> Opening:
    """A slice of a result will do: what it was sliced at is held."""
    attrs = result.attrs
    if attrs.get("analysis") != "sweep" or "points" in attrs:
        raise InputError("jd.explore takes a model, or what jd.sweep gave for a grid of values")
    use = recent.behind(attrs)
    model = made_by or (use.model if use else _built_in(attrs))
    keywords = recorded(attrs) | ({"observables": use.observables} if use else {})

    varied = [x for x in attrs["vary"].split() if x != "replicate" or "replicates" not in attrs]
    if lost := [name for name in varied if name not in result.coords]:
        raise InputError(f"the result has lost the values of {lost[0]}; explore the whole result")
    vary = {name: result[name].values for name in varied if name in result.dims}
    held = _held_in(attrs, model) | {x: result[x].item() for x in varied if x not in vary}

    as_made = from_model(model, vary, held, sliders, keywords | _observables_of(given))
    is_its_model = _is_its_model(result, as_made.subject, vary, held)
    if at or given:
        known = [*as_made.subject.system.names, *as_made.subject.system.model.params]
        held |= {match_name(name, known, attrs["model"]): x for name, x in (at or {}).items()}
        return from_model(model, vary, held, sliders, keywords | dict(given))
    shown = result.sel(
        {name: as_made.view.held[name] for name in vary if name in as_made.view.held}
    )
    grid = as_made.subject.grid(as_made.view)
    is_whole = "regime" in shown and dict(shown["regime"].sizes) == grid.sizes
    is_whole &= set(planned(grid, as_made.subject.options)[0].variables()) <= set(shown.data_vars)
    return as_made._replace(known=shown if is_its_model and is_whole else None)


def _observables_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """They are part of a model's fingerprint, and a file cannot hold them."""
    return {"observables": given["observables"]} if "observables" in given else {}


def _built_in(attrs: Mapping[str, Any]) -> str:
    """A file that a result names is never run: the result may be a stranger's."""
    if not attrs["model_origin"] and attrs["model"].partition(":")[0] in names():
        return attrs["model"]
    example = repr(attrs["model_origin"]) if attrs["model_origin"] else "the_model"
    raise InputError(
        f"the result holds no equations, and {attrs['model']} has not been run here; "
        f"give it, as in jd.explore(result, made_by={example})"
    )


def _held_in(attrs: Mapping[str, Any], model: ModelLike) -> dict[str, Any]:
    """What was held, and whatever default has changed since."""
    usual = {**get(model).state, **get(model).params}
    return {
        name: value
        for name, value in json.loads(attrs["at"]).items()
        if name in attrs["held"].split() or not np.array_equal(value, usual.get(name, np.nan))
    }


def _is_its_model(result: xr.Dataset, subject: Subject, vary: Named, held: Named) -> bool:
    """False if that cannot be told. The view is then computed afresh, and so is the model's own."""
    old = result.attrs
    job, new = planned(
        subject.grid(View(dict(vary or {}), dict(held or {}))), subject.options, False
    )
    if old["model_fingerprint"] == new["model_fingerprint"]:
        return job.system.fingerprint.complete
    means = {name for name in map(str, result.data_vars) if name.startswith("mean_")}
    if means != {f"mean_{name}" for name in job.system.observed}:
        return False
    if all(old[key] == new[key] for key in ("jax_version", "jaxdyn_version")):
        raise InputError(
            f"the equations, starts or observables of {new['model']} are not those that made this "
            f"result; give the right model as `made_by`, or explore the new one"
        )
    return "model_sample" in old and may_be_the_same(old, evidence(job), same_jax=False)


def _with_ranges_spaced(vary: Any) -> Any:
    """A map of two values is of no use, so here a pair is a range."""
    if not isinstance(vary, Mapping) or not vary:
        return vary

    def values_of(name: str, given: Any) -> Any:
        ends = [x for x in given if not isinstance(x, str)] if isinstance(given, tuple) else []
        if len(ends) != 2:
            return given
        low, high, logarithmic = checked_range(name, given)
        is_drawn = name in list(vary)[:2]  # a slider starts at the middle one of its values
        return spaced(low, high, USUAL_COUNT[min(len(vary), 2)] if is_drawn else 3, logarithmic)

    return {name: values_of(name, given) for name, given in vary.items()}


def _sliders(grid: Grid, view: View, ranges: Mapping[str, Any], given: Named) -> dict[str, Slider]:
    model = grid.system.model
    values = {**model.state, **model.params, **view.held}
    movable = {
        name: float(np.ravel(value)[0])
        for name, value in values.items()
        if name not in view.axes and not callable(value) and np.ptp(value) == 0
    }
    if given is None:
        usual = [name for name in movable if name in model.params or name in view.held]
        chosen = {name: _usual_range(movable[name]) for name in usual} | dict(ranges)
    elif isinstance(given, Mapping):
        chosen = dict(ranges)
        for key, ends in given.items():
            if (name := match_name(key, values, model.name)) not in movable:
                raise InputError(
                    f"{name} cannot have a slider, which is for one number that is held; "
                    f"take it out of `sliders`, or hold it with `at`"
                )
            chosen[name] = checked_range(name, ends)
    else:
        raise InputError(f'sliders takes ranges, such as {{"r": (0, 4)}}; got {given!r}')
    return {name: Slider(movable[name], *ends) for name, ends in chosen.items()}


def _usual_range(value: float) -> tuple[float, float, bool]:
    low, high = sorted((0.0, 2 * value or 1.0))
    return low, high, False


def _plain(value: np.ndarray) -> Any:
    """One number, if it fills every site."""
    return float(value.flat[0]) if np.ptp(value) == 0 else np.array(value)


def _worth_typing(keywords: Mapping[str, Any], model: ModelLike) -> dict[str, Any]:
    """Less those that say what would happen anyway. A tolerance counts whenever it is given."""
    usual: dict[str, Any] = defaults("sweep") | {
        "dt": get(model).dt,
        "method": get(model).method,
        "tolerance": None,
    }
    return {
        name: value
        for name, value in keywords.items()
        if name not in ("progress", "overwrite")
        and not (value is None or name == "observables" and not value)
        and not np.array_equal(value, usual[name])
    }

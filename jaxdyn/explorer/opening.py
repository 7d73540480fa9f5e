"""From a model and its axes to the explorer's first view, and its sliders."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxdyn.analysis.common import grid_for_run
from jaxdyn.analysis.sweep import planned
from jaxdyn.engine.grid import Grid, Named
from jaxdyn.errors import InputError, match_name
from jaxdyn.explorer.call import model_source
from jaxdyn.explorer.subject import Subject
from jaxdyn.explorer.view import USUAL_COUNT, View, is_log, spaced
from jaxdyn.model import Model
from jaxdyn.models.catalogue import ModelLike, get
from jaxdyn.options import Options, defaults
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
    note: str = ""  # for the user


def from_model(
    model: ModelLike, vary: Named, at: Named, sliders: Named, given: Mapping[str, Any]
) -> Opening:
    for name in "out", "points", "cluster":
        if given.get(name) is not None:
            raise InputError(
                f"jd.explore runs a grid here and in memory, so it takes no `{name}`; "
                f"use jd.sweep for that, or jd.save(explorer.result, ...)"
            )
    keywords, chosen = QUICK_RUN | dict(given), get(model)
    options = Options.of("explore", keywords | {"progress": False})
    grid = grid_for_run(chosen, _with_ranges_spaced(vary), at, options)
    planned(grid, options)

    axes = {name: values for name, values in grid.axes.items() if np.ptp(values)}
    if not axes:
        raise InputError('jd.explore needs something to vary, such as {"r": (0, 4)}')
    drawn = dict(list(axes.items())[:2])
    others = {name: np.sort(values) for name, values in grid.axes.items() if name not in drawn}
    held = {name: _plain(value) for name, value in grid.held.items()}
    held |= {name: float(values[len(values) // 2]) for name, values in others.items()}
    ranges = {name: (x[0], x[-1], is_log(x)) for name, x in others.items() if name in axes}

    subject = Subject(grid.system, options, model_source(model), _worth_typing(keywords, chosen))
    view = View(drawn, held)
    return Opening(subject, view, _sliders(grid, view, ranges, sliders))


def _with_ranges_spaced(vary: Any) -> Any:
    """Here a tuple is a range, and not a list of values."""
    if not isinstance(vary, Mapping):
        return vary
    ranges = {name: checked_range(name, x) for name, x in vary.items() if isinstance(x, tuple)}
    drawn = [name for name in vary if name in ranges or np.size(vary[name]) > 1][:2]
    spread = dict(vary)
    for name, (low, high, logarithmic) in ranges.items():
        count = USUAL_COUNT[len(drawn)] if name in drawn else 3  # a slider starts at the middle
        spread[name] = spaced(low, high, count, logarithmic)
    return spread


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


def _worth_typing(keywords: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """Less those that say what would happen anyway. A tolerance counts whenever it is given."""
    own: dict[str, Any] = {"dt": model.dt, "method": model.method, "tolerance": None}
    usual = defaults("sweep") | own
    return {
        name: value
        for name, value in keywords.items()
        if name not in ("progress", "overwrite")
        and not (value is None or name == "observables" and not value)
        and not np.array_equal(value, usual[name])
    }

"""One quantity over a sweep's grid."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxdyn.display.cells import OF_THE_LIVING, drawn_values, over_sites, thinned
from jaxdyn.display.words import in_words, survivors_in_words
from jaxdyn.errors import InputError, unknown
from jaxdyn.plot.grids import label_axis, paint, paint_classes, swatch
from jaxdyn.plot.style import LINE_COLOURS, literal, new_axes, require, title

BLANK = "#C8C8C8"
_BASIN_COLOURS = (
    *LINE_COLOURS[:6],
    "#F0E442",
    "#332288",
    "#882255",
    "#999933",
    "#88CCEE",
    "#661100",
)
_SPECIAL_BASINS = {"diverged": "#000000", "extinct": "#F2F2F2", "unresolved": "#8E8E8E"}


def lyapunov(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The largest exponent: red is chaos, white is marginal, blue is order."""
    require(result, "lyapunov", "jd.sweep")
    if not result.attrs["exponents"]:
        raise InputError("this sweep was run without exponents; run it again with them on")
    field = drawn_values(result, "lyapunov")
    finite = np.append(field.values[np.isfinite(field.values)], 0)
    # Exponents have the model's unit of time, so only they can say what is small.
    small = 0.01 * np.quantile(abs(finite), 0.95) or result.attrs["tolerance"]
    if field.ndim < 2:
        # Superstable points plunge without limit, so they may not set the scale.
        low, high = 1.3 * np.quantile(finite, 0.02), finite.max()
        margin = 0.05 * (high - low) + small
        ax = show_field(result, field.clip(10 * low - 100 * small), ax, "")
        ax.axhline(0, color="0.5", linewidth=0.6, zorder=0)
        ax.set_ylim(max(low, finite.min()) - margin, high + margin)
        return ax
    # Where nothing is stable, a thousandth below zero must not be drawn as the deepest order.
    high = max(finite.max(), 5 * small)
    low = min(np.quantile(finite, 0.05), -high / 2)
    options: Any = {"cmap": "RdBu_r", "norm": TwoSlopeNorm(0, low, high), "extend": "min"}
    return show_field(result, field.clip(2 * low), ax, "extinct or diverged", **options)


def period(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The period, on a logarithmic scale."""
    require(result, "period", "jd.sweep")
    field = thinned(result, ["period"])["period"]
    return show_field(result, field.where(field > 0), ax, "no period", logarithmic=True, line=False)


def mean(result: xr.Dataset, name: str, ax: Axes | None = None) -> Axes:
    """The mean of a state variable or an observable."""
    require(result, "regime", "jd.sweep")
    means = [str(key)[5:] for key in result.data_vars if str(key).startswith("mean_")]
    name = name if name in means else name.removeprefix("mean_")
    if name not in means:
        raise unknown("mean", name, means)
    return variable(result, f"mean_{name}", ax)


def variable(result: xr.Dataset, name: str, ax: Axes | None = None) -> Axes:
    """Any variable of a sweep, averaged over any replicates, and over a lattice's sites."""
    require(result, name, "jd.sweep")
    field = drawn_values(result, name)
    if name == "spectrum" and field.ndim == 2:
        return show_field(result, field.where(np.isfinite(field)), ax, "", curves=True)
    blank_means = "extinct or diverged" if name.startswith(OF_THE_LIVING) else "no value"
    return show_field(result, over_sites(field, result), ax, blank_means)


def escape_time(
    result: xr.Dataset, ax: Axes | None = None, *, population: str | None = None
) -> Axes:
    """When one population died out; by default, when the last of them did."""
    require(result, "regime", "jd.sweep")
    populations = result.attrs["populations"].split()
    if not populations:
        raise InputError("escape times are those of extinction; give the model `populations`")
    if population is not None and population not in populations:
        raise unknown("population", population, populations)
    chosen = [population] if population else populations
    times = thinned(result, [f"extinction_time_{name}" for name in chosen])
    field = times.to_dataarray().max("variable", skipna=False).clip(result.attrs.get("dt", 1))
    unit = "time" if result.attrs["model_kind"] == "flow" else "step"
    field.attrs["long_name"] = (
        f"{unit} at which {' and '.join(in_words(result, x) for x in chosen)} died out"
    )
    return show_field(result, field, ax, "survives", logarithmic=True, cmap="magma")


def basins(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each start, coloured by the attractor that it reaches."""
    require(result, "basin", "jd.basins")
    classes, colours = {}, iter(_BASIN_COLOURS)
    for number, (label, share) in enumerate(
        zip(result["label"].values, result["share"].values, strict=True)
    ):
        colour = _SPECIAL_BASINS.get(label) or next(colours, None)
        words = f"{survivors_in_words(result, str(label))} ({share:.1%})"
        classes[number] = (words, colour) if colour else ("smaller basins", BLANK)
    codes = thinned(result, ["basin"])["basin"]
    if minor := [number for number, (_, colour) in classes.items() if colour == BLANK]:
        codes = codes.where(~codes.isin(minor), minor[0])
    return paint_classes(result, codes, classes, ax)[0]


def show_field(
    result: xr.Dataset,
    field: xr.DataArray,
    ax: Axes | None,
    blank_means: str,
    *,
    logarithmic: bool = False,
    line: bool = True,
    curves: bool = False,
    cmap: str = "viridis",
    norm: Any = None,
    extend: Any = "neither",
) -> Axes:
    label = literal(field.attrs.get("long_name", field.name))
    finite = field.values[np.isfinite(field.values)]
    if field.ndim < 2 or curves:
        ax = new_axes(ax, (7.5, 4))
        along = field[field.dims[0]] if field.ndim else xr.DataArray([0.0], name="")
        dots: Any = {"marker": ".", "markersize": 3} if len(along) < 200 or not line else {}
        ax.set_prop_cycle(color=LINE_COLOURS)
        ax.plot(along.values, np.atleast_1d(field.values), linewidth=0.8 * line, **dots)
        ax.set(ylabel=label, title=title(result))
        if logarithmic and finite.size:
            ax.set_yscale("log")
        label_axis(result, ax, "x", along)
        if len(along) > 1:
            ax.set_xlim(along.values[0], along.values[-1])
        return ax
    low, high = (finite.min(), finite.max()) if finite.size else (1, 1)
    norm = norm or (LogNorm(low, max(high, 2 * low)) if logarithmic else Normalize(low, high))
    colours = colormaps[cmap].with_extremes(bad=BLANK)
    axes, image = paint(result, field, ax, cmap=colours, norm=norm)
    bar = axes[0].figure.colorbar(image, ax=axes, label=label, extend=extend)
    if logarithmic:
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.formatter, bar.minorformatter = FuncFormatter(lambda x, _: f"{x:g}"), NullFormatter()
    elif isinstance(norm, TwoSlopeNorm):
        bar.ax.set_yscale("linear")
    if finite.size < field.size:
        pending = "pending or " if "executed_steps" not in result.attrs else ""
        key = swatch(pending + blank_means, BLANK, width=10)
        under: Any = {"loc": "upper left", "bbox_to_anchor": (0, -0.05), "borderaxespad": 0}
        bar.ax.legend(
            handles=[key], frameon=False, fontsize="small", handlelength=1.2, borderpad=0, **under
        )
    return axes[0]

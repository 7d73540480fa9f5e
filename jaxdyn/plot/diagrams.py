"""The Feigenbaum diagram."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxdyn.display.cells import edges, evenly_spaced
from jaxdyn.plot import density, maps
from jaxdyn.plot.angles import in_its_window, turn_of
from jaxdyn.plot.grids import label_axis
from jaxdyn.plot.style import (
    LINE_COLOURS,
    legend_beside,
    panels,
    require,
    state_names,
    title,
    typeset,
)


def bifurcation(
    result: xr.Dataset, ax: Axes | None = None, *, variables: Sequence[str] | str | None = None
) -> Axes:
    """Where the attractor lies at each value, by default for the first variable.

    The exponent goes underneath, on the same axis.
    """
    require(result, "regime", "jd.bifurcation")
    names = state_names(result, variables or result.attrs["state"].split()[:1], "jd.bifurcation")
    parameter, *_ = result.attrs["vary"].split()  # and perhaps replicates
    result = result.sortby(parameter) if (np.diff(result[parameter]) < 0).any() else result
    rows = 2 if result.attrs["exponents"] else 1
    top, *below = panels(ax, rows, 1, (9, 4 + rows), sharex=True, height_ratios=[3, 1][:rows])

    values = result[parameter].values
    points = [
        in_its_window(result[x].values, turn_of(result, x)).reshape(len(values), -1) for x in names
    ]
    limits, (columns, height) = density.span(*points), density.pixels(top)
    # Whole values go to each column, or columns that held more of them would show as stripes.
    group = -(-len(values) // columns)
    borders = np.append(edges(values)[:-1:group], edges(values)[-1])
    column = np.arange(len(values))[:, None] // group + 0.5
    shape = len(borders) - 1, height
    for samples, colour in zip(points, LINE_COLOURS, strict=False):
        counts = density.counts_of(column, samples, ((0, shape[0]), limits), shape)
        typical = counts.sum(1, keepdims=True) / np.maximum((counts > 0).sum(1, keepdims=True), 1)
        image = density.inked(0.55 * counts / np.maximum(typical, 1e-9), colour, (1, 2))
        if evenly_spaced(values):
            right = borders[0] + shape[0] * (borders[1] - borders[0])
            top.imshow(image, origin="lower", aspect="auto", extent=(borders[0], right, *limits))
        else:
            top.pcolormesh(borders, np.linspace(*limits, height + 1), image, rasterized=True)
    label = ", ".join(typeset(result, name) for name in names)
    if result.attrs.get("forcing") == "periodic":
        label += ", once a period"
    elif result.attrs["model_kind"] == "flow" and "seed" not in result.attrs:
        label = f"local maxima of {label}"
    top.set(ylabel=label, title=title(result), ylim=limits)
    label_axis(result, top, "x", result[parameter])
    if len(names) > 1:
        keys = zip(names, LINE_COLOURS, strict=False)
        legend_beside(top, [Line2D([], [], color=c, label=typeset(result, n)) for n, c in keys])
    for panel in below:
        maps.lyapunov(result, panel).set(title="", ylabel="exponent")
        top.set_xlabel("")
    top.set_xlim(borders[0], borders[-1])
    return top

"""Draw values over a grid: one axis as a strip, two as an image, three as a row of slices."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from jaxdyn.display.cells import edges, evenly_spaced, scale_of
from jaxdyn.display.outcomes import Classes
from jaxdyn.plot.style import axis_label, legend_beside, literal, panels, title


def label_axis(result: xr.Dataset, ax: Axes, side: str, coordinate: xr.DataArray) -> None:
    label = axis_label(result, str(coordinate.name))
    ax.set(**{f"{side}label": label, f"{side}scale": scale_of(coordinate.values)})


def paint(
    result: xr.Dataset, field: xr.DataArray, ax: Axes | None, **colours: Any
) -> tuple[list[Axes], Any]:
    """Colour each cell of `field`. Returns the axes, and an image for a colour bar."""
    slices, size = [field], (8.5, 5.2 if field.ndim > 1 else 2.6)
    if field.ndim == 3:
        slices = [field.isel({field.dims[2]: i}) for i in range(field.shape[2])]
        size = 2.8 * len(slices) + 3, 3.6
    axes = panels(ax, 1, len(slices), size, sharey=True)
    for panel, part in zip(axes, slices, strict=True):
        for side, dim in zip("xy", part.dims, strict=False):
            label_axis(result, panel, side, part[dim])
        borders = [edges(part[dim].values) for dim in part.dims]
        borders += [np.array([0.0, 1.0])] * (2 - part.ndim)
        image = cell_image(
            panel, borders, part.values.reshape(len(borders[0]) - 1, -1).T, **colours
        )
        for axis in (panel.xaxis, panel.yaxis)[part.ndim :]:
            axis.set_ticks([])
        panel.set_title(title(result))
        if field.ndim == 3:
            third = str(field.dims[2])
            panel.set_title(f"{axis_label(result, third)} = {float(part[third]):.4g}")
            panel.label_outer()
    return axes, image


def cell_image(ax: Axes, borders: list[np.ndarray], values: np.ndarray, **colours: Any) -> Any:
    """On axes that already have their scales.

    Cells that are even on those scales make one image, which a PDF or SVG keeps cell for cell.
    """
    scaled = [
        axis.get_transform().transform(side)
        for axis, side in zip((ax.xaxis, ax.yaxis), borders, strict=True)
    ]
    if not all(map(evenly_spaced, scaled)):
        return ax.pcolormesh(*borders, values, rasterized=True, **colours)
    extent: Any = [side[end] for side in scaled for end in (0, -1)]
    style: Any = {"origin": "lower", "extent": extent, "interpolation": "none", **colours}
    if ax.get_xscale() == ax.get_yscale() == "linear":
        return ax.imshow(values, aspect="auto", **style)
    # imshow would warp the image by the scale once more, so this one is placed after the scale.
    image = AxesImage(ax, **style)
    image.set(data=values, transform=ax.transLimits + ax.transAxes, clip_path=ax.patch)
    ax.set(xlim=borders[0][[0, -1]], ylim=borders[1][[0, -1]])
    return ax.add_image(image)


def paint_classes(
    result: xr.Dataset, codes: xr.DataArray, classes: Classes, ax: Axes | None
) -> list[Axes]:
    """Colour cells by class, with a legend in words."""
    present = [code for code in classes if (codes.values == code).any()]
    position = np.zeros(max(classes) + 1, np.uint8)
    position[present] = np.arange(len(present))
    colours = [classes[code][1] for code in present]
    norm = BoundaryNorm(np.arange(len(present) + 2) - 0.5, len(present) + 1)
    field = codes.copy(data=position[codes.values])
    axes, _ = paint(result, field, ax, cmap=ListedColormap([*colours, "white"]), norm=norm)
    legend_beside(axes[-1], [swatch(*classes[code]) for code in present])
    return axes


def swatch(words: str, colour: str, width: int = 40) -> Patch:
    label = literal(textwrap.fill(words, width))
    return Patch(facecolor=colour, edgecolor="0.4", linewidth=0.5, label=label)

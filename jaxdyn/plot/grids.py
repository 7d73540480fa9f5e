"""Draw values over a grid: one axis as a strip, two as an image, three as a row of slices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.patches import Patch

from jaxdyn.errors import InputError
from jaxdyn.plot.style import legend_beside, literal, panels

MOST_PIXELS = 2000  # per axis; a finer grid is sampled, and only the sample is read from disk
MOST_SLICES = 5
MOST_AVERAGED = 256  # replicates


def grid_dims(result: xr.Dataset) -> list[str]:
    return [dim for dim in result.attrs["vary"].split() if result.sizes.get(dim, 0) > 1]


def thinned(result: xr.Dataset, names: Sequence[str], all_replicates: bool = False) -> xr.Dataset:
    """Just these variables, at no more cells than can be seen, in memory and in rising order."""
    dims, whole = grid_dims(result), {}
    if all_replicates and _averages_replicates(result):
        dims, whole = dims[:-1], {"replicate": slice(MOST_AVERAGED)}
    if len(dims) > 3:
        raise InputError(
            f"a picture has room for three axes, not {len(dims)}; "
            f"pick a slice first, as in result.isel({dims[-1]}=0)"
        )
    picks: dict[str, Any] = {dim: 0 for dim in result.attrs["vary"].split() if dim in result.dims}
    most = MOST_PIXELS if len(dims) > 1 else 10**6
    picks |= {dim: slice(None, None, -(-result.sizes[dim] // most)) for dim in dims[:2]}
    for dim in dims[2:]:
        picks[dim] = np.unique(
            np.linspace(0, result.sizes[dim] - 1, MOST_SLICES).round().astype(int)
        )
    small = result[list(names)].isel(picks | whole).compute()
    return small.sortby(dims).transpose(*dims, ...) if dims else small


def over_replicates(field: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    """The mean of those that have a value."""
    return field.mean("replicate", keep_attrs=True) if _averages_replicates(result) else field


def _averages_replicates(result: xr.Dataset) -> bool:
    """Not if they are all that there is to draw."""
    return "replicates" in result.attrs and "replicate" in grid_dims(result)[1:]


def scale_of(values: np.ndarray) -> str:
    geometric = not evenly_spaced(values) and values.min() > 0 and evenly_spaced(np.log(values))
    return "log" if geometric else "linear"


def evenly_spaced(values: np.ndarray) -> bool:
    even = np.linspace(values[0], values[-1], len(values))
    return bool(np.allclose(values, even, rtol=0, atol=1e-5 * np.ptp(values)))


def edges(values: np.ndarray) -> np.ndarray:
    """The borders of cells centred on rising `values`."""
    if scale_of(values) == "log":
        return np.exp(edges(np.log(values) - np.log(values[0]))) * values[0]
    if len(values) == 1:
        return values + np.array([-0.5, 0.5])
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])


def label_axis(ax: Axes, side: str, coordinate: xr.DataArray) -> None:
    ax.set(
        **{f"{side}label": literal(coordinate.name), f"{side}scale": scale_of(coordinate.values)}
    )


def paint(
    field: xr.DataArray, ax: Axes | None, heading: str, **colours: Any
) -> tuple[list[Axes], Any]:
    """Colour each cell of `field`. Returns the axes, and an image for a colour bar."""
    slices = [field]
    if field.ndim == 3:
        slices = [field.isel({field.dims[2]: i}) for i in range(field.shape[2])]
    size = (
        (8.5, 5.2 if field.ndim > 1 else 2.6) if len(slices) == 1 else (2.8 * len(slices) + 3, 3.6)
    )
    axes = panels(ax, 1, len(slices), size, sharey=True)
    for panel, part in zip(axes, slices, strict=True):
        sides = [edges(part[dim].values) for dim in part.dims] + [np.array([0, 1])] * (
            2 - part.ndim
        )
        values = part.values.reshape(len(sides[0]) - 1, -1).T
        if all(map(evenly_spaced, sides)):
            extent: Any = [side[end] for side in sides for end in (0, -1)]
            image: Any = panel.imshow(
                values,
                origin="lower",
                extent=extent,
                aspect="auto",
                interpolation="nearest",
                **colours,
            )
        else:
            image = panel.pcolormesh(*sides, values, rasterized=True, **colours)
        for side, dim in zip("xy", part.dims, strict=False):
            label_axis(panel, side, part[dim])
        for axis in (panel.xaxis, panel.yaxis)[part.ndim :]:
            axis.set_ticks([])
        panel.set_title(heading)
        if field.ndim == 3:
            panel.set_title(literal(f"{field.dims[2]} = {float(part[field.dims[2]]):.4g}"))
            panel.label_outer()
    return axes, image


def paint_classes(
    codes: xr.DataArray, classes: Mapping[int, tuple[str, str]], ax: Axes | None, heading: str
) -> list[Axes]:
    """Colour cells by class, with a legend in words. `classes` gives (words, colour) per code."""
    present = [code for code in classes if (codes.values == code).any()]
    position = np.zeros(max(classes) + 1, np.uint8)
    position[present] = np.arange(len(present))
    colours = [classes[code][1] for code in present]
    norm = BoundaryNorm(np.arange(len(present) + 2) - 0.5, len(present) + 1)
    field = codes.copy(data=position[codes.values])
    axes, _ = paint(field, ax, heading, cmap=ListedColormap([*colours, "white"]), norm=norm)
    legend_beside(axes[-1], [swatch(*classes[code]) for code in present])
    return axes


def swatch(words: str, colour: str) -> Patch:
    return Patch(facecolor=colour, edgecolor="0.4", linewidth=0.5, label=literal(words))

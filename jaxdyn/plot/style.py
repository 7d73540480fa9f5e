"""What every plot shares: its axes, its colours and its treatment of the user's text."""

import json
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes

from jaxdyn.errors import InputError, match_name

# Okabe and Ito's palette for colour-blind readers.
LINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def literal(text: object) -> str:
    """`text`, safe from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


def new_axes(ax: Axes | None, size: tuple[float, float] = (7.5, 5), **options: Any) -> Axes:
    return ax or plt.figure(figsize=size, layout="constrained").add_subplot(**options)


def panels(ax: Axes | None, rows: int, columns: int, size: Any, **options: Any) -> list[Axes]:
    """A grid of axes: in a new figure of `size`, or in the place of `ax`."""
    if rows == columns == 1:
        return [new_axes(ax, size)]
    ratios = options.pop("height_ratios", None)
    if ax is None:
        figure = plt.figure(figsize=size, layout="constrained")
        spec: Any = figure.add_gridspec(rows, columns, height_ratios=ratios)
    elif (place := ax.get_subplotspec()) is not None:
        spec = place.subgridspec(rows, columns, height_ratios=ratios)
        ax.set_axis_off()
    else:
        raise InputError("this plot has several panels; give it an `ax` from plt.subplots, or none")
    return list(spec.subplots(squeeze=False, **options).flat)


def title(result: xr.Dataset) -> str:
    return literal(result.attrs.get("model", ""))


def in_words(result: xr.Dataset, name: str) -> str:
    """What the model calls a state variable in legends."""
    return str(json.loads(result.attrs["labels"]).get(name, name))


def legend_beside(ax: Axes, handles: list[Any]) -> None:
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)


def require(result: Any, variable: str, made_by: str) -> None:
    if not isinstance(result, xr.Dataset) or variable not in result.variables:
        raise InputError(f"this plot needs {variable!r}, from the result of {made_by}")


def state_names(result: Any, chosen: Sequence[str] | str | None, made_by: str) -> list[str]:
    """The state variables to draw: those chosen, or all."""
    known = getattr(result, "attrs", {}).get("state", "").split()
    require(result, known[0] if known else "state variables", made_by)
    names = [chosen] if isinstance(chosen, str) else list(chosen or known)
    return [match_name(name, known, result.attrs["model"], "state variable") for name in names]

"""A sweep in a few numbers."""

import numpy as np
import xarray as xr

from jaxdyn.display.words import printable
from jaxdyn.regimes import REGIME_NAMES


def shares(result: xr.Dataset) -> dict[str, float]:
    """The share of the cells in each regime that occurs."""
    codes = result["regime"].values
    counts = (np.count_nonzero(codes == code) for code in range(len(REGIME_NAMES)))
    return {name: int(n) / codes.size for name, n in zip(REGIME_NAMES, counts, strict=True) if n}


def summary(result: xr.Dataset, seconds: float | None = None) -> str:
    """Return the closing summary of a whole, finished sweep."""
    attrs, cells = result.attrs, result["regime"].size
    time = "" if seconds is None else f" in {seconds:.1f} s"
    name = printable(attrs["model"])
    lines = [f"{name}: {cells:,} cells on {attrs['device']}, {attrs['precision']}{time}"]
    lines += [
        f"  {name:<14}{count / cells:7.2%}"
        for name in REGIME_NAMES
        if (count := attrs.get(f"cells_{name}"))
    ]
    nominal = float(cells) * (int(attrs["transient"]) + int(attrs["steps"]))
    executed = attrs["executed_steps"]
    lines.append(f"  ran {executed:.3g} of {nominal:.3g} cell-steps ({executed / nominal:.1%})")
    on_gpu = attrs.get("executed_steps_on_gpu", 0)
    if on_gpu and on_gpu == executed:
        lines[-1] += ", all on the GPU"
    elif on_gpu or attrs["device"].startswith("gpu"):
        lines[-1] += f": {on_gpu / executed:.1%} on the GPU, and the rest on the CPU"
    if on_gpu and "executed_steps_in_graphs" in attrs:
        share = attrs["executed_steps_in_graphs"] / on_gpu
        lines.append(f"  launched {share:.1%} of the GPU's steps as CUDA graphs")
    if "gpu_passed_over" in attrs:
        lines.append(printable(attrs["gpu_passed_over"]))
    return "\n".join(lines + cautions(result))


def cautions(result: xr.Dataset) -> list[str]:
    attrs, found = result.attrs, []
    if count := attrs.get("cells_undecided"):
        found.append(
            f"{count:,} cell(s) are undecided: lengthen `transient` if they may still be settling, "
            f"and `steps` if their exponent is unclear. A variable that drifts for ever stays so, "
            f"unless it is in `angles`."
        )
        if attrs.get("forcing") == "unrepeated":
            found.append(
                "If the model repeats in `t`, give it a forcing_period, to have its cycles named."
            )
    if count := attrs.get("cells_on_unstable_cycle"):
        found.append(
            f"{count:,} cell(s) landed exactly on an unstable cycle; another start avoids that."
        )
    return found

"""Redraw the five papers."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxdyn.cli import options as o
from jaxdyn.cli.output import print_table, save_picture, words
from jaxdyn.errors import InputError, unknown
from jaxdyn.storage import paths


def reproduce(
    paper: Annotated[str, typer.Argument(help="A paper's name, or all.")] = "all",
    figure: Annotated[str | None, typer.Argument(help="One figure, such as 4 or 1a.")] = None,
    out: Annotated[str, typer.Option(help="The folder to write to.", metavar="DIR")] = "figures",
    size: Annotated[str, typer.Option(help="Of grids and runs.", metavar="quick|paper")] = "quick",
    list_only: Annotated[bool, o.flag("--list", "Name the figures, and stop.")] = False,
    table: Annotated[bool, typer.Option(help="Check the numbers that the papers state.")] = True,
    device: o.Device = "auto",
    overwrite: Annotated[bool, o.flag("--overwrite", "Recompute sweeps already in DIR.")] = False,
) -> None:
    """Draw the papers' figures, each with its data, and check their numbers.

    Sweeps are saved as they go, so the same command carries on after an interruption.
    """
    from jaxdyn.backends.devices import find_devices
    from jaxdyn.figures import PAPERS, recipes
    from jaxdyn.figures.page import Page

    if size not in ("quick", "paper"):
        raise unknown("size", size, ("quick", "paper"))
    chosen = recipes(paper, figure)
    if list_only:
        print_table((*key, str(recipe.__doc__).replace("$", "")) for key, recipe in chosen.items())
        return
    find_devices(device)
    folder = _made(Path(out).expanduser())
    if size == "paper":
        _print_estimate(chosen, device)
    for (name, key), recipe in chosen.items():
        started = time.monotonic()
        stem = folder / f"{name}-{key}{'-paper' if size == 'paper' else ''}"
        picture = paths.writable(f"{stem}.png", paths.PICTURE_TYPES)
        page = Page(stem, size == "paper", device, overwrite)
        save_picture(page.draw(recipe, key), picture)
        print(f"{picture}  ({time.monotonic() - started:.1f} s)", flush=True)
    for name in dict.fromkeys(name for name, _ in chosen) if table else ():
        rows = [
            (c.what, _brief(c.printed), _brief(c.computed), c.verdict)
            for c in PAPERS[name].claims()
        ]
        print()
        print_table([(name, "paper", "computed", ""), *rows])


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {folder}: {error.strerror}; choose another"
        ) from None
    return folder


def _print_estimate(chosen: dict[tuple[str, str], Any], device: str) -> None:
    from jaxdyn.figures.estimate import seconds_at_paper_size

    print("Estimating the time from a sample of each figure...", flush=True)
    total = 0.0
    for (name, key), recipe in chosen.items():
        total += (seconds := seconds_at_paper_size(recipe, device))
        print(f"  {name} {key}: {_duration(seconds)}", flush=True)
    print(f"Expect about {_duration(total)} in all, less whatever is already saved.", flush=True)


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


def _brief(value: Any) -> str:
    return words(value, digits=6)

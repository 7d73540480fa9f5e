"""The options that commands share. Numbers arrive as text, so that 1e6 and 8/3 can be typed."""

from typing import Annotated, Any

import typer


def text(help: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


def flag(name: str, help: str) -> Any:
    return typer.Option(name, help=help)


Model = Annotated[str, typer.Argument(help="A built-in's name, file.py, or file.py:name.")]
Result = Annotated[str, typer.Argument(help="A .nc or .zarr result, finished or not.")]
Vary = Annotated[
    list[str] | None,
    text("An axis: LO:HI:N with both ends, LO:HI:N:log, or A,B,C. Repeatable.", "NAME=VALUES"),
]
At = Annotated[list[str] | None, text("Hold a parameter or a start. Repeatable.", "NAME=VALUE")]
Bounds = Annotated[list[str] | None, text("Where to look. Repeatable.", "NAME=LO:HI")]
Transient = Annotated[str, typer.Option(help="Steps to discard.", metavar="N")]
Steps = Annotated[str, typer.Option(help="Steps to measure.", metavar="N")]
Period = Annotated[str, typer.Option(help="For a map, points of this minimal period.", metavar="N")]
Starts = Annotated[str | None, text("How many starts Newton's method gets.", "N")]
Spectrum = Annotated[bool, flag("--spectrum", "All exponents, and the Kaplan-Yorke dimension.")]
Exponents = Annotated[str | None, text("As --spectrum, but only the largest K.", "K")]
Lyapunov = Annotated[bool, typer.Option(help="Compute the largest exponent.")]
Exhaustive = Annotated[bool, flag("--exhaustive", "Run every step, even of settled cells.")]
Tolerance = Annotated[str | None, text("An exponent within this of 0 is 0.  [default: 1e-3]", "X")]
MaxPeriod = Annotated[str | None, text("The longest period sought.  [default: 256]", "N")]
DivergedAbove = Annotated[str | None, text("The bound on the state.  [default: 1e30]", "X")]
Dt = Annotated[str | None, text("A flow's step, in place of its own.", "X")]
Method = Annotated[str | None, text("A flow's method, in place of its own.", "rk4|euler")]
Device = Annotated[str, typer.Option(help="Where to compute.", metavar="auto|cpu|gpu")]
Precision = Annotated[str, typer.Option(help="Of the arithmetic.", metavar="float64|float32")]
Cluster = Annotated[str | None, text("Run on Dask workers.", "local|ADDRESS")]
Out = Annotated[str | None, text("Save the result: .nc, .zarr or .csv.", "FILE")]
Overwrite = Annotated[bool, flag("--overwrite", "Replace another jaxdyn result at --out.")]
Plot = Annotated[str | None, text("Draw the result: .png, .pdf, .svg or .jpg.", "FILE")]
Show = Annotated[str | None, text("What --plot draws: a picture's or a variable's name.", "NAME")]
Json = Annotated[bool, flag("--json", "Print JSON.")]
Progress = Annotated[bool, typer.Option(help="Show a progress bar on standard error.")]

"""The commands that classify cells: sweep, classify, bifurcation and basins."""

import json
import sys
import time
from typing import Annotated, Any

import typer

import jaxdyn as jd
from jaxdyn.cli import options as o
from jaxdyn.cli import parsing
from jaxdyn.cli.output import Destinations, json_text, print_table
from jaxdyn.regimes import REGIME_NAMES
from jaxdyn.storage import paths

_NUMERIC = ("transient", "steps", "tolerance", "max_period", "diverged_above", "dt", "samples")
_AS_TYPED = ("lyapunov", "exhaustive", "method", "device", "precision", "cluster", "carry")


def _keywords(typed: dict[str, Any]) -> dict[str, Any]:
    """A command's options, as the library's keywords of the same names."""
    keywords = parsing.numbers(**{key: typed[key] for key in _NUMERIC if key in typed})
    keywords |= {key: typed[key] for key in _AS_TYPED if typed.get(key) is not None}
    spectrum = parsing.numbers(exponents=typed.get("exponents")).get(
        "exponents", typed.get("spectrum", False)
    )
    progress = typed["progress"] and "bar"
    return keywords | {"at": parsing.held(typed["at"]), "spectrum": spectrum, "progress": progress}


def _run(analysis: str, typed: dict[str, Any]) -> Any:
    started, keywords, axes = time.monotonic(), _keywords(typed), parsing.axes(typed["vary"])
    out = typed["out"]
    if analysis == "sweep" and out is not None:  # it saves as it goes
        keywords |= {
            "out": paths.writable(out, paths.RESULT_TYPES),
            "overwrite": typed["overwrite"],
        }
        out = None
    destinations = Destinations(out, typed["plot"], typed["show"], typed["overwrite"])
    model = jd.models.get(typed["model"])
    exponents = 2 if keywords["spectrum"] else keywords.get("lyapunov", True)
    destinations.check_picture(analysis, model, len(axes), exponents)
    result = getattr(jd, analysis)(model, axes, **keywords)

    from jaxdyn.analysis.summary import summary

    print(summary(result, time.monotonic() - started))
    destinations.deliver(result)
    return result


def sweep(
    model: o.Model,
    vary: o.Vary = None,
    at: o.At = None,
    transient: o.Transient = "1e5",
    steps: o.Steps = "1e6",
    spectrum: o.Spectrum = False,
    exponents: o.Exponents = None,
    lyapunov: o.Lyapunov = True,
    exhaustive: o.Exhaustive = False,
    tolerance: o.Tolerance = None,
    max_period: o.MaxPeriod = None,
    diverged_above: o.DivergedAbove = None,
    dt: o.Dt = None,
    method: o.Method = None,
    device: o.Device = "auto",
    precision: o.Precision = "float64",
    cluster: o.Cluster = None,
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    plot: o.Plot = None,
    show: o.Show = None,
    progress: o.Progress = True,
) -> None:
    """Classify every cell of a grid.

    With --out it saves as it goes, and the same command carries on after an interruption.
    --show takes regimes, survivors, lyapunov, period, escape-time, or a variable, as mean_x.
    """
    _run("sweep", locals())


def classify(
    model: o.Model,
    at: o.At = None,
    transient: o.Transient = "1e5",
    steps: o.Steps = "1e6",
    spectrum: o.Spectrum = False,
    exponents: o.Exponents = None,
    lyapunov: o.Lyapunov = True,
    exhaustive: o.Exhaustive = False,
    tolerance: o.Tolerance = None,
    max_period: o.MaxPeriod = None,
    diverged_above: o.DivergedAbove = None,
    dt: o.Dt = None,
    method: o.Method = None,
    device: o.Device = "cpu",
    precision: o.Precision = "float64",
    as_json: o.Json = False,
    progress: o.Progress = True,
) -> None:
    """Say what a model does at one point."""
    keywords = _keywords(locals())
    result = jd.sweep(model, **keywords)

    from jaxdyn.analysis.summary import cautions

    facts = {"model": result.attrs["model"], "at": json.loads(result.attrs["at"])}
    facts |= {str(name): variable.values for name, variable in result.data_vars.items()}
    facts["regime"] = REGIME_NAMES[int(result["regime"])]
    if as_json:
        print(json_text(facts))
    else:
        numbers = {name: value for name, value in facts["at"].items() if isinstance(value, float)}
        facts["at"] = " ".join(f"{name}={value:.10g}" for name, value in numbers.items())
        print_table((name, value) for name, value in facts.items() if str(value) != "nan")
    for caution in cautions(result):
        print(caution, file=sys.stderr)


def bifurcation(
    model: o.Model,
    vary: o.Vary = None,
    at: o.At = None,
    transient: o.Transient = "1e5",
    steps: o.Steps = "1e5",
    samples: Annotated[str, typer.Option(help="Points per value.", metavar="N")] = "1000",
    carry: Annotated[str | None, o.text("Carry the state from value to value.", "up|down")] = None,
    lyapunov: o.Lyapunov = True,
    dt: o.Dt = None,
    method: o.Method = None,
    device: o.Device = "auto",
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    plot: o.Plot = None,
    show: o.Show = None,
    progress: o.Progress = True,
) -> None:
    """Draw the Feigenbaum diagram along one parameter.

    --show names the state variable to draw; by default, the first.
    """
    _run("bifurcation", locals())


def basins(
    model: o.Model,
    vary: o.Vary = None,
    at: o.At = None,
    transient: o.Transient = "1e5",
    steps: o.Steps = "1e4",
    dt: o.Dt = None,
    method: o.Method = None,
    device: o.Device = "auto",
    out: o.Out = None,
    overwrite: o.Overwrite = False,
    plot: o.Plot = None,
    show: o.Show = None,
    progress: o.Progress = True,
) -> None:
    """Group a grid of starts by the attractor that they reach."""
    result = _run("basins", locals())
    rows = zip(result["share"].values, result["label"].values, strict=True)
    print_table([("share", "attractor"), *((f"{share:.2%}", label) for share, label in rows)])

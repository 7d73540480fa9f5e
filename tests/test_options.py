"""One description of the options serves the library, the commands and the stored attributes."""

import inspect

import pytest
from helpers import sweep

import jaxdyn as jd
from jaxdyn.options import OPTIONS

# As docs/reference.md first published them.
PUBLISHED = {
    **{"at": None, "transient": 1e5, "steps": 1e6, "spectrum": False, "lyapunov": True},
    **{"exhaustive": False, "observables": None, "tolerance": 1e-3, "max_period": 256},
    **{"diverged_above": 1e30, "dt": None, "method": None, "device": "auto"},
    **{"precision": "float64", "cluster": None, "out": None, "overwrite": False, "progress": True},
}


@pytest.mark.parametrize(("name", "steps"), [("sweep", 1e6), ("bifurcation", 1e5), ("basins", 1e4)])
def test_help_spells_out_every_option(cli, name, steps):
    function, typed = getattr(jd, name), cli(f"{name} --help")
    defaults = {key: each.default for key, each in inspect.signature(function).parameters.items()}
    assert (PUBLISHED | {"steps": steps}).items() <= defaults.items()
    for key, option in OPTIONS.items():
        assert f"\n    {key}" in function.__doc__
        assert not option.typed_as or (option.flag or f"--{key.replace('_', '-')}") in typed


@pytest.mark.parametrize(
    "command",
    [
        "sweep logistic --vary r=2.5,3.2",
        "bifurcation logistic --vary r=2.5,3.2 --samples 4",
        "basins logistic --vary x=0.2,0.4 --at r=2.5",
    ],
)
def test_every_option_reaches_the_result_and_the_command_that_repeats_it(cli, command):
    flags = (
        "--transient 7 --steps 99 --exhaustive --measure range --tolerance 0.5 --max-period 9 "
        "--diverged-above 12.5 --precision float32 --no-lyapunov"
    )
    cli(f"{command} {flags} --out a.nc")
    expected = {"transient": 7, "steps": 99, "exhaustive": 1, "measures": "range", "tolerance": 0.5}
    expected |= {"max_period": 9, "diverged_above": 12.5, "precision": "float32", "exponents": 0}
    assert expected.items() <= jd.load("a.nc").attrs.items()
    assert flags in cli("info a.nc")


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="basins.. got an unexpected .* did you mean 'tolerance'"):
        jd.basins("logistic", {"x": [0.1]}, tolerence=1)
    with pytest.raises(jd.InputError, match="unknown measure 'varience'; did you mean 'variance'"):
        jd.sweep("logistic", measures=["varience"])
    with pytest.raises(jd.InputError, match="measures takes names"):
        jd.sweep("logistic", measures=True)


def test_a_tables_columns_keep_their_published_order():
    assert list(sweep("zombies", spectrum=True, steps=1)) == [
        *("regime", "lyapunov", "lyapunov_error", "period", "on_unstable_cycle"),
        *("spectrum", "kaplan_yorke", "extinct_x", "extinction_time_x"),
        *("extinct_y", "extinction_time_y", "final_x", "mean_x", "final_y", "mean_y"),
        "mean_zombie_fraction",
    ]

"""Words, colours and files that are fit for a paper."""

import base64
import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import colour_at, legend, sweep

import jaxdyn as jd
from jaxdyn.display.words import symbol
from jaxdyn.figures import PAPERS
from jaxdyn.figures.page import Page


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        *(("alpha", "α"), ("lambda_", "λ"), ("Omega", "Ω"), ("Beta", "Beta"), ("α", "α")),
        *(("R0", "R₀"), ("beta_12", "β₁₂"), ("mu_x", "μ_x"), ("CO2", "CO2")),
        *(("growth_rate", "growth rate"), ("alphabet", "alphabet"), ("tau_of_eggs", "τ of eggs")),
    ],
)
def test_a_name_is_printed_as_a_paper_would(name, printed):
    assert symbol(name) == printed


def hares(**labels):
    return jd.discrete(
        state={"x": 0.3},
        params={"r": 2, "mu_x": 0},
        observables={"x_squared": lambda s, p: s.x**2},
        labels=labels,
    )(lambda s, p: (p.r - p.mu_x) * s.x * (1 - s.x))


def test_labels_name_variables_parameters_and_observables():
    model = hares(x="hares", r="cost in $, or $_{", x_squared="meetings")
    ax = jd.plot.mean(sweep(model, {"r": [2, 2.5], "mu_x": [0, 0.1]}), "x_squared")
    ax.figure.canvas.draw()
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"cost in \$, or \$_{", r"μ$_\mathrm{x}$")
    assert ax.figure.axes[1].get_ylabel() == "mean meetings"
    ax = jd.plot.mean(sweep(model, {"x": [0.1, 0.2]}), "x")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("hares at the start", "mean hares")
    assert jd.plot.cobweb(jd.orbit(model, steps=5)).get_ylabel() == "next hares"
    with pytest.raises(jd.InputError, match="did you mean 'mu_x'"):
        hares(mux="deaths")


def test_a_new_label_reaches_a_stored_sweep(tmp_path):
    sweep(hares(), {"r": [2, 2.5]}, out=tmp_path / "a.nc")
    again = sweep(hares(r="births"), {"r": [2, 2.5]}, out=tmp_path / "a.nc")
    assert jd.plot.regimes(again).get_xlabel() == "births"


def test_each_doubling_of_the_logistic_map_has_its_own_colour():
    places = {3.2: 2, 3.5: 4, 3.555: 8, 3.566: 16}
    ax = jd.plot.regimes(sweep("logistic", {"r": list(places)}))
    key = legend(ax)
    assert [colour_at(ax, r, 0.5) for r in places] == [key[f"period {n}"] for n in places.values()]
    assert len(set(key.values())) == 4


@pytest.mark.parametrize("spacing", [np.linspace, np.geomspace])
def test_a_vector_file_holds_a_map_cell_for_cell(spacing):
    plane = {"r": spacing(0.6, 3.4, 37), "mu_x": np.linspace(0, 0.3, 11)}
    ax = jd.plot.regimes(sweep(hares(), plane))
    assert colour_at(ax, 2.9, 0.01) == colour_at(ax, 3.2, 0.29) == legend(ax)["fixed point"]
    assert colour_at(ax, 3.15, 0.01) == legend(ax)["period 2"]
    ax.figure.savefig(svg := io.StringIO(), format="svg")
    (image,) = re.findall(r"base64,([^\"]+)", svg.getvalue())
    assert plt.imread(io.BytesIO(base64.b64decode(image))).shape[:2] == (11, 37)


def test_a_long_orbit_does_not_swell_a_vector_file():
    ax = jd.plot.attractor(jd.orbit("lorenz", steps=1e5), variables=["x", "z"])
    ax.figure.savefig(svg := io.StringIO(), format="svg")
    assert len(svg.getvalue()) < 500_000


@pytest.mark.slow
@pytest.mark.parametrize(("paper", "key"), [("bodysnatchers", "7"), ("zombies-vaccine", "1")])
def test_a_papers_figure_has_one_title_and_no_legend_over_its_data(tmp_path, paper, key):
    figure = Page(tmp_path / "figure").draw(PAPERS[paper].FIGURES[key], key)
    figure.canvas.draw()
    (box,) = [
        x.get_window_extent()
        for x in (*figure.legends, *(ax.get_legend() for ax in figure.axes))
        if x
    ]
    for ax in figure.axes:
        assert not box.overlaps(ax.bbox) and ax.get_title() != paper and ax.get_yscale() == "linear"


@pytest.mark.parametrize("values", [np.linspace(-1, 1, 8), np.linspace(1, -1, 9)])
def test_a_coarse_branch_diagram_turns_exactly_at_its_folds(values):
    """r + x - x^3 has folds at x = +-1/sqrt(3), r = -+2/sqrt(27)."""
    tipping = jd.continuous(state={"x": 0}, params={"r": 0})(lambda s, p: p.r + s.x - s.x**3)
    folds = np.array([[-2 / 27**0.5, 3**-0.5], [2 / 27**0.5, -(3**-0.5)]])
    line = jd.stability(tipping, {"r": values})
    assert line.bifurcation_at_x.values == pytest.approx(folds[:, 1], abs=1e-6)

    def places(result, chosen):
        drawn = [x.get_xydata() for x in jd.plot.stability(result).lines if chosen(x)]
        return np.concatenate(drawn)

    def is_a_mark(drawn):
        return drawn.get_label() == "fold"

    assert np.unique(places(line, is_a_mark), axis=0) == pytest.approx(folds, abs=1e-6)
    curves = places(line, lambda drawn: drawn.get_linestyle() == "--")
    assert [(abs(curves - fold) < 1e-6).all(1).sum() for fold in folds] == [2, 2]
    # A result from before those places were stored is marked at its cells.
    assert np.isin(places(line.drop_vars("bifurcation_at_x"), is_a_mark)[:, 0], values).all()

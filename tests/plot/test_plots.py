from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import colour_at, legend, sweep
from matplotlib.colors import to_rgb
from numpy import linspace

import jaxdyn as jd
from jaxdyn.display.outcomes import HUES, LIFELESS


@pytest.mark.parametrize(
    "alphas", [linspace(0.8, 3.6, 8), [3.6, 0.8, 3.2, 2, 1.2]], ids=["even", "unsorted"]
)
def test_each_cell_has_the_colour_that_the_legend_names(alphas):
    ax = jd.plot.regimes(sweep("zombies", {"alpha": alphas, "beta": [0.05, 0.4]}))
    key = legend(ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("α", "β")
    for place, words in {
        (0.8, 0.4): "all extinct",
        (1.2, 0.4): "humans only: fixed point",
        (2, 0.4): "coexistence: fixed point",
        (3.2, 0.4): "coexistence: quasiperiodic",
        (3.2, 0.05): "humans only: period 2",
        (3.6, 0.4): "coexistence: chaotic",
    }.items():
        assert colour_at(ax, *place) == key[words]


def test_a_colour_means_the_same_in_every_plot():
    zombies = legend(jd.plot.regimes(sweep("zombies", {"alpha": [2, 3.6]})))
    snatchers = legend(jd.plot.regimes(sweep("bodysnatchers", {"R": [0.3, 0.79, 0.9]})))
    assert zombies["coexistence: chaotic"] == snatchers["coexistence: chaotic"]
    assert "bodysnatchers only: fixed point" in snatchers


# Machado, Oliveira and Fernandes (2009), at full severity, on linear RGB.
DEFICIENCIES = {
    "none": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


@pytest.mark.parametrize("deficiency", DEFICIENCIES)
def test_the_papers_colours_can_be_told_apart(deficiency):
    def lab(colour):
        linear = np.clip(DEFICIENCIES[deficiency] @ np.power(to_rgb(colour), 2.2), 0, 1)
        x, y, z = np.cbrt(
            [[0.434, 0.376, 0.190], [0.213, 0.715, 0.072], [0.018, 0.109, 0.873]] @ linear
        )
        return np.array([116 * y, 500 * (x - y), 200 * (y - z)])

    colours = [
        colour
        for hue in (HUES["all"], HUES["last lost"])
        for colour in (hue.fixed_point, *hue.cycles, hue.quasiperiodic, hue.chaotic)
    ]
    colours += [
        HUES["first lost"].fixed_point,
        *(colour for _, colour in list(LIFELESS.values())[:2]),
    ]
    assert min(np.linalg.norm(lab(a) - lab(b)) for a, b in combinations(colours, 2)) > 15


@pytest.mark.slow
@pytest.mark.parametrize("axes", range(4))
@pytest.mark.parametrize(
    "show", ["regimes", "survivors", "lyapunov", "period", "escape-time", "mean_y"]
)
def test_maps_of_any_number_of_axes(axes, show):
    grid = {"alpha": linspace(0.5, 4, 6), "beta": np.geomspace(0.1, 1, 4), "delta": [0.1, 0.2, 0.3]}
    ax = jd.plot.draw(
        sweep("zombies", dict(list(grid.items())[:axes]), transient=500, steps=500), show
    )
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == ("α" if axes else "")
    if axes > 1:
        assert ax.get_yscale() == "log"
    if axes == 3:
        assert [panel.get_title() for panel in ax.figure.axes[:3]] == [
            f"δ = {d}" for d in grid["delta"]
        ]


def test_a_plot_goes_on_the_axes_given_and_takes_slices():
    result = sweep("zombies", {"alpha": [0.5, 0.6], "beta": [0.1, 0.2]})
    _, ax = plt.subplots()
    assert jd.plot.mean(result.sel(beta=0.1), "zombie_fraction", ax) is ax
    assert jd.plot.lyapunov(result).get_ylabel() == "β"
    assert list(legend(jd.plot.regimes(result.isel(alpha=0)))) == ["all extinct"]


def test_users_text_stays_text():
    name = r"$\nonsense{$ 5%"
    model = jd.discrete(
        state={"x": 1, "y": 1}, populations=("x", "y"), name=name, labels={"x": name}
    )
    model = model(lambda s, p: (s.x, 0 * s.y))
    for ax in jd.plot.regimes(sweep(model)), jd.plot.time_series(jd.orbit(model)):
        ax.figure.canvas.draw()
        assert ax.get_title().replace(r"\$", "$") == name


def test_a_bifurcation_diagram_has_ink_on_the_attractor_only():
    result = jd.bifurcation(
        "logistic", {"r": linspace(2.5, 3.4, 3000)}, steps=100, samples=8, progress=False
    )
    ax = jd.plot.bifurcation(result)
    image = ax.images[0].get_array()[..., 3]
    left, right, bottom, top = ax.images[0].get_extent()
    rows = np.flatnonzero(image[:, int((3.2 - left) / (right - left) * image.shape[1])])
    heights = bottom + (rows + 0.5) / len(image) * (top - bottom)
    assert set(heights.round(1)) == {0.5, 0.8}
    assert ax.figure.axes[1].get_xlim() == ax.get_xlim()


@pytest.mark.parametrize(
    ("model", "steps", "show", "label"),
    [
        ("logistic", 30, "cobweb", "x"),
        ("logistic", 1e5, "attractor", "x"),
        ("logistic", 1e5, None, "step"),
        ("henon", 1e6, None, "x"),
        ("lorenz", 3000, "attractor", "x"),
        ("lorenz", 3e5, None, "x"),
        ("bodysnatchers-planets", 100, None, ""),
    ],
)
def test_pictures_of_orbits(model, steps, show, label):
    ax = jd.plot.draw(jd.orbit(model, steps=steps), show)
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == label and (ax.lines or ax.images)


def test_an_orbit_that_diverges_can_still_be_drawn():
    orbit = jd.orbit("logistic", {"r": 5}, steps=50)
    for show in "time-series", "cobweb", "attractor":
        ax = jd.plot.draw(orbit, show)
        ax.figure.canvas.draw()
        assert np.isfinite(ax.get_ylim()).all()


def test_the_wrong_result_is_refused():
    with pytest.raises(jd.InputError, match="jd.sweep"):
        jd.plot.regimes(jd.orbit("logistic"))
    with pytest.raises(jd.InputError, match="jd.orbit"):
        jd.plot.time_series(sweep("logistic"))

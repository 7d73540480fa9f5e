import numpy as np
import pytest
from helpers import sweep
from pytest import approx
from scipy.stats import binomtest
from worlds import branching, ricker

import jaxdyn as jd

SHORT = {"transient": 0, "steps": 30}


def test_the_risk_along_a_line_has_wilsons_band():
    result = sweep(branching, {"m": [0.3, 1.5, 2]}, replicates=200, **SHORT)
    ax = jd.plot.draw(result)
    died = result.extinct_n.sum("replicate").values
    assert ax.lines[0].get_ydata() == approx(died / 200)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    for m, count in zip(result.m.values, died, strict=True):
        assert (y[x == m].min(), y[x == m].max()) == approx(
            binomtest(count, 200).proportion_ci(method="wilson")
        )


def test_the_risk_over_a_plane_in_time_and_over_points():
    plane = sweep(branching, {"m": [1, 2], "n": [1, 2, 3]}, replicates=50, **SHORT)
    image = jd.plot.extinction_risk(plane).images[0].get_array()
    assert approx(plane.extinct_n.mean("replicate").values) == np.asarray(image).T
    one = plane.isel(m=1, n=0)
    assert jd.plot.extinction_risk(one).lines[0].get_ydata()[[0, -1]] == approx(
        [0, one.extinct_n.values.mean()]
    )
    points = sweep(branching, points={"m": [0, 50]}, replicates=9, **SHORT)
    assert list(jd.plot.extinction_risk(points).patches[0].get_data().values) == [1, 0]
    with pytest.raises(jd.InputError, match="swept with `replicates`"):
        jd.plot.extinction_risk(sweep(branching, **SHORT))


def test_other_plots_average_over_replicates():
    result = sweep(ricker, {"r": [0.5, 1, 1.5]}, replicates=4, **SHORT)
    assert jd.plot.mean(result, "x").lines[0].get_ydata() == approx(
        result.mean_x.mean("replicate").values
    )
    diagram = jd.bifurcation(
        ricker, {"r": [1, 2]}, replicates=2, samples=5, progress=False, **SHORT
    )
    assert diagram.x.dims == ("r", "replicate", "sample") and jd.plot.bifurcation(diagram).images


def test_dependence_shows_the_parameter_that_matters():
    result = sweep("logistic", points=jd.sample({"r": (1.5, 2.9), "x": (1e-4, 0.9, "log")}, 256))
    by_r, by_x = jd.plot.dependence(result, variable="final_x").figure.axes
    r, mean = by_r.lines[0].get_data()
    assert mean[:-1] == approx(1 - 2 / (r[1:] + r[:-1]), abs=0.01)
    assert np.ptp(by_x.lines[0].get_ydata()) < 0.01 and by_x.get_xscale() == "log"
    legend = jd.plot.draw(result).figure.axes[-1].get_legend()
    assert [text.get_text() for text in legend.texts] == ["fixed point"]

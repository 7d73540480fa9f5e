import numpy as np
import pytest
from numpy import linspace
from pytest import approx

import jaxdyn as jd


def events(result):
    values, kinds = (
        result.bifurcation_value.values.tolist(),
        result.bifurcation_kind.values.tolist(),
    )
    return list(zip(values, kinds, strict=True))


def at(value):
    return approx(value, abs=1e-8)


def named(variable):
    return np.array(variable.attrs["flag_meanings"].split())[variable.values]


@pytest.mark.parametrize(
    "rates", [linspace(0.5, 4, 36), linspace(3.9, 0.7, 5), linspace(0.5, 4, 3001)]
)
def test_the_logistic_map(rates):
    assert events(jd.stability("logistic", {"r": rates})) == [
        (at(1), "branch_point"),
        (at(3), "flip"),
    ]


def test_logistic_cycles():
    assert events(jd.stability("logistic", {"r": linspace(2.5, 4, 50)}, period=2)) == [
        (at(1 + 6**0.5), "flip")
    ]
    assert events(jd.stability("logistic", {"r": linspace(3.7, 4, 50)}, period=3))[0] == (
        at(1 + 8**0.5),
        "fold",
    )


def test_the_zombies_along_one_parameter():
    found = events(jd.stability("zombies", {"alpha": linspace(1.05, 4, 100)}))
    assert [kind for _, kind in found] == ["fold", "flip", "branch_point", "neimark_sacker", "flip"]
    assert [found[i][0] for i in (0, 2, 4)] == at([4 / 9 / 0.4, 1 / (1 - 1 / 3.6), 3])
    assert found[3][0] == approx(2.7723435, abs=5e-8)


def test_lorenz():
    result = jd.stability("lorenz", {"rho": linspace(0, 30, 31)})
    assert events(result) == [
        (at(1), "branch_point"),
        (at(470 / 19), "hopf"),
        (at(470 / 19), "hopf"),
    ]
    assert "hopf" in named(result.boundary)


def test_linear_cannibals_hold_steady_at_the_reciprocal_that_the_paper_drops():
    result = jd.stability("cannibals-linear", {"r": linspace(0.5, 1.5, 20)})
    assert events(result) == [(at(1 / (1 - 0.1 * 1.2)), "branch_point")]


@pytest.mark.parametrize("count", [20, 21, 1500])
def test_branches_go_straight_through_a_crossing(count):
    cross = jd.continuous(state={"x": 0}, params={"k": 0}, bounds={"x": (0, 9)})(
        lambda s, p: (s.x - 5 - p.k) * (s.x - 4 - 2 * p.k)
    )
    result = jd.stability(cross, {"k": linspace(0, 2, count)})
    slopes = np.diff(result.x.values, axis=0) / np.diff(result.k.values)[:, None]
    assert np.sort(slopes.min(0)) == approx([1, 2], abs=1e-3) == np.sort(slopes.max(0))
    assert events(result) == [(at(1), "branch_point")]


@pytest.fixture(scope="module")
def plane():
    result = jd.stability(
        "zombies", {"alpha": linspace(0.011, 5, 230), "beta": linspace(0.013, 6, 270)}
    )
    return result.swap_dims(branch="label")


def test_y_plus_and_y_minus_keep_their_identity(plane):
    a, b = plane.alpha.values[:, None], plane.beta.values[None]
    root = np.sqrt(np.where(a * b >= 4 / 9, 9 * b**2 - 4 * b / a, np.nan))
    assert plane.label.values.tolist() == ["origin", "x only", "interior 1", "interior 2"]
    for label, sign in ("interior 1", 1), ("interior 2", -1):
        np.testing.assert_allclose(
            plane.y.sel(label=label), (2 - 9 * b + sign * 3 * root) / (2 * b), atol=1e-8
        )


def test_y_minus_is_never_positive_and_stable_despite_the_paper(plane):
    upper, lower = plane.sel(label="interior 1"), plane.sel(label="interior 2")
    assert (upper.positive & upper.stable).mean().item() == approx(0.088, abs=0.001)
    expected = lower.exists & (9 * plane.beta * (1 - 1 / plane.alpha) < 1) & (plane.beta < 2 / 9)
    assert lower.positive.any() and (lower.positive == expected).all()
    assert (lower.jury_fold.values[lower.positive.values] < 0).all()
    assert not (lower.positive & lower.stable).any()


def test_jury_conditions_and_boundaries(plane):
    holds = (plane.jury_fold > 0) & (plane.jury_flip > 0) & (plane.jury_neimark_sacker > 0)
    assert (holds == plane.stable).all()
    upper = plane.sel(label="interior 1")
    names = named(upper.boundary)
    assert set(names.ravel()) == {"none", "fold", "branch_point", "neimark_sacker"}
    test = upper.jury_neimark_sacker
    changes_sign = (test * test.shift(alpha=-1) < 0) | (test * test.shift(beta=-1) < 0)
    assert changes_sign.values[names == "neimark_sacker"].all()
    assert (plane.alpha * plane.beta).values[names == "fold"] == approx(4 / 9, abs=0.14)
    assert "flip" in named(plane.boundary.sel(label="interior 2"))


def test_one_bodysnatcher_root_is_born_stable_at_the_cubics_fold():
    result = jd.stability("bodysnatchers", {"R": linspace(0.3, 0.9, 60)}, at={"B": 0.7, "r": 3.5})
    assert events(result)[0] == (at((27 * 0.7 / 4) ** 0.5 / 3.5), "fold")
    assert (result.stable.any("R").sum(), result.sizes["branch"]) == (1, 4)

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from worlds import sirs

import jaxdyn as jd

TOTAL = {"N": lambda s, p: s.S + s.I + s.R}


def test_sirs_has_an_endemic_state():
    points = jd.fixed_points(sirs(conserved=TOTAL))
    found = np.transpose([points.S, points.I, points.R])
    assert found == approx(np.array([[1 / 2, 1 / 22, 10 / 22], [1, 0, 0]]))
    assert list(points.stable) == [True, False] and list(points.kind) == ["focus", "saddle"]
    assert points.eigenvalues[1].values == approx([1, -0.1])
    larger = jd.fixed_points(sirs(conserved=TOTAL), {"S": 2.99})
    assert larger.I.values == approx([2.5 / 11, 0])


@pytest.mark.slow
def test_its_branch_point():
    line = jd.stability(sirs(conserved=TOTAL), {"b": np.linspace(0.5, 3, 20)})
    assert set(line.bifurcation_kind.values) == {"branch_point"}
    assert line.bifurcation_value.values == approx(1) and line.sizes["eigenvalue"] == 2
    assert (line.stable.sum("branch") == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [jd.fixed_points, lambda x: jd.stability(x, {"b": [2, 3]})])
def test_a_total_that_was_not_declared_is_shown(analysis):
    line = r'conserved=\{"total": lambda s, p: s.S \+ s.I \+ s.R\}'
    with pytest.warns(jd.ResultWarning, match=line):
        analysis(sirs())


@pytest.mark.slow
def test_the_line_that_is_shown_works():
    """Two of A and one of B bind to make C."""

    def binding(s, p):
        rate = s.A**2 * s.B - s.C
        return -2 * rate, -rate, rate

    state = {"A": 3, "B": 2, "C": 0}
    with pytest.warns(jd.ResultWarning, match="s.A . 2 . s.C and s.B . s.C") as caught:
        jd.fixed_points(jd.continuous(state=state)(binding), bounds=dict.fromkeys(state, (0, 5)))
    declared = eval(f"dict({str(caught[0].message).splitlines()[-1]})")
    points = jd.fixed_points(jd.continuous(state=state, **declared)(binding))
    assert np.array([points.A, points.B, points.C]).ravel() == approx([1, 1, 1])
    assert points.eigenvalues.values.ravel() == approx([-6])


def test_a_map_whose_total_follows_a_parameter():
    @jd.discrete(
        state={"n": lambda p: p.total * np.array([1.0, 0])},
        params={"total": 6},
        conserved={"total": lambda s, p: s.n.sum()},
    )
    def patches(s, p):
        return np.array([[0.8, 0.1], [0.2, 0.9]]) @ s.n

    points = jd.fixed_points(patches)
    assert points.n.values.ravel() == approx([2, 4]) and points.eigenvalues.item() == approx(0.7)


def test_a_curved_total():
    """A bead slides down a hoop."""

    @jd.continuous(state={"x": 2, "y": 0}, conserved={"radius": lambda s, p: jnp.hypot(s.x, s.y)})
    def bead(s, p):
        return s.x * s.y, -(s.x**2)

    points = jd.fixed_points(bead)
    assert points.y.values == approx([-2, 2]) and points.eigenvalues.values.ravel() == approx(
        [-2, 2]
    )


def test_a_total_that_is_not_conserved_is_refused():
    with pytest.raises(jd.InputError, match="does not conserve N"):
        jd.fixed_points(sirs(conserved={"N": lambda s, p: s.S + s.I}))

"""Model files as people save them, and the mistakes of someone new to JAX."""

import json

import pytest
from helpers import sweep
from pytest import approx

import jaxdyn as jd

TEMPLATE = """import math
import jax.numpy as jnp
import numpy as np
import jaxdyn as jd

@jd.discrete(state={{"x": 1, "v": np.ones(3)}}, params={{"rate": 2}})
def model(s, p):
    {line}
"""


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("return (s.x if s.x > 0 else 0), s.v", "jnp.where"),
        ("return max(s.x, 0), s.v", "jnp.maximum"),
        ("return np.exp(s.x), s.v", "jax.numpy"),
        ("return math.exp(s.x), s.v", "jax.numpy"),
        ("s.v[0] = 1", ".at[i].set"),
        ("np.zeros(3)[0] = s.x", ".at[i].set"),
        ("s.x += 1", "new_x = "),
        ("return s.x", "returns 1 value(s) for 2"),
        ("return s.x, s.v, s.x", "return new_x, new_v"),
        ("s.x * 2", "returns nothing"),
        ("return s.x, s.v[1:]", "shape (2,) but its start has shape (3,)"),
        ("return s.v, s.x", "the new x has shape (3,)"),
        ("return p.rat * s.x, s.v", "did you mean 'rate'"),
        ("return s.X, s.v", "did you mean 'x'"),
        ("return s.x ^ 2, s.v", "x ** 2"),
        ("return [s.x for _ in range(p.rate)]", "plain Python int"),
        ("return rate * s.x, s.v", "NameError"),
        ("return s.x * 1j, s.v", "complex"),
        ("return s.x s.v", "SyntaxError"),
    ],
)
def test_a_mistake_gets_its_line_and_the_fix(tmp_path, line, advice):
    path = tmp_path / "mine.py"
    path.write_text(TEMPLATE.format(line=line))
    with pytest.raises(jd.InputError) as caught:
        sweep(str(path))
    message = str(caught.value)
    assert f"{path}, line 8" in message and advice in message and line in message
    assert len(message.splitlines()) == 2 and "Tracer" not in message


SOURCE = '''import jaxdyn as jd
from constants import RATE

@jd.discrete(state={"x": 1}, params={"r": RATE})
def année(s, p):
    """Modèle – à la Beverton-Holt."""
    return p.r * s.x / (1 + s.x)
'''


@pytest.mark.parametrize(
    ("encoding", "newline", "rate"),
    [
        ("utf-8", "\n", 3),
        ("utf-8-sig", "\r\n", 4),
        ("utf-16", "\r\n", 5),
        ("utf-16-be", "\r", 6),
        ("cp1252", "\r\n", 7),
    ],
)
def test_files_load_however_they_were_saved(tmp_path, encoding, newline, rate):
    folder = tmp_path / "my models"
    folder.mkdir()
    (folder / "constants.py").write_text(f"RATE = {rate}  # déjà\n", encoding, newline=newline)
    (folder / "my model.py").write_text(SOURCE, encoding, newline=newline)
    for suffix in "", ":année":
        assert sweep(f"{folder / 'my model.py'}{suffix}").final_x.item() == approx(rate - 1)


def test_an_edit_is_seen_at_once(tmp_path):
    path = tmp_path / "mine.py"
    for target in 3, 4:
        path.write_text(TEMPLATE.format(line=f"return (s.x + {target}) / 2, s.v"))
        assert sweep(path).final_x.item() == approx(target)


def test_a_changed_global_is_seen_at_once():
    target = [3]
    model = jd.discrete(state={"x": 1})(lambda s, p: (s.x + target[0]) / 2)
    first = sweep(model)
    target[0] = 4
    assert (first.final_x.item(), sweep(model).final_x.item()) == approx((3, 4))


def test_choosing_among_a_files_models(tmp_path):
    path = tmp_path / "two.py"
    make = "jd.discrete(state={'x': 1})(lambda s, p: s.x)"
    for text, name, complaint in [
        ("x = 1", "", "has no model"),
        (f"import jaxdyn as jd\na = {make}\nb = {make}", "", "has models a, b; name one"),
        (f"import jaxdyn as jd\nalpha = {make}", ":alfa", "did you mean 'alpha'"),
    ]:
        path.write_text(text)
        with pytest.raises(jd.InputError, match=complaint):
            jd.models.get(f"{path}{name}")


def test_integers_unpacking_and_unused_parameters_just_work():
    @jd.discrete(state={"x": 1, "y": 0}, params={"k": 2, "unused": 1})
    def model(s, p):
        x, _ = s
        return (x + 1) / p["k"] ** 2, 5

    result = sweep(model, {"k": range(2, 12)}, at={"x": 3})
    assert result.final_x.values == approx([1 / (k * k - 1) for k in range(2, 12)])
    assert (result.final_y == 5).all()


@pytest.mark.parametrize("flag", ["", "--flow"])
def test_the_starters_run(cli, flag):
    """In both, predators can invade the prey's equilibrium."""
    cli(f"new '2 mine.py' {flag}")
    facts = json.loads(cli("classify '2 mine.py' --steps 1e5 --json"))
    assert facts["mean_predators"] > 0.1 and not facts["extinct_prey"]
    with pytest.raises(jd.InputError, match="exists"):
        cli("new '2 mine.py'")

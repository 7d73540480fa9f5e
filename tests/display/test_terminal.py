import os
import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import JAXDYN, PLANE, interrupted, sweep

import jaxdyn as jd
from jaxdyn.display.terminal import map_text

PIXELS = re.compile(r"\x1b\[38;([\d;]+?);48;([25][\d;]+)m▀")
KEYS = re.compile(r"\x1b\[48;([\d;]+)m  \x1b\[0m (.*)")
ESCAPES = re.compile(r"\x1b\[[\d;]*m")


def read_back(text):
    """The legend's words for each pixel, top row first."""
    words = dict(KEYS.findall(text))
    rows = [np.transpose(x) for line in text.splitlines() if (x := PIXELS.findall(line))]
    return np.vectorize(words.get)(np.vstack(rows))


@pytest.fixture(scope="module")
def harvested():
    """It dies below r = 1 + h, and has period 2 above r = 3 + h."""
    model = jd.discrete(
        state={"x": 0.3}, params={"r": 2, "h": 0}, populations="x", extinct_below=1e-6
    )
    model = model(lambda s, p: (p.r - p.h) * s.x * (1 - s.x))
    return sweep(model, {"r": np.linspace(3.35, 0.55, 29), "h": [0, 0.5]})


@pytest.mark.parametrize("true_colour", [False, True])
@pytest.mark.parametrize("columns", [30, 80, 200])
def test_each_pixel_has_the_colour_that_the_legend_names(harvested, columns, true_colour):
    text = map_text(harvested, columns, 24, true_colour, halves=True)
    assert max(map(len, ESCAPES.sub("", text).splitlines())) < columns
    pixels = read_back(text)
    r = np.linspace(0.5, 3.4, 2 * pixels.shape[1] + 1)[1::2]
    for row, h in (0, 0.5), (-1, 0):
        expected = np.select([r < 1 + h, r < 3 + h], ["all extinct", "fixed point"], "period 2")
        clear = np.minimum(abs(r - 1 - h), abs(r - 3 - h)) > 1e-6
        assert list(pixels[row][clear]) == list(expected[clear])


def test_a_label_cannot_command_the_terminal(harvested):
    result = harvested.assign_attrs(labels='{"r": "\\u001b[2J\\nrate"}')
    text = ESCAPES.sub("", map_text(result, 80, 24, False, True))
    assert r"\x1b[2J\nrate" in text and "\x1b" not in text


@pytest.fixture
def on_a_terminal(capsys, monkeypatch):
    for name in "NO_COLOR", "COLORTERM":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm-256color")
    monkeypatch.setattr(type(sys.stdout), "isatty", lambda _: True, raising=False)


SWEEP = "sweep logistic --vary r=2:3.4:30 --transient 5000 --steps 20000 --no-progress"


def test_only_a_colour_terminal_gets_a_map(cli, on_a_terminal, monkeypatch):
    assert set(read_back(cli(SWEEP)).flat) == {"fixed point", "period 2"}
    assert "\x1b" not in cli(
        "sweep zombies --vary alpha=1,2 --vary beta=1,2 --vary delta=0.1,0.2 --steps 99"
    )
    for name, value in ("NO_COLOR", "1"), ("TERM", "dumb"):
        with monkeypatch.context() as changed:
            changed.setenv(name, value)
            assert "\x1b" not in cli(SWEEP)


def test_a_pipe_gets_none(cli, monkeypatch):
    monkeypatch.setenv("TERM", "xterm-256color")
    assert "\x1b" not in cli(f"{SWEEP} --out a.nc") + cli("info a.nc")


def test_info_shows_a_run_under_way(cli, on_a_terminal):
    plane = {**PLANE, "beta": np.linspace(0, 1, 200)}
    interrupted("zombies", plane, tiles=1, out="a.nc", transient=100, steps=100)
    saved = 1 - jd.shares(jd.load("a.nc"))["pending"]
    assert np.mean(read_back(cli("info a.nc")) != "not computed yet") == pytest.approx(
        saved, abs=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_a_real_terminal(encoding):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    settings = {"TERM": "xterm", "NO_COLOR": "", "PYTHONIOENCODING": encoding}
    with subprocess.Popen([*JAXDYN, *SWEEP.split()], stdout=theirs, env=os.environ | settings):
        os.close(theirs)
        text = b""
        while b"period 2" not in text:
            text += os.read(ours, 4096)
    os.close(ours)
    assert ("▀" in text.decode(encoding)) == (encoding == "utf-8") and b"\x1b[48;" in text


def test_the_ends_of_a_narrow_axis_differ(harvested):
    narrow = harvested.assign_coords(r=np.linspace(3.5699, 3.5701, 29))
    assert re.search(r"3\.5699 .* 3\.5701", map_text(narrow, 80, 24, False, True))

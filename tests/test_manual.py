"""The notebooks, the manual's examples and the papers' recipes all run."""

import json
import os
import re
import sys
from pathlib import Path

import pytest
from redraw import PAGES, ROOT, run_examples

import jaxdyn as jd
from jaxdyn import figures
from jaxdyn.cli import app

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.fixture
def environment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(environment, path):
    import nbclient
    import nbformat

    notebook = nbclient.execute(nbformat.read(path, 4), timeout=600)
    assert "image/png" in json.dumps(notebook)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_committed_without_outputs(path):
    assert not any(cell.get("outputs") for cell in json.loads(path.read_text("utf-8"))["cells"])


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_a_pages_examples_run(environment, page):
    assert [picture for picture in run_examples(page) if not picture.exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    for link in re.findall(r"(?:\]\(|src=\")(?!http)([^)\"]+)", page.read_text("utf-8")):
        file, _, section = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if section:
            headings = re.findall("^#+ (.*)", target.read_text("utf-8"), re.M)
            assert section in [
                re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings
            ]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    commands = [command.callback.__name__.replace("_", "-") for command in app.registered_commands]
    assert [
        name for name in (*jd.__all__, *jd.plot.__all__, *commands) if name not in reference
    ] == []


def test_reproduce_lists_every_figure(cli):
    listed = {
        (paper, key.rstrip("abcd"))
        for paper, key, *_ in map(str.split, cli("reproduce --list").splitlines())
    }
    counts = {"zombies": range(1, 9), "bodysnatchers": range(2, 10), "cannibals": range(1, 6)}
    counts |= {"zombies-vaccine": range(1, 6), "homo-necrosis": range(1, 5)}
    assert listed == {(paper, str(n)) for paper, numbers in counts.items() for n in numbers}


@pytest.mark.slow
def test_paper_size_says_how_long_it_will_take_and_resumes(cli):
    command = "reproduce cannibals 5 --size paper --out here --no-table"
    assert re.search(r"Expect about \d+ \w+ in all.*cannibals-5-paper.png", cli(command), re.S)
    written = Path("here/cannibals-5-paper.nc").stat().st_mtime_ns
    cli(command)
    assert Path("here/cannibals-5-paper.nc").stat().st_mtime_ns == written
    assert jd.load("here/cannibals-5-paper.nc").attrs["steps"] == 10**6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "misprints"), list(zip(figures.PAPERS, (3, 1, 0, 4, 0), strict=True))
)
def test_a_paper_is_reproduced(cli, paper, misprints):
    printed = cli(f"reproduce {paper} --out here")
    assert "DIFFERS" not in printed and printed.count("MISPRINT") == misprints
    for key in figures.PAPERS[paper].FIGURES:
        assert Path(f"here/{paper}-{key}.png").stat().st_size > 10_000
        assert jd.load(f"here/{paper}-{key}.nc").data_vars

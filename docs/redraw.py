"""Redraw the manual's pictures from its own examples: `python docs/redraw.py [PAGE ...]`.

A picture straight after a block of code is that block's: the figure that `python` leaves, or the
file of that name that `sh` writes. The papers' are those of `jaxdyn reproduce`.
"""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# `text` blocks are for installs and other machines, and are not run.
EXAMPLE = re.compile(
    r"^```(python|sh)\n(.*?)^```\n(?:\n!\[[^\]]*\]\([\w/]+/([^)]+)\))?", re.M | re.S
)
FIGURE = re.compile(r"images/([a-z-]+)-(\d[a-d]?)\.png")


def run_examples(page: Path) -> Iterator[Path]:
    """In order, and in the current folder. Yields the pictures that the page shows of them."""
    names = {"__name__": "example"}
    for language, code, picture in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "sh":
            subprocess.run(["bash", "-ec", code], check=True)
        else:
            exec(compile(code, str(page), "exec"), names)
            if picture:
                plt.figure(plt.get_fignums()[-1]).savefig(picture, dpi=120, bbox_inches="tight")
            plt.close("all")
        if picture:
            yield Path(picture)


def papers_figures(page: Path) -> Iterator[Path]:
    for paper, key in FIGURE.findall(page.read_text("utf-8")):
        subprocess.run(["jaxdyn", "reproduce", paper, key, "--out", ".", "--no-table"], check=True)
        yield Path(f"{paper}-{key}.png")


def main(*chosen: str) -> None:
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    plt.switch_backend("Agg")
    for page in (page for page in PAGES if page.stem in chosen or not chosen):
        with TemporaryDirectory() as folder, chdir(folder):
            for picture in (*run_examples(page), *papers_figures(page)):
                small = (
                    Image.open(picture)
                    .convert("RGB")
                    .quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
                )
                small.save(ROOT / "docs" / "images" / picture.name, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

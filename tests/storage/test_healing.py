"""Stores that were copied, damaged, exported, abandoned, or killed at the worst moment."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import interrupted, names_in, regime, sweep, tiles_run

import jaxdyn as jd
from jaxdyn.analysis.common import grid_for
from jaxdyn.engine import legs
from jaxdyn.engine.tiles import Tiling
from jaxdyn.options import Options
from jaxdyn.storage import checkpoints

LINE = {"alpha": np.linspace(0.5, 3.7, 40)}
TILES = 4


@pytest.fixture(autouse=True)
def four_tiles(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Tiling, "of", lambda job, *_, **__: Tiling.with_cells(job.grid.shape, 10))


@pytest.fixture
def unbroken(four_tiles):
    return sweep("zombies", LINE)


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 4
    file.write_bytes(data)


DAMAGE = {
    "lost": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-3]),
    "flipped": flip_a_bit,
}


@pytest.mark.slow
@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("variable", "how"),
    [("regime", "lost"), ("extinct_y", "lost"), *(("mean_x", how) for how in DAMAGE)],
)
def test_a_damaged_chunk_costs_only_its_tile(cli, unbroken, variable, how, finished):
    if finished:
        sweep("zombies", LINE, out="a.zarr")
    saved = range(TILES) if finished else interrupted("zombies", LINE, tiles=3, out="a.zarr")
    DAMAGE[how](Path(f"a.zarr/{variable}/c/{saved[0]}"))

    done = regime(holed := jd.load("a.zarr")) != "pending"
    assert done.sum() == 10 * (len(saved) - 1)
    xr.testing.assert_equal(holed.isel(alpha=done), unbroken.isel(alpha=done))
    assert how != "lost" or f"{done.sum()} of 40 cells are saved" in cli("info a.zarr")
    with tiles_run() as computed:
        healed = sweep("zombies", LINE, out="a.zarr")
    assert len(computed) == TILES - len(saved) + 1
    xr.testing.assert_equal(healed, unbroken)
    assert healed.attrs["cells_extinct"] == unbroken.attrs["cells_extinct"]
    xr.testing.assert_equal(xr.open_dataset("a.zarr"), unbroken)


def test_a_chunk_that_is_sound_but_not_this_tiles(unbroken):
    """As when a sync has yet to replace an earlier run's file."""
    first, second, _ = interrupted("zombies", LINE, tiles=3, out="a.nc")
    shutil.copy(f"a.nc.partial/mean_x/c/{first}", f"a.nc.partial/mean_x/c/{second}")
    xr.testing.assert_equal(sweep("zombies", LINE, out="a.nc"), unbroken)


@pytest.mark.parametrize("old_is_finished", [False, True])
def test_a_sync_that_left_an_overwritten_sweeps_tiles_behind(unbroken, old_is_finished):
    interrupted("zombies", LINE, at={"beta": 0.1}, tiles=3, out="copy.zarr")
    if old_is_finished:
        sweep("zombies", LINE, at={"beta": 0.1}, out="copy.zarr")
    interrupted("zombies", LINE, tiles=1, out="a.zarr")
    shutil.copytree("a.zarr", "copy.zarr", dirs_exist_ok=True)
    assert (regime(jd.load("copy.zarr")) != "pending").sum() == 10
    xr.testing.assert_equal(sweep("zombies", LINE, out="copy.zarr"), unbroken)


def test_a_sync_that_got_no_further_than_the_attributes(unbroken):
    sweep("zombies", LINE, at={"beta": 0.1}, out="copy.zarr")
    sweep("zombies", LINE, out="a.zarr")
    shutil.copy("a.zarr/zarr.json", "copy.zarr")
    assert set(regime(jd.load("copy.zarr"))) == {"pending"}
    xr.testing.assert_equal(sweep("zombies", LINE, out="copy.zarr"), unbroken)


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("part", "how", "lost"),
    [
        ("lyapunov", shutil.rmtree, True),
        ("regime", shutil.rmtree, True),
        ("alpha", shutil.rmtree, False),
        ("alpha/c/0", DAMAGE["lost"], False),
        ("alpha/c/0", DAMAGE["empty"], False),
        ("mean_x/zarr.json", DAMAGE["lost"], False),
        ("mean_x/zarr.json", DAMAGE["cut"], False),
        ("_*/zarr.json", DAMAGE["empty"], False),
    ],
)
@pytest.mark.slow
def test_a_copy_that_was_cut_short(unbroken, finished, part, how, lost):
    if finished:
        sweep("zombies", LINE, out="a.zarr")
    saved = TILES if finished else len(interrupted("zombies", LINE, tiles=2, out="a.zarr"))
    how(next(Path("a.zarr").glob(part)))
    if part == "alpha/c/0":
        with pytest.raises(jd.InputError, match="copy it again"):
            jd.load("a.zarr")
    with pytest.raises(jd.InputError, match="--overwrite"):
        sweep("zombies", {"alpha": LINE["alpha"] + 0.1}, out="a.zarr")
    with tiles_run() as computed:
        xr.testing.assert_equal(sweep("zombies", LINE, out="a.zarr"), unbroken)
    assert len(computed) == (TILES if lost else TILES - saved) and names_in() == ["a.zarr"]


def test_a_hole_in_a_finished_export(unbroken):
    jd.save(unbroken, "a.zarr")
    Path("a.zarr/mean_x/c/0").unlink()
    xr.testing.assert_equal(sweep("zombies", LINE, out="a.zarr"), unbroken)


def test_a_hole_in_a_result_too_large_to_load_is_not_passed_off_as_data(monkeypatch):
    monkeypatch.setattr("jaxdyn.storage.files.LOAD_BYTES", 0)
    sweep("zombies", LINE, out="a.zarr")
    Path("a.zarr/lyapunov/c/1").unlink()
    with pytest.raises(jd.InputError, match="1 tile.*run its sweep again"):
        jd.load("a.zarr")


@pytest.mark.slow
@pytest.mark.parametrize(
    "text", [b"", b"\xff\0", b"[]", b"{}", b'{"executed_steps": 5, "cells_chaotic": 3}', b"7"]
)
def test_a_damaged_marker_costs_only_its_tile(cli, unbroken, text):
    first, *_ = interrupted("zombies", LINE, tiles=3, out="a.nc")
    Path(f"a.nc.partial/_work/{first}.json").write_bytes(text)
    Path("a.nc.partial/_work/2 (conflicted copy).json").write_text("{}")
    assert "20 of 40 cells are saved" in cli("info a.nc")
    with tiles_run() as computed:
        xr.testing.assert_identical(
            sweep("zombies", LINE, out="a.nc").drop_attrs(), unbroken.drop_attrs()
        )
    assert len(computed) == 2
    assert jd.load("a.nc").attrs["executed_steps"] == unbroken.attrs["executed_steps"]


def test_a_damaged_checkpoint_is_never_used_and_never_raises(monkeypatch):
    jobs, begin = [], legs.begin
    monkeypatch.setattr(legs, "begin", lambda job, tile: jobs.append(job) or begin(job, tile))
    sweep("zombies", LINE)
    job, tile, file = jobs[0], range(10), Path("0.npz")
    checkpoints.save(file, job, tile, progress := begin(job, tile))
    sound, random = file.read_bytes(), np.random.default_rng(0)
    assert checkpoints.load(file, job, tile) and not checkpoints.load(file, job, range(10, 20))
    other = type(job)(grid_for("zombies", LINE, {"beta": 0.5}, Options()), job.options)
    assert not checkpoints.load(file, other, tile)
    for place in random.integers(len(sound), size=300):
        damaged = bytearray(sound)
        damaged[place] = random.integers(256)
        file.write_bytes(damaged if place % 10 else sound[:place])
        if restored := checkpoints.load(file, job, tile):  # the byte did not matter
            np.testing.assert_equal(restored, progress)


@pytest.mark.slow
@pytest.mark.parametrize("copy", ["b.nc", "b.zarr", "a.nc"])
def test_an_exported_unfinished_sweep_is_resumed(cli, unbroken, monkeypatch, copy):
    interrupted("zombies", LINE, tiles=2, out="a.nc")
    cli(f"export a.nc {copy}")
    shutil.rmtree("a.nc.partial")
    assert "20 of 40 cells are saved" in cli(f"info {copy}")
    with pytest.raises(jd.InputError, match="steps was"):
        sweep("zombies", LINE, steps=7, out=copy)
    monkeypatch.setattr(Tiling, "of", lambda *_: Tiling((40,), (7,)))  # as on another machine
    resumed = sweep("zombies", LINE, out=copy)
    xr.testing.assert_equal(resumed, unbroken)
    assert resumed.attrs["executed_steps"] == unbroken.attrs["executed_steps"]
    assert names_in() == [copy]


def test_an_abandoned_sweep_does_not_hide_a_newer_result(cli, unbroken):
    sweep("ricker", out="b.nc")
    sweep("logistic", out="a.nc")
    interrupted("zombies", LINE, tiles=1, out="a.nc", overwrite=True)
    assert jd.load("a.nc").model == "zombies"
    Path("b.nc").replace("a.nc")  # it keeps its older date
    assert jd.load("a.nc").model == sweep("ricker", out="a.nc").model == "ricker"
    assert "ricker" in cli("info a.nc") and jd.load("a.nc.partial").model == "zombies"
    with pytest.raises(jd.InputError, match="already holds a result"):  # leave was for the old one
        sweep("zombies", LINE, out="a.nc")
    with tiles_run() as computed:
        xr.testing.assert_equal(sweep("zombies", LINE, out="a.nc", overwrite=True), unbroken)
    assert len(computed) == 3


def test_leave_to_overwrite_outlasts_an_interruption(unbroken):
    sweep("logistic", out="a.nc")
    interrupted("zombies", LINE, tiles=1, out="a.nc", overwrite=True)
    xr.testing.assert_equal(sweep("zombies", LINE, out="a.nc"), unbroken)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
@pytest.mark.slow
def test_a_kill_at_any_rename_or_removal_blocks_nothing(monkeypatch, name):
    """The disk is copied as it stands before each such step, and the sweep is run on each copy."""
    Path("live").mkdir()
    sweep("logistic", at={"r": 2.5}, out=f"live/{name}")
    moments = []

    def after_a_snapshot(action):
        def act(path, *arguments, **options):
            if Path(path).is_dir() or Path(path).parent.name == "live":
                moments.append(shutil.copytree("live", f"killed-{len(moments)}"))
                if action is rmtree and (first := next(Path(path).glob("zarr.json"), None)):
                    first.unlink()
                    moments.append(shutil.copytree("live", f"killed-{len(moments)}"))
            return action(path, *arguments, **options)

        return act

    rmtree = shutil.rmtree
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", after_a_snapshot(rmtree))
        for step in "rename", "replace":
            patch.setattr(Path, step, after_a_snapshot(getattr(Path, step)))
        sweep("logistic", at={"r": 3.2}, out=f"live/{name}", overwrite=True)
    assert len(moments) >= 5
    for turn, folder in enumerate(moments):
        for r, period in [(3.2, 2), (2.5, 1)][:: 1 if turn % 2 else -1]:
            assert (
                sweep("logistic", at={"r": r}, out=f"{folder}/{name}", overwrite=True).period
                == period
            )
        assert names_in(folder) == [name] and not list(Path(folder).rglob(".*"))


def test_what_a_killed_clean_up_left_inside_a_finished_store_goes():
    sweep("zombies", LINE, out="a.zarr")
    (leftover := Path("a.zarr/._work.jaxdyn-old")).mkdir()
    (leftover / "0.json").write_text(json.dumps({}))
    with tiles_run() as computed:
        sweep("zombies", LINE, out="a.zarr")
    assert not computed and not leftover.exists()

"""Programs are compiled once, and kept between processes."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import jax
import numpy as np
import pytest
from helpers import PLANE, sweep

import jaxdyn as jd
from jaxdyn import cache
from jaxdyn.analysis.common import grid_for
from jaxdyn.backends import compiler, runner
from jaxdyn.engine.job import Job
from jaxdyn.engine.precompiling import precompilations
from jaxdyn.errors import Stopped
from jaxdyn.options import Options


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXDYN_CACHE", str(tmp_path))
    calls, compile = [], jax.stages.Lowered.compile

    def counted(self, *arguments):
        calls.append(threading.current_thread().name)
        return compile(self, *arguments)

    monkeypatch.setattr(jax.stages.Lowered, "compile", counted)
    with jax.default_device(jax.devices("cpu")[0]):
        yield lambda: calls.count("MainThread")


def scaled(table):
    ones = np.ones(len(table), np.float32)
    return np.asarray(compiler.executable(lambda x: x * table, [ones])(ones))


TABLE = np.arange(5000, dtype=np.float32)


def test_a_program_is_kept_with_no_setting_changed(compilations):
    settings = dict(jax.config.values)
    assert (scaled(TABLE) == TABLE).all() and (scaled(TABLE) == TABLE).all()
    assert compilations() == 1 and dict(jax.config.values) == settings


@pytest.mark.parametrize("size", [3, 5000, 2**20])
def test_one_changed_number_makes_another_program(compilations, size):
    table = np.arange(size, dtype=np.float32)
    edited = np.where(table == size // 2, 0, table)
    assert (scaled(table) == table).all() and (scaled(edited) == edited).all()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[::-1]])
def test_a_damaged_entry_is_replaced(compilations, damage):
    scaled(TABLE)
    for entry in cache.folder().iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert (scaled(TABLE) == TABLE).all() and (scaled(TABLE) == TABLE).all()
    assert compilations() == 2


@pytest.mark.parametrize("trouble", ["off", "a file", "shared"])
def test_without_a_private_folder_nothing_is_kept(compilations, monkeypatch, tmp_path, trouble):
    (tmp_path / "a file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXDYN_CACHE", trouble)
    if trouble == "shared":
        cache.folder().chmod(0o777)
    assert (scaled(TABLE) == TABLE).all() and not list(tmp_path.rglob("*.program"))


def test_the_least_used_entries_make_room(compilations, monkeypatch):
    monkeypatch.setattr(cache, "MOST_ENTRIES", 4)
    for key in "abcde":
        cache.write(key, key.encode())
        time.sleep(0.02)
    cache.read("a")
    cache._drop_the_least_used.cache_clear()
    cache.write("f", b"f")
    assert [key for key in "abcdef" if cache.read(key)] == ["a", "e", "f"]


def test_threads_share_one_compilation():
    made = []

    @compiler.made_once
    def slowly(key):
        made.append(compiler.is_compiling())
        time.sleep(0.05)
        return [key]

    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(slowly, "aaaa")
    assert made == [True] and all(each is first for each in others)


def test_the_progress_display_says_when_it_is_compiling(monkeypatch, capsys):
    compile, said = jax.stages.Lowered.compile, []

    def until_it_is_said(self, *arguments):
        deadline = time.monotonic() + 20
        while "compiling" not in "".join(said) and time.monotonic() < deadline:
            time.sleep(0.05)
            said.append(capsys.readouterr().err)
        return compile(self, *arguments)

    monkeypatch.setenv("JAXDYN_CACHE", "off")
    monkeypatch.setattr(jax.stages.Lowered, "compile", until_it_is_said)
    sweep(jd.discrete(state={"x": 1})(lambda s, p: s.x * 0.4321), progress=True)
    assert "compiling" in "".join(said)


def test_what_is_compiled_ahead_is_what_the_sweep_then_asks_for(monkeypatch):
    asked, make = [], runner.cpu_program
    monkeypatch.setattr(runner, "cpu_program", lambda *key: asked.append(key) or make(*key))
    options = Options(transient=5000, steps=20_000)
    job = Job.of(grid_for("zombies", PLANE, None, options), options)
    for precompilation in precompilations(job, jax.devices("cpu")[0]):
        with suppress(Stopped), np.errstate(all="ignore"):
            precompilation()
    ahead, asked[:] = set(asked), []
    sweep("zombies", PLANE, device="cpu")
    assert any(loop.hot for loop, *_ in ahead) and ahead <= set(asked)

import gc
import os
import shlex

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(200_000)  # as the command line does: tracing makes many objects that last


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(pytestconfig, tmp_path_factory):
    """For every worker, subprocess and later run. `pytest --cache-clear` empties it."""
    kept = getattr(pytestconfig, "cache", None)
    folder = kept.mkdir("programs") if kept else tmp_path_factory.mktemp("programs")
    os.environ["JAXDYN_CACHE"] = str(folder)


@pytest.fixture(autouse=True)
def no_precompiling(request, monkeypatch):
    """Compiling ahead only pays with a core to spare, and most tests need few of its programs."""
    if not request.node.get_closest_marker("precompiles"):
        monkeypatch.setattr("jaxdyn.scheduling.workers.precompilations", lambda *_: [])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Run a command in this process and in an empty folder; returns what it printed."""
    from jaxdyn.cli import app

    monkeypatch.chdir(tmp_path)

    def invoke(command, *more):
        app([*shlex.split(command), *more], standalone_mode=False)
        return capsys.readouterr().out

    return invoke


@pytest.fixture
def stand_in_gpu(monkeypatch):
    """The CPU is taken for a GPU too, and runs the GPU's programs."""
    monkeypatch.setattr("jaxdyn.backends.devices.find_gpus", lambda kind: jax.devices("cpu")[:1])

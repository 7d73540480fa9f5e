import os
import shlex

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(scope="session", autouse=True)
def private_compilation_cache(tmp_path_factory):
    os.environ["JAXDYN_CACHE"] = str(tmp_path_factory.getbasetemp().parent / "jaxdyn-cache")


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

import os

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

"""Real Dask worker processes, on loopback."""

import os
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import pytest
import xarray as xr
from helpers import JAXDYN, sweep

import jaxdyn as jd

distributed = pytest.importorskip("distributed")

MODEL = """import jaxdyn as jd
import growth

@jd.discrete(state={"x": 0.3}, params={"r": 3})
def mine(s, p):
    return growth.crowded(s.x, p.r)
"""


def test_a_worker_is_killed_and_none_has_the_model(tmp_path):
    (home := tmp_path / "home").mkdir()
    (home / "mine.py").write_text(MODEL)
    (home / "growth.py").write_text("def crowded(x, r):\n    return r * x * (1 - x)\n")
    model, line, steps = jd.models.get(home / "mine.py"), {"r": np.linspace(3.5, 4, 4096)}, 5e5
    for file in home.glob("*.py"):
        file.unlink()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor() as background,
    ):
        address, victim = next(iter(client.run(os.getpid).items()))
        running = background.submit(
            sweep,
            model,
            line,
            steps=steps,
            cluster=cluster.scheduler_address,
            out=tmp_path / "a.zarr",
        )
        while not (
            list(tmp_path.glob("a.zarr/_work/[0-9]*.json")) and client.processing()[address]
        ):
            assert not running.done(), running.result()
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        xr.testing.assert_equal(running.result(timeout=300), sweep(model, line, steps=steps))
        assert victim not in client.run(os.getpid).values()
        assert sweep("logistic", at={"r": 3.2}, cluster=client).period == 2


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_only():
    command = ["sweep", "logistic", "--vary=r=2.5,3.2", "--device=cpu", "--cluster=local"]
    process = subprocess.Popen([*JAXDYN, *command], stdout=subprocess.PIPE, text=True)
    listening, parent = set(), psutil.Process(process.pid)
    while process.poll() is None:
        with suppress(psutil.Error):
            for member in parent, *parent.children(recursive=True):
                listening |= {c.laddr.ip for c in member.net_connections() if c.status == "LISTEN"}
        time.sleep(0.1)
    assert process.returncode == 0 and "cluster of" in process.stdout.read()
    assert listening == {"127.0.0.1"}


def test_an_address_with_no_scheduler(monkeypatch):
    monkeypatch.setattr("jaxdyn.scheduling.cluster.CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(jd.InputError, match="no Dask scheduler answers"):
            sweep("logistic", cluster=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")

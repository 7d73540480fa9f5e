"""Schedulers' limits and CUDA's failures, on files and plugins that stand in for them."""

import os

import psutil
import pytest
from helpers import python, run

import jaxdyn as jd
from jaxdyn.backends import limits

GB = 2**30


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def lay_out(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    plenty = psutil.virtual_memory()._replace(available=512 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: plenty)
    return lay_out


SLURM = {
    "slurm/job_7/memory.max": 4 * GB,
    "slurm/job_7/memory.current": 3 * GB,
    "slurm/job_7/memory.stat": f"anon {GB}\nactive_file {GB}\ninactive_file {GB}",
    "slurm/job_7/cpu.max": "250000 100000",
    "slurm/job_7/step_0/memory.max": "max",
    "slurm/job_7/step_0/cpu.max": "max 100000",
}
OLD_SLURM = {
    "memory/memory.limit_in_bytes": 2**63 - 4096,
    "memory/slurm/job_7/memory.limit_in_bytes": 4 * GB,
    "memory/slurm/job_7/memory.usage_in_bytes": 2 * GB,
    "memory/slurm/job_7/memory.stat": f"total_inactive_file {GB}",
    "cpu/cpu.cfs_quota_us": -1,
    "cpu/cpu.cfs_period_us": 100000,
}
OLD_DOCKER = {  # the container sees its own group as the root
    "memory/memory.limit_in_bytes": 3 * GB,
    "cpu/cpu.cfs_quota_us": 50000,
    "cpu/cpu.cfs_period_us": 100000,
}


@pytest.mark.parametrize(
    ("membership", "files", "cores", "free"),
    [
        ("0::/slurm/job_7/step_0", SLURM, 3, 3),
        ("4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/", OLD_SLURM, 64, 3),
        ("0::/", {"memory.max": 3 * GB, "cpu.max": "200000 100000"}, 2, 3),
        ("4:memory:/docker/a1\n2:cpu,cpuacct:/docker/a1", OLD_DOCKER, 1, 3),
        ("0::/", {}, 64, 512),
    ],
)
def test_limits_are_read_from_cgroups(cgroups, membership, files, cores, free):
    cgroups(membership, files)
    assert (limits.usable_cores(), limits.free_memory()) == (cores, free * GB)


def test_a_result_too_large_for_the_job_is_refused(cgroups):
    cgroups("0::/slurm/job_7/step_0", SLURM)
    with pytest.raises(jd.InputError, match="3.22 GB is free"):
        jd.sweep("logistic", {"r": range(10**4), "x": range(10**4)})


PLUGIN = """
from jax._src import hardware_utils, xla_bridge
hardware_utils.has_visible_nvidia_gpu = lambda: True
def fail():
    raise RuntimeError("cuInit failed: CUDA_ERROR_SYSTEM_DRIVER_MISMATCH")
def initialize():
    {}
"""
FAILURES = {
    "on loading": "fail()",
    "on starting": 'xla_bridge.register_backend_factory("cuda", fail, fail_quietly=False)',
    "quietly": 'xla_bridge.register_backend_factory("cuda", fail, fail_quietly=True)',
}


@pytest.mark.parametrize("when", FAILURES)
@pytest.mark.slow
def test_a_cuda_failure_is_shown(tmp_path, when):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "fake_cuda.py").write_text(PLUGIN.format(FAILURES[when]))
    script = """
import warnings, jaxdyn as jd
from jaxdyn.backends.devices import find_devices
with warnings.catch_warnings(record=True) as said:
    print(find_devices("cpu").cpus[0].platform, len(said))
    print("gpu" if find_devices("auto").gpus else "cpu", said[0].message)
jd.sweep("logistic", device="gpu")
"""
    done = python(script, env={"PYTHONPATH": str(tmp_path), "JAX_PLATFORMS": ""})
    asked_for_cpu, automatic = done.stdout.splitlines()
    assert asked_for_cpu == "cpu 0"
    assert automatic.startswith("cpu CUDA did not start") and "DRIVER_MISMATCH" in automatic
    assert "DRIVER_MISMATCH" in done.stderr.partition("InputError: a GPU was asked for")[2]


def test_no_back_end_at_all():
    done = run("classify", "logistic", env={"JAX_PLATFORMS": "cuda"}, check=False)
    assert done.returncode == 2 and "JAX_PLATFORMS=cpu" in done.stderr


@pytest.mark.slow
def test_everything_runs_when_jax_has_no_cpu(tmp_path):
    """The only back end is a CPU under another name, as with JAX_PLATFORMS=cuda."""
    script = """
from jax._src import xla_bridge
xla_bridge.register_backend_factory("card", xla_bridge.make_cpu_client)
import jaxdyn as jd
for _ in range(2):
    print(jd.sweep("lorenz", at={"rho": 5}, steps=100, out="a.nc").final_z.round(6).item())
print(jd.fixed_points("logistic", {"r": 2.5}).x.values.round(6).max())
print(jd.orbit("bodysnatchers-planets", steps=1).sizes["step"])
print(jd.basins("logistic", {"x": [0.2, 0.4]}, at={"r": 2.5}).sizes["attractor"])
print(jd.phase_portrait("homo-necrosis", steps=5).sizes["step"])
"""
    done = python(script, env={"JAX_PLATFORMS": "card"}, cwd=tmp_path)
    assert done.stdout.split() == ["4.0", "4.0", "0.6", "2", "1", "6"], done.stderr


@pytest.mark.slow
def test_a_run_on_the_cpu_leaves_the_default_device_alone(tmp_path):
    """A second CPU device stands in for the GPU, whose first array would claim its memory."""
    (tmp_path / "mine.py").write_text("""
import jax.numpy as jnp, jaxdyn as jd
HALF = jnp.ones(()) / 2
mine = jd.discrete(state={"x": lambda p: p.k * HALF}, params={"k": 2})(lambda s, p: s.x * HALF + 1)
""")
    script = """
import jax, jaxdyn as jd
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices()[1])
fetch, starts = jax.device_get, []
jax.device_get = lambda state: starts.append(state[0].device.id) or fetch(state)
model = jd.models.get("mine.py")
print(model.function.__globals__["HALF"].device.id)
assert jd.orbit(model, steps=1, device="cpu").x.values.tolist() == [1, 1.5]
assert set(starts) == {0}
"""
    done = python(script, cwd=tmp_path)
    assert done.returncode == 0 and set(done.stdout.split()) == {"0"}, done.stderr


@pytest.mark.slow
def test_a_damaged_entry_of_the_compilation_cache_is_replaced(tmp_path):
    def classify():
        done = run("classify", "logistic", "--at=r=3.2", env={"JAXDYN_CACHE": str(tmp_path)})
        assert "periodic" in done.stdout and "cache" not in done.stderr
        return {file: file.stat().st_size for file in tmp_path.glob("*/*-cache")}

    sizes = classify()
    for turn, file in enumerate(sizes):
        file.write_bytes([b"", file.read_bytes()[:100], b"\0" * 100][turn % 3])
    mended = classify()
    assert len(sizes) > 2 and all(mended[file] > 100 for file in sizes)

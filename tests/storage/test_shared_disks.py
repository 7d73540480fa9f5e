"""Disks with no locks, no letter case, or renames that fail; and signals in mid-write."""

import errno
import os
import socket
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from helpers import interrupted, names_in, python, sweep
from pytest import approx

import jaxdyn as jd
from jaxdyn.storage.locks import sole_writer

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    def open_without_locking(file, name, *arguments, locking=None, **options):
        if isinstance(name, str | Path) and locking is not False:  # HDF5 calls flock from C
            refuse()
        real_open(file, name, *arguments, locking=locking, **options)

    real_open = h5py.File.__init__
    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(h5py.File, "__init__", open_without_locking)


@pytest.mark.filterwarnings("error")
def test_a_disk_with_no_locks_saves_and_reuses(no_locks):
    for _ in range(2):
        assert sweep("logistic", at={"r": 3.2}, out="a.nc").period == 2
    assert jd.load("a.nc").period == 2 and names_in() == ["a.nc"]


def test_it_still_has_one_writer_at_a_time(no_locks):
    with sole_writer(Path("a.nc")), pytest.raises(jd.InputError, match="another process"):
        sweep("logistic", out="a.nc")


def test_another_nodes_lock_names_the_way_out(no_locks):
    Path("a.nc.lock").write_text("4242\nnode17\n")
    with pytest.raises(jd.InputError, match="4242 on node17.*delete .*a.nc.lock"):
        sweep("logistic", out="a.nc")
    assert Path("a.nc.lock").exists()


@pytest.mark.parametrize("signature", ["", f"{2**22 + 1}\n{socket.gethostname()}\n"], ids=len)
def test_a_dead_processs_lock_is_taken_over(no_locks, signature):
    Path("a.nc.lock").write_text(signature)
    assert sweep("logistic", at={"r": 3.2}, out="a.nc").period == 2


@jd.discrete(state={"n": 0, "N": 0}, params={"k": 1, "K": 1})
def two_cases(s, p):
    return s.n / 2 + p.k, s.N / 2 + p.K


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_names_that_differ_only_in_case(monkeypatch, name):
    def assert_fit_for_a_case_blind_disk():
        assert max(Counter(str(path).lower() for path in Path().rglob("*")).values()) == 1

    monkeypatch.setattr("jaxdyn.storage.formats.zarr.is_case_blind", lambda _: True)
    plane = {"k": [1, 2], "K": [3, 4, 5]}
    interrupted(two_cases, plane, tiles=0, out=name)
    assert_fit_for_a_case_blind_disk()
    jd.save(sweep(two_cases, plane, out=name), "b.zarr")
    assert_fit_for_a_case_blind_disk()
    for result in sweep(two_cases, plane, out=name), jd.load("b.zarr"):
        assert result.final_n.sel(K=3).values == approx([2, 4])
        assert result.final_N.sel(k=1).values == approx([6, 8, 10])


def test_elsewhere_such_names_are_kept(tmp_path):
    if tmp_path.with_name(tmp_path.name.upper()).exists():
        pytest.skip("this disk is case-blind")
    sweep(two_cases, {"k": [1, 2], "K": [3, 4, 5]}, out="a.zarr")
    assert xr.open_dataset("a.zarr").final_N.sel(k=1, K=5).item() == approx(10)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_rename_that_windows_refuses_is_tried_again(monkeypatch, name):
    attempts = Counter()

    def busy_at_first(rename):
        def attempt(source, target):
            key = target if Path(source).suffix == ".partial" else source
            attempts[key] += 1
            if attempts[key] % 2:
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return rename(source, target)

        return attempt

    sweep("ricker", out=name)
    for step in "rename", "replace":
        monkeypatch.setattr(Path, step, busy_at_first(getattr(Path, step)))
    assert sweep("logistic", at={"r": 3.2}, out=name, overwrite=True).period == 2
    assert attempts and names_in() == [name]


@pytest.mark.slow
def test_a_signal_while_a_netcdf_is_written_is_an_ordinary_exception():
    """It is sent from inside HDF5's own call to write, at a different call each time."""
    script = """
import os, signal, sys, numpy as np, xarray as xr, jaxdyn as jd
from jaxdyn.storage.formats import netcdf, slabs
slabs.SLAB = 5000
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
attrs = {"jaxdyn_format": 1, "analysis": "orbit"}
jd.save(xr.Dataset({"x": ("step", np.zeros(3))}, attrs=attrs), "a.nc")
large = xr.Dataset({"x": ("step", np.random.default_rng(0).random(10**6))}, attrs=attrs)
write = netcdf._DeferringFile.write
for number in signal.SIGINT, signal.SIGTERM:
    for when in 0, 1, 5, 20, 100:
        calls = iter(range(10**9))
        def signalling(file, data):
            if next(calls) == when:
                os.kill(os.getpid(), number)
            return write(file, data)
        netcdf._DeferringFile.write = signalling
        try:
            jd.save(large, "a.nc", overwrite=True)
        except (KeyboardInterrupt, SystemExit) as error:
            print(type(error).__name__, jd.load("a.nc").x.size, *os.listdir())
"""
    done = python(script)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == ["KeyboardInterrupt 3 a.nc"] * 5 + ["SystemExit 3 a.nc"] * 5


@pytest.mark.parametrize("name", ["b.nc", "b.zarr"])
def test_complex_numbers_can_be_split_for_r(cli, name):
    cli("stability henon --vary a=-0.5:1:9 --at b=-0.9 --out a.nc")
    cli(f"export a.nc {name} --split-complex")
    whole = jd.load("a.nc")
    assert whole.eigenvalues.imag.any() and whole.eigenvalues.isnull().any()
    with h5py.File("a.nc") as default:
        assert default["eigenvalues"].dtype.kind == "c"
    with xr.open_dataset(name) as plain:
        assert "c" not in {variable.dtype.kind for variable in plain.values()}
        np.testing.assert_array_equal(plain.eigenvalues_imag, whole.eigenvalues.imag)
    xr.testing.assert_equal(joined := jd.load(name), whole)
    np.testing.assert_array_equal(joined.eigenvalues.real, whole.eigenvalues.real)
    assert joined.attrs == whole.attrs

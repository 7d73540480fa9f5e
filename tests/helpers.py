import os
import subprocess
import sys

import numpy as np

import jaxdyn as jd

JAXDYN = [sys.executable, "-m", "jaxdyn"]


def sweep(model, vary=None, **options):
    return jd.sweep(
        model, vary, **{"transient": 5000, "steps": 20_000, "progress": False, **options}
    )


def regime(result):
    """The regime's name, or an array of names, read as any CF-aware program would."""
    attrs = result.regime.attrs
    names = dict(zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=True))
    return np.vectorize(names.get, otypes=[object])(result.regime.values)[()]


def run(*arguments, cwd=None, env=None, check=True):
    """The real command line, in a process of its own."""
    done = subprocess.run(
        [*JAXDYN, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert not check or done.returncode == 0, done.stderr
    return done


def map_of(function, **starts):
    return jd.discrete(state=starts)(function)

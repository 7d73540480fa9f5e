"""How often float32 gives float64's answer, on the three papers' planes at their step counts."""

import numpy as np
from measure import heading, machine, row

import jaxdyn as jd

PLANES = {
    "zombies": {"alpha": (0, 5), "beta": (0, 6)},
    "cannibals": {"c": (0, 5), "r": (0, 5)},
    "bodysnatchers": {"B": (0, 1), "R": (0, 1)},
}

print(machine())
heading(
    "plane", "same regime", "among survivors", "same period", "exponent: median", "99%", "worst"
)
for model, ranges in PLANES.items():
    vary = {name: np.linspace(*ends, 151)[1:] for name, ends in ranges.items()}
    single, double = (
        jd.sweep(model, vary, precision=p, progress=False) for p in ("float32", "float64")
    )
    same, alive = (single.regime == double.regime).values, double.lyapunov.notnull().values
    shares = same.mean(), same[alive].mean(), (single.period == double.period).values[alive].mean()
    gaps = abs(single.lyapunov - double.lyapunov).values[alive]
    sizes = np.quantile(gaps[np.isfinite(gaps)], [0.5, 0.99, 1])
    row(model, *(f"{share:.2%}" for share in shares), *(f"{size:.1e}" for size in sizes))

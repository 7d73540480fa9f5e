"""Ordinary models, written as a user would, beside SIMD C and beside each other.

Each rate is that of a whole exhaustive sweep with the largest exponent, once it is compiled.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measure import CORES, agree, built, heading, row, timed
from workloads import WORKLOADS

import jaxdyn as jd

CELLS = 4096
RATES = np.array([1, 0.72, 1.53, 1.27])
OVERLAPS = np.array(
    [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
)


@jd.discrete(state={"x": 0.1, "y": 0.1}, params={"u": 0.9})
def ikeda(s: Any, p: Any) -> Any:
    angle = 0.4 - 6 / (1 + s.x**2 + s.y**2)
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    return 1 + p.u * (s.x * cosine - s.y * sine), p.u * (s.x * sine + s.y * cosine)


@jd.discrete(state={"x": 0.5}, params={"r": 10, "b": 7})
def power(s: Any, p: Any) -> Any:
    return p.r * s.x / (1 + s.x**p.b)


@jd.continuous(state={"x": np.full(4, 0.3)}, params={"scale": 1}, dt=0.1)
def competition(s: Any, p: Any) -> Any:
    return RATES * s.x * (1 - p.scale * (OVERLAPS @ s.x))


def _newborn(f: Any, young: Any, adult: Any, old: Any) -> Any:
    return f * (young + adult + 0.7 * old) * jnp.exp(-0.1 * (young + adult + old))


three_ages = jd.discrete(state={"n": np.ones(3)}, params={"f": 30})


@jd.discrete(state=dict.fromkeys(("young", "adult", "old"), 1), params={"f": 30})
def scalars(s: Any, p: Any) -> Any:
    return _newborn(p.f, *s), 0.8 * s.young, 0.6 * s.adult


@three_ages
def matrix(s: Any, p: Any) -> Any:
    f = p.f * jnp.exp(-0.1 * s.n.sum())
    return jnp.array([[f, f, 0.7 * f], [0.8, 0, 0], [0, 0.6, 0]]) @ s.n


@three_ages
def at_set(s: Any, p: Any) -> Any:
    return s.n.at[1:].set(np.array([0.8, 0.6]) * s.n[:-1]).at[0].set(_newborn(p.f, *s.n))


@three_ages
def array(s: Any, p: Any) -> Any:
    return jnp.array([_newborn(p.f, *s.n), 0.8 * s.n[0], 0.6 * s.n[1]])


def swept(model: Any, name: str, ends: tuple[float, float], steps: int) -> tuple[float, float]:
    """Cell-steps per second, and the mean exponent."""
    line, started = {name: np.linspace(*ends, CELLS)}, time.perf_counter()
    result = jd.sweep(model, line, transient=0, steps=steps, exhaustive=True, progress=False)
    return CELLS * steps / (time.perf_counter() - started), result.lyapunov.mean().item()


def beside_c(rounds: int) -> None:
    heading("model", "jaxdyn, steps/s", "C, steps/s", "ratio", "agreement")
    for model, name, ends, steps in (
        (ikeda, "u", (0.85, 0.9), 2**18),
        (power, "r", (5, 20), 2**18),
        (competition, "scale", (0.98, 1.02), 2**18),
    ):
        swept(model, name, ends, 2**15)
        rates = []
        for _ in range(rounds):
            ours, exponent = swept(model, name, ends, steps)
            output = timed(built("ordinary C"), model.name, CELLS, steps, *ends).output
            theirs, their_exponent = map(float, output.split())
            rates.append((ours, theirs, ours / theirs))
        ours, theirs, ratio = map(median, zip(*rates, strict=True))
        # Where Ikeda's chaos collapses, jaxdyn gives the fixed point's exponent, and C an average.
        agreement = agree("mean exponent", abs(exponent - their_exponent), 5e-3)
        row(model.name, f"{ours:.2g}", f"{theirs:.2g}", f"{ratio:.2f}", agreement)


def planets(rounds: int) -> None:
    """Outcomes only, per step executed. Every cell runs on, so no lane is empty."""
    axes, rates = WORKLOADS["planets"].axes(16), []
    run = {"steps": 1, "lyapunov": False, "exhaustive": True, "progress": False}
    for _ in range(rounds + 1):  # the first compiles
        started = time.perf_counter()
        result = jd.sweep("bodysnatchers-planets", axes, transient=2**15, **run)
        ours = result.attrs["executed_steps"] / (time.perf_counter() - started)
        in_c = timed(built("planets C"), 16, 2**15 + 1)
        executed, share = map(float, in_c.output.split())
        rates.append((ours, executed / in_c.seconds, ours * in_c.seconds / executed))
    ours, theirs, ratio = map(median, zip(*rates[1:], strict=True))
    agreement = agree("share surviving", abs(1 - result.extinct_x.mean().item() - share), 2e-3)
    row("ten planets", f"{ours:.2g}", f"{theirs:.2g}, scalar", f"{ratio:.2f}", agreement)


def spellings(rounds: int) -> None:
    heading("spelling", "steps/s", "time, over the quickest's", "agreement")
    models, ends = (scalars, matrix, at_set, array), (20, 40)
    exponents = [swept(model, "f", ends, 2**15)[1] for model in models]
    runs = [[swept(model, "f", ends, 2**17)[0] for model in models] for _ in range(rounds)]
    rates = np.median(runs, axis=0)
    for model, rate, exponent in zip(models, rates, exponents, strict=True):
        agreement = agree("mean exponent", abs(exponent - exponents[0]), 1e-3)
        row(model.name, f"{rate:.2g}", f"{rates.max() / rate:.2f}", agreement)


@jd.discrete(state={"x": 0.5}, params={"r": 1.5, "sigma": 0.2}, populations="x", extinct_below=1e-6)
def noisy_ricker(s: Any, p: Any, key: Any) -> Any:
    return s.x * jnp.exp(p.r - s.x + p.sigma * jax.random.normal(key))


def plain_ricker(rates: np.ndarray, replicates: int, shares: bool) -> tuple[float, float]:
    """What one would write first, on every core; its rate, and its mean exponent.

    If it `shares`, a second `vmap` makes each draw once for all the cells of a replicate.
    """
    steps = 2**12

    def exponent(r: Any, replicate: Any) -> Any:
        def step(carry: Any, t: Any) -> Any:
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), replicate), t)
            rule = lambda x: x * jnp.exp(r - x + 0.2 * jax.random.normal(key))  # noqa: E731
            x, slope = jax.jvp(rule, (carry[0],), (1.0,))
            return (jnp.where(x < 1e-6, 0, x), carry[1] + jnp.log(abs(slope))), None

        return jax.lax.scan(step, (0.5, 0.0), jnp.arange(steps))[0][1] / steps

    nested = jax.jit(jax.vmap(jax.vmap(exponent, (None, 0)), (0, None)))
    flat = jax.jit(jax.vmap(exponent))

    def on_one_core(part: np.ndarray) -> np.ndarray:
        axes = part, np.arange(replicates)
        with jax.enable_x64(True):
            return np.ravel(nested(*axes) if shares else flat(*map(np.ravel, np.meshgrid(*axes))))

    with ThreadPoolExecutor(len(CORES)) as pool:
        for _ in range(2):  # the first compiles
            started = time.perf_counter()
            found = list(pool.map(on_one_core, np.array_split(rates, len(CORES))))
    return len(rates) * replicates * steps / (time.perf_counter() - started), np.mean(found)


def noise(rounds: int) -> None:
    heading("noisy Ricker", "jaxdyn, steps/s", "over plain", "over plain, sharing", "agreement")
    run = {"transient": 0, "steps": 2**17, "progress": False}
    for replicates in 1, 64, 1024:
        line, found = np.linspace(0.5, 2.4, CELLS // replicates), []
        jd.sweep(noisy_ricker, {"r": line}, replicates=replicates, **run | {"steps": 2**15})
        for _ in range(rounds):
            started = time.perf_counter()
            result = jd.sweep(noisy_ricker, {"r": line}, replicates=replicates, **run)
            ours = CELLS * run["steps"] / (time.perf_counter() - started)
            (plain, exponent), (sharing, _) = (
                plain_ricker(line, replicates, x) for x in (False, True)
            )
            found.append((ours, ours / plain, ours / sharing))
        ours, *ratios = map(median, zip(*found, strict=True))
        agreement = agree("mean exponent", abs(result.lyapunov.mean().item() - exponent), 0.03)
        row(f"{len(line)} x {replicates}", f"{ours:.2g}", *(f"{x:.1f}" for x in ratios), agreement)


def main(rounds: int) -> None:
    beside_c(rounds)
    planets(rounds)
    spellings(rounds)
    noise(rounds)

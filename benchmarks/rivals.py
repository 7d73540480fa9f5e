"""Run one Python rival on a sample of a workload, and print its time and its exponents.

    python rivals.py RIVAL WORKLOAD SIDE

The time is of computing alone, after compilation; of several settings, the best counts.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from workloads import WORKLOADS, Workload

TRANSIENT, STEPS = 2048, 20_480
Setting = Callable[[], Any]


def zombies(x: Any, y: Any, alpha: Any, beta: Any) -> Any:
    left = x * (1 - beta * y)
    return alpha * left * (1 - left), 0.9 * y * (1 + beta * x)


def zombies_jacobian(x: Any, y: Any, alpha: Any, beta: Any) -> Any:
    slope = alpha * (1 - 2 * x * (1 - beta * y))
    return slope * (1 - beta * y), -slope * beta * x, 0.9 * beta * y, 0.9 * (1 + beta * x)


def bodysnatchers(x: Any, y: Any, B: Any, R: Any) -> Any:
    bred = 3.8e-4 * x * (1e4 - x)
    taken = bred * y / (R * bred + y + 1e-100)
    return bred - taken, (1 - 1e-4 * R * bred) * y + B * taken


def bodysnatchers_jacobian(x: Any, y: Any, B: Any, R: Any) -> Any:
    bred, slope = 3.8e-4 * x * (1e4 - x), 3.8e-4 * (1e4 - 2 * x)
    crowd = (R * bred + y + 1e-100) ** 2
    by_x, by_y = y * y / crowd * slope, R * bred * bred / crowd
    return slope - by_x, -by_y, B * by_x - 1e-4 * R * y * slope, 1 - 1e-4 * R * bred + B * by_y


def maynard_smith(x: Any, y: Any, a: Any, b: Any) -> Any:
    return a * x * (1 - x) - x * y, x * y / b


def maynard_smith_jacobian(x: Any, y: Any, a: Any, b: Any) -> Any:
    return a * (1 - 2 * x) - y, -x, y / b, x / b


MAPS = {
    "zombies": (zombies, zombies_jacobian, (0.5, 0.01)),
    "bodysnatchers": (bodysnatchers, bodysnatchers_jacobian, (5000.0, 1.0)),
    WORKLOADS["own"].model: (maynard_smith, maynard_smith_jacobian, (0.3, 0.3)),
}


def in_jax(work: Workload) -> tuple[Callable[..., Any], Any, float, int]:
    """The step of a state vector, its start, the time per step, and how many exponents."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def clipped(state: Any, params: Any) -> Any:
        new = jnp.stack(MAPS[work.model][0](*state, *params))
        return jnp.where(new < 1e-6, 0, new)

    def lorenz(state: Any, params: Any) -> Any:
        def velocity(u: Any) -> Any:
            (x, y, z), (rho, sigma) = u, params
            return jnp.stack([sigma * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])

        k1 = velocity(state)
        k2 = velocity(state + 0.005 * k1)
        k3 = velocity(state + 0.005 * k2)
        return state + 0.01 / 6 * (k1 + 2 * k2 + 2 * k3 + velocity(state + 0.01 * k3))

    if work.model == "lorenz":
        return lorenz, jnp.ones(3), 0.01, 3
    return clipped, jnp.array(MAPS[work.model][2]), 1.0, 1


def plain(work: Workload, cells: np.ndarray) -> Iterator[Setting]:
    """What one would write first: a Jacobian, a product and a logarithm at every step."""
    import jax
    import jax.numpy as jnp

    step, start, dt, count = in_jax(work)

    def exponent(params: Any) -> Any:
        def measure(carry: Any, _: None) -> Any:
            state, basis, total = carry
            basis = jax.jacfwd(step)(state, params) @ basis
            if count == 1:
                stretch = jnp.linalg.norm(basis)
                return (step(state, params), basis / stretch, total + jnp.log(stretch)), None
            basis, triangle = jnp.linalg.qr(basis)
            return (step(state, params), basis, total + jnp.log(abs(triangle[0, 0]))), None

        state = jax.lax.scan(lambda s, _: (step(s, params), None), start, None, TRANSIENT)[0]
        basis = jnp.eye(len(start), count) + 0.5
        return jax.lax.scan(measure, (state, basis, 0.0), None, STEPS)[0][2] / (STEPS * dt)

    yield partial(jax.jit(jax.vmap(exponent)), cells)


def lyapax(work: Workload, cells: np.ndarray, tuned: bool = False) -> Iterator[Setting]:
    """All exponents, its default, renormalised every 16 steps; or tuned to the least work."""
    import jax
    from lyapax import lyapunov_spectrum

    step, start, dt, count = in_jax(work)

    def exponent(every: int, params: Any) -> Any:
        options = {
            "k": count if tuned else None,
            "renorm_every": every,
            "t_transient": TRANSIENT * dt,
        }
        return lyapunov_spectrum(lambda s: step(s, params), start, dt, STEPS, **options).exponents[
            0
        ]

    # Only on the zombie window are the exponents small enough to wait 256 steps.
    for every in (16,) if not tuned else (64, 256) if work.model == "zombies" else (64,):
        yield partial(jax.jit(jax.vmap(partial(exponent, every))), cells)


def pynamicalsys(work: Workload, cells: np.ndarray) -> Iterator[Setting]:
    from numba import njit
    from pynamicalsys import ContinuousDynamicalSystem, DiscreteDynamicalSystem

    if work.model == "lorenz":
        flow = ContinuousDynamicalSystem(model="lorenz system")
        flow.integrator("rk4", time_step=0.01)
        total, transient = 0.01 * (TRANSIENT + STEPS), 0.01 * TRANSIENT
        yield lambda: [
            flow.lyapunov([1.0, 1, 1], total, [sigma, rho, 8 / 3], transient)[0]
            for rho, sigma in cells
        ]
        return
    rule, derivative = map(njit, MAPS[work.model][:2])

    @njit
    def mapping(u: Any, p: Any) -> Any:
        x, y = rule(u[0], u[1], p[0], p[1])
        return np.array([x if x >= 1e-6 else 0.0, y if y >= 1e-6 else 0.0])

    @njit
    def jacobian(u: Any, p: Any, *_: Any) -> Any:
        a, b, c, d = derivative(u[0], u[1], p[0], p[1])
        return np.array([[a, b], [c, d]])

    system = DiscreteDynamicalSystem(
        mapping=mapping, jacobian=jacobian, system_dimension=2, number_of_parameters=2
    )

    def each_cell(**options: Any) -> list[float]:
        run = partial(
            system.lyapunov, MAPS[work.model][2], TRANSIENT + STEPS, transient_time=TRANSIENT
        )
        return [np.ravel(run(parameters=params, **options))[0] for params in cells]

    for method, count in ("ER", 1), ("ER", 2), ("QR", 1):
        yield partial(each_cell, method=method, num_exponents=count)


def main(rival: str, workload: str, side: str) -> None:
    work = WORKLOADS[workload]
    cells = np.stack(np.meshgrid(*work.axes(int(side)).values(), indexing="ij"), -1).reshape(-1, 2)
    results = []
    contenders = {"plain": plain, "lyapax": lyapax, "pynamicalsys": pynamicalsys}
    for setting in contenders.get(rival, partial(lyapax, tuned=True))(work, cells):
        try:
            np.asarray(setting())
        except ZeroDivisionError:  # one of its methods cannot take a singular Jacobian
            continue
        started = time.perf_counter()
        exponents = np.asarray(setting())
        results.append((time.perf_counter() - started, exponents.tolist()))
    seconds, found = min(results)
    print(json.dumps({"rate": len(cells) * (TRANSIENT + STEPS) / seconds, "exponents": found}))


if __name__ == "__main__":
    main(*sys.argv[1:])

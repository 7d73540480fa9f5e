"""Lyapunov exponents: carry tangent vectors along the orbit, and keep them orthonormal.

The method is Benettin, Galgani, Giorgilli and Strelcyn's (1980). A vector costs one
Jacobian-vector product a step, so no Jacobian is ever formed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdyn.model import Params, State
from jaxdyn.system import System

# Up to this many vectors are kept as separate arrays, which is faster but slower to compile.
MOST_SEPARATE = 4


class Tangents(NamedTuple):
    basis: Any  # a list of vectors shaped like the state, or one state with a leading axis
    growth: Any  # per vector, the sum of the logarithms of its stretchings
    collapses: Any  # per vector, how often it was mapped to exactly zero
    lost: Any  # range or precision ran out between two renormalisations


def generic_directions(system: System, count: int) -> np.ndarray:
    """Orthonormal rows that lie along no axis, and so in no likely invariant subspace."""
    random = np.random.default_rng(2718).uniform(0.5, 1.5, (count, system.size))
    random *= np.random.default_rng(3141).choice([-1, 1], random.shape)
    return np.linalg.qr((random + np.eye(*random.shape)).T)[0].T


def first_basis(system: System, count: int) -> Any:
    directions = generic_directions(system, count)
    if count <= MOST_SEPARATE:
        return [system.unflatten(row) for row in directions]
    return tuple(np.moveaxis(part, -1, 0) for part in system.unflatten(directions.T))


def strides(count: int) -> tuple[int, ...]:
    """Steps between renormalisations. A cell that is `lost` at one is run again at the next."""
    return (256, 16, 1) if count == 1 else (32, 4, 1)


def off_singularities(derivative: Callable[[State], Any], state: State) -> Any:
    """`derivative(state)`; where that is not finite, its value just beside the state's zeros.

    An extinct y has no tangent, but sqrt(y) would turn that 0 into 0 * inf.
    """
    beside = tuple(jnp.where(variable == 0, 1e-30, variable) for variable in state)
    return jax.tree.map(
        lambda exact, near: jnp.where(jnp.isfinite(exact), exact, near),
        derivative(state),
        derivative(beside),
    )


def update(
    system: System, tangents: Tangents, state: State, params: Params, careful: bool
) -> tuple[State, Tangents]:
    """Step the state, and its tangent vectors with it."""

    def linearised(state: State) -> tuple[State, Any]:
        def push(vector: State) -> tuple[State, State]:
            return jax.jvp(lambda state: system.step(state, params), (state,), (vector,))

        if not isinstance(tangents.basis, list):
            return jax.vmap(push, out_axes=(None, 0))(tangents.basis)
        pushed = [push(vector) for vector in tangents.basis]
        return pushed[0][0], [vector for _, vector in pushed]

    new, basis = linearised(state)
    if careful:
        basis = off_singularities(lambda state: linearised(state)[1], state)
    return new, tangents._replace(basis=basis)


def renormalise(system: System, tangents: Tangents, state: State) -> Tangents:
    """Gram-Schmidt, in element-wise arithmetic so that it vectorises over cells."""
    alive = tuple(
        (variable != 0 if name in system.model.populations else jnp.ones_like(variable, bool))
        for name, variable in zip(system.names, state, strict=True)
    )
    count = len(tangents.growth)
    spares = jax.tree.map(lambda x: jnp.asarray(x, state[0].dtype), first_basis(system, count))
    orthonormalise = _separate if isinstance(tangents.basis, list) else _stacked
    basis, (growth, collapsed, lost) = orthonormalise(tangents.basis, spares, alive)
    return Tangents(
        basis, tangents.growth + growth, tangents.collapses + collapsed, tangents.lost | lost.any()
    )


def _separate(vectors: list[State], spares: list[State], alive: State) -> tuple[Any, Any]:
    basis: list[State] = []

    def without_earlier(vector: State) -> State:
        for earlier in basis:
            overlap = dot(earlier, vector)
            vector = tuple(v - overlap * e for v, e in zip(vector, earlier, strict=True))
        return vector

    reports = []
    for vector, spare in zip(vectors, spares, strict=True):
        unit, report = _unit(vector, without_earlier if basis else None, spare, alive)
        basis.append(unit)
        reports.append(report)
    return basis, tuple(map(jnp.stack, zip(*reports, strict=True)))


def _stacked(vectors: State, spares: State, alive: State) -> tuple[Any, Any]:
    def next_row(basis: State, row: Any) -> tuple[State, Any]:
        index, vector, spare = row

        def without_earlier(vector: State) -> State:
            overlaps = jax.vmap(dot, (0, None))(basis, vector)  # later rows are still zero
            parts = (jax.vmap(jnp.multiply)(overlaps, rows).sum(0) for rows in basis)
            return tuple(v - part for v, part in zip(vector, parts, strict=True))

        unit, report = _unit(vector, without_earlier, spare, alive)
        here = jnp.arange(len(vectors[0])) == index
        put = jax.vmap(jnp.where, (0, None, 0))
        return tuple(put(here, u, rows) for u, rows in zip(unit, basis, strict=True)), report

    empty = jax.tree.map(jnp.zeros_like, vectors)
    return jax.lax.scan(next_row, empty, (jnp.arange(len(vectors[0])), vectors, spares))


def _unit(
    vector: State, without_earlier: Callable[[State], State] | None, spare: State, alive: State
) -> tuple[State, Any]:
    """The unit vector along what is new in `vector`, and its (growth, collapsed, lost)."""
    limits = jnp.finfo(vector[0].dtype)
    size = largest(vector)
    lost = ~((size > limits.tiny / limits.eps) & (size < limits.max * limits.eps))
    if without_earlier:
        # Twice, since once leaves rounding error along the earlier vectors.
        vector = without_earlier(without_earlier(vector))
        lost |= largest(vector) < size * np.sqrt(limits.eps)
        size = largest(vector)
    collapsed = size == 0
    usable = jnp.isfinite(size) & ~collapsed
    vector = tuple(jnp.where(usable, v / size, s) for v, s in zip(vector, spare, strict=True))
    length = jnp.sqrt(dot(vector, vector))
    # A component that a zero derivative wiped out is reseeded, or it could never grow back.
    unit = tuple(
        jnp.where((v == 0) & living, limits.eps * s, v / length)
        for v, s, living in zip(vector, spare, alive, strict=True)
    )
    growth = jnp.log(jnp.where(collapsed, 1, size * length))
    return unit, (growth, collapsed.astype(growth.dtype), lost)


def dot(first: State, second: State) -> jax.Array:
    return jax.tree.reduce(jnp.add, [jnp.sum(a * b) for a, b in zip(first, second, strict=True)])


def largest(vector: State) -> jax.Array:
    return jax.tree.reduce(jnp.maximum, [jnp.max(jnp.abs(part)) for part in vector])

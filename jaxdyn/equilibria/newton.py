"""Newton's method for fixed points, equilibria and periodic points of the smooth rule.

Steps are damped in proportion to the residual (Levenberg-Marquardt). That keeps convergence fast
at a simple root, and lets it land on a line of roots, where the Jacobian is singular.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxdyn.arrays import Array, Params
from jaxdyn.backends.loop import Loop

PULL = "_pull"  # among the parameters, the rate at which conserved totals are restored
_LONGEST_STEP = 0.5  # of the width
_GENTLEST = 1e-8  # of a residual's typical size; a lesser slope may be rounding error


class Iterate(NamedTuple):
    """Started with a zero residual, the first update only evaluates the point."""

    point: Array
    residual: Array
    jacobian: Array  # of the residual


class Scaling(NamedTuple):
    params: Params
    width: Array  # the unit of each variable; 0 holds that variable still
    weight: Array  # one over the typical size of each residual


@dataclass(frozen=True)
class Newton(Loop[Iterate, Scaling]):
    period: int = 1

    def residual(self, point: Array, params: Params) -> jax.Array:
        moved = self._movement(point, params)
        return moved - self._pull(point, params) if PULL in params else moved

    def _movement(self, point: Array, params: Params) -> jax.Array:
        system = self.system
        state = first = system.unflatten(point)
        if system.model.is_flow:
            return system.flatten(system.rule(state, params))
        if self.period == 1:
            state = system.rule(state, params)
        else:
            state, _ = lax.scan(
                lambda s, _: (system.rule(s, params), None), state, None, self.period
            )
        return system.flatten(system.angles.nearest(state, first)) - point

    def _pull(self, point: Array, params: Params) -> jax.Array:
        """Towards the start's totals, across their level sets, where the rule never moves.

        So roots are isolated, and each total's neutral eigenvalue becomes -params[PULL].
        """
        system = self.system
        computed = zip(system.names, system.start(params), strict=True)
        wanted = system.totals(tuple(params.get(name, x) for name, x in computed), params)

        def excess(point: Array) -> Array:
            return system.totals(system.unflatten(point), params) - wanted

        slopes, shortest = jax.jacfwd(excess)(lax.stop_gradient(point)), jnp.zeros_like(point)
        normals: list[jax.Array] = []
        for slope, amount in zip(slopes, excess(point), strict=True):
            normal = slope
            for earlier in normals:
                normal -= earlier * (earlier @ normal) / (earlier @ earlier)
            shortest += normal * (amount - slope @ shortest) / (slope @ normal)
            normals.append(normal)
        return jnp.where(params[PULL] == 0, 0, params[PULL] * shortest)

    def update(self, iterate: Iterate, scaling: Scaling) -> Iterate:
        matrix = iterate.jacobian * scaling.width[None]
        # Each equation is measured by its own slope here, or the damping would stall a gentle one.
        size = jnp.maximum(jnp.max(jnp.abs(matrix), axis=1), jnp.abs(iterate.residual))
        weight = 1 / jnp.maximum(size, _GENTLEST / scaling.weight)
        step = _damped_solution(weight[:, None] * matrix, weight * iterate.residual)
        length = jnp.max(jnp.abs(step))
        step = jnp.where(jnp.isfinite(length), step / jnp.maximum(length / _LONGEST_STEP, 1), 0)
        point = iterate.point - scaling.width * step
        jacobian, residual = jax.jacfwd(
            lambda point: (self.residual(point, scaling.params),) * 2, has_aux=True
        )(point)
        return Iterate(point, residual, jacobian)


def _damped_solution(matrix: Array, target: Array) -> jax.Array:
    """The x that minimises |matrix x - target|^2 + |damping x|^2, with no call to LAPACK.

    Gram-Schmidt on [[matrix, target], [damping I, 0]] leaves -damping x under the last column.
    """
    size = len(target)
    damping = 1e-12 * jnp.max(jnp.abs(matrix)) + 1e-2 * jnp.max(jnp.abs(target)) + 1e-100
    top = jnp.concatenate([matrix, target[:, None]], axis=1)
    columns = jnp.concatenate([top, damping * jnp.eye(size, size + 1)])

    def eliminate(index: int | jax.Array, columns: jax.Array) -> jax.Array:
        column = (
            lax.dynamic_index_in_dim(columns, index, 1) if size > 4 else columns[:, index, None]
        )
        return columns - column * ((column * columns).sum(0) / (column * column).sum())[None]

    if size > 4:
        columns = lax.fori_loop(0, size, eliminate, columns)
    else:
        for index in range(size):
            columns = eliminate(index, columns)
    return -columns[size:, size] / damping

"""Repeat a one-cell update over a batch of cells and many steps.

Every sweep kernel is a `Loop`. This file alone knows how to make XLA run one quickly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxdyn.backends.lanes import over_cells, over_lanes
from jaxdyn.system import System

Count = int | jax.Array


@dataclass(frozen=True)
class Loop:
    """What one cell does with its `carry`: `update` at every step, `fold` every few."""

    system: System
    hot: ClassVar[bool] = False  # worth a longer compilation
    uses_matrices: ClassVar[bool] = False

    @property
    def has_arrays(self) -> bool:
        return self.uses_matrices or any(self.system.shapes)

    def update(self, carry: Any, fixed: Any) -> Any:
        raise NotImplementedError

    def fold(self, carry: Any) -> Any:
        return carry


def iterate_static(loop: Loop, carry: Any, fixed: Any, steps: int, stride: int, unroll: int) -> Any:
    """For GPUs, where the host would wait on every pass of a loop of unknown length."""
    update, fold = over_cells(loop.update), over_cells(loop.fold)
    stride = min(stride, steps)
    assert steps % stride == 0

    def block(carry: Any, _: None) -> tuple[Any, None]:
        carry, _ = lax.scan(
            lambda c, _: (update(c, fixed), None), carry, None, stride, unroll=unroll
        )
        return fold(carry), None

    return lax.scan(block, carry, None, steps // stride)[0]


def iterate_dynamic(
    loop: Loop, carry: Any, fixed: Any, steps: Count, stride: Count, fused_steps: int
) -> Any:
    """For CPUs: one compiled program serves every step count and stride.

    With `fused_steps` above 0, that many steps share one pass over the cells' memory.
    """
    batched = over_lanes if loop.has_arrays else over_cells

    @jax.jit  # traced once, however often it appears
    @batched
    def changes(carry: Any, fixed: Any) -> dict[int, jax.Array]:
        """By position, the leaves that an update replaces; the others need no copying."""
        pairs = zip(*map(jax.tree.leaves, (carry, loop.update(carry, fixed))), strict=True)
        return {index: new for index, (old, new) in enumerate(pairs) if new is not old}

    def with_changes(carry: Any, changed: dict[int, jax.Array]) -> Any:
        leaves, structure = jax.tree.flatten(carry)
        return jax.tree.unflatten(
            structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        )

    def one_step(_: Count, carry: Any) -> Any:
        return with_changes(carry, changes(carry, fixed))

    def one_pass(carry: Any, _: None) -> tuple[Any, None]:
        for step in range(fused_steps - 1):
            carry = one_step(step, carry)
        return with_changes(carry, _in_one_pass(changes(carry, fixed))), None

    def two_passes(_: Count, carry: Any) -> Any:
        # The second writes back to the buffers that the first read, which saves a copy.
        return lax.scan(one_pass, carry, None, 2, unroll=True)[0]

    def block(index: Count, carry: Any) -> Any:
        left = lax.min(stride, steps - index * stride)
        if fused_steps:
            carry = lax.fori_loop(0, lax.div(left, np.int32(2 * fused_steps)), two_passes, carry)
            left = lax.rem(left, np.int32(2 * fused_steps))
        return batched(loop.fold)(lax.fori_loop(0, left, one_step, carry))

    return lax.fori_loop(0, lax.div(steps + stride - 1, stride), block, carry)


def as_one_kernel(program: Callable[..., Any]) -> Callable[..., Any]:
    """Have XLA:CPU emit one native function, where it would dispatch each operation in turn.

    XLA marks small loops this way itself; its size limit can only be raised process-wide.
    """

    @jax.jit
    def kernel(carry: Any, fixed: Any, counts: jax.Array) -> Any:
        # Before JAX 0.12, XLA aborts the process if such a function ignores an argument, as
        # with a model's unused parameter. So each is read, to no effect: no count is below 0.
        for leaf in jax.tree.leaves((carry, fixed)):
            counts = jnp.maximum(counts, -leaf.ravel()[0].astype(bool).astype(np.int32))
        return program(carry, fixed, counts)

    def one_kernel(*arguments: Any) -> Any:
        return set_xla_metadata(kernel(*arguments), xla_cpu_small_call="true", inlineable="false")

    return one_kernel


def _in_one_pass(tree: Any) -> Any:
    """The identity, written so that XLA:CPU computes all leaves of one shape in a single pass.

    It gives each output a loop of its own, and repeats shared work in each, except for the
    outputs of a variadic reduction. So each leaf is summed over a new axis of length one.
    """
    leaves, structure = jax.tree.flatten(tree)
    for shape in dict.fromkeys(leaf.shape for leaf in leaves):
        alike = {index: leaf[None] for index, leaf in enumerate(leaves) if leaf.shape == shape}
        zeros = {index: np.array(-0.0).astype(leaf.dtype) for index, leaf in alike.items()}
        for index, leaf in lax.reduce(alike, zeros, partial(jax.tree.map, jnp.add), (0,)).items():
            leaves[index] = leaf
    return jax.tree.unflatten(structure, leaves)

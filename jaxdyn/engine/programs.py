"""Compile a kernel in the form that suits the device. docs/architecture.md has the reasons."""

import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
from jax import lax

from jaxdyn.kernels.loops import Loop, as_one_kernel, iterate_dynamic, iterate_static
from jaxdyn.kernels.system import System

_LARGE_STATE = 128  # numbers; from here one cell fills the vector registers by itself
# Operations that XLA:CPU hands to its runtime or to libraries, so cannot put in one kernel.
_NEEDS_RUNTIME = re.compile(
    r"stablehlo\.(scatter|gather|sort|fft|custom_call|dot|convolution|rng|chol|triang)|chlo\.top_k"
)


@lru_cache(maxsize=256)
def static_program(loop: Loop, steps: int, stride: int, unroll: int) -> Any:
    return jax.jit(partial(iterate_static, loop, steps=steps, stride=stride, unroll=unroll))


def cpu_lanes(system: System) -> int:
    """Cells stepped together on a CPU: few enough that they stay in the first-level cache."""
    if system.size > _LARGE_STATE:
        return 1
    return 32 if any(system.shapes) else 128


@lru_cache(maxsize=256)
def cpu_program(loop: Loop, lanes: int) -> Callable[..., Any]:
    """Takes `counts` = (groups, steps, stride), and runs one group of `lanes` cells at a time."""
    system = loop.system
    simple = system.size <= _LARGE_STATE and not _NEEDS_RUNTIME.search(system.program)
    fused_steps = 0
    if simple and loop.hot and lanes > 1 and not any(system.shapes) and system.size <= 8:
        fused_steps = 2 if system.size <= 3 and not system.model.is_flow else 1
    iterate = partial(iterate_dynamic, loop, fused_steps=fused_steps)
    if simple and not fused_steps:
        iterate = partial(as_one_kernel, iterate)

    def program(carry: Any, fixed: Any, counts: jax.Array) -> Any:
        def group(index: jax.Array, carry: Any) -> Any:
            place: Any = {"start_index": index * lanes, "axis": -1, "allow_negative_indices": False}
            cut = partial(lax.dynamic_slice_in_dim, slice_size=lanes, **place)
            new = iterate(*jax.tree.map(cut, (carry, fixed)), counts[1], counts[2])
            return jax.tree.map(partial(lax.dynamic_update_slice_in_dim, **place), carry, new)

        return lax.fori_loop(0, counts[0], group, carry)

    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if simple:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""  # no library calls for sums
    if fused_steps:
        options["xla_disable_hlo_passes"] = "algsimp"  # it would undo the fusing
    return jax.jit(program, compiler_options=options)

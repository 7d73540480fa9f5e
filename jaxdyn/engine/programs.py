"""Compile a kernel in the form that suits the device. docs/architecture.md has the reasons."""

import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
from jax import lax

from jaxdyn.kernels.loops import Loop, as_one_kernel, iterate_dynamic, iterate_static

_LARGE_STATE = 128  # numbers; from here one cell fills the vector registers by itself
# What XLA:CPU can compile without its runtime or a library, and so can put in one kernel.
_NATIVE = frozenset(
    """abs add and atan2 bitcast_convert broadcast_in_dim cbrt ceil clamp compare concatenate constant
    convert cosine divide dynamic_slice exponential exponential_minus_one floor iota is_finite log
    log_plus_one logistic maximum minimum multiply negate not or pad power reduce remainder reshape
    return reverse round_nearest_afz round_nearest_even rsqrt select sign sine slice sqrt subtract
    tan tanh transpose while xor""".split()
)


@lru_cache(maxsize=256)
def static_program(loop: Loop, steps: int, stride: int, unroll: int) -> Any:
    return jax.jit(partial(iterate_static, loop, steps=steps, stride=stride, unroll=unroll))


def cpu_lanes(loop: Loop) -> int:
    """Cells stepped together on a CPU: few enough that they stay in the first-level cache."""
    if loop.system.size > _LARGE_STATE:
        return 1
    return 32 if loop.has_arrays else 128


@lru_cache(maxsize=256)
def cpu_program(loop: Loop, lanes: int) -> Callable[..., Any]:
    """Takes `counts` = (groups, steps, stride), and runs one group of `lanes` cells at a time."""
    system = loop.system
    operations = set(re.findall(r"\b(?:stablehlo|chlo|mhlo)\.(\w+)", system.program))
    simple = system.size <= _LARGE_STATE and operations <= _NATIVE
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

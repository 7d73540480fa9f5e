"""Compile a kernel in the form that suits the device. docs/architecture.md has the reasons."""

import re
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxdyn.backends.loops import Loop, as_one_kernel, iterate_dynamic, iterate_static
from jaxdyn.system import System

_LARGE_STATE = 128  # numbers; from here one cell fills the vector registers by itself
# What XLA:CPU can compile without its runtime or a library, and so can put in one kernel.
_NATIVE = """
    abs add and atan2 bitcast_convert broadcast_in_dim cbrt ceil clamp compare concatenate constant
    convert cosine divide dynamic_slice exponential exponential_minus_one floor iota is_finite log
    log_plus_one logistic maximum minimum multiply negate not or pad power reduce remainder reshape
    return reverse round_nearest_afz round_nearest_even rsqrt select sign sine slice sqrt subtract
    tan tanh transpose while xor
"""


@lru_cache(maxsize=256)
def static_program(loop: Loop, steps: int, stride: int, unroll: int) -> Any:
    return jax.jit(partial(iterate_static, loop, steps=steps, stride=stride, unroll=unroll))


@lru_cache(maxsize=256)
def compiles_natively(system: System) -> bool:
    if system.size > _LARGE_STATE:
        return False
    operations: set[str] = set()
    for traced in system.equations.derivative, system.equations.observables:
        with jax.enable_x64(True):
            program = jax.jit(jaxpr_as_fun(traced.program)).trace(*traced.program.in_avals)
            text = program.lower(lowering_platforms=("cpu",)).as_text()
        operations.update(re.findall(r"\b(?:stablehlo|chlo)\.(\w+)", text))
    return operations <= set(_NATIVE.split())


class Layout(NamedTuple):
    """How a CPU runs a kernel."""

    lanes: int  # cells stepped together: few enough that they stay in the first-level cache
    fused_steps: int  # that share one pass over memory; 0 leaves the fusing to XLA
    one_kernel: bool  # a single native function, with no dispatch between operations


def cpu_layout(loop: Loop, carry: Any, fixed: Any, few_cells: bool) -> Layout:
    system, native = loop.system, compiles_natively(loop.system)
    if few_cells or system.size > _LARGE_STATE:
        return Layout(1, 0, native)
    if loop.has_arrays:
        return Layout(32, 0, native)
    if not (native and loop.hot and system.size <= 8):
        return Layout(128, 0, native)
    # Inside one kernel, older XLA leaves LLVM to check each output against every other array,
    # and past 128 checks LLVM will not vectorise.
    outputs = sum(leaf.ndim == 1 and leaf.dtype != bool for leaf in jax.tree.leaves(carry))
    checks = outputs * (outputs - 1) // 2 + outputs * (outputs + len(jax.tree.leaves(fixed)))
    fused_steps = 2 if system.size <= 3 and not system.model.is_flow else 1
    return Layout(64 if checks <= 128 else 128, fused_steps, checks <= 128)


@lru_cache(maxsize=256)
def cpu_program(loop: Loop, layout: Layout) -> Callable[..., Any]:
    """Takes `counts` = (groups, steps, stride), and runs one group of lanes at a time."""
    lanes, fused_steps, one_kernel = layout

    def program(carry: Any, fixed: Any, counts: jax.Array) -> Any:
        def group(index: jax.Array, carry: Any) -> Any:
            place: Any = {"start_index": index * lanes, "axis": -1, "allow_negative_indices": False}
            cut = partial(lax.dynamic_slice_in_dim, slice_size=lanes, **place)
            cells, given = jax.tree.map(cut, (carry, fixed))
            new = iterate_dynamic(loop, cells, given, counts[1], counts[2], fused_steps)
            return jax.tree.map(partial(lax.dynamic_update_slice_in_dim, **place), carry, new)

        return lax.fori_loop(0, counts[0], group, carry)

    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if one_kernel:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""  # no library calls for sums
    if fused_steps:
        options["xla_disable_hlo_passes"] = "algsimp"  # it would undo the fusing
    return jax.jit(as_one_kernel(program) if one_kernel else program, compiler_options=options)

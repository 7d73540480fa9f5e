"""Compile any function of one cell for a CPU, where it is not a loop that `Runner` can run."""

from collections.abc import Callable
from typing import Any

import jax

from jaxdyn.backends.compiler import Types, executable, made_once
from jaxdyn.backends.layout import Layout, suits_widest_vectors
from jaxdyn.rewriting.lanes import Lanes
from jaxdyn.rewriting.routine import Routine, compiles_natively


@made_once
def over_lanes(function: Callable[..., Any], arguments: Types) -> Callable[..., Any]:
    """Return the same function as `over_cells(function)`, for arguments of these types."""
    cell = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments.tree)
    program, result = jax.make_jaxpr(jax.jit(function), return_shape=True)(*cell)
    routine, lanes = Routine.of(program), arguments.leaves[0].shape[-1]

    def batched(*given: Any) -> Any:
        everywhere = [True] * len(routine.outputs)
        found = Lanes(lanes, {}).call(routine, jax.tree.leaves(given), everywhere)
        return jax.tree.unflatten(jax.tree.structure(result), found)

    native, widest = compiles_natively(routine.passes), suits_widest_vectors(routine.passes)
    layout = Layout(lanes, native, one_kernel=False, widest_vectors=widest)
    return executable(batched, arguments.tree, layout.compiler_options)

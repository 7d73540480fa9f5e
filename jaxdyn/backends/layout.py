"""How a CPU is to run a kernel. Every threshold here was found by timing."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax

from jaxdyn.backends.kernel import Kernel, PackedPasses
from jaxdyn.backends.loop import Loop
from jaxdyn.rewriting.passes import Pass
from jaxdyn.rewriting.routine import compiles_natively
from jaxdyn.tracing.jaxprs import is_program, primitives_in
from jaxdyn.tracing.switches import Switches

LANES = 128
_LARGE_STATE = 128  # numbers; from here one cell fills the vector registers by itself
_LIGHT = 100  # operations in a step; beside so few, packing its results takes long
_MANY_ROWS = 48
_MOST_CHECKS = 128


class Layout(NamedTuple):
    """How many cells and steps a CPU takes at a time, and how XLA is to compile them."""

    lanes: int  # cells stepped together: few enough that they stay in the first-level cache
    native: bool  # nothing in it needs XLA's runtime, or its simplifier
    one_kernel: bool  # a single native function, with no dispatch between passes
    steps_a_pass: int = 1
    passes_a_pack: int = 1
    widest_vectors: bool = False  # AVX-512, if the CPU has it

    @classmethod
    def of(cls, loop: Loop[Any, Any], kernel: Kernel, few_cells: bool) -> "Layout":
        parts = kernel.setup, kernel.step, kernel.renormalise, kernel.shared_draws
        passes = [each for part in parts if part for each in part.passes]
        layout = cls._quickest(loop, kernel, few_cells, compiles_natively(passes))
        return layout._replace(widest_vectors=suits_widest_vectors(passes))

    @classmethod
    def _quickest(
        cls, loop: Loop[Any, Any], kernel: Kernel, few_cells: bool, native: bool
    ) -> "Layout":
        if loop.system.size > _LARGE_STATE:
            return cls(1, native=False, one_kernel=False)
        if few_cells:
            return cls(1, native, one_kernel=native)
        if Switches.LOCATED in loop.system.dynamics.switches:  # all lanes wait on one crossing
            return cls(16, native, one_kernel=native)
        one_kernel, size = native and _vectorises(kernel.step), kernel.step.size
        if kernel.shared_draws:  # which has the draws of one step only
            return cls(32, native, one_kernel, passes_a_pack=4 if size <= _LIGHT else 1)
        if one_kernel and loop.hot and size <= _LIGHT and not kernel.stepped.others:
            steps = 2 if size <= _LIGHT // 2 else 1
            return cls(32, native, one_kernel, steps_a_pass=steps, passes_a_pack=4)
        if one_kernel or kernel.stepped.others:
            return cls(16 if len(kernel.stepped.rows) > _MANY_ROWS else 32, native, one_kernel)
        # More lanes make each dispatch count for less. So do more steps, even for a few cells.
        if native and loop.hot and size <= _LIGHT:
            return cls(32, native, False, steps_a_pass=4)
        if native and loop.hot and size <= 5 * _LIGHT:
            return cls(64, native, False, steps_a_pass=2)
        return cls(64 if size > 2 * _LIGHT else LANES, native, False)

    @property
    def leap(self) -> int:
        """Steps from one packing to the next."""
        return self.steps_a_pass * self.passes_a_pack

    @property
    def compiler_options(self) -> dict[str, Any]:
        # Each core has cells of its own, so sharing a pass between them only adds waiting.
        unwanted = ["cpu-parallel-task-assigner"] * (self.lanes > 1)
        options: dict[str, Any] = (
            {"xla_cpu_prefer_vector_width": 512} if self.widest_vectors else {}
        )
        if self.native:
            unwanted.append("algsimp")  # it would undo the passes
            options["xla_cpu_experimental_ynn_fusion_type"] = ""  # no library calls for sums
        return options | ({"xla_disable_hlo_passes": ",".join(unwanted)} if unwanted else {})


def suits_widest_vectors(passes: Iterable[Pass]) -> bool:
    """Return whether 512-bit vectors are safe. Before JAX 0.12, they make `arctan` wrong."""
    operations = [operation for each in passes for operation in each.operations]
    programs = filter(is_program, jax.tree.leaves([each.options for each in operations]))
    used = {each.primitive.name for each in operations}.union(*map(primitives_in, programs))
    return used.isdisjoint({"atan", "atan2"})


def _vectorises(step: PackedPasses) -> bool:
    """Return whether LLVM will vectorise these passes inside one kernel.

    Inside one kernel, older XLA leaves LLVM to check each output against every other array.

    Past 128 checks, LLVM will not vectorise.
    """
    if jax.__version_info__ >= (0, 12):
        return True
    for operations, kept in step.passes:
        operands = {x for each in operations for x in each.operands if x.constant is None}
        read = operands.difference(*(each.results for each in operations))
        if len(kept) * (len(kept) - 1) // 2 + len(kept) * len(read) > _MOST_CHECKS:
            return False
    return True

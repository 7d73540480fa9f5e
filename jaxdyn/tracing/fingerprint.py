"""A hash of traced programs: their operations, their wiring, and every byte of every constant.

It reads the traces themselves. Their lowered text would not do: it depends on the back end, and
can leave large constants out.
"""

import hashlib
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxdyn.tracing.jaxprs import Program, is_program, opened, programs_in

# A function's name changes no answer, and a derivative rule is hashed by tracing it.
_SKIPPED = {"name", "jvp_jaxpr_fun"}
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class Fingerprint(NamedTuple):
    """The hash of a model's traced equations."""

    digest: str
    complete: bool  # False if a program calls back into Python, where anything may have changed


def fingerprint(facts: object, programs: Iterable[Program]) -> Fingerprint:
    """Return the hash of some `facts` and programs. Results store it, so it must not change."""
    printer = _Printer()
    text = repr([facts, *map(printer.text, programs)])
    return Fingerprint(_hash(text.encode()), printer.complete)


def outline(programs: Iterable[Program]) -> str:
    """Return two coarser hashes, "operations:numbers", which usually outlast a new JAX."""
    operations: list[str] = []
    numbers: set[str] = set()

    def read(program: Any) -> None:
        jaxpr, constants = opened(program)
        variables = list(jaxpr.outvars)
        for equation in jaxpr.eqns:
            variables += equation.invars
            if inner := programs_in(equation):
                for each in inner:
                    read(each)
            else:
                operations.append(equation.primitive.name)
        constants = [*constants, *(x.val for x in variables if isinstance(x, Literal))]
        floats = (x for x in constants if jax.dtypes.issubdtype(jax.typeof(x).dtype, np.floating))
        # To seven digits, since a computed constant's last bit can vary between machines.
        for mantissa, power in (np.frexp(np.asarray(x, np.float64)) for x in floats):
            numbers.add(_hash(mantissa.astype(np.float32).tobytes() + power.tobytes()))

    for program in programs:
        read(program)
    return ":".join(_hash(" ".join(part).encode())[:16] for part in (operations, sorted(numbers)))


def only_numbers_differ(one: str, other: str) -> bool:
    """Return whether two outlines have the same operations, but other constants.

    Then the model was edited, since a new JAX would have changed the operations too.
    """
    return one != other and one.split(":")[0] == other.split(":")[0]


class _Printer:
    """Writes programs out as text that is the same in every process."""

    def __init__(self) -> None:
        self.complete = True
        self._programs: dict[int, str] = {}  # by id, since one helper may be called many times

    def text(self, value: Any) -> str:
        if is_program(value):
            if id(value) not in self._programs:
                self._programs[id(value)] = _hash(repr(self._lines(value)).encode())
            return self._programs[id(value)]
        if isinstance(value, tuple | list):
            return repr(list(map(self.text, value)))
        if hasattr(value, "__array__") and not isinstance(value, type):
            return _array_text(value)
        text, addresses = _ADDRESS.subn("", repr(value))
        self.complete &= not addresses
        return text

    def _lines(self, program: Any) -> list[object]:
        """Return a line for each operation, with variables numbered in order of appearance."""
        jaxpr, constants = opened(program)
        numbers: dict[object, int] = {}

        def named(variable: Any) -> tuple[object, str]:
            if isinstance(variable, Literal):
                return _array_text(variable.val), str(variable.aval)
            return numbers.setdefault(variable, len(numbers)), str(variable.aval)

        lines: list[object] = [self.text(constants)]
        lines += map(named, (*jaxpr.constvars, *jaxpr.invars))
        for equation in jaxpr.eqns:
            operation = equation.primitive.name
            self.complete &= "callback" not in operation
            options = {
                key: value.name if key == "impl" else self.text(value)  # a random generator's name
                for key, value in sorted(equation.params.items())
                if key not in _SKIPPED
            }
            wiring = [list(map(named, side)) for side in (equation.invars, equation.outvars)]
            lines.append((operation, options, wiring))
        return lines + list(map(named, jaxpr.outvars))


def _array_text(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype.name}{array.shape}:{_hash(array.tobytes())}"


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()

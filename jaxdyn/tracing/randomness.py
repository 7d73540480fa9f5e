"""Catch a random number from NumPy or Python, which a traced rule would draw only once."""

import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from jaxdyn.errors import InputError
from jaxdyn.mistakes import RANDOM_ADVICE, explained
from jaxdyn.tracing.fingerprint import fingerprint


def refuse_outside_draws(function: Any, first: Any, trace_again: Callable[[], Any]) -> None:
    """Raise an error unless a second trace is the same as the `first`, and moves no generator.

    So numbers that the rule draws from a seed of its own, the same each time, are let through.
    """
    before = _generator_states(function)
    is_same = fingerprint((), [first]).digest == fingerprint((), [trace_again()]).digest
    if is_same and (after := _generator_states(function)) != before:
        trace_again()  # or another thread may have been drawing
        is_same = _generator_states(function) == after
    if not is_same:
        with explained(function):
            raise InputError(f"the model changes each time it is called. {RANDOM_ADVICE}")


def _generator_states(function: Any) -> str:
    states: list[Any] = [np.random.get_state(legacy=False), random.getstate()]
    for value in _in_reach(function):
        if isinstance(value, np.random.Generator):
            states.append(value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            states.append(value.get_state(legacy=False))
        elif type(value) is random.Random:
            states.append(value.getstate())
    return repr(states)


def _in_reach(function: Any) -> Iterator[Any]:
    """Yield the values of the outside variables that a function names."""
    with suppress(TypeError, ValueError):
        named = inspect.getclosurevars(function)
        yield from (*named.nonlocals.values(), *named.globals.values())

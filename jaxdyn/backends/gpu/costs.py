"""Estimates of what work costs, from which its device and its batches are chosen.

The CPU's figures were measured. The GPU's are makers' peak rates and common experience.
An operation is one of `System.step_operations`, on one cell.
"""

import math

import jax

CORE_SECONDS = 3e-11  # per operation
LAUNCH_SECONDS = 4e-6
COMPILE_SECONDS = 10.0  # for the programs of a whole sweep
_ONE_CALLS_SHARE = 0.25  # seconds, of that compiling

_QUICK_IN_FLOAT64 = ("6.0", "7.0", "8.0", "9.0", "10.0")  # compute capabilities, P100 to B200
_CARD_SECONDS = 3e-13  # per operation, on an A100. Memory keeps quicker cards near it
_FLOAT64_UNITS = 2  # in each multiprocessor of any other card
_T4_MULTIPROCESSORS = 40  # for a card that does not say how many it has
_PASS_LAUNCHES = 4  # its kernel, its counter, the loop's test, and telling the graph of that

_PASS_OPERATIONS = 1200  # the time to compile a pass grows as its square
_BRIEF_STEP = 2e-6  # seconds; a round of those is 2 ms, and Python switches threads every 5
_IDLE_SHARE = 1 / 8
_IDLE_OPERATIONS = 5e9  # that any call may waste, to be spared a compilation
_LONG_CALL = 2**15  # steps; shorter calls are few, and may waste more


def steps_a_pass(operations: float) -> int:
    """Return how many steps to take between two visits to the card's memory."""
    return next(n for n in (16, 8, 4, 3, 2, 1) if n * operations <= _PASS_OPERATIONS or n == 1)


def launch_seconds(steps: int, operations: float) -> float:
    """Return the least time that a batch takes, however narrow."""
    return steps / steps_a_pass(operations) * _PASS_LAUNCHES * LAUNCH_SECONDS


def operation_seconds(device: jax.Device, precision: str) -> float:
    """Return the time of an operation on a full card. In float64, most have few units."""
    capability = getattr(device, "compute_capability", "7.5")
    if precision == "float32" or capability in _QUICK_IN_FLOAT64:
        return _CARD_SECONDS
    units = _FLOAT64_UNITS * getattr(device, "core_count", _T4_MULTIPROCESSORS)
    is_ada_or_later = capability == "8.9" or capability.startswith("1")
    return 1 / (units * (2.3e9 if is_ada_or_later else 1.6e9))


def is_worth_a_card(cells: int, steps: int, operations: float) -> bool:
    """Return whether a card would be quicker than the one core that would do it otherwise.

    No machine's details come into it, so a sweep is shared out in the same way on all.
    """
    on_a_core = cells * steps * operations * CORE_SECONDS
    return on_a_core > _ONE_CALLS_SHARE + launch_seconds(steps, operations)


def batch_width(cells: int, steps: int, operations: float, widest: int) -> int:
    """Return a width for equal batches: the roundest that idles little, as each is compiled."""
    cells = math.ceil(cells / math.ceil(cells / widest))
    idle = _IDLE_OPERATIONS * (8 if steps < _LONG_CALL else 1) / (operations * max(steps, 1))
    most = min(cells + max(_IDLE_SHARE * cells, idle), widest)
    bits = (cells - 1).bit_length()
    powers_of_four = [1 << max(bits + bits % 2, least) for least in (10, 0)]
    multiples = [-(-cells >> shift) << shift for shift in range(bits, -1, -1)]
    return next(width for width in (*powers_of_four, *multiples) if width <= most)


def rounds_a_launch(width: int, operations: float) -> int:
    """Return how many rounds to launch at once.

    A narrow batch of a light model ends a round before a busy host can launch the next.
    """
    step_seconds = max(launch_seconds(1, operations), width * operations * _CARD_SECONDS)
    return 4 if step_seconds < _BRIEF_STEP else 1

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
_CARD_SECONDS, _SLOW_CARD_SECONDS = 3e-13, 8e-12  # per operation: an A100; a T4 in float64

_PASS_OPERATIONS = 1200  # the time to compile a pass grows as its square
_BRIEF_STEP = 2e-6  # seconds; a round of those is 2 ms, and Python's threads take turns of 5
_IDLE_SHARE = 1 / 8
_IDLE_OPERATIONS = 5e9  # that any call may waste, to be spared a compilation
_LONG_CALL = 2**15  # steps; shorter calls are few, and may waste more


def steps_a_pass(operations: float) -> int:
    """Between two visits to the card's memory."""
    return next(n for n in (16, 8, 4, 3, 2, 1) if n * operations <= _PASS_OPERATIONS or n == 1)


def launch_seconds(steps: int, operations: float) -> float:
    """The least that a batch takes, however narrow. A pass and its counter are two launches."""
    return steps / steps_a_pass(operations) * 2 * LAUNCH_SECONDS


def operation_seconds(device: jax.Device, precision: str) -> float:
    capability = getattr(device, "compute_capability", "")
    is_slow = precision == "float64" and capability not in _QUICK_IN_FLOAT64
    return _SLOW_CARD_SECONDS if is_slow else _CARD_SECONDS


def is_worth_a_card(cells: int, steps: int, operations: float) -> bool:
    """Against the one core that would do it otherwise, which any card outruns once it is full.

    No machine's details come into it, so a sweep is shared out in the same way on all.
    """
    on_a_core = cells * steps * operations * CORE_SECONDS
    return on_a_core > _ONE_CALLS_SHARE + launch_seconds(steps, operations)


def batch_width(cells: int, steps: int, operations: float, widest: int) -> int:
    """For equal batches. Each width is a compilation, so it is the roundest that idles little."""
    cells = math.ceil(cells / math.ceil(cells / widest))
    idle = _IDLE_OPERATIONS * (8 if steps < _LONG_CALL else 1) / (operations * max(steps, 1))
    most = min(cells + max(_IDLE_SHARE * cells, idle), widest)
    bits = (cells - 1).bit_length()
    powers_of_four = [1 << max(bits + bits % 2, least) for least in (10, 0)]
    multiples = [-(-cells >> shift) << shift for shift in range(bits, -1, -1)]
    return next(width for width in (*powers_of_four, *multiples) if width <= most)


def rounds_a_launch(width: int, operations: float) -> int:
    """A narrow batch of a light model ends a round before a busy host can launch the next."""
    step_seconds = max(launch_seconds(1, operations), width * operations * _CARD_SECONDS)
    return 4 if step_seconds < _BRIEF_STEP else 1

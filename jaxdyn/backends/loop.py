"""A loop: one cell's update, which a back end repeats over a batch of cells and many steps."""

from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from jaxdyn.system import System

Carry = TypeVar("Carry")  # a tree of arrays that changes from step to step
Fixed = TypeVar("Fixed")  # and one that does not


@dataclass(frozen=True)
class Loop(Generic[Carry, Fixed]):
    """What one cell does with its `carry`: `update` at every step, `renormalise` every few.

    Equal loops share their compiled code.
    """

    system: System
    hot: ClassVar[bool] = False  # worth a longer compilation

    def update(self, carry: Carry, fixed: Fixed) -> Carry:
        raise NotImplementedError

    def renormalise(self, carry: Carry) -> Carry:
        return carry

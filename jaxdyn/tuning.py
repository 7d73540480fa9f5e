"""Whether a run's loops are tuned for speed, and falling back on plain JAX when that fails."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from jaxdyn.errors import FallbackWarning, Stopped, is_out_of_memory

Result = TypeVar("Result")

_lock = threading.Lock()


@dataclass(eq=False)
class Tuning:
    """The rewriting, compiler options and CUDA graphs of one run. Its threads share it."""

    is_on: bool = True
    is_quiet: bool = False  # on a cluster's worker, whose client gives the warnings
    setbacks: dict[str, str] = field(default_factory=dict)  # the warning for each thing given up

    def attempt(self, tuned: Callable[[], Result], plain: Callable[[], Result]) -> Result:
        """Return what `tuned` returns; or what `plain` does, once anything tuned has failed."""
        if not self.is_on:
            return plain()
        result, failure = with_fallback(tuned, plain)
        if failure:
            self.is_on = False
            self.report(
                "tuning",
                f"jaxdyn could not tune its loops for this model on this JAX, so it runs them as "
                f"plain JAX, which is slower. Nothing is wrong with the model or the answers, and "
                f"plain=True (--plain) silences this. Please report the cause: {failure}",
            )
        return result

    def report(self, given_up: str, message: str) -> None:
        """Warn, the first time that something is given up."""
        with _lock:
            is_new = given_up not in self.setbacks
            self.setbacks.setdefault(given_up, message)
        if is_new and not self.is_quiet:
            warnings.warn(
                message, FallbackWarning, stacklevel=1
            )  # no line of the user's is at fault


def with_fallback(
    first: Callable[[], Result], second: Callable[[], Result]
) -> tuple[Result, str | None]:
    """Return what `first` returns; or what `second` does, and why `first` failed.

    If both fail, the fault is in what they share, and the error of `second` is raised.
    """
    try:
        return first(), None
    except Exception as error:
        if isinstance(error, Stopped | Warning) or is_out_of_memory(error):
            raise
        first_sentence = str(error).partition("\n")[0].partition(". ")[0]
        failure = f"{type(error).__name__}: {first_sentence[:300]}"
    return second(), failure

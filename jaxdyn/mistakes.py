"""Turn an exception in a user's model into their line and the fix."""

import linecache
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from jaxdyn.errors import InputError

_LIBRARIES = (
    *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")),
    Path(jax.__file__).parent.parent,
    Path(__file__).parent,
)


def is_library(file: str) -> bool:
    """Whether `file` came with Python or a package, as against being the user's own."""
    return file.startswith("<frozen") or any(map(Path(file).is_relative_to, _LIBRARIES))


class ModelError(InputError):
    """A mistake in a model, already placed at the user's line."""


@contextmanager
def explained(function: object = None) -> Iterator[None]:
    """Re-raise whatever goes wrong in user code as a short `ModelError`.

    `function` is blamed when the traceback has no line of the user's.
    """
    try:
        yield
    except ModelError:
        raise
    except Exception as error:
        file, line = _users_line(error, function)
        place = f"{file}, line {line}: " if file else ""
        code = linecache.getline(file, line).strip()
        raise ModelError(place + _advice(error) + (f"\n    {code}" if code else "")) from None


def _users_line(error: Exception, function: object) -> tuple[str, int]:
    if isinstance(error, SyntaxError) and error.filename:
        return error.filename, error.lineno or 1
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not is_library(frame.filename):
            return frame.filename, frame.lineno or 1
    if code := getattr(function, "__code__", None):
        last = max(line or 0 for _, _, line in code.co_lines())
        return code.co_filename, last
    return "", 0


def _advice(error: Exception) -> str:
    text = str(error).partition("\n")[0]
    if isinstance(error, InputError):
        return text
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "Python's `if`, `and`, `or`, `max` and `min` cannot look at a state or parameter; "
            "use jnp.where(condition, a, b), jnp.maximum(a, b) or jnp.minimum(a, b), "
            "after `import jax.numpy as jnp`"
        )
    if any(sign in text for sign in ("__index__", "scalar index", "concrete values")):
        return (
            "a state or parameter cannot set a size, an index or a loop's length; "
            "use a plain Python int for that"
        )
    cause = error.__cause__ or error
    if isinstance(
        cause, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError
    ):
        return (
            "`numpy`, `math`, float() and int() cannot take a state or parameter; use jax.numpy: "
            "`import jax.numpy as jnp`, then jnp.exp(x), jnp.array([a, b]) or x.at[i].set(value)"
        )
    if isinstance(error, TypeError) and "immutable" in text:
        return "JAX arrays cannot be changed in place; write x = x.at[i].set(value)"
    if isinstance(error, TypeError) and text.startswith(("discrete()", "continuous()")):
        return f'{text}; write, say, @jd.discrete(state={{"x": 0.5}}, params={{"r": 3}})'
    if isinstance(error, TypeError) and "positional argument" in text and "2 were given" in text:
        return f"{text}; a model takes the state and the parameters, as in `def model(s, p):`"
    if isinstance(error, TypeError) and text.startswith("xor "):
        return "`^` is not a power in Python; write x ** 2"
    return f"{type(error).__name__}: {text}"

"""Compile each program once: not again in another thread, nor in another process."""

import hashlib
import os
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jaxlib

from jaxdyn import cache

Maker = TypeVar("Maker", bound=Callable[..., Any])

_under_way: set[int] = set()  # the threads that are making a program
# Tracing is Python's work. One thread does it at a time, so XLA can start on the first program.
_tracing = threading.Lock()


class Types(NamedTuple):
    """The shapes and types of a tree of arrays, as something that can be a key."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: Any) -> "Types":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves))

    @property
    def tree(self) -> Any:
        return jax.tree.unflatten(self.structure, self.leaves)


@dataclass
class _Slot:
    """A program, or the lock that is held while it is being made."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    value: Any = None


def made_once(make: Maker) -> Maker:
    """Cache a function's results for each device. A second thread waits for the first's."""
    slot_for, lock = lru_cache(maxsize=256)(lambda *key: _Slot()), threading.Lock()

    @wraps(make)
    def made(*arguments: Hashable) -> Any:
        with lock:
            slot = slot_for(_device(), *arguments)
        with slot.lock:
            if slot.value is None:
                _under_way.add(threading.get_ident())
                try:
                    with _tracing:
                        slot.value = make(*arguments)
                finally:
                    _under_way.discard(threading.get_ident())
        return slot.value

    return cast(Maker, made)


def is_compiling() -> bool:
    return bool(_under_way)


@made_once
def untuned(function: Callable[..., Any], arguments: Types) -> Callable[..., Any]:
    """Return `function`, compiled as `jax.jit` would."""
    return executable(lambda *given: function(*given), arguments.tree)


def executable(
    function: Callable[..., Any], arguments: Any, options: Mapping[str, Any] | None = None
) -> Callable[..., Any]:
    """Return `function` compiled for these arguments' types and the thread's device.

    It comes from the user's cache, if it is there.
    """
    lowered = jax.jit(function).trace(*arguments).lower()
    key = None
    # The cache rests on experimental parts of JAX. Whatever goes wrong with it only costs time.
    with suppress(Exception):
        from jax.experimental import serialize_executable

        key = _key(lowered, options)
        if key and (entry := cache.read(key)):
            return serialize_executable.deserialize_and_load(
                pickle.loads(entry),
                lowered.in_tree,
                lowered.out_tree,
                backend=_device().client,
                execution_devices=[_device()],
            )
    with _letting_others_trace():
        program = lowered.compile(dict(options) if options else None)
    if key:
        with suppress(Exception):  # JAX cannot save every program
            cache.write(key, pickle.dumps(serialize_executable.serialize(program)[0]))
    return program


@contextmanager
def _letting_others_trace() -> Iterator[None]:
    if has_it := threading.get_ident() in _under_way:
        _tracing.release()
    try:
        yield
    finally:
        if has_it:
            _tracing.acquire()


def _key(lowered: Any, options: Mapping[str, Any] | None) -> str | None:
    """Return a program's key in the cache; None if JAX's own is on, or if it calls Python."""
    if jax.config.values["jax_compilation_cache_dir"] or not cache.folder():
        return None
    if "callback" in (text := lowered.as_text()):
        return None
    constants = []
    if "jax.const" in text:  # newer JAX leaves arrays out of the text, yet saves them with the code
        constants = [hashlib.sha256(x.tobytes()).digest() for x in lowered._lowering.const_args]
    device = _device()
    versions = jax.__version__, jaxlib.__version__, device.client.platform_version
    machine = device.id, device.device_kind, os.environ.get("XLA_FLAGS")
    facts = text, constants, options, versions, machine
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]

"""`compiled`: `jax.jit` with a bounded memory.

JAX keeps thousands of executables, each with megabytes of code and hundreds of memory maps, which is enough to kill a
long session. Here each program has a `jax.jit` of its own, and dropping that frees it.
"""

from __future__ import annotations

import collections
import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import jax.extend
import numpy as np

from ..base.context import setting
from . import backend
from .arrays import is_traced

PREFIX = "jaxplat_"  # of the names of compiled functions, by which a traced program shows which calls are ours
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Value = TypeVar("_Value")

with jax.core.eval_context():
    _NOT_TRACING = jax.extend.core.get_opaque_trace_state()
# JAX keeps the trace of a loop's body, a branch or a jitted helper for as long as this value stays the same.
trace_epoch = jax.make_user_context(None)
_hurried = contextvars.ContextVar("hurried", default=False)


class Recent(Generic[_Value]):
    """A mapping that forgets whatever was used longest ago. Threads may share it."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._values: collections.OrderedDict[Hashable, _Value] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """The value kept under `key`, made now if there is none."""
        with self._lock:
            value = self._values.pop(key, None)
            self._values[key] = value = make() if value is None else value
            while len(self._values) > self._most:
                self._values.popitem(last=False)
            return value

    def get_outside_the_lock(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """As `get`, for a slow `make` that other threads should not have to wait for."""
        with self._lock:
            known = self._values.get(key)
        value = make() if known is None else known
        return self.get(key, lambda: value)

    def values(self) -> list[_Value]:
        """The most recently used first."""
        with self._lock:
            return list(reversed(self._values.values()))

    def clear(self) -> None:
        with self._lock:
            self._values.clear()


_executables: Recent[Any] = Recent(40)
_traces: Recent[Any] = Recent(200)  # calls inside another program, which have no code of their own


def compiled(function: _Function) -> _Function:
    """Compile a function of this package. Its positional arguments are pytrees, and its keywords are static.

    A user's function goes in as a `staging.Staged` argument.
    """

    @functools.wraps(function)
    def call(*args: Any, **static: Hashable) -> Any:
        jitted, leaves = program_of(function, args, static)
        with trace_epoch(None):  # This package's own functions read no globals, so their traces never go stale.
            return jitted(*leaves)

    return call  # type: ignore[return-value]


def compiled_if_traced(function: _Function) -> _Function:
    """For a function that serves NumPy arrays too. Under tracing it becomes one call, which is traced only once."""
    as_one_call = compiled(function)

    @functools.wraps(function)
    def call(*args: Any, **static: Hashable) -> Any:
        return (as_one_call if is_traced(args) else function)(*args, **static)

    return call  # type: ignore[return-value]


def program_of(function: Callable[..., Any], args: Any, static: dict[str, Hashable]) -> tuple[Any, list[Any]]:
    """The jitted function that serves these arguments, and the flat arguments that it takes."""
    leaves, tree = jax.tree.flatten(args)
    choices, outermost = backend.current(), jax.extend.core.get_opaque_trace_state() == _NOT_TRACING
    options = {}
    if backend.default_platform() == choices.name and outermost:  # JAX allows options only on the outermost call.
        options = choices.compiler_options(hurried=_hurried.get())

    def flat(*leaves: Any) -> Any:
        with backend.forced(choices.name):
            return function(*jax.tree.unflatten(tree, leaves), **static)

    flat.__name__ = flat.__qualname__ = PREFIX + function.__name__.lstrip("_")
    shapes = tuple(np.shape(leaf) for leaf in leaves)
    key = (function, tree, shapes, tuple(static.items()), choices.name, tuple(options))
    kept = _executables if outermost else _traces
    return kept.get(key, lambda: jax.jit(flat, compiler_options=options or None)), leaves


def hurried() -> contextlib.AbstractContextManager[bool]:
    """Compile quickly rather than well, for programs that will run only a few times."""
    return setting(_hurried, True)


def forget() -> None:
    """Drop all compiled code."""
    _executables.clear()
    _traces.clear()

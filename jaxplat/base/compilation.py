"""Reusing compiled code for a user's function, without ever serving a stale answer.

`jax.jit` keys on a function's identity. It therefore recompiles a lambda that is written anew,
and misses a change to a global that the function reads. Here the key is the function's code
together with every value that it can reach.
"""

from __future__ import annotations

import contextlib
import enum
import functools
import hashlib
import sys
import sysconfig
import types
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from .errors import InputError

_REMEMBERED = 256
_MOST_VALUES = 20_000
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_tokens: OrderedDict[Hashable, object] = OrderedDict()

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class _ByIdentity:
    def __init__(self, token: object) -> None:
        self._token = token

    def __hash__(self) -> int:
        return id(self._token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self._token is other._token


class Keyed(_ByIdentity):
    """A function as a static argument of `jax.jit`: equal to another if they must compute the same."""

    def __init__(self, function: Callable[..., Any], token: object) -> None:
        super().__init__(token)
        self.function = function


@contextlib.contextmanager
def keyed(function: Callable[..., Any], what: str, advice: str = "") -> Iterator[Keyed]:
    """Wrap one compiled call of a user's `function`, and explain it if tracing fails."""
    if not callable(function):
        raise InputError(f"{what} must be a function, not {function!r:.60}.")
    before = _fingerprint(function)
    token = _tokens.get(before, object())
    try:
        yield Keyed(function, token)
    except UNTRACEABLE as error:
        raise InputError(
            f"{what} cannot be traced by JAX. Use jax.numpy in place of numpy or math, jnp.where in place of "
            f"`if`, and P.given(mask) in place of y[mask]. {advice}JAX said: {str(error).splitlines()[0]}"
        ) from error
    # A function that logs its own calls has changed what it can reach, but not what it computes.
    for key in {before, _fingerprint(function)} - {None}:
        _tokens[key] = token
    while len(_tokens) > _REMEMBERED:
        _tokens.popitem(last=False)


class _Opaque(Exception):
    """A value whose state cannot be read, so a function that reaches it is always traced again."""


def _fingerprint(function: Callable[..., Any]) -> Hashable:
    try:
        return _Walk().value(function, ())
    except (_Opaque, RecursionError):
        return None


def _is_library(module_name: str | None) -> bool:
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return False
    if module.__name__.partition(".")[0] in ("jaxplat", "jax", "numpy", *sys.builtin_module_names):
        return True
    return (getattr(module, "__file__", None) or "").startswith(_INSTALLED)


def _names_in(code: types.CodeType) -> tuple[str, ...]:
    nested = (name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names_in(const))
    return (*code.co_names, *nested)


class _Walk:
    def __init__(self) -> None:
        self.path: list[int] = []
        self.visited = 0

    def value(self, value: Any, names: tuple[str, ...]) -> Hashable:
        self.visited += 1
        if self.visited > _MOST_VALUES:
            raise _Opaque
        if isinstance(value, jax.core.Tracer):
            return _ByIdentity(value)
        if value is None or isinstance(value, str | bytes | int | float | complex | range | enum.Enum | np.generic):
            return (type(value).__name__, repr(value))
        if id(value) in self.path:
            return ("cycle", self.path.index(id(value)))
        self.path.append(id(value))
        result = self._compound(value, names)
        self.path.pop()
        return result

    def _compound(self, value: Any, names: tuple[str, ...]) -> Hashable:
        if isinstance(value, np.ndarray | jax.Array):
            if not isinstance(value.dtype, np.dtype) or value.dtype.hasobject:
                raise _Opaque
            return (value.shape, value.dtype.str, hashlib.sha1(np.asarray(value).tobytes()).digest())
        if isinstance(value, tuple | list | set | frozenset):
            return (type(value), *(self.value(item, names) for item in value))
        if isinstance(value, dict):
            return (dict, self.value(list(value.items()), names))
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, functools.partial):
            return self.value((value.func, value.args, value.keywords), names)
        if isinstance(value, types.MethodType):
            return self.value((value.__func__, value.__self__), names)
        if isinstance(value, types.ModuleType):
            read = {} if _is_library(value.__name__) else {n: vars(value)[n] for n in names if n in vars(value)}
            return (value, self.value(read, names))
        if isinstance(value, type):
            if _is_library(value.__module__):
                return value
            own = {n: v for n, v in vars(value).items() if not n.startswith("_") or isinstance(v, types.FunctionType)}
            return (value, self.value((own, value.__bases__), names))
        plain = isinstance(value, types.SimpleNamespace) or type(value).__module__.startswith("jaxplat.")
        if _is_library(type(value).__module__) and not plain:
            # jnp.log, a ufunc or a jitted function: code, with no state of its own.
            if callable(value) and hasattr(value, "__name__") and isinstance(value, Hashable):
                return value
            raise _Opaque
        if not hasattr(value, "__dict__"):
            raise _Opaque
        return self.value((type(value), vars(value)), names)

    def _function(self, function: types.FunctionType) -> Hashable:
        ours = function.__globals__.get("__name__", "").partition(".")[0] == "jaxplat"
        installed = _is_library(function.__globals__.get("__name__"))
        if installed and not ours and "<locals>" not in function.__qualname__:
            return function
        names = () if installed else _names_in(function.__code__)
        try:
            closure = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:
            raise _Opaque from None
        reached = {name: function.__globals__[name] for name in names if name in function.__globals__}
        state = (closure, reached, function.__defaults__, function.__kwdefaults__, vars(function))
        return (function.__code__, self.value(state, names))

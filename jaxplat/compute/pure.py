"""`pure`: a user's promise that a function needs tracing only once."""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ..base.context import setting
from . import backend
from .arrays import is_traced
from .compilation import Recent
from .staging import require_function, stopping_once

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Traced = TypeVar("_Traced")

_traces: Recent[list[Any]] = Recent(128)
_planning = contextvars.ContextVar("planning", default=False)


class Pure:
    """It calls the function, and shows its name, docstring and signature."""

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.__wrapped__(*args, **options)


def pure(function: _Function) -> _Function:
    """Promise that an estimand reads only its arguments, so that it is traced once and not on every call.

    A later change to a global, or to anything else that it closes over, is then missed. To give it options, use
    `functools.partial`: with numbers, text, tuples of those or other pure functions, the promise carries over.

    Args:
        function: A function for `compare` or `estimate`.

    Returns:
        The same function, marked.

    >>> @pure
    ... def difference(arm):
    ...     active, control = arm.standardize(lambda P: P.mean("outcome"))
    ...     return active - control
    """
    require_function(function, "What pure is given")
    return function if isinstance(function, Pure) else Pure(function)  # type: ignore[return-value]


def promise_of(given: Any) -> Hashable:
    """A key that stands for all that a pure function, or an option of one, can do. None where nothing is promised."""
    if isinstance(given, Pure):
        return given.__wrapped__ if isinstance(given.__wrapped__, Hashable) else given
    if isinstance(given, functools.partial):
        return promise_of((given.func, given.args, tuple(given.keywords.items())))
    if isinstance(given, tuple):
        parts = tuple(map(promise_of, given))
        return None if None in parts else (type(given), parts)
    return repr(given) if isinstance(given, str | int | float | None) else None


def planning() -> contextlib.AbstractContextManager[bool]:
    """Estimands that are traced inside may be differentiated again, in a design's numbers."""
    return setting(_planning, True)


def traced_once(promise: Hashable, shapes: Hashable, trace: Callable[[], _Traced]) -> _Traced:
    """What `trace` gives, kept if there is a promise. One that closes over an outer trace cannot outlive that."""
    kept = [] if promise is None else _traces.get((promise, shapes, backend.current().name, _planning.get()), list)
    with stopping_once(_planning.get()):
        traced = kept[0] if kept else trace()
    if not kept and not is_traced(traced):
        kept.append(traced)
    return traced

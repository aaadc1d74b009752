"""A setting that holds in one thread, for the length of a `with` block."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, TypeVar

_Value = TypeVar("_Value")


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[Any], value: _Value) -> Iterator[_Value]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)

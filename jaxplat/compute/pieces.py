"""A large gradient, compiled in pieces.

XLA's time to compile grows faster than a program's length, and it compiles a function anew for each call of it. So
inside `apart`, which must not be under `jit`, each `piece` and its gradient get programs of their own.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ..base.context import setting
from .arrays import is_traced, pytree
from .compilation import compiled
from .staging import Staged

_Function = TypeVar("_Function", bound=Callable[..., Any])
_is_apart = contextvars.ContextVar("is_apart", default=False)


def apart() -> contextlib.AbstractContextManager[bool]:
    return setting(_is_apart, True)


def piece(function: _Function) -> _Function:
    """`compiled`, for a function that calls no other piece. A `Staged` argument's constants get no derivative."""
    whole = compiled(function)

    @functools.wraps(function)
    def call(*args: Any, **static: Hashable) -> Any:
        if not (_is_apart.get() and is_traced(args)):
            return whole(*args, **static)

        def forward(floats: Any, others: Any) -> Any:
            return whole(*_joined(floats, others), **static), (floats, others)

        def backward(saved: Any, weights: Any) -> Any:
            floats, others = saved
            return _pulled_back(
                floats, others, _split(weights)[0], function=function, static=tuple(static.items())
            ), None

        run = jax.custom_vjp(lambda floats, others: forward(floats, others)[0])
        run.defvjp(forward, backward)
        return run(*_split(args))

    return call  # type: ignore[return-value]


@compiled
def _pulled_back(floats: Any, others: Any, weights: Any, *, function: Callable[..., Any], static: Any) -> Any:
    def float_results(floats: Any) -> list[Any]:
        return jax.tree.leaves(_split(function(*_joined(floats, others), **dict(static)))[0])

    return jax.vjp(float_results, floats)[1](jax.tree.leaves(weights))[0]


@pytree("structure")
class _Others:
    """The leaves of a tree that are not floats, with None in the floats' places."""

    leaves: list[Any]
    structure: Any


def _split(tree: Any) -> tuple[list[Any], _Others]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda x: isinstance(x, Staged))
    floats = [x if not isinstance(x, Staged) and jnp.result_type(x).kind == "f" else None for x in leaves]
    return floats, _Others([x if y is None else None for x, y in zip(leaves, floats, strict=True)], structure)


def _joined(floats: list[Any], others: _Others) -> Any:
    return others.structure.unflatten(y if x is None else x for x, y in zip(floats, others.leaves, strict=True))

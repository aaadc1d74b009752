"""Stopping rules, for `decide=`. Your own is a JAX function of a `Look` that gives a `Decision` for each arm."""

from .monitoring.selection import keep_best

__all__ = ["keep_best"]

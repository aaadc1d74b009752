"""Readers that come with the `formats` extra."""

from __future__ import annotations

import importlib
from typing import Any

from ..base.errors import InputError


def require(module: str, what: str) -> Any:
    """The module, or an error that gives the command to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"Reading {what} needs {package}. Install it with: pip install {package} "
            '(or every reader, as the extra jaxplat[formats]: pip install ".[formats]" in the checkout).'
        ) from None

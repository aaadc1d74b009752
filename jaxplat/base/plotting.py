"""The one import that runs up the layers: the `.plot()` methods reach the plots through it."""

from __future__ import annotations

from typing import Any


def draw(name: str, *args: Any, **options: Any) -> Any:
    """Call the function of this name in `report.figures`."""
    from ..report import figures

    return getattr(figures, name)(*args, **options)

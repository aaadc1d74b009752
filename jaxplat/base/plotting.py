"""The one way by which results reach the plots above them. matplotlib is slow to import, so that waits for a plot."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any


def draw(name: str, *args: Any, **options: Any) -> Any:
    """Call a function of `report`, named with its module, such as "estimate_plots.forest"."""
    module, function = name.split(".")
    return getattr(importlib.import_module(f"jaxplat.report.{module}"), function)(*args, **options)

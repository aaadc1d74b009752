"""Tables as CSV and JSON, and figures as image files."""

from __future__ import annotations

import io
import json
import math
import re
import struct
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..base.labels import plain

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def csv_text(frame: pd.DataFrame) -> str:
    """At full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    safe = frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.astype(object).map(as_text))
    return safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


def json_text(content: Any) -> str:
    """Strict JSON at full precision. A frame is a list of its rows; NaN and infinities are null."""

    def strict(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return strict(value.to_dict("records"))
        if isinstance(value, dict):
            return {str(key): strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        value = plain(value)
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(content), indent=1, allow_nan=False, default=str) + "\n"


def image_bytes(axes: Any, kind: str = "png") -> bytes:
    """The figure that holds these axes, which is then closed."""
    from matplotlib import pyplot

    figure, image = np.ravel(axes)[0].figure, io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # The tables carry such labels in full.
        figure.savefig(image, format=kind, dpi=150, bbox_inches="tight")
    pyplot.close(figure)
    return image.getvalue()


def image_for_a_page(axes: Any) -> tuple[bytes, str, int]:
    """The image, its media type and its width. Letters that the font lacks are left for the browser to draw."""
    from matplotlib import pyplot

    figure, image = np.ravel(axes)[0].figure, io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(image, format="png", dpi=150, bbox_inches="tight")
    width = struct.unpack(">I", image.getvalue()[16:20])[0] * 2 // 3
    if any("missing from" in str(warning.message) for warning in caught):
        with pyplot.rc_context({"svg.fonttype": "none"}):
            return image_bytes(axes, "svg"), "image/svg+xml", width
    pyplot.close(figure)
    return image.getvalue(), "image/png", width

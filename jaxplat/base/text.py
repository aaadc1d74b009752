"""Bytes as text, in the encodings that editors, spreadsheets and statistical packages save."""

from __future__ import annotations

import math
from typing import NamedTuple

from .errors import InputError, shown

_WIDE, _NARROW = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"], ["utf_8", "cp1252", "latin_1"]


class Text(NamedTuple):
    text: str
    assumed: bool  # It was not Unicode and no encoding was named, so its letters beyond ASCII may be wrong.


def decoded(data: bytes, encoding: str | None = None) -> Text:
    if encoding is not None:
        try:
            return Text(data.decode(encoding).removeprefix("\ufeff"), False)
        except (LookupError, UnicodeError, TypeError) as error:
            raise InputError(f"The text cannot be read with the encoding {shown(encoding)}: {error}.") from None
    import charset_normalizer

    matches = charset_normalizer.from_bytes(data, cp_isolation=_WIDE if b"\0" in data else _NARROW, threshold=math.inf)
    # The library ranks by likeness to prose, by which a label such as "≥65" would lose to its misreading.
    best = min(matches, key=lambda x: (x.encoding != "utf_8", x.encoding != "cp1252"), default=None)
    # One stray zero byte can make other text pass for UTF-16, in which it has lost its line ends.
    if best is None or "\0" in str(best) or (b"\n" in data and not {"\n", "\r"} & set(str(best)[:1_000_000])):
        cause = f" It has a zero byte at position {data.index(0):,}." if 0 in data else ""
        raise InputError(f"The file is not text in UTF-8, UTF-16 or Windows-1252.{cause} Save it as UTF-8.")
    return Text(str(best).removeprefix("\ufeff"), not best.encoding.startswith("utf"))

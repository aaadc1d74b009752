"""Reading a TOML file as people save one."""

from __future__ import annotations

import tomllib
from collections.abc import Callable
from typing import Any, TypeVar

from .errors import InputError
from .files import PathLike, read_bytes
from .text import decoded

_Built = TypeVar("_Built")
_LARGEST_FILE = 10_000_000


def from_toml(path: PathLike, build: Callable[[dict[str, Any]], _Built]) -> _Built:
    """`build` of the file's fields. Any error names the file."""
    try:
        text = decoded(read_bytes(path, _LARGEST_FILE)).text
        return build(tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")))
    except tomllib.TOMLDecodeError as error:
        curly = " It has curly quotes; TOML needs straight ones." if {"\u201c", "\u201d"} & set(text) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{curly}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a design or a rule.") from None
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None

"""Writing a file so that a reader sees all of it or none."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

from . import limits
from .errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


@contextlib.contextmanager
def written_atomically(path: PathLike) -> Iterator[BinaryIO]:
    """Write beside `path`, then rename over it. On failure the old file is untouched."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not an ordinary file.")
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)  # Before any data are in it, in case the old file was private.
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_bytes(path: PathLike, data: bytes) -> None:
    with written_atomically(path) as file:
        file.write(data)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())


def read_bytes(path: PathLike, most: int = limits.FILE_BYTES) -> bytes:
    """A file's contents, or an error that says why not."""
    try:
        limits.check(os.stat(path).st_size, most, f"bytes in {path}")
        with open(path, "rb") as file:
            data = file.read() if os.path.isfile(path) else file.read(most + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    limits.check(len(data), most, f"bytes in {path}")
    return data

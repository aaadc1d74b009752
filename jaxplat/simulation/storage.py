"""The saved forms of a study: one file, or a checkpoint folder. Neither uses pickle.

Both are NumPy .npz archives of plain arrays, with a JSON manifest that carries the format's version.
"""

from __future__ import annotations

import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, warn
from ..base.files import PathLike, read_bytes, write_text, written_atomically
from .records import Arrays

FORMAT = 1
_MANIFEST = "checkpoint.json"
_CHUNK = re.compile(r"replicates-([0-9]+)-([0-9]+)\.npz")
_LARGEST_STUDY = 32 * 2**30
DAMAGED = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    EOFError,
    MemoryError,
    zipfile.BadZipFile,
    zlib.error,
)


def save(path: PathLike, manifest: dict[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"kind": "jaxplat study", "format": FORMAT, **manifest})
    _write_arrays(path, {"manifest": np.frombuffer(text.encode(), np.uint8), **arrays})


def load(path: PathLike) -> tuple[dict[str, Any], Arrays]:
    arrays = _read_arrays(path)
    return _checked_manifest(arrays.pop("manifest").tobytes(), "jaxplat study", path), arrays


class Checkpoint:
    """A folder of finished ranges of replicates."""

    def __init__(self, folder: PathLike, manifest: dict[str, Any]) -> None:
        """Open the folder, or start it. One made for another design, seed or set of results is refused."""
        self.folder = Path(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            visible = [entry for entry in self.folder.iterdir() if not entry.name.startswith(".")]
        except OSError as error:
            raise InputError(f"Cannot use {folder} as a checkpoint folder: {error.strerror}.") from error
        path = self.folder / _MANIFEST
        if not visible:
            write_text(path, json.dumps({"kind": "jaxplat checkpoint", "format": FORMAT, **manifest}, indent=1))
        elif not path.exists():
            raise InputError(f"{folder} holds other files and is not a checkpoint. Give a new or empty folder.")
        stored = _checked_manifest(read_bytes(path), "jaxplat checkpoint", path)
        for key, what in (("design", "design"), ("seed", "seed"), ("results", "analysis")):
            if json.dumps(stored.get(key)) != json.dumps(manifest[key]):
                raise self.mismatch(what)

    def mismatch(self, what: str) -> InputError:
        return InputError(
            f"The checkpoint in {self.folder} is from another {what}. Give a new folder; this one is unchanged."
        )

    def finished(self) -> Iterator[tuple[range, Arrays, str]]:
        """The stored ranges in order, with any digest of their program. A damaged one is left to be run again."""
        for path in sorted(self.folder.iterdir()):
            if not (match := _CHUNK.fullmatch(path.name)):
                continue
            chunk = range(int(match[1]), int(match[2]))
            try:
                arrays = _read_arrays(path)
                program = str(arrays.pop("program", ""))
                whole = bool(arrays) and all(len(array) == len(chunk) for array in arrays.values())
            except DAMAGED:
                whole = False
            if whole:
                yield chunk, arrays, program
            else:
                warn(f"{path} is damaged, so its replicates are run again.")

    def add(self, chunk: range, arrays: Arrays, program: str) -> None:
        path = self.folder / f"replicates-{chunk.start:08d}-{chunk.stop:08d}.npz"
        _write_arrays(path, {**arrays, "program": np.array(program)})


def _checked_manifest(data: bytes, kind: str, path: PathLike) -> dict[str, Any]:
    try:
        manifest = json.loads(data)
    except ValueError:
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("kind") != kind:
        raise InputError(f"{path} is not a {kind}, or is damaged.")
    if manifest.get("format") != FORMAT:
        raise InputError(
            f"{path} has format {manifest.get('format')!r}; this jaxplat reads format {FORMAT}. Upgrade it."
        )
    return manifest


def _write_arrays(path: PathLike, arrays: Arrays) -> None:
    with written_atomically(path) as file:
        np.savez(file, **arrays)


def _read_arrays(path: PathLike) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        limits.check(sum(entry.file_size for entry in archive.infolist()), _LARGEST_STUDY, f"bytes in {path}")
    with np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}

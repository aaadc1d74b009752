"""The files of saved studies and checkpoints: NumPy archives of plain arrays, and JSON manifests. No pickle."""

from __future__ import annotations

import json
import zipfile
import zlib
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError
from ..base.files import PathLike, written_atomically
from .records import SUMMARIES, Arrays

FORMATS = (1, 2)  # of each kind of file below. Only one with summaries in place of replicates needs the second.
STUDY, STUDIES = "jaxplat study", "jaxplat set of studies"
CHECKPOINT, CHECKPOINTS = "jaxplat checkpoint", "jaxplat checkpoint of scenarios"
_INSTEAD = {
    STUDY: "Read it with Study.load.",
    STUDIES: "Read it with Studies.load.",
    CHECKPOINT: "It is for one design. Give a new folder.",
    CHECKPOINTS: "Give the same scenarios, or a new folder.",
}
_LARGEST_STUDY = 32 * 2**30
DAMAGED = (
    *(OSError, ValueError, KeyError, IndexError, TypeError, AttributeError, EOFError, MemoryError),
    *(zipfile.BadZipFile, zlib.error),
)


def manifest_text(kind: str, manifest: dict[str, Any], indent: int | None = None) -> str:
    has_summaries = any(each.get("keep") == SUMMARIES for each in manifest.get("studies", [manifest]))
    return json.dumps({"kind": kind, "format": FORMATS[has_summaries], **manifest}, indent=indent)


def checked_manifest(data: bytes, kind: str, path: PathLike) -> dict[str, Any]:
    try:
        manifest = json.loads(data)
    except ValueError:
        manifest = None
    found = manifest.get("kind") if isinstance(manifest, dict) else None
    if found != kind:
        if found in list(_INSTEAD):
            raise InputError(f"{path} is a {found}, not a {kind}. {_INSTEAD[found]}")
        raise InputError(f"{path} is not a {kind}, or is damaged.")
    if manifest.get("format") not in FORMATS:
        raise InputError(
            f"{path} has format {manifest.get('format')!r}; this jaxplat reads formats 1 and 2. Upgrade it."
        )
    return {key: value for key, value in manifest.items() if key not in ("kind", "format")}


def save(path: PathLike, kind: str, manifest: dict[str, Any], arrays: Arrays) -> None:
    write_arrays(path, {"manifest": np.frombuffer(manifest_text(kind, manifest).encode(), np.uint8), **arrays})


def load(path: PathLike, kind: str, build: Any) -> Any:
    """`build(manifest, arrays)` of a saved file, or an error that says why it cannot be read."""
    try:
        arrays = read_arrays(path)
        return build(checked_manifest(arrays.pop("manifest").tobytes(), kind, path), arrays)
    except InputError:
        raise
    except DAMAGED as error:
        raise InputError(f"Cannot read {path} as a {kind}: {error}.") from error


def write_arrays(path: PathLike, arrays: Arrays) -> None:
    with written_atomically(path) as file:
        np.savez(file, **arrays)


def read_arrays(path: PathLike) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        limits.check(sum(entry.file_size for entry in archive.infolist()), _LARGEST_STUDY, f"bytes in {path}")
    with np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}

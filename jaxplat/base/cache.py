"""JAX's persistent compilation cache, for the length of one command."""

from __future__ import annotations

import contextlib
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep compiled code under the user's cache folder. Where that cannot be written, do without."""
    settings = {"jax_compilation_cache_dir": _writable_folder(), "jax_persistent_cache_min_compile_time_secs": 0.0}
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def _writable_folder() -> str | None:
    try:
        chosen = jax.config.values["jax_compilation_cache_dir"]
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxplat")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code that will be run.
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return str(folder)

"""Keeping compiled code between runs, in JAX's persistent compilation cache."""

from __future__ import annotations

import contextlib
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ..base.errors import AnalysisWarning, InputError, warn
from ..base.files import PathLike

_FOLDER, _SHORTEST_KEPT = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


def enable_cache(folder: PathLike | None = None) -> Path | None:
    """Keep compiled code on disk, so that a later process starts sooner.

    This is the one call in jaxplat that changes a JAX setting, and it does so for the whole process. The commands
    do it themselves. The folder holds code that will be run, so let nobody else write to it.

    Args:
        folder: Where to keep it. By default JAX's own cache folder if one is set, and otherwise `jaxplat` under
            XDG_CACHE_HOME or ~/.cache.

    Returns:
        The folder. If the default one cannot be written, None, with a warning.

    >>> enable_cache("compiled")
    PosixPath('compiled')
    """
    try:
        chosen = folder or jax.config.values[_FOLDER]
        path = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxplat").expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, RuntimeError) as error:
        if folder is not None:
            raise InputError(f"Cannot keep compiled code in {folder}: {error}.") from error
        warn(f"Compiled code will not be kept: {error}. Give enable_cache a folder that can be written.")
        return None
    _set({_FOLDER: str(path.resolve()), _SHORTEST_KEPT: 0.0})
    return path


@contextlib.contextmanager
def cache_enabled() -> Iterator[None]:
    """The cache for the length of one command, which does without it in silence where it cannot be written."""
    with settings_restored(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.filterwarnings("ignore", "Compiled code will not be kept", AnalysisWarning)
        enable_cache()
        yield


@contextlib.contextmanager
def settings_restored() -> Iterator[None]:
    """On leaving, undo any call of `enable_cache` that was made inside."""
    before = {name: jax.config.values[name] for name in (_FOLDER, _SHORTEST_KEPT)}
    try:
        yield
    finally:
        _set(before)


def _set(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()  # JAX reads the settings only once, at its first compilation.

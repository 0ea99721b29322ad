"""Keeps compiled programs between commands, in JAX's persistent cache."""

import contextlib
import os
import platform
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache as jax_cache

# A quicker compilation is not worth a file.
_LEAST_SECONDS = 0.1
# Beyond this size the files that were read longest ago are removed.
_MOST_BYTES = 500e6


@contextlib.contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Within this, JAX's cache is off, or in the user's cache folder if it had no folder."""
    settings: dict[str, object] = {} if enabled else {"jax_enable_compilation_cache": False}
    if enabled and not jax.config.values["jax_compilation_cache_dir"] and (folder := _folder()):
        settings["jax_compilation_cache_dir"] = folder
        settings["jax_persistent_cache_min_compile_time_secs"] = _LEAST_SECONDS
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        with warnings.catch_warnings():
            # A damaged file or a full disk only costs a compilation.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _configure(before)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        jax_cache.reset_cache()


def _folder() -> str | None:
    """The cache's folder, pruned, or None if it cannot be made."""
    try:
        folder = platformdirs.user_cache_path("smcjax", appauthor=False) / _processor()
        # What it holds is run as code, so it is the user's alone.
        folder.mkdir(0o700, parents=True, exist_ok=True)
        _prune(folder)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def _prune(folder: Path) -> None:
    """Removes the files that were read longest ago, also from the folders that a GPU adds."""
    files = []
    for path in folder.rglob("*"):
        # Another command may be pruning too.
        with contextlib.suppress(OSError):
            files += [(path.stat(), path)] if path.is_file() else []
    kept = 0
    for stat, path in sorted(files, key=lambda file: -file[0].st_atime):
        if (kept := kept + stat.st_size) > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _processor() -> str:
    """A name for this kind of CPU. The nodes of a cluster share a home, but not machine code."""
    features = ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"

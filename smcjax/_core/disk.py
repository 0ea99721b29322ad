"""Keeps compiled programs between processes, in the folder that `SMCJAX_CACHE` names.

A file's name is a digest of all that decides its contents, so none is ever stale. It begins with a
checksum, so a damaged one is only compiled again. No fault of the folder stops a computation.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import time
import uuid
import zlib
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from smcjax._core.warnings import warn

VARIABLE = "SMCJAX_CACHE"
# Beyond this size the files that were used longest ago are removed.
_MOST_BYTES = 500e6
# Only files with such names are ever removed.
_OURS = re.compile(r"[0-9a-f]{64}\.program(\.[0-9a-f]{32})?")
# The options of JAX with such names do not change what a program computes.
REPORTING = re.compile("log_|logging|explain|cache|dump|traceback|transfer_guard|check_tracer")
_IMPORTED_AT = time.time()
_chosen: list[str | None] = []


@contextlib.contextmanager
def using(folder: str | None) -> Iterator[None]:
    """Within this, all threads use `folder`, or none, whatever the environment says."""
    _chosen.append(folder)
    try:
        yield
    finally:
        _chosen.pop()


def folder() -> Path | None:
    name = _chosen[-1] if _chosen else os.environ.get(VARIABLE)
    return Path(os.path.expanduser(name)) if name and _installation() else None


def processor() -> str:
    """A name for this kind of CPU. The nodes of a cluster share a home, but not machine code."""
    features = ""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"


@functools.cache
def _installation() -> str:
    """The code and the machine. Empty if the files may no longer be the code that is running."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    if not files or any(_IMPORTED_AT < file.stat().st_mtime <= time.time() for file in files):
        return ""
    source = [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]
    versions = [version(name) for name in ("jax", "jaxlib", "numpy", "scipy")]
    device = jax.devices()[0]
    machine = processor(), device.device_kind, device.client.platform_version, jax.device_count()
    return repr((source, versions, platform.python_version(), machine))


def path_for(name: str) -> Path | None:
    """The file for what has that `name` under the present settings, if there is a cache."""
    if (where := folder()) is None:
        return None
    settings = sorted(
        (option, value)
        for option, value in jax.config.values.items()
        if isinstance(value, str | int | float) and not REPORTING.search(option)
    )
    whole = repr((name, _installation(), settings, os.environ.get("XLA_FLAGS")))
    return where / f"{hashlib.sha256(whole.encode()).hexdigest()}.program"


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def load(path: Path | None) -> Any:
    """What was stored there, or None."""
    if path is None:
        return None
    # Unpickling may raise anything, as for a user's class that has since been renamed.
    with contextlib.suppress(Exception):
        data = path.read_bytes()
        if data[:32] == _checksum(path, data[32:]):
            with contextlib.suppress(OSError):
                os.utime(path)
            return pickle.loads(zlib.decompress(data[32:]))
    return None


def store(path: Path | None, value: object) -> None:
    """Keeps `value`, unless it holds a class that another process could not find."""
    if path is None:
        return
    try:
        body = zlib.compress(pickle.dumps(value), 1)
    except (pickle.PicklingError, AttributeError, TypeError):
        return
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    try:
        # What it holds is run as code, so it is the user's alone.
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        partial.write_bytes(_checksum(path, body) + body)
        os.replace(partial, path)
        _prune(path.parent)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        if not _chosen:
            _warn_once(path.parent, error.strerror)


@functools.cache
def _warn_once(where: Path, cause: str) -> None:
    warn(
        f"Compiled programs cannot be kept in {where} ({cause}), so each process compiles its "
        f"own. Set {VARIABLE} to a folder that you may write to."
    )


def _prune(where: Path) -> None:
    files = []
    for path in where.iterdir():
        # Another process may be pruning too.
        with contextlib.suppress(OSError):
            files += [(path.stat(), path)] if _OURS.fullmatch(path.name) else []
    kept = 0
    for stat, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (kept := kept + stat.st_size) > _MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()

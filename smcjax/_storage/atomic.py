"""Replace a file in one step, so that a reader finds the old contents or the new, never a mix."""

import contextlib
import errno
import glob
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_FULL = "Free some space or choose another folder."
_FORBIDDEN = "Choose a folder that you may write to."
_MENDS = {
    errno.ENOSPC: _FULL,
    errno.EDQUOT: _FULL,
    errno.EFBIG: "Raise the limit on the size of a file, or save less.",
    errno.EACCES: _FORBIDDEN,
    errno.EPERM: _FORBIDDEN,
    errno.EROFS: _FORBIDDEN,
    errno.ENOENT: "Create its folder first.",
    errno.EISDIR: "Give the name of a file.",
    errno.ENOTDIR: "Part of the path is a file where a folder is needed.",
    errno.EEXIST: "Part of the path is a file where a folder is needed.",
}


def write_error(path: PathLike, error: OSError) -> OSError:
    """`error` in the user's terms, with its class and number kept."""
    parts = [f"Cannot write {path}: {error.strerror or error}.", _MENDS.get(error.errno or 0)]
    if os.path.isfile(path):
        parts.append("The earlier file is unchanged.")
    explained = type(error)(" ".join(filter(None, parts)))
    explained.errno = error.errno
    return explained


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` if the block ends without an error."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            # A pipe or a device has no contents to protect, and must not be renamed over.
            with open(path, "wb") as stream:
                yield stream
        else:
            with _replacement(Path(os.path.realpath(path))) as file:
                yield file
    except OSError as error:
        raise write_error(path, error) from error


def check_writable(path: PathLike) -> None:
    """Raise now the error that writing `path` would raise after a long computation."""
    try:
        if os.path.isdir(path):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        if os.path.isfile(path) or not os.path.exists(path):
            probe = _temporary_beside(Path(os.path.realpath(path)))
            probe.touch(exist_ok=False)
            probe.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(path, error) from error


@contextlib.contextmanager
def _replacement(target: Path) -> Iterator[BinaryIO]:
    _remove_abandoned(target)
    temporary = _temporary_beside(target)
    try:
        with open(temporary, "xb") as file:
            _claim(file)
            yield file
            file.flush()
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            os.fsync(file.fileno())
            if sys.platform == "win32":
                file.close()  # Windows renames no open file. Elsewhere the claim is kept.
            os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    _sync_folder(target.parent)


def _temporary_beside(target: Path) -> Path:
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")


def _claim(file: BinaryIO) -> bool:
    """Lock `file` until it is closed or this process dies. False if another writer holds it."""
    if sys.platform != "win32":  # There, an open file cannot be deleted anyway.
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # Some cluster file systems have no locks.
            return not isinstance(error, BlockingIOError)
    return True


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Waits until nobody else is inside this for `folder`, on the systems that can lock one."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _remove_abandoned(target: Path) -> None:
    """Delete what killed writers of `target` left behind."""
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError):
            with open(leftover, "r+b") as file:
                abandoned = _claim(file)
            if abandoned:
                leftover.unlink()


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, on the systems that can sync a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

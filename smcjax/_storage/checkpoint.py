"""Checkpoints: the progress of a long estimator, kept in a folder."""

import contextlib
import dataclasses
import numbers
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np

from smcjax._core.trees import PyTree, default_float
from smcjax._storage.archive import Arrays, Manifest, read_archive
from smcjax._storage.atomic import PathLike, check_writable, locked, write_error
from smcjax._storage.files import is_writer, rebuild, write_tree
from smcjax._storage.fingerprint import fingerprint
from smcjax._storage.journal import Journal, Probe
from smcjax._storage.leaves import spans_processes

_FILE_NAME = "checkpoint.zip"
# By default a run computes for this many times as long as its last save took.
_WORK_PER_WRITE = 20
# A probe may differ by this share on another device, and still be of the same model.
_PROBE_RTOL = 1e-3
# A probe's numbers near zero may differ by this much on another device.
_PROBE_ATOL = 1e-4
_START_AFRESH = "It was left untouched. To start afresh, choose another folder or delete the file."


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Where and how often a long estimator saves its progress. Pass it as `checkpoint=`.

    The same call made again resumes from the last save, and ends exactly as an uninterrupted one.
    A folder alone, as `checkpoint=folder`, stands for `Checkpoint(folder)`.

    Attributes:
        folder: Holds the checkpoint of one run. It is created if need be.
        every_seconds: The least time between two saves; 0 saves at every chance. By default, saves
            are as frequent as keeps them to a twentieth of the running time.
    """

    folder: PathLike
    every_seconds: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.folder, str | os.PathLike) or not os.fspath(self.folder):
            raise TypeError(
                f"A checkpoint needs the path of a folder, such as 'runs/fit', not {self.folder!r}."
            )
        seconds = self.every_seconds
        if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds >= 0):
            raise ValueError(f"every_seconds must be a number, 0 or more, not {seconds!r}.")


# What an estimator takes as `checkpoint=`.
CheckpointLike: TypeAlias = Checkpoint | PathLike | None


def subfolder(checkpoint: CheckpointLike, name: str) -> Checkpoint | None:
    """The checkpoint of one part of a run."""
    if checkpoint is None:
        return None
    whole = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
    return dataclasses.replace(whole, folder=Path(whole.folder) / name)


def _summary(value: object) -> str | list[float]:
    """What the file keeps of an entry of the identity: a digest, or a probe's numbers."""
    if not isinstance(value, Probe):
        return fingerprint(value)
    numbers = np.asarray(value.compute(), float).ravel()
    return np.where(np.isfinite(numbers), numbers, 0).tolist()


def _agree(ours: object, saved: object) -> bool:
    if isinstance(ours, list) and isinstance(saved, list) and len(ours) == len(saved):
        return bool(np.allclose(ours, saved, rtol=_PROBE_RTOL, atol=_PROBE_ATOL))
    return bool(ours == saved)


class FileJournal(Journal):
    """A journal in a folder. Opening it refuses another run's checkpoint, before any write."""

    def __init__(
        self, checkpoint: Checkpoint | PathLike, task: str, identity: dict[str, object]
    ) -> None:
        if not isinstance(checkpoint, Checkpoint):
            checkpoint = Checkpoint(checkpoint)
        self._path = Path(checkpoint.folder).absolute() / _FILE_NAME
        self._interval = checkpoint.every_seconds
        self._next_save = -np.inf
        self._task, self._has_saved = task, False
        identity = {"precision": default_float()} | identity
        self._identity = {name: _summary(value) for name, value in identity.items()}
        if self._read() is None and is_writer():
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise write_error(self._path, error) from error
            check_writable(self._path)

    def restore(self, like: PyTree) -> PyTree | None:
        saved = self._read()
        try:
            return None if saved is None else rebuild(self._path, *saved, like)
        except ValueError as error:
            raise ValueError(f"The checkpoint {error} {_START_AFRESH}") from error

    def save(self, tree: PyTree, force: bool = False) -> None:
        if not (force or self._is_due(tree)):
            return
        jax.block_until_ready(tree)  # Time spent computing is not the cost of a save.
        started = time.monotonic()
        with self._as_owner():
            write_tree(
                self._path, tree, checkpoint={"task": self._task, "identity": self._identity}
            )
        now = time.monotonic()
        pause = _WORK_PER_WRITE * (now - started) if self._interval is None else self._interval
        self._next_save = now + pause

    @contextlib.contextmanager
    def _as_owner(self) -> Iterator[None]:
        """Raises if another run has saved here meanwhile. Of two first saves, one waits."""
        if self._has_saved or not is_writer():
            yield
            return
        with contextlib.nullcontext() if self._path.exists() else locked(self._path.parent):
            self._read()
            yield
        self._has_saved = True

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def _is_due(self, tree: PyTree) -> bool:
        due = self.is_due()
        if jax.process_count() > 1 and any(map(spans_processes, jax.tree.leaves(tree))):
            from jax.experimental import multihost_utils

            # Every process takes part in such a save, so one clock must decide.
            return bool(multihost_utils.broadcast_one_to_all(np.int32(due)))
        return due

    def _read(self) -> tuple[Manifest, Arrays] | None:
        try:
            manifest, arrays = read_archive(self._path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError as error:
            raise ValueError(f"The checkpoint {error} {_START_AFRESH}") from error
        if objection := self._objection(manifest.get("checkpoint")):
            raise ValueError(f"The checkpoint {self._path} {objection}. {_START_AFRESH}")
        return manifest, arrays

    def _objection(self, run: object) -> str | None:
        """Why the checkpoint that `run` describes is not this run's, if it is not."""
        if not isinstance(run, dict) or not isinstance(saved := run.get("identity"), dict):
            return "is a saved value, not the progress of a run"
        if run.get("task") != self._task:
            return f"was written by `{run.get('task')}`, not by `{self._task}`"
        # An entry that one side lacks counts as None, so that a later release can add one.
        absent = fingerprint(None)
        differing = [
            name
            for name in self._identity | saved
            if not _agree(self._identity.get(name, absent), saved.get(name, absent))
        ]
        # A probe changes with the data and the start, so it is named only if nothing else is.
        digests = [name for name in differing if not isinstance(self._identity.get(name), list)]
        names = ", ".join(f"`{name}`" for name in digests or differing)
        return f"is from a run with different {names}" if differing else None


def has_entry(checkpoint: CheckpointLike, name: str) -> bool | None:
    """Whether the run in `checkpoint` has an entry `name` that is not None. None without a run."""
    if checkpoint is None:
        return None
    folder = (checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)).folder
    try:
        identity = read_archive(Path(folder) / _FILE_NAME)[0]["checkpoint"]["identity"]
        return bool(identity.get(name, fingerprint(None)) != fingerprint(None))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None  # Opening the journal says what is wrong.


def open_journal(checkpoint: CheckpointLike, task: str, identity: dict[str, object]) -> Journal:
    """The journal of a run of `task`.

    Args:
        checkpoint: None, a folder, or a `batch.Checkpoint`.
        task: The estimator's public name.
        identity: All that decides the run's result, under the names the user knows it by. A
            function is known by its name and the numbers it closes over, not by its code,
            so a model comes with a `Probe`.

    Raises:
        ValueError: The folder holds a damaged checkpoint, or that of another run.
        OSError: The folder cannot be read or written.
    """
    if checkpoint is None:
        return Journal()
    return FileJournal(checkpoint, task, identity)

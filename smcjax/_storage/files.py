"""Saving and loading of states, results and other pytrees."""

import contextlib
import contextvars

import jax

from smcjax._core.context import setting
from smcjax._core.trees import PyTree
from smcjax._storage.archive import Arrays, Manifest, damaged, read_archive, write_archive
from smcjax._storage.atomic import PathLike
from smcjax._storage.encoding import StructureError, decode, encode


def save(path: PathLike, value: PyTree) -> None:
    """Write a filter state, a result or any other pytree to a file, without pickle.

    The file is replaced in one step: if the job is killed or the disk fills up, an earlier file of
    that name stays whole. Under `jax.distributed`, call this in every process. Process 0 writes,
    and the others do not wait for it.

    Args:
        path: The file, in a folder that exists. It is a zip archive, whatever its suffix.
        value: A pytree of arrays, keys, numbers and strings. Your own functions are left out.

    Raises:
        TypeError: A leaf is of another kind, or belongs to a JAX transformation.
        OSError: The file cannot be written.

    Example:
        >>> import tempfile, smcjax as smc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     smc.batch.save(f"{folder}/run.zip", {"phi": 0.9, "steps": [1, 2]})
        ...     smc.batch.load(f"{folder}/run.zip")
        {'phi': 0.9, 'steps': [1, 2]}
    """
    write_tree(path, value)


def load(path: PathLike, *, like: PyTree = None) -> PyTree:
    """Read what `save` wrote, bit for bit. Nothing named in the file is imported or run.

    A 64-bit JAX array comes back as a NumPy array when 64-bit precision is off, so as not to
    round it. A function of your own comes back as a placeholder, which raises if it is called. A
    pytree class from outside smcjax comes back as a stand-in that has its children as attributes,
    unless it is a named tuple that the program has defined.

    Args:
        path: The file.
        like: A value with the structure of the saved one; its numbers and shapes do not matter.
            Its functions and classes take the place of placeholders and stand-ins.

    Raises:
        ValueError: The file is damaged, has a newer format, or does not fit `like`.
        OSError: The file cannot be read.

    Example:
        >>> import math, tempfile, smcjax as smc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     smc.batch.save(f"{folder}/run.zip", (0.9, math.exp))
        ...     smc.batch.load(f"{folder}/run.zip")
        ...     smc.batch.load(f"{folder}/run.zip", like=(0.0, math.exp))
        (0.9, <function exp, not saved>)
        (0.9, <built-in function exp>)
    """
    return rebuild(path, *read_archive(path), like)


def write_tree(path: PathLike, tree: PyTree, **entries: object) -> None:
    """`save`, with further entries in the manifest."""
    arrays: Arrays = {}
    node = encode(tree, arrays)  # In every process: gathering a sharded array takes them all.
    if is_writer():
        write_archive(path, entries | {"tree": node}, arrays)


_alone = contextvars.ContextVar("alone", default=False)


def working_alone() -> contextlib.AbstractContextManager[None]:
    """For work that no other process shares, which this one must therefore save itself."""
    return setting(_alone, True)


def is_writer() -> bool:
    return _alone.get() or jax.process_index() == 0


def rebuild(path: PathLike, manifest: Manifest, arrays: Arrays, like: PyTree) -> PyTree:
    try:
        return decode(manifest["tree"], arrays, like)
    except StructureError as error:
        raise ValueError(f"{path} {error}") from None
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise damaged(path, error) from error

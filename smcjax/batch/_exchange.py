"""Hands the fits that each process has made to all the others."""

import tempfile
from pathlib import Path

import jax
import numpy as np

from smcjax._core.jit import partition
from smcjax._core.types import PyTree
from smcjax._fit.result import FitResult
from smcjax._model.transform import ParameterTransform
from smcjax._storage.files import load, save, working_alone
from smcjax.filters._method import Method


def from_all_processes(value: PyTree) -> list[PyTree]:
    """Every process's `value`, which is anything that `load` can read without `like`."""
    from jax.experimental.multihost_utils import process_allgather

    with tempfile.TemporaryDirectory() as folder, working_alone():
        path = Path(folder) / "value.zip"
        save(path, value)
        mine = np.frombuffer(path.read_bytes(), np.uint8)
        sizes = process_allgather(np.int32(len(mine)))
        everyone = process_allgather(np.pad(mine, (0, sizes.max() - len(mine))))
        values = []
        for data, size in zip(everyone, sizes, strict=True):
            path.write_bytes(data[:size].tobytes())
            values.append(load(path))
    return values


def pack(fit: FitResult, method: Method) -> dict[str, PyTree]:
    """`fit` without the functions and classes that came from the user, which every process has."""
    changes = {
        name: value
        for name, value in vars(fit.method).items()
        if name[0] != "_" and value != getattr(method, name)
    }
    return vars(fit) | {
        "params": partition(fit.params)[0],
        "standard_errors": partition(fit.standard_errors)[0],
        "trace": fit.trace._replace(params=jax.tree.leaves(fit.trace.params)),
        "method": changes,
    }


def unpack(fields: dict[str, PyTree], transform: ParameterTransform, method: Method) -> FitResult:
    """The inverse of `pack`."""
    fit, skeleton = FitResult(**fields), partition(transform.params)[1]
    path = transform.with_leaves(fit.trace.params, lambda _: None) if fit.trace.params else None
    return fit._replace(
        params=skeleton.fill(fit.params),
        standard_errors=skeleton.fill(fit.standard_errors),
        trace=fit.trace._replace(params=path),
        method=method._replace(**fields["method"]),
    )

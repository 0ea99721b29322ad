"""What a result keeps of its data, so that it can be compared with another."""

import zlib

import jax
import numpy as np
from jaxtyping import Int, UInt32

from smcjax._core.jit import jit
from smcjax._core.records import Record, Settings
from smcjax._core.trees import index
from smcjax._core.types import Params
from smcjax._likelihood.likelihood import Likelihood
from smcjax._model.data import Series, first_row, stack_steps, without_masked
from smcjax._model.model import Model
from smcjax._model.panel import lengths_of
from smcjax._model.step import StepModel
from smcjax.dist._diffuse import count_diffuse


class Sample(Record):
    """The observations of S series, in brief.

    Attributes:
        checksums: Those of each series' values in single precision, and of where they are missing.
        sizes: The numbers of its values that are not missing.
        diffuse: The numbers of elements of its first state that are diffuse.
    """

    checksums: UInt32[np.ndarray, " S"]
    sizes: Int[np.ndarray, " S"]
    diffuse: Int[np.ndarray, " S"]

    def is_same(self, other: "Sample") -> bool:
        """Whether both have the same series, in any order."""
        return np.array_equal(np.sort(self.checksums), np.sort(other.checksums))


def sample_of(likelihood: Likelihood, params: Params) -> Sample:
    """`params` are any that the model takes: they show which states are diffuse."""
    length, members = likelihood.length, likelihood.members
    leaves = jax.tree.leaves(without_masked(likelihood.series))
    table = np.hstack([np.asarray(leaf, np.float32).reshape(length, -1) for leaf in leaves])
    # Both zeros, and all NaNs, must have the same bits.
    table = np.where(np.isnan(table), np.float32(np.nan), table + 0)
    parts = np.split(table, [] if members is None else np.cumsum(lengths_of(members.panel))[:-1])
    model, params, series = likelihood.filtered(params)
    return Sample(
        np.array([zlib.crc32(part.tobytes()) for part in parts], np.uint32),
        np.array([np.sum(~np.isnan(part)) for part in parts], np.int32),
        np.full(len(parts), _diffuse(model, params, first_row(series)).count, np.int32),
    )


class _Count(Settings):
    count: int


@jit
def _diffuse(model: Model, params: Params, series: Series) -> _Count:
    found, step = [], StepModel(model, params, index(stack_steps(series), 0))
    jax.eval_shape(lambda: found.append(count_diffuse(step.prior(None))))
    return _Count(found[0])

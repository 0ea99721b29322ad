"""Tells a list of series, passed by mistake as one series, from a list of vector observations."""

import jax
import numpy as np

from smcjax._core.trees import index
from smcjax._core.types import Data, Params
from smcjax._core.warnings import warn
from smcjax._model.data import Series, stack_steps
from smcjax._model.errors import USER_ERRORS
from smcjax._model.model import Model
from smcjax._model.step import StepModel


def warn_if_panel(model: Model, params: Params, ys: Data, series: Series) -> None:
    """Warns if `ys` is a list whose entries the model would also take as whole series."""
    if not isinstance(ys, list | tuple) or getattr(series.ys, "ndim", 0) < 2:
        return
    count, length = series.ys.shape[:2]
    inputs = jax.tree.map(lambda a: a[0] if a.shape[1:2] == (length,) else a[:1], series.inputs)
    if min(count, length) > 1 and all(
        _serves(model, params, own, length) for own in (series, Series(series.ys[0], None, inputs))
    ):
        warn(
            f"ys is a list of {count} arrays, which was read as one series of {count} steps, with "
            f"one state for the {length} entries of a step. If they are {count} series, pass "
            "smcjax.Panel(ys). If they are steps, pass numpy.array(ys)."
        )


def _serves(model: Model, params: Params, series: Series, length: int) -> bool:
    """Whether the model takes the first step of `series`, with no state for each of `length`."""

    def first_state() -> object:
        step = StepModel(model, params, index(stack_steps(series), 0))
        x = step.draw(jax.random.key(0), None)
        return x, step.log_observation(x, None)

    try:
        x, _ = jax.eval_shape(first_state)
    except USER_ERRORS:
        return False
    return not any(length in np.shape(leaf) for leaf in jax.tree.leaves(x))

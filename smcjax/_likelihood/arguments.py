"""Checks of the arguments that the estimators share. Call them outside `jit`."""

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.records import Record
from smcjax._core.trees import index, is_traced
from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._core.warnings import warn
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.natural import start_of, started_at
from smcjax._likelihood.padding import padded
from smcjax._model.checked_start import CheckedStart
from smcjax._model.data import Series, stack_steps
from smcjax._model.model import Model
from smcjax._model.nesting import warn_if_panel
from smcjax._model.reading import read
from smcjax._model.step import StepModel
from smcjax._model.support import outside_support, suspect_steps
from smcjax._model.transform import (
    ParameterTransform,
    all_but,
    doubtful_fields,
    parameter_transform,
)


def check_data(
    model: Model, params: Params, ys: Data, series: Series, *, skips_failures: bool = False
) -> None:
    """Refuses at once a value that the model cannot give, and warns of a list of series.

    Args:
        model: The model.
        params: Any parameters of no special value.
        ys: The observations as the user gave them.
        series: The same, converted. A panel's have two leading axes, and `ys` is then None.
        skips_failures: Whether the estimator can pass over such a value, and so only warns.
    """
    warn_if_panel(model, params, ys, series)
    if is_traced((params, series)):
        return
    is_panel = ys is None
    whole = series if is_panel else padded(series)
    suspects = suspect_steps(model, params, whole, time_axes=1 + is_panel)
    for *number, t in np.argwhere(False if suspects is None else np.asarray(suspects))[:1]:
        data = index(stack_steps(jax.tree.map(jnp.asarray, index(series, tuple(number)))), t)
        if cause := outside_support(StepModel(model, params, data)):
            message = f"At step {t}{''.join(f' of series {n}' for n in number)}, {cause}"
            if not skips_failures:
                raise ValueError(message)
            warn(message)


def checked_likelihood(
    model: Model, transform: ParameterTransform, ys: Data, series: Series, method: object
) -> Likelihood:
    """That of one series, for a search by `method`. The data are checked against the model."""
    params = generic_params(transform)
    model = read(model, params, series, method, transform.slots)
    check_data(model, params, ys, series)
    return Likelihood(model, transform, series)


def generic_params(transform: ParameterTransform) -> Params:
    """Parameters near the start, with none of the free ones at a round number."""
    return started_at(transform, start_of(transform) + 1 / 64).params


def checked_transform(
    task: str,
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    constraints: PyTree,
    fixed: PyTree,
    free: PyTree = None,
) -> ParameterTransform:
    """The transform of a point estimator whose loop runs in Python."""
    if is_traced((key, params, series)):
        raise TypeError(
            f"{task} decides in Python when to stop, so it cannot run under jax.jit, vmap or grad. "
            "It compiles its own steps: call it directly, in a loop if need be."
        )
    if isinstance(model.start, CheckedStart):
        model.start.check(series.ys, series.mask)
    if isinstance(params, Record) and hasattr(params, "params"):
        params = params.params
    constraints = model.constraints if constraints is None else constraints
    fixed = all_but(free, params, fixed)
    transform = parameter_transform(params, constraints, fixed)
    if fields := doubtful_fields(transform, constraints, fixed):
        warn(
            f"{task} estimates {', '.join(fields)}, although a plain float in an Equinox module is "
            "no parameter to Equinox. To hold it, declare it with eqx.field(static=True) or name "
            "it in fixed=. To estimate it without this warning, make it an array with jnp.asarray."
        )
    return transform

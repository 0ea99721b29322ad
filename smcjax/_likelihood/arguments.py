"""Checks of the arguments that the estimators share. Call them outside `jit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.records import Record
from smcjax._core.trees import index, is_traced
from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._core.warnings import warn
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.members import Members, members_of
from smcjax._likelihood.natural import start_of, started_at
from smcjax._likelihood.padding import padded
from smcjax._model.checked_start import CheckedStart
from smcjax._model.data import Series, stack_steps
from smcjax._model.effects import own_constraints
from smcjax._model.model import Model
from smcjax._model.nesting import warn_if_panel
from smcjax._model.panel import Panel, place_of, rows_of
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
    model: Model, params: Params, ys: Data, data: Series | Members, *, skips_failures: bool = False
) -> None:
    """Refuses at once a value that the model cannot give, and warns of a list of series.

    Args:
        model: The model.
        params: Any parameters of no special value.
        ys: The observations as the user gave them.
        data: The same, converted.
        skips_failures: Whether the estimator can pass over such a value, and so only warns.
    """
    if isinstance(data, Series):
        warn_if_panel(model, params, ys, data)
    if is_traced((params, data)):
        return
    rows, own = (
        (data, params)
        if isinstance(data, Series)
        else (rows_of(data.panel), data.member(params)[0])
    )
    suspects = suspect_steps(model, own, padded(rows))
    for t in np.flatnonzero(False if suspects is None else np.asarray(suspects))[:1]:
        where = ""
        if isinstance(data, Members):
            number, t = place_of(data.panel, t)
            (own, rows), where = (
                data.member(params, number),
                f" of series {data.panel.names[number]!r}",
            )
        step = index(stack_steps(jax.tree.map(jnp.asarray, rows)), t)
        if cause := outside_support(StepModel(model, own, step)):
            if not skips_failures:
                raise ValueError(f"At step {t}{where}, {cause}")
            warn(f"At step {t}{where}, {cause}")


def checked_likelihood(
    model: Model,
    transform: ParameterTransform,
    ys: Data,
    data: Series | Panel,
    method: object,
    **placing: Any,
) -> Likelihood:
    """That for a search by `method`. The data are checked against the model. See `members_of`."""
    params = generic_params(transform)
    members = members_of(data, params, **placing) if isinstance(data, Panel) else None
    found = Likelihood(model, transform, rows_of(data), members)
    model = read(model, *found.member(params), method, transform.slots)
    check_data(
        model,
        params,
        ys,
        found.series if members is None else members,
        skips_failures=found.is_separable,
    )
    return found._replace(model=model)


def generic_params(transform: ParameterTransform) -> Params:
    """Parameters near the start, with none of the free ones at a round number."""
    return started_at(transform, start_of(transform) + 1 / 64).params


def checked_transform(
    task: str,
    key: Key,
    model: Model,
    params: Params,
    series: Series | Panel,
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
    if isinstance(model.start, CheckedStart) and isinstance(series, Series):
        model.start.check(series.ys, series.mask)
    if isinstance(params, Record) and hasattr(params, "params"):
        params = params.params
    constraints = own_constraints(model, params) if constraints is None else constraints
    fixed = all_but(free, params, fixed)
    transform = parameter_transform(params, constraints, fixed)
    if fields := doubtful_fields(transform, constraints, fixed):
        warn(
            f"{task} estimates {', '.join(fields)}, although a plain float in an Equinox module is "
            "no parameter to Equinox. To hold it, declare it with eqx.field(static=True) or name "
            "it in fixed=. To estimate it without this warning, make it an array with jnp.asarray."
        )
    return transform

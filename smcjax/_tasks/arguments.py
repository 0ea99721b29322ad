"""The checks and the choice with which every task begins. Call them outside `jit`."""

from typing import Any

from smcjax._core.checks import check_key
from smcjax._core.types import Data, Key, Params
from smcjax._likelihood.members import Members, members_of
from smcjax._model.data import Series, as_series
from smcjax._model.model import Model, check_model
from smcjax._model.nesting import warn_if_panel
from smcjax._model.panel import Panel, as_data
from smcjax._model.reading import read
from smcjax._plan.defaults import Need, method_for
from smcjax.filters._method import Method, check_method


def check_call(
    task: str, key: Key, model: Model, method: Method | None, third: str = "params"
) -> None:
    """Raises unless these are what they should be. `third` names the task's third argument."""
    call = f"{task}(key, model, {third}, ys, method)"
    check_key(key, call)
    check_model(model, call)
    if method is not None:
        check_method(method, call)


def prepare(
    task: str,
    need: Need,
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None,
    inputs: Data,
    mask: Data,
    state: object = None,
) -> tuple[Model, Series, Method]:
    """The model as it was read, the task's data as arrays, and its method."""
    check_call(task, key, model, method)
    series = as_series(ys, inputs, mask, task)
    warn_if_panel(model, params, ys, series)
    model = read(model, params, series, task, method)
    return model, series, method_for(need, method, model, params, series, state)


def prepare_panel(
    task: str,
    need: Need,
    key: Key,
    model: Model,
    params: Params,
    panel: Panel,
    method: Method | None,
    inputs: Data = None,
    mask: Data = None,
    **placing: Any,
) -> tuple[Model, Members, Method]:
    """`prepare` for a panel, whose longest series chooses the method. See `members_of`."""
    check_call(task, key, model, method)
    as_data(panel, inputs, mask)
    members = members_of(panel, params, **placing)
    model = read(model, *(longest := members.member(params)), task, method)
    return model, members, method_for(need, method, model, *longest)

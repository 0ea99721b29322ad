"""Parameters from --params and --fixed, laid over the model's own start."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from smcjax._core.trees import PyTree
from smcjax._core.types import Data, Params
from smcjax._model.model import Model
from smcjax._model.panel import Panel
from smcjax._model.transform import _is_number, _label
from smcjax.cli._csv.text import decode_text
from smcjax.cli._json import Json
from smcjax.cli._models import suggestion

_EXAMPLE = """--params '{"phi": 0.9}'"""


def read_params(argument: str | None, fixed: Sequence[str] = ()) -> PyTree:
    """What --params and each `--fixed NAME=VALUE` give, as parsed JSON. None if nothing."""
    given = None if argument is None else _read(argument)
    for name, has_value, text in (entry.partition("=") for entry in fixed):
        if not has_value:
            continue
        try:
            value = json.loads(text) if text.lstrip().startswith(("[", "{")) else float(text)
        except ValueError:
            raise ValueError(f"--fixed {name}= needs a number, not {text!r}.") from None
        if isinstance(given, list):
            raise ValueError("--fixed needs parameters with names, but --params is a list.")
        given = (given or {}) | {name.strip(): value}
    return given


def _read(argument: str) -> PyTree:
    source, text = "--params", argument
    if os.path.exists(argument) or not argument.lstrip().startswith(("{", "[")):
        try:
            source, text = argument, decode_text(Path(argument).read_bytes())[0]
        except OSError as error:
            raise ValueError(
                f"Cannot read {argument}: {error.strerror}. Give a JSON file, or JSON as in "
                f"{_EXAMPLE}."
            ) from None
        except ValueError:
            raise ValueError(f"{argument} is not a JSON file.") from None
    try:
        given = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{source} is not valid JSON at line {error.lineno}, column {error.colno}: "
            f"{error.msg}. An example is {_EXAMPLE}."
        ) from None
    if not isinstance(given, dict | list):
        raise ValueError(f"{source} must name the parameters, as in {_EXAMPLE}.")
    is_fit = isinstance(given, dict) and {"params", "standard_errors"} <= given.keys()
    return given["params"] if is_fit else given  # type: ignore[call-overload]


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"--params gives {repeated[0]!r} twice. Keep one.")
    return dict(pairs)


def choose_params(model: Model, ys: Data, given: Json) -> tuple[Params, dict[str, Data]]:
    """The parameters, and by name those among them that come from the model's start."""
    start = _start(model, ys, required=given is None)
    if start is None:
        return _as_floats(given, ""), {}
    kept: dict[str, Data] = {}
    return _overlay(start, {} if given is None else given, "", kept), kept


def panel_params(
    model: Model, panel: Panel, pooled: Data, given: Json, names: list[str]
) -> tuple[Params, dict[str, Data]]:
    """`choose_params`, with a row for each series in the parameters `names`.

    `given` may have one value for all rows, or a list of them. `pooled` are all the observations.
    """
    lists = (
        {
            name: value
            for name, value in given.items()
            if name in names and isinstance(value, list) and len(value) == len(panel)
        }
        if isinstance(given, dict)
        else {}
    )
    firsts = {name: rows[0] for name, rows in lists.items()}
    params, kept = choose_params(model, pooled, given | firsts if firsts else given)  # type: ignore[operator]
    for name in names:
        if not isinstance(params, dict) or name not in params:
            known = list(params) if isinstance(params, dict) else []
            raise ValueError(
                f"--per-series names {name!r}, which is no parameter.{suggestion(name, known)}"
            )
        rows = [params[name]] * len(panel)
        if name in lists:
            rows = [_overlay(params[name], row, name, {}) for row in lists[name]]
        params = params | {name: jax.tree.map(lambda *values: np.stack(values), *rows)}
    return params, kept


def _start(model: Model, ys: Data, required: bool) -> PyTree:
    if model.start is None:
        if required:
            raise ValueError(f"The model has no start. Give its parameters, as in {_EXAMPLE}.")
        return None
    try:
        return model.start(ys)
    except Exception as error:
        if ys is not None:
            raise
        if required:  # A simulation has no data, which a user's start may rely on.
            raise ValueError("The model's start fails without data. Pass --params.") from error
        return None


def _as_floats(given: Json, name: str) -> PyTree:
    if isinstance(given, dict):
        return {key: _as_floats(part, _join(name, key)) for key, part in given.items()}
    if isinstance(given, list) and any(isinstance(part, dict) for part in given):
        return [_as_floats(part, _join(name, at)) for at, part in enumerate(given)]
    return _numbers(given, name).astype(float)


def _numbers(given: Json, name: str) -> np.ndarray:
    try:
        value = np.array(given)
    except ValueError:
        value = np.array(None)
    if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise ValueError(
            f"The parameter {name or 'in --params'} must be a finite number or an array of them, "
            f"not {json.dumps(given)[:60]}."
        )
    return value


def _join(name: str, part: object) -> str:
    return f"{name}.{part}" if name else str(part)


def _overlay(start: PyTree, given: Json, name: str, kept: dict[str, Data]) -> PyTree:
    """`start` with the values in `given`. An empty dict gives none, and `kept` lists the rest."""
    pairs, structure = jax.tree.flatten_with_path(start, is_leaf=lambda node: node is not start)
    if not pairs or not pairs[0][0]:
        if not _is_number(start):  # such as a network's activation function
            return start
        if given == {}:
            kept[name or "params"] = start
            return start
        return _like(start, _numbers(given, name), name)
    parts = {str(_label(path[0])): part for path, part in pairs}
    if isinstance(given, list) and list(parts) == [str(at) for at in range(len(given))]:
        given = dict(zip(parts, given, strict=True))
    if not isinstance(given, dict):
        raise ValueError(f"{name or '--params'} must have the entries {', '.join(parts)}.")
    # A fit's output also lists the static fields of a dataclass.
    fields = getattr(start, "__dataclass_fields__", ())
    for key in (key for key in given if key not in parts and key not in fields):
        raise ValueError(
            f"The model has no parameter {_join(name, key)!r}.{suggestion(key, parts)} It has "
            f"{', '.join(_join(name, known) for known in parts)}."
        )
    laid = [_overlay(parts[key], given.get(key, {}), _join(name, key), kept) for key in parts]
    return jax.tree.unflatten(structure, laid)


def _like(start: Data, value: np.ndarray, name: str) -> Data:
    """`value` as the kind of number that `start` is. JSON's 1 may mean 1.0."""
    if value.shape != np.shape(start):
        raise ValueError(
            f"The parameter {name} must have the shape {np.shape(start)}, not {value.shape}."
        )
    typed = value.astype(np.asarray(start).dtype)
    if typed.dtype.kind != "f" and (typed != value).any():
        typed = value.astype(float)
    return typed.item() if isinstance(start, int | float) else typed

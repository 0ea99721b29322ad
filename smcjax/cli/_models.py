"""The model that the command line names: a built-in one, or one from a Python file."""

import argparse
import difflib
import hashlib
import inspect
import sys
import types
from collections.abc import Callable, Iterable
from pathlib import Path

from smcjax import models
from smcjax._model.model import Model
from smcjax._storage.atomic import atomic_write, write_error
from smcjax._storage.checkpoint import _FILE_NAME
from smcjax.cli import _structural

BUILT_IN: dict[str, Callable[[], Model]] = {
    "autoregression": models.autoregression,
    "bearings-only": models.bearings_only,
    "growth": models.growth,
    "local-level": models.local_level,
    "observation-feedback": models.observation_feedback,
    "sine-map": models.sine_map,
    "sir": models.sir,
    "speech": models.speech,
    "stochastic-volatility": models.stochastic_volatility,
    _structural.NAME: models.structural,
    "switching-autoregression": models.switching_autoregression,
}
# The linear-Gaussian ones, for which the Kalman filter is the default.
EXACT = ("autoregression", "local-level")


def canonical(name: str) -> str:
    """A built-in model's name as `BUILT_IN` spells it."""
    return name.strip().lower().replace("_", "-")


def model_file(name: str) -> str | None:
    """The file in `file.py:name`, or None if `name` has another form."""
    file = name.rpartition(":")[0]
    return file if file.lower().endswith(".py") else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of `known`, or nothing."""
    close = difflib.get_close_matches(name, list(known), 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def load_model(args: argparse.Namespace) -> Model:
    """The built-in model `args.model`, or the one that `file.py:name` holds or returns."""
    if canonical(name := args.model) == _structural.NAME:
        return _structural.structural_model(args)
    for flag in _structural.given_flags(args):
        raise ValueError(f"--{flag} is for the model {_structural.NAME}, not for {name}.")
    if file := model_file(name):
        return _from_file(file, name.rpartition(":")[2])
    if canonical(name) in BUILT_IN:
        return BUILT_IN[canonical(name)]()
    if name.lower().endswith(".py"):
        raise ValueError(f"Say which model in {name} to use, as in {name}:model.")
    raise ValueError(
        f"There is no model {name!r}.{suggestion(canonical(name), BUILT_IN)} The first argument is "
        f"FILE.py:NAME, or one of {', '.join(BUILT_IN)}."
    )


def check_unedited(name: str, checkpoint: str | None) -> None:
    """Refuses to resume after the model's file has changed. A checkpoint may miss an edit."""
    file = model_file(name)
    if file is None or not checkpoint:
        return
    folder, digest = Path(checkpoint), hashlib.sha256(Path(file).read_bytes()).hexdigest().encode()
    stamp = folder / "model.sha256"
    if not ((folder / _FILE_NAME).exists() or any(folder.glob(f"start-*/{_FILE_NAME}"))):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(stamp, error) from error
        with atomic_write(stamp) as stream:
            stream.write(digest)
    elif stamp.exists() and stamp.read_bytes() != digest:
        raise ValueError(
            f"{file} has changed since the checkpoint in {folder} was made. Choose another folder, "
            f"or delete {stamp} if the model is still the same."
        )


def _from_file(file: str, name: str) -> Model:
    defined = vars(_run(file))
    if name not in defined:
        found = [key for key, value in defined.items() if isinstance(value, Model)]
        hint = f" Its models are {', '.join(found)}." if found else suggestion(name, defined)
        raise ValueError(f"{file} defines no {name!r}.{hint}")
    model = defined[name]
    if callable(model) and not isinstance(model, Model):
        try:
            inspect.signature(model).bind()
        except TypeError:
            raise TypeError(
                f"{name} in {file} needs arguments. Name a Model, or a function that takes none."
            ) from None
        model = model()
    if not isinstance(model, Model):
        raise TypeError(
            f"{name} in {file} must be a smcjax.Model or a function that returns one, but it "
            f"gives a {type(model).__name__}."
        )
    return model


def _run(file: str) -> types.ModuleType:
    """Runs `file` as a module that can import its neighbours, as a script can."""
    try:
        source = Path(file).read_bytes()
    except OSError as error:
        raise ValueError(f"Cannot read {file}: {error.strerror}.") from None
    # Not named after the file, which may be called numpy.py. Dataclasses look their module up.
    module = sys.modules["_smcjax_model"] = types.ModuleType("_smcjax_model")
    module.__file__ = file
    if (folder := str(Path(file).resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        code = compile(source, file, "exec")
    except SyntaxError as error:
        raise ValueError(f"{file}, line {error.lineno}: {error.msg}.") from None
    exec(code, vars(module))
    return module

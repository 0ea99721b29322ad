"""A prior, from flags such as `--prior "phi=Uniform(-1, 1)"`."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np

from smcjax import dist
from smcjax._core.types import Data, PyTree
from smcjax.cli._models import suggestion

FAMILIES = (
    "Beta",
    "Exponential",
    "Gamma",
    "HalfNormal",
    "LogNormal",
    "Normal",
    "StudentT",
    "Uniform",
)
_EXAMPLE = '--prior "phi=Uniform(-1, 1)"'


def read_priors(entries: Sequence[str]) -> dict[str, tuple[str, list[Any]]]:
    """The family and the arguments for each name. The text is parsed, and never run."""
    found: dict[str, tuple[str, list[Any]]] = {}
    for entry in entries:
        name, _, text = (part.strip() for part in entry.partition("="))
        try:
            call: Any = ast.parse(text, mode="eval").body
            family = call.func.id
            arguments = [np.asarray(ast.literal_eval(each), float) for each in call.args]
            if call.keywords or not all(np.isfinite(each).all() for each in arguments):
                raise ValueError
        except (SyntaxError, ValueError, TypeError, AttributeError):
            raise ValueError(f"Cannot read --prior {entry!r}. An example is {_EXAMPLE}.") from None
        if family not in FAMILIES:
            raise ValueError(
                f"--prior has no {family}.{suggestion(family, FAMILIES)} "
                f"It takes {', '.join(FAMILIES)}."
            )
        if name in found:
            raise ValueError(f"--prior gives {name!r} twice. Keep one.")
        found[name] = family, arguments
    return found


def with_priors(params: PyTree, priors: dict[str, tuple[str, list[Any]]]) -> dict[str, Data]:
    """`params`, with the distributions of `priors`."""
    if not isinstance(params, dict):
        raise ValueError("--prior needs parameters with names, but the model's are not a dict.")
    laws = {}
    for name, (family, arguments) in priors.items():
        if name not in params:
            raise ValueError(
                f"The model has no parameter {name!r}.{suggestion(name, params)} "
                f"It has {', '.join(params)}."
            )
        try:
            # One prior serves every element of an array.
            shaped = np.broadcast_arrays(np.zeros(np.shape(params[name])), *arguments)[1:]
            laws[name] = getattr(dist, family)(*shaped)
        except (TypeError, ValueError) as error:
            raise ValueError(f"In --prior for {name}: {error}") from None
    return params | laws

"""The structural model, from its flags."""

import argparse
import functools
from typing import Any

import jax.numpy as jnp

from smcjax import dist, models
from smcjax._core.types import Data, Params, Scalar
from smcjax._model.constraints import Positive
from smcjax._model.model import Context, Model

NAME = "structural"
_FLAGS = "level", "slope", "seasonal", "period", "ar", "observation"
# The negative binomial starts with a spread of about 10% beyond Poisson's.
_DISPERSION = 100.0


def _poisson(p: Params, signal: Scalar, ctx: Context) -> dist.Poisson:
    return dist.Poisson(jnp.exp(signal))


def _negative_binomial(p: Params, signal: Scalar, ctx: Context) -> dist.NegativeBinomial:
    return dist.NegativeBinomial(jnp.exp(signal), p["dispersion"])


OBSERVATIONS = {"normal": None, "poisson": _poisson, "negative-binomial": _negative_binomial}


def given_flags(args: argparse.Namespace) -> dict[str, Any]:
    """The model's flags that the command line has."""
    return {name: value for name in _FLAGS if (value := getattr(args, name, None)) is not None}


def structural_model(args: argparse.Namespace) -> Model:
    flags = given_flags(args)
    if "period" in flags:
        flags.setdefault("seasonal", "random")
    if ("period" in flags) != (flags.get("seasonal", "none") != "none"):
        raise ValueError("Seasons need a --period, such as 12, and no --seasonal none.")
    observation = OBSERVATIONS[flags.pop("observation", "normal")]
    flags = {name: None if value == "none" else value for name, value in flags.items()}
    model = models.structural(**flags, regressors=len(args.input), observation=observation)
    if observation is not _negative_binomial:
        return model
    constraints = model.constraints | {"dispersion": Positive()}
    return model._replace(constraints=constraints, start=functools.partial(_start, model.start))


def _start(start: Any, ys: Data = None) -> Params:
    return start(ys) | {"dispersion": _DISPERSION}

"""Ready-made models, and builders that return a `Model`.

A ready-made model has `constraints`, and `start(ys=None)`, which gives parameters to start from.
Two calls with the same arguments give equal models, so nothing is compiled twice.
"""

from smcjax.models._bearings import bearings_only
from smcjax.models._covariates import interpolate_covariates
from smcjax.models._diffusion import diffusion
from smcjax.models._effects import random_effects
from smcjax.models._level import local_level
from smcjax.models._likelihood_free import kernel_bandwidth, likelihood_free
from smcjax.models._linear import conditionally_linear
from smcjax.models._measles import measles
from smcjax.models._sir import sir
from smcjax.models._speech import speech
from smcjax.models._stationary import stationary
from smcjax.models._structural import structural
from smcjax.models._switching import switching
from smcjax.models._textbook import (
    autoregression,
    growth,
    observation_feedback,
    sine_map,
    switching_autoregression,
)
from smcjax.models._volatility import stochastic_volatility

__all__ = [
    "autoregression",
    "bearings_only",
    "conditionally_linear",
    "diffusion",
    "growth",
    "interpolate_covariates",
    "kernel_bandwidth",
    "likelihood_free",
    "local_level",
    "measles",
    "observation_feedback",
    "random_effects",
    "sine_map",
    "sir",
    "speech",
    "stationary",
    "stochastic_volatility",
    "structural",
    "switching",
    "switching_autoregression",
]

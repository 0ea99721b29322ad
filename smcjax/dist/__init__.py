"""Distributions for writing a model.

Each has `sample(key)`, which gives one draw, and `log_prob(value)`, which sums over the elements
of one draw. A dict or tuple of distributions is a distribution of independent parts. Those of
NumPyro and Distrax work as they are.
"""

from smcjax.dist._base import Distribution
from smcjax.dist._categories import Bernoulli, Categorical
from smcjax.dist._continuous import Gamma, StudentT, Uniform
from smcjax.dist._counts import Binomial, NegativeBinomial, Poisson
from smcjax.dist._custom import Deterministic, LogDensity, Simulator
from smcjax.dist._normal import LogNormal, MultivariateNormal, Normal
from smcjax.dist._priors import Beta, Exponential, HalfNormal
from smcjax.dist._rates import EulerMultinomial, GammaNoise
from smcjax.dist._reports import BetaBinomial, RoundedNormal
from smcjax.dist._steps import Steps

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Deterministic",
    "Distribution",
    "EulerMultinomial",
    "Exponential",
    "Gamma",
    "GammaNoise",
    "HalfNormal",
    "LogDensity",
    "LogNormal",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "RoundedNormal",
    "Simulator",
    "Steps",
    "StudentT",
    "Uniform",
]

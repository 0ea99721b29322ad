"""Estimators of parameters, beyond `smcjax.fit`."""

from smcjax.estimation._bank import filter_bank
from smcjax.estimation._iterated import iterated_filtering
from smcjax.estimation._iterated_result import IteratedFilteringResult
from smcjax.estimation._liu_west import liu_west
from smcjax.estimation._pmmh import pmmh
from smcjax.estimation._pmmh_chains import ChainPosterior
from smcjax.estimation._posterior import Posterior, SequentialPosterior
from smcjax.estimation._profile import ProfileResult, profile
from smcjax.estimation._recursive import RecursiveResult, recursive_mle
from smcjax.estimation._temper import TemperedPosterior, temper

__all__ = [
    "ChainPosterior",
    "IteratedFilteringResult",
    "Posterior",
    "ProfileResult",
    "RecursiveResult",
    "SequentialPosterior",
    "TemperedPosterior",
    "filter_bank",
    "iterated_filtering",
    "liu_west",
    "pmmh",
    "profile",
    "recursive_mle",
    "temper",
]

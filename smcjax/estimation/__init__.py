"""Estimators of parameters, beyond `smcjax.fit`."""

from smcjax._fit.approximation import Derived
from smcjax.estimation._augmented.bank import filter_bank
from smcjax.estimation._augmented.iterated import IteratedFilteringResult, iterated_filtering
from smcjax.estimation._augmented.liu_west import liu_west
from smcjax.estimation._bayes.gibbs import GibbsPosterior, particle_gibbs
from smcjax.estimation._bayes.pmmh import ChainPosterior, pmmh
from smcjax.estimation._bayes.posterior import Posterior, SequentialPosterior
from smcjax.estimation._bayes.smc2 import NestedPosterior, smc2
from smcjax.estimation._bayes.temper import TemperedPosterior, temper
from smcjax.estimation._compare import Comparison
from smcjax.estimation._mle.profile import ProfileResult, profile
from smcjax.estimation._mle.recursive import RecursiveResult, recursive_mle

__all__ = [
    "ChainPosterior",
    "Comparison",
    "Derived",
    "GibbsPosterior",
    "IteratedFilteringResult",
    "NestedPosterior",
    "Posterior",
    "ProfileResult",
    "RecursiveResult",
    "SequentialPosterior",
    "TemperedPosterior",
    "filter_bank",
    "iterated_filtering",
    "liu_west",
    "particle_gibbs",
    "pmmh",
    "profile",
    "recursive_mle",
    "smc2",
    "temper",
]

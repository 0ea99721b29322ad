"""How far to trust a filter's run, and how well a model fits."""

from smcjax.diagnostics._cramer_rao import CramerRaoBound, cramer_rao
from smcjax.diagnostics._error import MonteCarloError, monte_carlo_error
from smcjax.diagnostics._predictive import PredictiveChecks, predictive_checks
from smcjax.diagnostics._weights import WeightDiagnostics, weights

__all__ = [
    "CramerRaoBound",
    "MonteCarloError",
    "PredictiveChecks",
    "WeightDiagnostics",
    "cramer_rao",
    "monte_carlo_error",
    "predictive_checks",
    "weights",
]

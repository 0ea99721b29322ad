"""Ready-made models, and builders that return a `Model`.

A ready-made model has `constraints`, and `start(ys=None)`, which gives parameters to start from.
Two calls with the same arguments give equal models, so nothing is compiled twice.
"""

from smcjax.models._level import local_level
from smcjax.models._volatility import stochastic_volatility

__all__ = ["local_level", "stochastic_volatility"]

"""Estimators of a particle filter's gradient, for `ParticleFilter(gradient=...)`.

Without one, a filter uses `Block()` if the transition has a density on a fixed support, and
`Pathwise()` otherwise. Both are consistent.
"""

from smcjax.gradients._block import Block, Marginal
from smcjax.gradients._pathwise import Pathwise

__all__ = ["Block", "Marginal", "Pathwise"]

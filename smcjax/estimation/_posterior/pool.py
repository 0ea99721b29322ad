"""The draws of all rounds, as draws from the mixture of their proposals.

Reference: Cornuet, Marin, Mira and Robert (2012).
"""

import math

import numpy as np

from smcjax.estimation._posterior.density import Found
from smcjax.estimation._posterior.flow import Points, Values
from smcjax.estimation._posterior.mixture import Mixture
from smcjax.estimation._posterior.weights import normalized, worth

# This share of the draws comes from the base, which bounds the weights (Hesterberg, 1995).
DEFENSIVE = 0.03
# The least power that is considered, and the bisections, on the log scale, that find the next.
_LEAST_POWER, _BISECTIONS = 1e-30, 14


def log_proposal(proposal: Mixture | None, points: Points, log_base: Values) -> Values:
    """With its defensive part. None stands for the base alone."""
    if proposal is None:
        return log_base
    own = math.log1p(-DEFENSIVE) + proposal.log_density(points)
    return np.logaddexp(own, math.log(DEFENSIVE) + log_base)


class Pool:
    """It keeps the possible draws. A power leads from the base at 0 to the posterior at 1."""

    def __init__(self) -> None:
        self.points = self.natural = np.zeros((0, 0))
        self.log_base = self.log_target = self._log_proposals = np.zeros(0)
        self._rounds: list[tuple[int, Mixture | None]] = []

    def add(self, proposal: Mixture | None, points: Points, log_base: Values, found: Found) -> None:
        kept = found.total > -np.inf
        self._rounds.append((len(points), proposal))
        new = [points[kept], found.natural[kept], log_base[kept], found.total[kept]]
        each = [math.log(n) + log_proposal(own, new[0], new[2]) for n, own in self._rounds]
        new.append(np.logaddexp.reduce(each))
        if len(self.points):
            more = math.log(len(points)) + log_proposal(proposal, self.points, self.log_base)
            old = (
                self.points,
                self.natural,
                self.log_base,
                self.log_target,
                np.logaddexp(self._log_proposals, more),
            )
            new = list(map(np.concatenate, zip(old, new, strict=True)))
        self.points, self.natural, self.log_base, self.log_target, self._log_proposals = new

    def weights(self, power: float) -> Values:
        return normalized(
            (1 - power) * self.log_base + power * self.log_target - self._log_proposals
        )

    def highest_power(self, least: float, wanted: float) -> float:
        """The highest from `least` to 1 at which the draws are worth `wanted`."""
        if least == 1 or worth(self.weights(1)) >= wanted:
            return 1.0
        low, high = math.log(max(least, _LEAST_POWER)), 0.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_enough = worth(self.weights(math.exp(middle))) >= wanted
            low, high = (middle, high) if is_enough else (low, middle)
        return math.exp(low)

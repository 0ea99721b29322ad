"""A proposal for a posterior: a `Flow` for each cluster of some weighted points."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from smcjax.estimation._posterior.flow import Flow, Points, Values, fit_flow

_MOST_PARTS = 8
# A fit looks at so many points at the most.
_MOST_POINTS = 1200
# The rounds of expectation and maximisation after a split.
_ROUNDS = 8
# A split must raise the log-likelihood by this for each number that it adds.
_PENALTY = 1.5
# The parts get this share of the draws equally, lest a small mode be starved and then lost.
_EQUAL_SHARE = 0.2


class Mixture(NamedTuple):
    """The `parts`, with the probabilities `shares`."""

    parts: tuple[Flow, ...]
    shares: Float[np.ndarray, " K"]

    def sample(self, rng: np.random.Generator, count: int) -> Points:
        counts = rng.multinomial(count, self.shares)
        drawn = [part.sample(rng, own) for part, own in zip(self.parts, counts, strict=True)]
        return rng.permutation(np.concatenate(drawn))

    def log_density(self, x: Points) -> Values:
        each = [part.log_density(x) for part in self.parts]
        return np.logaddexp.reduce(np.array(each) + np.log(self.shares)[:, None])

    def mixed_with(self, other: "Mixture", share: float) -> "Mixture":
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Mixture(self.parts + other.parts, shares)


def fit_mixture(x: Points, weights: Values) -> Mixture:
    """Splits the least normal cluster for as long as that pays. The weights sum to one."""
    kept = _thinned(weights)
    x, weights = x[kept > 0], kept[kept > 0] / kept.sum()
    size, worth = x.shape[1], 1 / (weights @ weights)
    members, value = _improved(x, weights, weights[None], 1)
    while len(members) < _MOST_PARTS:
        split, higher = _improved(x, weights, _split(x, members), _ROUNDS)
        if not (higher - value) * worth > _PENALTY * (size + 1) * (size + 2) / 2:
            break
        members, value = split, higher
    masses = members.sum(1)
    parts = tuple(fit_flow(x, own / own.sum()) for own in members)
    return Mixture(parts, (1 - _EQUAL_SHARE) * masses / masses.sum() + _EQUAL_SHARE / len(parts))


def _thinned(weights: Values) -> Values:
    """The light points hand their weight to a few of their number."""
    least = 1 / _MOST_POINTS
    light = weights < least
    takers = np.diff(np.floor(np.cumsum(weights * light) / least + 0.5), prepend=0)
    return np.where(light, takers * least, weights)


def _split(x: Points, members: Float[np.ndarray, "K N"]) -> Float[np.ndarray, "K+1 N"]:
    """Halves a cluster across the coordinate whose skew and kurtosis are the most abnormal."""
    masses = members.sum(1)[:, None]
    offsets = x - (members @ x / masses)[:, None]
    second, third, fourth = (
        np.einsum("kn,knp->kp", members / masses, offsets**n) for n in (2, 3, 4)
    )
    # A flow serves heavy tails. Two modes show as light ones.
    oddness = third**2 / second**3 / 6 + np.minimum(fourth / second**2 - 3, 0) ** 2
    part, column = np.unravel_index(np.nan_to_num(masses * oddness).argmax(), oddness.shape)
    above = members[part] * (offsets[part, :, column] > 0)
    return np.vstack([np.delete(members, part, 0), above, members[part] - above])


def _improved(
    x: Points, weights: Values, members: Float[np.ndarray, "K N"], rounds: int
) -> tuple[Float[np.ndarray, "K N"], float]:
    """The points' weights in normal clusters, and their mean log-density: NaN if one is thin."""
    value = np.nan
    for _ in range(rounds):
        masses = members.sum(1)
        if len(members) > 1 and not (masses**2 > 3 * (x.shape[1] + 1) * (members**2).sum(1)).all():
            return members, np.nan
        offsets = x - (members @ x / masses[:, None])[:, None]
        covariances = (offsets.mT * (members / masses[:, None])[:, None]) @ offsets
        try:
            roots = np.linalg.inv(np.linalg.cholesky(covariances))
        except np.linalg.LinAlgError:
            return members, np.nan
        peaks = np.log(masses) + np.log(np.einsum("kii->ki", roots)).sum(1)
        logs = peaks[:, None] - ((offsets @ roots.mT) ** 2).sum(2) / 2
        totals = np.logaddexp.reduce(logs)
        members, value = weights * np.exp(logs - totals), float(weights @ totals)
    return members, value

"""What both samplers work with: the density, the plan so far, and the best draws so far."""

import math
from typing import NamedTuple

import numpy as np

from smcjax._plan.defaults import NOISELESS
from smcjax._plan.plan import enough_particles, in_brief
from smcjax.estimation._posterior.density import BATCH, Density, Found
from smcjax.estimation._posterior.flow import Points, Values
from smcjax.estimation._posterior.funnel import has_peak, prior_narrows
from smcjax.filters._method import tuning_of
from smcjax.filters._status import Status

# Particles are added until the log-likelihood has this variance. More noise makes heavy weights.
_MOST_VARIANCE = 0.5
# They grow at most this many times over at once, since far out a variance does not fall as 1 / N.
_MOST_GROWTH = 8
# A shared reference may add this to the variance.
_MOST_ADDED = 0.15
# The median of the square of a standard normal.
_MEDIAN_SQUARE = 0.455


class Draws(NamedTuple):
    """Weighted free vectors.

    Attributes:
        natural: The same in the user's units.
        fault: Why they cannot be trusted, and what to try. Empty if they can.
        failures: The share of the sampler's usual proposals that ended with each `Status`.
        chains: If they lie one chain after another, the number of those.
    """

    points: Points
    natural: Points
    weights: Values
    ess: float
    fault: str
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    failures: np.ndarray = np.zeros(1)
    chains: int = 0


class Run:
    """The state of one call of `posterior`.

    Attributes:
        variance: That of the log-likelihood's estimate, as it was last measured.
        log: Each method and stage, with its reason.
    """

    def __init__(
        self, density: Density, rng: np.random.Generator, ess: int, may_grow: bool
    ) -> None:
        self.density, self.rng, self.ess, self.may_grow = density, rng, ess, may_grow
        self._best: Draws | None = None
        self.variance, self.log = 0.0, list[tuple[str, str]]()

    @property
    def best(self) -> Draws | None:
        """What to return if it is stopped now."""
        return self._best

    @best.setter
    def best(self, draws: Draws) -> None:
        self._best, self.density.is_limited = draws, True

    def share_reference(self, points: Points) -> bool:
        """Whether these usual `points` can share the twisted filter's path, and skip its search."""
        if not self.density.may_share:
            return False
        self.density.share_reference(np.median(points, 0))
        both = self.density(points[:BATCH].repeat(2, 0), near=np.arange(2 * BATCH) % 2 == 0)
        added = np.mean(np.diff(both.log_likelihood.reshape(-1, 2)) ** 2) - 2 * self.variance
        return bool(added < _MOST_ADDED)

    def sharpen(self, points: Points, power: float = 1.0) -> bool:
        """Adds particles if the likelihood to that `power` is too noisy at these usual `points`."""
        density, method = self.density, self.density.method
        if method.capabilities.exact or method == NOISELESS:
            return False
        pairs = np.resize(points, (BATCH // 2, points.shape[1])).repeat(2, 0)
        with np.errstate(invalid="ignore"):
            gaps = np.diff(density(pairs).log_likelihood.reshape(-1, 2))
        # A pair that is impossible both times says nothing.
        squares = gaps[~np.isnan(gaps)] ** 2
        self.variance = float(np.median(squares)) / 2 / _MEDIAN_SQUARE if len(squares) else math.inf
        excess, most = self.variance * power**2 / _MOST_VARIANCE, tuning_of(method).most_particles
        count = getattr(method, "num_particles", 0)
        if not self.may_grow or excess <= 1 or count >= most:
            return False
        count = enough_particles(count, min(2 * excess, _MOST_GROWTH), most)
        density.method = method._replace(num_particles=count)
        self.log.append((in_brief(density.method), "fewer particles were too noisy"))
        return True

    def has_neck(self, points: Points, log_densities: Values, weights: Values) -> bool:
        """Whether these draws lead into a funnel."""
        return has_peak(log_densities, weights, points.shape[1], self.variance) or prior_narrows(
            self.density.prior, points, weights
        )

    @property
    def noise_advice(self) -> str:
        """A sentence, if the filter's noise may be why a sampler failed."""
        advice = f" The filter's log-likelihood has a variance of {self.variance:.2g}"
        return f"{advice}: name a method with more particles." * (
            self.variance > 2 * _MOST_VARIANCE
        )


def impossible(found: Found, runs: int) -> ValueError:
    cause = "NaN" if (found.status == Status.NAN).mean() > 0.5 else "-inf"
    return ValueError(
        f"posterior cannot start: nearly all of {runs:,} draws from the prior gave a "
        f"log-likelihood of {cause}. Run smcjax.filter at likely values to see the cause; then fix "
        "the model, or move the prior."
    )

"""What `posterior` returns."""

import math

import numpy as np
from jax.typing import ArrayLike

from smcjax._core.records import static_field
from smcjax._core.types import Scalar
from smcjax._likelihood.sample import Sample
from smcjax._plan.plan import Plan
from smcjax.estimation._bayes.posterior import Posterior
from smcjax.estimation._posterior.flow import Points
from smcjax.estimation._posterior.run import Draws
from smcjax.estimation._posterior.weights import squared_scores, worth
from smcjax.filters._method import Method

# Weighted draws are resampled to at least this many times their effective number.
_COPIES = 10
# More are made, up to so many, until none would carry over this share of a variance.
_MOST_SAMPLES, _LARGEST_SHARE = 2**18, 0.01


class PosteriorResult(Posterior):
    """What `posterior` found. It prints as a table of means and quantiles.

    Attributes:
        samples: Shaped like the parameters, with a leading axis (S,) on every leaf. They have equal
            weights, so plain means and quantiles serve. Some are repeats, and they are worth `ess`.
        log_weights: All equal, (S,).
        ess: The effective sample size of the worst parameter.
        log_evidence: The log of the likelihood's mean under the prior. None after Markov chains.
        log_evidence_error: Its Monte Carlo standard error.
        converged: Whether the draws passed all checks, and are worth as many as were asked for.
        message: How the run ended, and what to try if it did not converge.
        plan: Each method and stage that ran, with its reason. Print it.
        method: The filter that gave the likelihood.
    """

    ess: Scalar
    log_evidence: Scalar | None
    log_evidence_error: Scalar | None
    converged: bool
    message: str = static_field()
    plan: Plan = static_field()
    method: Method = static_field()
    # If the draws lie one chain after another, the number of those.
    _chains: int = static_field(default=0)
    _sample: Sample | None = None

    def _totals(self) -> dict[str, object]:
        totals: dict[str, object] = {"ess": f"{float(self.ess):.0f}"}
        if self.log_evidence is not None:
            totals["log_evidence"] = f"{self.log_evidence:.3f} ± {self.log_evidence_error:.2g}"
        return totals

    def _notes(self) -> list[str]:
        return [*super()._notes(), self.message]

    def _as_chains(self, values: ArrayLike) -> np.ndarray:
        values = np.asarray(values)
        if self._chains:
            return values.reshape(self._chains, -1, *values.shape[1:])
        # ArviZ would take the repeats for further information.
        return values[None, : max(math.ceil(self.ess), 4)]


def equally_weighted(draws: Draws, rng: np.random.Generator) -> Points:
    """The points of chains as they are, and else a systematic resample in random order."""
    if draws.chains:
        return draws.points
    # From the centre outwards, so that the far tail gets its share to within one draw.
    squares = squared_scores(draws.natural, draws.weights).max(1)
    order = np.argsort(squares)
    squares, weights = squares[order], draws.weights[order]
    beyond = np.cumsum((weights * squares)[::-1])[::-1]
    for_tails = min(squares[beyond > _LARGEST_SHARE].max(initial=0) / _LARGEST_SHARE, _MOST_SAMPLES)
    count, ends = math.ceil(max(_COPIES * worth(weights), for_tails)), np.cumsum(weights)
    chosen = np.searchsorted(ends, (np.arange(count) + rng.random()) / count * ends[-1])
    return draws.points[rng.permutation(order[chosen])]

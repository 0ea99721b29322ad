"""What the samplers that run Markov chains share: their sizes, and the checks of their mixing."""

from typing import TYPE_CHECKING

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Shaped

from smcjax._core.checks import whole_number
from smcjax._core.cores import num_workers
from smcjax.estimation._bayes.posterior import Column, Posterior, varying_columns

_WORST_R_HAT = 1.05
# Smaller groups have to be compiled anew, which a shorter run does not repay.
_LEAST_WORK = 2e8


class ByChain(Posterior):
    """Draws that lie one chain after another. A subclass has the field `acceptance_rate`, (C,)."""

    if TYPE_CHECKING:
        acceptance_rate: Float[Array, " C"]

    def _checks(self, column: Column) -> dict[str, str]:
        r_hat, ess = mixing(by_chain(self, column))
        return {"r_hat": f"{r_hat:.3f}", "ess": f"{ess:.0f}"}

    def _totals(self) -> dict[str, object]:
        rates = self.acceptance_rate
        return {"chains": len(rates), "acceptance_rate": f"{np.mean(rates):.2f}"}

    def _as_chains(self, values: ArrayLike) -> np.ndarray:
        return by_chain(self, values)


def chain_sizes(num_samples: int, num_warmup: int, num_chains: int) -> dict[str, int]:
    """These arguments, checked."""
    return {
        "num_samples": whole_number("num_samples", num_samples),
        "num_warmup": whole_number("num_warmup", num_warmup, least=0),
        "num_chains": whole_number("num_chains", num_chains),
    }


def groups_of(num_chains: int, work: int) -> int:
    """How many equal groups to run side by side, if each chain takes `work` particle-steps."""
    most = num_workers() if work >= _LEAST_WORK else 1
    return max(groups for groups in range(1, most + 1) if num_chains % groups == 0)


def worst_mixed(result: ByChain) -> str:
    """Names the parameter on which the chains disagree most, if they do. Otherwise it is empty."""
    table = varying_columns(result.samples)
    r_hats = {name: mixing(by_chain(result, column))[0] for name, column in table.items()}
    worst = max(r_hats, key=r_hats.__getitem__)
    return f"R-hat is {r_hats[worst]:.2f} for {worst}" if r_hats[worst] > _WORST_R_HAT else ""


def by_chain(result: ByChain, values: ArrayLike) -> np.ndarray:
    """`values`, which have a row for each draw, with the leading axes (chains, draws)."""
    return np.asarray(values).reshape(len(result.acceptance_rate), -1, *np.shape(values)[1:])


def mixing(chains: Shaped[np.ndarray, "C S"]) -> tuple[float, float]:
    """The split R-hat and the effective sample size of draws. NaN if S is below 4.

    Both are taken on ranks, which heavy tails cannot upset. Reference: Vehtari and others (2021).
    """
    length = chains.shape[1] // 2
    if length < 2:
        return np.nan, np.nan
    halves = np.concatenate([chains[:, :length], chains[:, -length:]])
    ordered = np.sort(halves, axis=None)
    ranks = np.searchsorted(ordered, halves) + np.searchsorted(ordered, halves, "right")
    spectrum = np.fft.rfft(ranks - ranks.mean(1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(0) / length
    if covariances[0] == 0:
        return np.inf, 1.0
    within = covariances[0] * length / (length - 1)
    total = covariances[0] + ranks.mean(1).var(ddof=1)
    correlations = 1 - (covariances[0] - covariances) / total
    # Sums of neighbouring lags fall and stay positive, until noise takes over (Geyer, 1992).
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(np.sqrt(total / within)), float(halves.size / max(time, 1))

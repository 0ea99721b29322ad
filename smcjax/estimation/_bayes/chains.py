"""What the samplers that run Markov chains share: their sizes, cores and checks of mixing."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Shaped

from smcjax._core.checks import whole_number
from smcjax._core.cores import num_workers, on_all_cores
from smcjax._core.trees import PyTree, index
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


def in_groups(
    advance: Callable[[PyTree, np.ndarray], tuple[PyTree, PyTree]],
    chains: PyTree,
    groups: int,
    each: tuple[str, ...],
    sums: tuple[str, ...],
) -> tuple[PyTree, PyTree]:
    """Advances chains that share nothing, as after warm-up, with a core for each group of them.

    Args:
        advance: `(chains, their numbers)` -> the chains later, and their draws (iterations, C).
        chains: A named tuple.
        groups: From `groups_of`.
        each: The fields that have a row for each chain.
        sums: Those that are sums over the chains. All others must come out alike in every group.
    """
    members = np.arange(len(getattr(chains, each[0]))).reshape(groups, -1)
    if groups == 1:
        return advance(chains, members[0])
    whole = jax.device_get(chains)

    def of_group(group: int) -> PyTree:
        own = {name: index(getattr(whole, name), members[group]) for name in each}
        own |= {name: np.zeros_like(getattr(whole, name)) for name in sums}
        return jax.device_get(advance(whole._replace(**own), members[group]))

    def join(trees: Iterable[PyTree], axis: int) -> PyTree:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)

    parts, draws = zip(*on_all_cores(of_group, groups), strict=True)
    fields = {name: join((getattr(part, name) for part in parts), 0) for name in each}
    fields |= {name: sum(getattr(part, name) for part in (whole, *parts)) for name in sums}
    return parts[0]._replace(**fields), join(draws, 1)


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

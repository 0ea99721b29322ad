"""Parameters learned along with the state, by a kernel that keeps their mean and covariance."""

import math

import jax.numpy as jnp

from smcjax._core.checks import fraction
from smcjax._core.trees import is_traced
from smcjax._core.types import Data, Key, PyTree
from smcjax._core.warnings import warn
from smcjax._model.data import as_series
from smcjax._model.model import Cloud, Model
from smcjax._model.step import StepModel
from smcjax._numerics import linalg, prng
from smcjax._plan.defaults import as_named
from smcjax._tasks.arguments import check_call
from smcjax.estimation._augmented.posterior_pass import run_pass
from smcjax.estimation._bayes.kernel import mean_and_covariance, root
from smcjax.estimation._bayes.posterior import SequentialPosterior
from smcjax.estimation._bayes.prior import as_prior
from smcjax.filters._method import Method
from smcjax.filters.particle._carrier import Carried, Carrier, check_carrier
from smcjax.filters.particle._filter import ParticleFilter, rules_of
from smcjax.moves._base import Memory, Move
from smcjax.proposals._base import Tilt

# An effective sample size of at least this gives no warning.
_FEWEST_EFFECTIVE = 5
# An effective sample size of at least this share of the particles gives no warning.
_LEAST_SHARE = 1 / 20


def liu_west(
    key: Key,
    model: Model,
    prior: PyTree,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    bandwidth: float = 0.2,
    shrink: bool = True,
    progress: bool | None = None,
) -> SequentialPosterior:
    """Filters the state and the parameters together, in one pass. The posterior is approximate.

    Each particle has its own parameters θ, mapped from the prior's support to free real numbers.
    After each resampling, θ becomes a θ + (1 - a) m + h V^½ ε, where m and V are the cloud's mean
    and covariance, h is the bandwidth, and a = √(1 - h²) keeps both as they were.
    Reference: Liu and West (2001).

    Args:
        key: A JAX key.
        model: The model. Its transition needs no density.
        prior: Shaped like the parameters: a continuous distribution for each one to estimate, and
            a plain number for each one to hold.
        ys: The observations, with time on the leading axis (T,).
        method: A `ParticleFilter` without a move. By default it has 16,384 particles.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        bandwidth: h, from 0 to 1. More keeps the draws diverse, and pulls them towards a normal.
        shrink: False sets a = 1, which is artificial evolution (Gordon, Salmond and Smith, 1993).
            The posterior is then too wide, and slowly forgets the past.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.

    Returns:
        A `SequentialPosterior` with one draw for each particle.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> prior = {"level_variance": smc.dist.LogNormal(7.0, 1.0), "observation_variance": 1.5e4}
        >>> found = smc.estimation.liu_west(key, model, prior, ys)
        >>> means = found.params_mean["level_variance"]
        >>> means.shape, bool(1000 < means[-1] < 2000)
        ((100,), True)
    """
    check_call("liu_west", key, model, method, "prior")
    series = as_series(ys, inputs, mask, "liu_west")
    inner = check_carrier("liu_west", as_named(method) or ParticleFilter(16_384))
    carrier = Carrier(inner, _Kernel(fraction("bandwidth", bandwidth), bool(shrink)))
    result = run_pass(
        "liu_west", key, model, as_prior("liu_west", prior), ys, series, carrier, progress
    )
    least = min(_FEWEST_EFFECTIVE, _LEAST_SHARE * rules_of(inner).size)
    if not is_traced(result) and not result.status and result.ess.min() < least:
        warn(
            f"At step {int(result.ess.argmin())}, liu_west's weight rested on about "
            f"{float(result.ess.min()):.1f} particles, so its posterior is likely too narrow and "
            "out of place. Use more particles, a proposal, a narrower prior, or pmmh."
        )
    return result


class _Kernel(Move):
    bandwidth: float
    shrink: bool

    def _move(
        self,
        key: Key,
        step: StepModel,
        source: Cloud,
        particles: Carried,
        memory: Memory,
        tilt: Tilt | None,
    ) -> tuple[Carried, Memory, None]:
        mean, cov = mean_and_covariance(jnp.exp(source.log_weights), source.particles.free)
        kept = math.sqrt(1 - self.bandwidth**2) if self.shrink else 1.0
        noise = linalg.matmul(prng.normal(key, particles.free.shape), root(cov).T)
        free = mean[None] + kept * (particles.free - mean[None]) + self.bandwidth * noise
        return particles._replace(free=free), memory, None

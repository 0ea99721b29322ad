"""An adaptive tempering sampler, and the short run of it that tunes `temper` and `pmmh`."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from smcjax._core.checks import check_key, fraction, whole_number
from smcjax._core.labels import labelled
from smcjax._core.progress import Progress
from smcjax._core.trees import default_float
from smcjax._core.types import Data, Key, Params, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._model.model import Model, check_function
from smcjax._model.panel import as_data, extent_of
from smcjax._numerics import prng
from smcjax._plan.plan import in_brief
from smcjax._tasks.arguments import check_call
from smcjax.estimation._bayes.pilot import default_method, method_for_filtering
from smcjax.estimation._bayes.posterior import Posterior
from smcjax.estimation._bayes.prior import as_prior
from smcjax.estimation._bayes.stages import run_stages
from smcjax.estimation._bayes.target import (
    Target,
    check_not_traced,
    checked_target,
    report_failures,
)
from smcjax.filters._method import Method
from smcjax.filters.twisted._counts import as_built

# By default, the fewest moves in a stage.
_FEWEST_MOVES = 2
# By default, the most moves in a stage, before those that each parameter adds.
_MOST_MOVES = 20
# Each parameter adds so many to the most moves.
_MOVES_PER_PARAMETER = 10
_BADLY_MOVED = 0.25  # It warns if the last stage moved a smaller share of the points.


class TemperedPosterior(Posterior):
    """What `temper` found, in K stages.

    Attributes:
        samples: Shaped like the parameters, with a leading axis (S,) on every leaf.
        log_weights: Their normalised log-weights, (S,), all equal.
        log_evidence: The log of the likelihood's mean under the prior.
        temperatures: The powers of the likelihood, from 0 to 1, (K + 1,).
        acceptance_rate: That of each stage's moves, (K,).
        method: The filter that was named, or else a `ParticleFilter` that suits the model. None
            for a function.
        chosen_method: If no method was named, the one that gave the likelihood. Otherwise None.
    """

    log_evidence: Scalar
    temperatures: Float[Array, " K+1"]
    acceptance_rate: Float[Array, " K"]
    method: Method | None
    chosen_method: Method | None = None

    def _totals(self) -> dict[str, object]:
        chosen = {"method chosen": in_brief(self.chosen_method)} if self.chosen_method else {}
        return {"log_evidence": self.log_evidence, "stages": len(self.acceptance_rate), **chosen}


def temper(
    key: Key,
    model: Model | Callable[[Params], ArrayLike],
    prior: PyTree,
    ys: Data = None,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    num_samples: int | None = None,
    ess_threshold: float = 0.7,
    num_moves: int | None = None,
    progress: bool | None = None,
) -> TemperedPosterior:
    """Samples the posterior through prior × likelihood^β for rising β, and estimates the evidence.

    Each stage raises β until the effective sample size has fallen to `ess_threshold`, resamples,
    and makes Metropolis-Hastings moves. With a particle filter each draw keeps its estimate of the
    likelihood, so the last stage targets the exact posterior. It cannot be called under `jit`.
    References: Del Moral, Doucet and Jasra (2006); Duan and Fulop (2015).

    Args:
        key: A JAX key.
        model: A `Model`, or a function `params -> log-likelihood`, which then takes no data.
        prior: Shaped like the parameters: a continuous distribution for each one to estimate, and
            a plain number for each one to hold.
        ys: The observations of a `Model`, with time on the leading axis (T,), or a `Panel`.
        method: Its filter. By default it is chosen as by `pmmh`.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        num_samples: The number S of draws. By default 512 for a `Model`, and 8,192 for a function.
        ess_threshold: The share of the draws that a stage keeps effective, between 0 and 1.
        num_moves: The moves in each stage. By default, as many as decorrelate the log-likelihoods.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.

    Returns:
        A `TemperedPosterior`.

    Raises:
        ValueError: No draw from the prior has a finite log-likelihood.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> prior = {"level_variance": smc.dist.LogNormal(7.0, 1.0), "observation_variance": 1.5e4}
        >>> found = smc.estimation.temper(key, model, prior, ys, smc.Kalman())
        >>> round(float(found.log_evidence))
        -642
    """
    series = None
    if callable(model) and ys is None:
        check_key(key, "temper(key, log_likelihood, prior)")
        check_function("temper's log-likelihood", model, "params")
        if any(given is not None for given in (method, inputs, mask)):
            raise TypeError("A log-likelihood function takes no method, inputs or mask.")
    elif callable(model):
        raise TypeError(
            "With ys, model must be a smcjax.Model. A log-likelihood function closes over its "
            "data: call temper(key, lambda params: ..., prior)."
        )
    else:
        check_call("temper", key, model, method, "prior")
        series = as_data(ys, inputs, mask)
    check_not_traced("temper", key, prior, series)
    if num_samples is None:
        num_samples = 8192 if series is None else 512
    size = whole_number("num_samples", num_samples, least=4)
    if (threshold := fraction("ess_threshold", ess_threshold)) in (0, 1):
        raise ValueError("temper's ess_threshold must lie strictly between 0 and 1.")
    if isinstance(model, Model) and series is not None:
        target = checked_target("temper", key, model, prior, ys, series, method)
    else:
        target = Target(model, as_prior("temper", prior), None, None)
    moves = range(_FEWEST_MOVES, _MOST_MOVES + _MOVES_PER_PARAMETER * target.prior.transform.size)
    if num_moves is not None:
        moves = range(whole_number("num_moves", num_moves), num_moves + 1)
    pilot_key, key = prng.split(key)
    if is_chosen := series is not None and method is None:
        target = target._replace(method=default_method("temper", pilot_key, target, progress)[0])
    with Progress(progress, "temper") as bar:
        run = run_stages("temper", key, target, size, threshold, moves, bar)
    report_failures("temper", run.counts)
    if run.moved < _BADLY_MOVED:
        warn(
            f"temper's last stage moved only {run.moved:.0%} of the draws, so many are copies and "
            "the evidence may be far off. Raise num_moves, or give the filter more particles."
        )
    result = TemperedPosterior(
        samples=target.prior.samples(run.points.free),
        log_weights=jnp.full(size, -math.log(size), default_float()),
        log_evidence=jnp.asarray(run.log_evidence, default_float()),
        temperatures=jnp.asarray(run.temperatures, default_float()),
        acceptance_rate=jnp.asarray(run.acceptance_rates, default_float()),
        method=method_for_filtering(pilot_key, target, run.points.free) if is_chosen else method,
        chosen_method=as_built(target.method) if is_chosen and target.method else None,
    )
    return result if series is None else labelled(result, None, extent_of(series))

"""A bank of filters, each at its own fixed parameters."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from smcjax._core.checks import fraction, whole_number
from smcjax._core.memory import check_fits, size_of
from smcjax._core.trees import default_float, is_traced
from smcjax._core.types import Data, Flag, Key, PyTree
from smcjax._core.warnings import warn
from smcjax._model.data import as_series
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.weights import log_sum_exp, normalize, weighted_mean, weighted_moments
from smcjax._plan.defaults import as_named
from smcjax._tasks.arguments import check_call
from smcjax.estimation._augmented.posterior_pass import run_pass
from smcjax.estimation._bayes.posterior import SequentialPosterior
from smcjax.estimation._bayes.prior import Draw, Prior, as_prior
from smcjax.filters._method import (
    FilterState,
    Method,
    StepInfo,
    state_moments,
    step_noise,
    take_step,
)
from smcjax.filters._status import Status
from smcjax.filters.particle._filter import ParticleFilter

# A last effective sample size of at least this gives no warning.
_FEWEST_EFFECTIVE = 10
# A last effective sample size of at least this share of the draws gives no warning.
_LEAST_SHARE = 1 / 20


def filter_bank(
    key: Key,
    model: Model,
    prior: PyTree,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    num_samples: int = 1024,
    window: int | None = None,
    floor: float = 0.0,
    progress: bool | None = None,
) -> SequentialPosterior:
    """Runs one filter for each of many draws from the prior, and weighs them by their predictions.

    The draws never move and are never resampled, so none is lost. A draw's weight is the product of
    its last `window` predictive likelihoods. Over the whole past this is importance sampling from
    the prior, which suits a few parameters. A window keeps the error bounded on an endless series,
    and follows parameters that change. Reference: Papavasiliou (2005).

    Args:
        key: A JAX key.
        model: The model.
        prior: Shaped like the parameters: a distribution, which may be discrete, for each one to
            estimate, and a plain number for each one to hold.
        ys: The observations, with time on the leading axis (T,).
        method: The filter to run for each draw. By default `ParticleFilter(256)`.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        num_samples: The number S of draws.
        window: How many of the latest steps count. By default all.
        floor: After each step, weights below `floor / S` are raised to it, so that a draw which
            fell behind can come back.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.

    Returns:
        A `SequentialPosterior`, whose `mean` is the weighted mixture of the filters' means.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> prior = {"level_variance": smc.dist.LogNormal(7.0, 1.0), "observation_variance": 1.5e4}
        >>> found = smc.estimation.filter_bank(key, model, prior, ys, smc.Kalman())
        >>> round(float(found.log_likelihood))
        -642
    """
    check_call("filter_bank", key, model, method, "prior")
    series = as_series(ys, inputs, mask, "filter_bank")
    checked = as_prior("filter_bank", prior, moves=False)
    size, floor = whole_number("num_samples", num_samples), fraction("floor", floor)
    if window is not None and (window := whole_number("window", window)) >= len(series):
        window = None
    bank = _Bank(as_named(method) or ParticleFilter(256), size, window, floor)
    result = run_pass("filter_bank", key, model, checked, ys, series, bank, progress)
    least = min(_FEWEST_EFFECTIVE, _LEAST_SHARE * size)
    if not is_traced(result) and window is None and 0 < result.ess[-1] < least:
        warn(
            f"filter_bank's weight rests on about {float(result.ess[-1]):.1f} of its {size} draws, "
            "too few to describe the posterior. Raise num_samples, narrow the prior, set window=, "
            "or use smcjax.estimation.pmmh."
        )
    return result


class _BankState(FilterState):
    draws: Draw
    # The state of each draw's filter, with a leading axis (S,).
    members: PyTree
    # The log-likelihood increments in the window, if there is one.
    recent: Float[Array, "S window"] | None
    log_weights: Float[Array, " S"]
    # The draws whose filter has given NaN. They never come back.
    broken: Bool[Array, " S"]

    @property
    def saw_nan(self) -> Flag:
        return self.broken.any()

    def parameter_draws(self, prior: Prior) -> Draw:
        return self.draws

    def _moments(self, model: Model) -> tuple[PyTree, PyTree]:
        means, variances = jax.vmap(lambda member: state_moments(member, model))(self.members)
        mean, between = weighted_moments(self.log_weights, means)
        return mean, jax.tree.map(jnp.add, between, weighted_mean(self.log_weights, variances))


class _Bank(Method):
    """A method whose parameters are a `Prior`, and whose step is that of `inner` for each draw."""

    inner: Method
    size: int
    window: int | None
    floor: float
    _sets_params = True

    def advance(self, key: Key, step: StepModel, state: Any) -> tuple[_BankState, StepInfo]:
        before = state
        if state is None:
            draw_key, key = prng.split(key)
            before = self._unweighted(draw_key, step)

        def advance_one(key: Key, draw: Draw, member: PyTree) -> tuple[FilterState, StepInfo]:
            own = step._replace(params=step.params.params(draw))
            member = None if member is None else member._replace(y=before.y)
            return take_step(self.inner, step_noise(self.inner, key), own, member)

        keys = prng.split(key, self.size)
        members, infos = jax.vmap(advance_one)(keys, before.draws, before.members)
        if state is None:
            mend = "Lower num_samples, window or the number of particles."
            check_fits(2 * size_of((members, before.recent)), "This filter_bank", mend)
        return self._weigh(step, before, members, infos)

    def _unweighted(self, key: Key, step: StepModel) -> _BankState:
        draws = jax.vmap(step.params.draw)(prng.split(key, self.size))
        recent = jnp.zeros((self.size, self.window), default_float()) if self.window else None
        even = jnp.full(self.size, -math.log(self.size), default_float())
        return _BankState(step.data.t, None, draws, None, recent, even, jnp.zeros(self.size, bool))

    def _weigh(
        self, step: StepModel, before: _BankState, members: PyTree, infos: StepInfo
    ) -> tuple[_BankState, StepInfo]:
        is_nan = before.broken | (infos.status == Status.NAN.value)
        increments = jnp.where(is_nan, -jnp.inf, infos.log_likelihood_increment)
        mixed = log_sum_exp(before.log_weights + increments)
        failed = mixed == -jnp.inf
        # Only differences count, and small numbers keep their digits. A failed step is skipped.
        increments = jnp.where(failed, 0, increments - mixed)
        broken, recent = jnp.where(failed, before.broken, is_nan), before.recent
        if recent is None:
            totals = before.log_weights + increments
        else:
            # Summed afresh, since neither -inf nor a huge term could be subtracted again.
            recent = recent.at[:, step.data.t % recent.shape[1]].set(increments)
            totals = recent.sum(1)
        log_weights, _, ess = normalize(jnp.where(broken, -jnp.inf, totals))
        if self.floor:
            raised = jnp.maximum(log_weights, math.log(self.floor / self.size))
            log_weights, _, ess = normalize(jnp.where(broken, -jnp.inf, raised))
        all_nan = (is_nan | (before.log_weights == -jnp.inf)).all()
        cause = jnp.where(all_nan, Status.NAN.value, Status.IMPOSSIBLE.value)
        # A fault of the method itself, such as a broken bound, is passed on from any member.
        fault = jnp.where(infos.status > Status.NAN.value, infos.status, 0).max()
        status = jnp.where(failed, cause, fault).astype(jnp.int32)
        info = StepInfo(jnp.where(all_nan, jnp.nan, mixed), ess, jnp.asarray(False), status)
        t, y = step.data.t, step.data.y
        return _BankState(t, y, before.draws, members, recent, log_weights, broken), info

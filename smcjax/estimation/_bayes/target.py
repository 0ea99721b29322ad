"""The posterior that the samplers draw from, as a function of free vectors."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from smcjax._core.jit import jit
from smcjax._core.records import Record
from smcjax._core.trees import default_float, describe, is_traced
from smcjax._core.types import Data, Integer, Key, Params, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._likelihood.arguments import check_data
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.members import Members, members_of
from smcjax._model.data import Series
from smcjax._model.model import Model
from smcjax._model.panel import Panel, rows_of
from smcjax._model.transform import Free
from smcjax._numerics import prng
from smcjax._plan.defaults import Need, as_named, is_open, method_for
from smcjax.estimation._bayes.posterior import NAN_ADVICE
from smcjax.estimation._bayes.prior import Prior, as_prior
from smcjax.filters._method import Method
from smcjax.filters._status import Status, status_of

Population: TypeAlias = Float[Array, "N P"]
# The number of evaluations that ended with each `Status`.
Counts: TypeAlias = Int[Array, " statuses"]

# A value this far below another has no chance beside it.
_NEGLIGIBLE = 50.0


class Points(Record):
    """Free vectors, with their log-priors and their log-likelihoods."""

    free: Population
    log_prior: Float[Array, " N"]
    log_likelihood: Float[Array, " N"]


class Target(Record):
    """A prior and a likelihood. Without a `series`, `model` is a function of the parameters."""

    model: Model | Callable[[Params], ArrayLike]
    prior: Prior
    series: Series | None
    method: Method | None
    members: Members | None = None

    @property
    def likelihood(self) -> Likelihood:
        """That of a model. The prior stands in for its transform."""
        assert isinstance(self.model, Model) and self.series is not None
        return Likelihood(self.model, cast(Any, self.prior), self.series, self.members)

    def evaluate(
        self, key: Key, free: Population, members: Int[Array, " N"] | None = None
    ) -> tuple[Points, Counts]:
        """The points at `free`, and how their runs ended. NaN becomes -inf.

        If they are part of a larger population, `members` has their places in it.
        """
        keys = prng.split(key, len(free)) if members is None else prng.fold_in(key, members)
        values, statuses = self._log_likelihoods(keys, free)
        log_prior = jax.vmap(self.prior.log_density)(free)
        possible = log_prior > -jnp.inf
        values = jnp.where(possible & jnp.isfinite(values), values, -jnp.inf)
        # A diffuse prior has draws at which rounding is felt, but which are far from the data.
        harmless = (statuses == Status.IMPRECISE.value) & (values < values.max() - _NEGLIGIBLE)
        statuses = jnp.where(harmless, Status.OK.value, statuses)
        counts = jnp.stack([(possible & (statuses == status.value)).sum() for status in Status])
        return Points(free, log_prior, values), counts.astype(jnp.int32)

    def _log_likelihoods(self, keys: Key, free: Population) -> tuple[Array, Array]:
        if not isinstance(self.model, Model):
            return jax.vmap(self._of_function)(free)
        assert self.method is not None
        found = self.likelihood.runs(self.method, keys, free)
        return found.value, found.status.reshape(len(free), -1).max(1)

    def _of_function(self, free: Free) -> tuple[Scalar, Integer]:
        assert not isinstance(self.model, Model)
        value = self.model(self.prior.from_free(free))
        if not isinstance(value, jax.Array | float | int) or jnp.ndim(value):
            found = describe(value) if isinstance(value, jax.Array) else type(value).__name__
            raise TypeError(
                f"The log-likelihood function must return one number, but it returned {found}. It "
                "is called with one value of the parameters: sum over the observations."
            )
        value = jnp.asarray(value, default_float())
        return value, status_of(value)


@jit
def evaluate(target: Target, key: Key, free: Any) -> tuple[Points, Counts]:
    """`target.evaluate`, compiled once for every stage of a run."""
    return target.evaluate(key, free)


def measure_noise(target: Target, key: Key, points: Points) -> float:
    """The standard deviation of the log-likelihood's estimate, at the most central of `points`."""
    if target.method is None or target.method.capabilities.exact:
        return 0.0
    free = np.asarray(points.free, float)
    distances = (((free - free.mean(0)) / np.maximum(free.std(0), 1e-30)) ** 2).sum(1)
    copies = np.repeat(np.asarray(points.free)[None, distances.argmin()], len(free), axis=0)
    repeats, _ = evaluate(target, key, copies)
    values = np.asarray(repeats.log_likelihood, float)
    finite = values[np.isfinite(values)]
    if len(finite) < 2:
        return math.inf
    # Runs that fail outright add variance to the likelihood too.
    return math.sqrt(finite.var(ddof=1) + math.log(len(values) / len(finite)))


def checked_target(
    task: str,
    key: Key,
    model: Model,
    prior: PyTree,
    ys: Data,
    data: Series | Panel,
    method: Method | None,
    need: Need = Need.LIKELIHOOD,
) -> Target:
    """The target of a sampler. A method that a result has reported gives way to a better one."""
    check_not_traced(task, key, prior, data)
    checked = as_prior(task, prior)
    params = checked.params(checked.draw(key))
    target = target_of(model, checked, params, ys, data, skips_failures=need is Need.MOMENTS)
    if method is not None and is_open(method):
        method = method_for(need, method, model, *target.likelihood.member(params))
    return target._replace(method=method)


def target_of(
    model: Model,
    prior: Prior,
    params: Params,
    ys: Data,
    data: Series | Panel,
    skips_failures: bool = False,
) -> Target:
    """One without a method. The data are checked against the model at any `params`."""
    members = members_of(data, params) if isinstance(data, Panel) else None
    check_data(model, params, ys, members or rows_of(data), skips_failures=skips_failures)
    return Target(model, prior, rows_of(data), None, members)


def identity_of(
    key: Key, target: Target, prior: PyTree, method: Method | None, checkpoint: object
) -> dict[str, object]:
    """A checkpoint's entries for a run on a model. `prior` and `method` are as given."""
    if checkpoint is None:
        return {}
    identity = {"key": key, "prior": prior, "method": as_named(method)}
    return identity | target.likelihood.identity(target.prior.params(target.prior.draw(key)))


def check_not_traced(task: str, *arguments: PyTree) -> None:
    if is_traced(arguments):
        raise TypeError(
            f"{task} adapts itself as it runs, so it cannot be called under jit, vmap or grad. "
            "Call it directly: its steps are compiled and vectorised inside."
        )


def report_failures(task: str, counts: ArrayLike) -> None:
    """Warns of the evaluations that failed for another cause than a likelihood of zero."""
    counts = np.asarray(counts)
    for status in Status:
        if status > Status.IMPOSSIBLE and counts[status]:
            share = f"{counts[status]} of the {counts.sum()} values of the parameters that it tried"
            if status == Status.NAN:
                warn(f"In {task}, the model gave NaN at {share}. {NAN_ADVICE}")
            else:
                warn(f"In {task}, the filter reported {status.name} at {share}. See smcjax.Status.")

"""Iterated filtering: maximum likelihood without a gradient."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.checks import fraction, whole_number
from smcjax._core.jit import jit
from smcjax._core.progress import Progress
from smcjax._core.records import Record, brief, dataframe
from smcjax._core.trees import default_float, is_traced
from smcjax._core.types import Data, Integer, Key, Params, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._fit.result import FitTrace
from smcjax._fit.swarm import Walk, swarm_pass
from smcjax._likelihood.arguments import check_data, generic_params
from smcjax._likelihood.likelihood import Likelihood
from smcjax._model.constraints import Constraint
from smcjax._model.data import Series, as_series, from_series
from smcjax._model.model import Model
from smcjax._model.probe import model_identity
from smcjax._model.transform import (
    Free,
    ParameterTransform,
    all_but,
    broadcast_prefix,
    parameter_transform,
)
from smcjax._numerics import prng
from smcjax._numerics.weights import normalize
from smcjax._optimize.evaluation import Mask, Vector
from smcjax._plan.defaults import as_named
from smcjax._storage.checkpoint import CheckpointLike, open_journal
from smcjax._tasks.arguments import check_call
from smcjax.estimation._bayes.posterior import named_columns
from smcjax.filters._method import Method
from smcjax.filters._status import Status
from smcjax.filters.particle._carrier import check_carrier
from smcjax.filters.particle._filter import ParticleFilter, rules_of

# The runs of the filter that measure the log-likelihood at the estimate.
_NUM_CHECKS = 8
# The default filter takes about this many particle-steps in a pass, so a short series gets more.
_PARTICLE_STEPS = 2**17
# The default number of particles is a multiple of this.
_BLOCK = 1024
# The fewest and the most particles of the default filter.
_PARTICLES = (2048, 8192)
# A swarm is narrow if its spread is below this share of a stride, the random walk of a whole pass.
_NARROW = 0.5
# A swarm has arrived if it travels less than this share of a stride in a pass.
_ARRIVED = 0.25
# A swarm is under way if it travels more than this share of a stride in a pass.
_UNDER_WAY = 0.5
# The default steps of a narrow swarm that has arrived are cut by this, or they would follow noise.
_CUT = 0.6
# Steps that were cut grow by this factor while the swarm is under way.
_RESTORE = 1.5


class IteratedFilteringResult(Record):
    """What `iterated_filtering` found, in M passes.

    Attributes:
        params: The estimate: the swarm's mean, averaged over the last third of the passes.
        log_likelihood: That of the plain filter at `params`, from the mean likelihood of 8 runs.
        log_likelihood_error: Its Monte Carlo standard error.
        status: The `Status` of those runs, which is `Status.OK` unless their mean failed.
        failed_at: The step at which they failed, or -1.
        trace: A `FitTrace` of the mean in each pass. Its log-likelihood is that of the filter
            with wandering parameters.
    """

    params: Params
    log_likelihood: Scalar
    log_likelihood_error: Scalar
    status: Integer
    failed_at: Integer
    trace: FitTrace

    def _rows(self) -> list[tuple[str, ...]]:
        if is_traced(self) or getattr(self.status, "ndim", None) != 0:
            return super()._rows()
        names = named_columns(self.trace.params)
        values = named_columns(
            jax.tree.map(
                lambda leaf: np.asarray(leaf)[None] if isinstance(leaf, jax.Array) else None,
                self.params,
            )
        )
        error = f"± {float(self.log_likelihood_error):.2g}"
        return [
            *((name, brief(values[name][0])) for name in names),
            ("log_likelihood", f"{brief(self.log_likelihood)} {error}"),
            ("status", Status(int(self.status)).name),
        ]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each pass: its estimate and its log-likelihood."""
        path = named_columns(self.trace.params)
        return dataframe(path | {"log_likelihood": np.asarray(self.trace.log_likelihood)})


def _report(result: IteratedFilteringResult, passes_with_nan: int) -> None:
    """Warns if the filter fails at the estimate, or if the search met NaN."""
    if result.status:
        warn(
            f"iterated_filtering ended where the filter fails ({Status(int(result.status)).name} "
            f"at step {int(result.failed_at)}), so its params are no estimate. Run smcjax.filter "
            "there to see the cause; then give constraints=, another start or more particles."
        )
    elif passes_with_nan:
        warn(
            f"In {passes_with_nan} passes of iterated_filtering, the model gave NaN for some "
            "particles, which were given zero weight. Keep each parameter in its range with "
            'constraints=, as in {"sigma": smcjax.Positive()}.'
        )


def iterated_filtering(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    constraints: PyTree = None,
    fixed: PyTree = None,
    free: PyTree = None,
    num_iterations: int = 100,
    perturbation: PyTree = None,
    cooling: float = 0.05,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> IteratedFilteringResult:
    """Maximises the likelihood of a model that need only be simulated, by IF2.

    Each particle carries its own parameters, which take a small random step at every observation.
    Resampling favours those that predict well. The swarm that ends one pass over the data starts
    the next, with smaller steps. The search is local, so try several starts.
    Reference: Ionides, Nguyen, Atchadé, Stoev and King (2015).

    Args:
        key: A JAX key.
        model: The model. Its transition needs no density and no derivative.
        params: The start.
        ys: The observations, with time on the leading axis (T,).
        method: A `ParticleFilter` without a move. By default it has 2,048 particles, and up to
            8,192 on a short series.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        constraints: A pytree prefix of `params`. By default, the model's own.
        fixed: The parameters to hold, as for `fit`.
        free: The only ones to estimate, as for `fit`.
        num_iterations: The number of passes.
        perturbation: The standard deviation of one step in the first pass: a number, or a pytree
            prefix of `params`. For a constrained parameter it is on the log or logit scale. By
            default it is 1/√T there, and for any other parameter its own size over √T, which is
            cut wherever the data pin the parameter down much more closely.
        cooling: The last pass's steps as a share of the first's. They shrink geometrically.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        checkpoint: A folder or a `batch.Checkpoint`. The same call resumes from it exactly.

    Returns:
        An `IteratedFilteringResult`, whose `params` can start `fit`.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> start = {"level_variance": 100.0, "observation_variance": 100000.0}
        >>> method = smc.ParticleFilter(512)
        >>> found = smc.estimation.iterated_filtering(
        ...     key, model, start, ys, method, num_iterations=20
        ... )
        >>> bool(smc.log_likelihood(key, model, found.params, ys, smc.Kalman()) > -644)
        True
    """
    check_call("iterated_filtering", key, model, method)
    series = as_series(ys, inputs, mask, "iterated_filtering")
    if (method := as_named(method)) is None:
        method = ParticleFilter(
            int(np.clip(_PARTICLE_STEPS // len(series) // _BLOCK * _BLOCK, *_PARTICLES))
        )
    inner = check_carrier("iterated_filtering", method)
    constraints = model.constraints if constraints is None else constraints
    fixed = all_but(free, params, fixed)
    transform = parameter_transform(params, constraints, fixed)
    if not is_traced(params):
        check_data(model, generic_params(transform), ys, series, skips_failures=True)
    total = whole_number("num_iterations", num_iterations)
    if (cooling := fraction("cooling", cooling)) == 0:
        raise ValueError("cooling must be above 0: it is the share of the steps that is left.")
    plan = _Plan(transform, *_step_sizes(transform, perturbation), cooling)
    traced = is_traced((key, params, series))
    if traced and checkpoint is not None:
        raise TypeError("checkpoint= writes files, which cannot be done under jit or vmap.")
    identity = {"key": key, "params": params, "method": method}
    identity |= model_identity(model, transform.params, series)
    identity |= {"constraints": constraints, "fixed": fixed, "perturbation": perturbation}
    identity |= {"num_iterations": total, "cooling": cooling}
    journal = open_journal(checkpoint, "iterated_filtering", identity | vars(series))
    search = _begin(transform, size=rules_of(inner).size, total=total)
    search = journal.restore(search) or search
    if traced:
        search = _advance(key, model, plan, series, inner, search, total)
    else:
        with Progress(
            progress, "iterated_filtering", total, initial=int(search.done), unit="passes"
        ) as bar:
            for done in range(int(search.done), total):
                search = _advance(key, model, plan, series, inner, search, done + 1)
                bar.update(log_likelihood=np.asarray(search.log_likelihoods)[done])
                journal.save(search, force=done + 1 == total)
    leaves, trace, checks = _conclude(key, model, transform, series, inner, search.estimates)
    result = IteratedFilteringResult(
        params=transform.with_leaves(leaves),
        trace=FitTrace(
            jnp.arange(1, total + 1),
            search.log_likelihoods,
            transform.with_leaves(trace, lambda _: None),
        ),
        **checks,
    )
    if not traced:
        _report(result, int(search.passes_with_nan))
    return from_series(result, series, steps=False)


class _Plan(Record):
    transform: ParameterTransform
    # For each free number: the user's step or NaN, and whether it has the parameter's own units.
    given: Vector
    has_units: Mask
    cooling: float


def _step_sizes(transform: ParameterTransform, perturbation: PyTree) -> tuple[Vector, Mask]:
    def is_size(entry: object) -> bool:
        return isinstance(entry, numbers.Real | np.ndarray | jax.Array)

    entries = broadcast_prefix("perturbation", perturbation, transform.params, is_size)
    given, has_units = [], []
    for slot in transform.slots:
        entry = entries[slot.leaf]
        sizes = np.asarray(np.nan if entry is None else entry, float)
        valid = entry is None or ((sizes >= 0) & (sizes < np.inf)).all()
        if not valid or sizes.shape not in ((), slot.free_shape):
            raise ValueError(
                f"perturbation has {entry} for {slot.name}. It must be zero or more, and be one "
                f"number or have the shape {slot.free_shape}."
            )
        given.append(np.broadcast_to(sizes, slot.free_shape).ravel()[slot.moving])
        has_units.append(np.full(len(slot.moving), type(slot.constraint) is Constraint))
    return np.concatenate(given).astype(default_float()), np.concatenate(has_units)


class _Search(NamedTuple):
    """All that decides the rest of a run. Parameters are free vectors."""

    done: Integer
    swarm: Float[Array, "N P"]
    # What has been taken off the default steps because the swarm was narrower than they are.
    narrowing: Float[Array, " P"]
    estimates: Float[Array, "M P"]
    log_likelihoods: Float[Array, " M"]
    passes_with_nan: Integer


@jit
def _begin(transform: ParameterTransform, *, size: int, total: int) -> _Search:
    start, zero = transform.to_free(transform.params), jnp.zeros((), jnp.int32)
    swarm, estimates = (jnp.tile(start, (rows, 1)) for rows in (size, total))
    return _Search(zero, swarm, jnp.ones_like(start), estimates, estimates[:, 0] * jnp.nan, zero)


@jit
def _advance(
    key: Key,
    model: Model,
    plan: _Plan,
    series: Series,
    method: ParticleFilter,
    search: _Search,
    stop: int,
) -> _Search:
    """Makes passes until `stop` are done."""
    total, length = len(search.estimates), len(series)
    start = jnp.abs(plan.transform.to_free(plan.transform.params))

    def one_pass(search: _Search) -> _Search:
        done = search.done
        elapsed = done.astype(start.dtype) / max(total - 1, 1)
        # A parameter's unit grows with it, so that a start of the wrong size is soon left behind.
        size = jnp.maximum(jnp.where(start > 0, start, 1), jnp.abs(search.swarm.mean(0)))
        reach = jnp.where(plan.has_units, size, 1) * search.narrowing
        steps = jnp.where(jnp.isnan(plan.given), reach / math.sqrt(length), plan.given)
        walk = Walk(plan.transform, search.swarm, steps * plan.cooling**elapsed)
        swarm, estimate, log_likelihood, saw_nan = swarm_pass(
            prng.fold_in(key, done), model, walk, series, method
        )
        stride = walk.steps * math.sqrt(length)
        travel = jnp.abs(estimate - search.estimates[jnp.maximum(done - 1, 0)])
        too_long = plan.has_units & (swarm.std(0) < _NARROW * stride) & (travel < _ARRIVED * stride)
        change = jnp.where(too_long, _CUT, jnp.where(travel > _UNDER_WAY * stride, _RESTORE, 1))
        return _Search(
            done + 1,
            swarm,
            jnp.minimum(search.narrowing * change.astype(start.dtype), 1),
            search.estimates.at[done].set(estimate),
            search.log_likelihoods.at[done].set(log_likelihood),
            search.passes_with_nan + saw_nan.astype(jnp.int32),
        )

    return jax.lax.while_loop(lambda search: search.done < stop, one_pass, search)


@jit
def _conclude(
    key: Key,
    model: Model,
    transform: ParameterTransform,
    series: Series,
    method: Method,
    estimates: Float[Array, "M P"],
) -> tuple[list[Array], list[Array], dict[str, Array]]:
    """The estimated leaves, their trace, and what the plain filter finds at the estimate."""

    # Resampling makes the swarm drift at random about the maximum, which an average evens out.
    estimate = estimates[-max(len(estimates) // 3, 1) :].mean(0)

    def leaves(free: Free) -> list[Array]:
        return transform.estimated(transform.from_free(free))

    keys = prng.split(prng.fold_in(key, len(estimates)), _NUM_CHECKS)
    runs = jax.lax.map(
        lambda key: Likelihood(model, transform, series).run(method, key, estimate), keys
    )
    values, statuses, failures = runs.value, runs.status, runs.failed_at
    log_shares, log_total, _ = normalize(values)
    # A run with a likelihood of zero is no failure while another has a higher one.
    telling = jnp.where(jnp.isfinite(log_total), jnp.argmax(values), jnp.argmax(statuses))
    checks = {
        "log_likelihood": log_total - math.log(_NUM_CHECKS),
        "log_likelihood_error": jnp.exp(log_shares).std(ddof=1) * math.sqrt(_NUM_CHECKS),
        "status": statuses[telling],
        "failed_at": failures[telling],
    }
    return leaves(estimate), jax.vmap(leaves)(estimates), checks

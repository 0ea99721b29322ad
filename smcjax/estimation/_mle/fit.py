"""The task `fit`: maximum likelihood."""

import functools
import math
import numbers
import time

import numpy as np

from smcjax._core.checks import whole_number
from smcjax._core.progress import Progress
from smcjax._core.records import Settings
from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._model.data import as_series
from smcjax._model.model import Model
from smcjax._optimize.clock import OutOfTime
from smcjax._optimize.first_order import (
    Stepper,
    default_optimizer,
    first_order_ascent,
    maximize_many,
)
from smcjax._optimize.history import History
from smcjax._optimize.maximize import Ascent, ImpossibleStart, Maximum, best_so_far
from smcjax._optimize.objective import Problem
from smcjax._optimize.optax_step import Optimizer, check_optimizer
from smcjax._optimize.quasi_newton import quasi_newton_ascent
from smcjax._storage.checkpoint import CheckpointLike
from smcjax._tasks.arguments import check_call
from smcjax.estimation._arguments import check_data, checked_transform, generic_params
from smcjax.estimation._mle.constant import is_all_constant
from smcjax.estimation._mle.likelihood import Likelihood
from smcjax.estimation._mle.natural import MOST_PARAMETERS, start_of
from smcjax.estimation._mle.result import FitResult, reported
from smcjax.estimation._mle.stages import maximize_by
from smcjax.estimation._mle.tuning import MethodChoice, choose_method, open_search
from smcjax.filters._method import Method
from smcjax.filters.kalman._filter import Kalman

# A constant series seldom has a maximum. One that it has is found within this many steps.
_STEPS_IF_CONSTANT = 300


def fit(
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
    optimizer: Optimizer | None = None,
    max_steps: int = 2000,
    max_seconds: float | None = None,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> FitResult:
    """Finds the maximum-likelihood estimate, with standard errors. It needs no learning rate.

    Quasi-Newton steps, scaled by the outer products of the steps' scores, lead to near the maximum.
    Newton steps on averaged gradients follow, until the Monte Carlo error is about 0.05 standard
    errors. More than 64 parameters are fitted by Adam, and get no standard errors.

    A transition without a density, such as a `dist.Steps` or a `dist.Simulator`, need have no
    gradient. Unless it can be twisted, it is fitted in stages: iterated filtering if the start is
    poor, discounted gradients if there are many parameters, and last a regression on the filter's
    log-likelihoods, which is free of the discount's bias. That stops when more work would gain
    less than `log_likelihood_error`.

    A fit that has not converged says why in a `FilterWarning` and in its `message`. Ctrl-C saves
    the checkpoint and returns the best point so far; a second one within two seconds raises
    `KeyboardInterrupt`. The loop runs in Python, so `fit` cannot be put under `jax.jit` or `vmap`.

    Args:
        key: A JAX key.
        model: The model.
        params: The start, any pytree. Its floating-point leaves are estimated, but not the plain
            numbers of Equinox's own layers, such as a dropout rate.
        ys: The observations, with time on the leading axis (T,). NaN means missing.
        method: How to filter. By default `Kalman()` if the model is linear-Gaussian, and a `Grid`
            if it has up to 128 states. Otherwise a pilot chooses `TwistedFilter()` or
            `ParticleFilter(1024)`, whichever has less error for its time, and particles are added
            if need be. For a `ParticleFilter` without `gradient=`, the less noisy estimator is
            chosen.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing. Shaped (T,), or like `ys`.
        constraints: A pytree prefix of `params`, with entries such as `Positive()`. By default the
            model's own.
        fixed: The names of parameters to hold, or a pytree prefix of `params` whose entries are
            True, a Boolean array that marks elements, or a value to hold the parameter at.
        free: The opposite of `fixed`: the names of the only parameters to estimate, or a pytree
            prefix of True and Boolean arrays. With it, `fixed` may still give values to others.
        optimizer: An optax optimiser, to take the place of the quasi-Newton steps or of Adam. It
            minimises the negative log-likelihood, of parameters that are freed of constraints.
        max_steps: The most gradients to compute in the search. With up to 64 parameters, all that
            a checkpoint holds are used, so `max_steps=1` gives the point that it has reached.
        max_seconds: After this long, compiling included, the fit warns and returns the best point
            so far. It begins no run of the filter that would end much later. With a checkpoint,
            the same call goes on from there.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
        checkpoint: A folder or a `batch.Checkpoint`. The same call made again resumes from it.

    Returns:
        A `FitResult`.

    Raises:
        ValueError: The start breaks a constraint, or its log-likelihood is not finite.
        GradientError: The model has no gradient, and is not fitted in stages.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> found = smc.fit(key, model, model.start(ys), ys, smc.Kalman())
        >>> found.converged, f"{found.log_likelihood:.1f}"
        (True, '-641.6')
    """
    options = SearchOptions(optimizer, max_steps, checkpoint, deadline_after(max_seconds))
    check_call("fit", key, model, method)
    series = as_series(ys, inputs, mask)
    transform = checked_transform("fit", key, model, params, series, constraints, fixed, free)
    check_data(model, generic_params(transform), ys, series)
    likelihood = Likelihood(key, model, transform, series)
    choice = choose_method(likelihood, method)
    try:
        with Progress(progress, "fit") as bar:
            found = search(likelihood, choice, options, likelihood.identity(), bar)
    except ImpossibleStart as error:
        raise likelihood.explained(error, choice.method) from None
    return reported(likelihood, choice, found)


class SearchOptions(Settings):
    """The arguments of `fit` that steer its search, checked."""

    optimizer: Optimizer | None
    max_steps: int
    checkpoint: CheckpointLike
    deadline: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_steps", whole_number("max_steps", self.max_steps))
        check_optimizer(self.optimizer)


def deadline_after(max_seconds: float | None) -> float:
    """The `time.monotonic` at which a search that begins now must end."""
    if max_seconds is None:
        return math.inf
    if isinstance(max_seconds, bool) or not isinstance(max_seconds, numbers.Real):
        raise TypeError(f"max_seconds must be a number or None, but it is {max_seconds!r}.")
    if not float(max_seconds) > 0:
        raise ValueError(f"max_seconds must be positive, but it is {max_seconds}.")
    return time.monotonic() + float(max_seconds)


def search(
    likelihood: Likelihood,
    choice: MethodChoice,
    options: SearchOptions,
    identity: dict[str, PyTree],
    bar: Progress,
) -> Maximum:
    """Maximises `likelihood`, without warnings. `identity` names its data for the checkpoint.

    On `KeyboardInterrupt` it saves the checkpoint and returns the best point so far, as
    `Outcome.INTERRUPTED`. The caller must then stop too. It does likewise at the deadline.

    Raises:
        ImpossibleStart: The log-likelihood or its gradient is not finite at the start.
    """
    transform, limit = likelihood.transform, options.max_steps
    many = transform.size > MOST_PARAMETERS
    identity = identity | search_identity(likelihood, options, many)
    choice = choice._replace(staged=choice.staged and options.optimizer is None)
    journal, choice = open_search(options.checkpoint, "fit", identity, choice)
    if many:
        optimizer = options.optimizer or default_optimizer()
        stepper = Stepper(optimizer, transform, likelihood.on_device(), choice.method)
        return maximize_many(stepper, start_of(transform), limit, journal, bar, options.deadline)
    if is_all_constant(likelihood.series, likelihood.time_axes):
        limit, choice = min(limit, _STEPS_IF_CONSTANT), choice._replace(may_grow=False)
    history = History(transform.size, limit, journal, bar, extend=True, deadline=options.deadline)
    problem = as_problem(likelihood, choice.method, history)
    ascent: Ascent = quasi_newton_ascent
    if options.optimizer is not None:
        ascent = functools.partial(first_order_ascent, options.optimizer, transform)
    try:
        found = maximize_by(choice, problem, ascent)
    except (KeyboardInterrupt, OutOfTime) as cause:
        found = best_so_far(problem, cause)
    history.save(force=True)
    return found


def search_identity(
    likelihood: Likelihood, options: SearchOptions, many: bool
) -> dict[str, PyTree]:
    """A checkpoint's entries for a search. Only that of `maximize_many` depends on its budget."""
    rules = [(slot.name, slot.constraint, slot.moving) for slot in likelihood.transform.slots]
    entries = {"params": likelihood.transform.params, "constraints or fixed": rules}
    entries |= {"optimizer": options.optimizer}
    return entries | ({"max_steps": options.max_steps} if many else {})


def as_problem(likelihood: Likelihood, method: Method, history: History) -> Problem:
    """The optimiser's view of `likelihood`, at its start and in all coordinates."""
    transform = likelihood.transform
    start, every = start_of(transform), np.arange(transform.size)
    # Of any other method, two evaluations will tell whether it is exact.
    exact = type(method) is Kalman
    return Problem(likelihood.on_device(), method, history, start, every, transform.bounded, exact)

"""The task `fit`: maximum likelihood."""

import functools
import math
import numbers
import time

from smcjax._core.checks import whole_number
from smcjax._core.progress import Progress
from smcjax._core.records import Settings
from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._fit.approach import Approach, Ascent
from smcjax._fit.constant import is_all_constant
from smcjax._fit.objective import Objective
from smcjax._fit.result import FitResult, reported
from smcjax._likelihood.arguments import (
    checked_likelihood,
    checked_transform,
)
from smcjax._likelihood.natural import MOST_PARAMETERS, start_of
from smcjax._model.data import as_series
from smcjax._model.model import Model
from smcjax._model.transform import ParameterTransform
from smcjax._numerics.derivatives import GradientError
from smcjax._optimize.first_order import Stepper, default_optimizer, first_order_ascent
from smcjax._optimize.history import History
from smcjax._optimize.large import maximize_large
from smcjax._optimize.loop import ImpossibleStart
from smcjax._optimize.optax_step import Optimizer, check_optimizer
from smcjax._optimize.problem import FEW_COORDINATES
from smcjax._optimize.quasi_newton import quasi_newton_ascent
from smcjax._optimize.search import maximize
from smcjax._optimize.verdict import Maximum
from smcjax._plan.choice import Choice, choose, has_network, open_search
from smcjax._plan.plan import in_brief
from smcjax._plan.planner import Planner
from smcjax._storage.checkpoint import CheckpointLike, has_entry
from smcjax._tasks.arguments import check_call
from smcjax.filters._method import Method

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
    errors. `print(result.plan)` shows each method and stage that ran, and why.

    More than 500 parameters are fitted by Adam, and get no standard errors. So are more than 64
    that include layers of Equinox or Flax, or that come with an `optimizer`.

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
        max_steps: The most gradients to compute in the search. Unless Adam runs it, all that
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
    objective = Objective(key, checked_likelihood(model, transform, ys, series, method))
    with Progress(progress, "fit") as bar:
        choice = choose(key, objective.likelihood, method)
        try:
            found = search(objective, choice, options, objective.identity(), bar)
        except ImpossibleStart as error:
            raise objective.explained(error, choice.method) from None
    return reported(objective.likelihood, choice, found)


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
    objective: Objective,
    choice: Choice,
    options: SearchOptions,
    identity: dict[str, PyTree],
    bar: Progress,
) -> Maximum:
    """Maximises `objective`, without warnings. `identity` names its data for the checkpoint.

    On `KeyboardInterrupt` it saves the checkpoint and returns the best point so far, as
    `Outcome.INTERRUPTED`. The caller must then stop too. It does likewise at the deadline.

    Raises:
        ImpossibleStart: The log-likelihood or its gradient is not finite at the start.
    """
    likelihood, limit, optimizer = objective.likelihood, options.max_steps, options.optimizer
    transform = likelihood.transform
    if optimizer is not None and not choice.method.capabilities.differentiable:
        raise GradientError(
            f"optimizer= needs a gradient, and {in_brief(choice.method)} has none as it is set. "
            "Leave optimizer= out, and the fit uses the method's values alone."
        )
    reason = _why_first_order(transform, options)
    identity = identity | search_identity(transform, options, bool(reason))
    choice = choice._replace(staged=choice.staged and optimizer is None)
    journal, choice = open_search(options.checkpoint, "fit", identity, choice)
    if reason:
        stepper = Stepper(
            optimizer or default_optimizer(), transform, objective.on_device(), choice.method
        )
        found = maximize_large(stepper, start_of(transform), limit, journal, bar, options.deadline)
        found = found._replace(log=(("your optimizer" if optimizer else "Adam", reason),))
    else:
        if is_all_constant(likelihood.series, likelihood.time_axes):
            limit, choice = min(limit, _STEPS_IF_CONSTANT), choice._replace(may_grow=False)
        history = History(transform.size, limit, journal, bar, True, options.deadline)
        ascent: Ascent = quasi_newton_ascent
        if optimizer is not None:
            ascent = functools.partial(first_order_ascent, optimizer, transform)
        approach = Approach(Planner(choice, likelihood, history), likelihood, ascent)
        found = maximize(objective.problem(choice.method, history), approach)
        history.save(force=True)
    return found._replace(log=((in_brief(choice.method), choice.reason), *found.log))


def _why_first_order(transform: ParameterTransform, options: SearchOptions) -> str:
    """The reason for a search without (P, P) matrices, or nothing."""
    if transform.size > MOST_PARAMETERS:
        return f"{transform.size} parameters are too many for Newton's method"
    if transform.size <= FEW_COORDINATES:
        return ""
    if has_network(transform.params):
        return "the data do not determine the weights of a network, so Newton's method cannot serve"
    if options.optimizer is not None:
        return f"with more than {FEW_COORDINATES} parameters it makes the whole search"
    return "the checkpoint began with it" * bool(has_entry(options.checkpoint, "max_steps"))


def search_identity(
    transform: ParameterTransform, options: SearchOptions, first_order: bool
) -> dict[str, PyTree]:
    """A checkpoint's entries for a search. Only a `first_order` one depends on its budget."""
    rules = [(slot.name, slot.constraint, slot.moving) for slot in transform.slots]
    entries = {"params": transform.params, "constraints or fixed": rules}
    entries |= {"optimizer": options.optimizer}
    return entries | ({"max_steps": options.max_steps} if first_order else {})

"""The task `fit`: maximum likelihood."""

from smcjax._core.labels import labelled
from smcjax._core.progress import Progress
from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._fit.by_series import search_by_series
from smcjax._fit.objective import Objective
from smcjax._fit.result import FitResult, fit_result, reported
from smcjax._fit.search import SearchOptions, deadline_after, search
from smcjax._likelihood.arguments import (
    checked_likelihood,
    checked_transform,
)
from smcjax._model.model import Model
from smcjax._model.panel import as_data
from smcjax._optimize.loop import ImpossibleStart
from smcjax._optimize.optax_step import Optimizer
from smcjax._plan.choice import Choice, choose
from smcjax._plan.plan import Plan
from smcjax._storage.checkpoint import CheckpointLike
from smcjax._tasks.arguments import check_call
from smcjax.filters._method import Method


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

    In a `Panel`, parameters with a row for each series have no such limit. Each series then gets
    its own verdict, and if no parameter is shared, these are separate fits.

    A transition without a density, such as a `dist.Steps` or a `dist.Simulator`, need have no
    gradient. Unless its noise is Gaussian, it is fitted in stages: iterated filtering if the start
    is poor, discounted gradients if there are many parameters, and last a regression on the
    filter's log-likelihoods, which is free of the discount's bias. That stops when more work would
    gain less than `log_likelihood_error`. With large counts, an extended Kalman filter takes the
    place of those gradients, and the regression is on a `TwistedFilter`'s values.

    A fit that has not converged says why in a `FilterWarning` and in its `message`. Ctrl-C saves
    the checkpoint and returns the best point so far; a second one within two seconds raises
    `KeyboardInterrupt`. The loop runs in Python, so `fit` cannot be put under `jax.jit` or `vmap`.

    Args:
        key: A JAX key.
        model: The model.
        params: The start, any pytree. Its floating-point leaves are estimated, but not the plain
            numbers of Equinox's own layers, such as a dropout rate.
        ys: The observations, with time on the leading axis (T,), or a `Panel`. NaN means missing.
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
        A `FitResult`. With per-series parameters it is a `batch.PanelFit`.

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
    data = as_data(ys, inputs, mask)
    transform = checked_transform("fit", key, model, params, data, constraints, fixed, free)
    objective = Objective(key, checked_likelihood(model, transform, ys, data, method))
    with Progress(progress, "fit") as bar:
        choice = choose(key, objective.likelihood, method)
        return fitted(objective, choice, options, objective.identity(checkpoint), bar)


def fitted(
    objective: Objective,
    choice: Choice,
    options: SearchOptions,
    identity: dict[str, PyTree],
    bar: Progress,
    before: tuple[tuple[str, str], ...] = (),
) -> FitResult:
    """Runs the search that suits the parameters, and warns. The stages `before` join the plan."""
    likelihood = objective.likelihood
    result: FitResult
    try:
        if (by_series := search_by_series(objective, choice, options, identity, bar)) is not None:
            result, outcome = by_series
        else:
            found = search(objective, choice, options, identity, bar)
            result, outcome = fit_result(likelihood, choice, found), found.outcome
    except ImpossibleStart as error:
        raise objective.explained(error, choice.method) from None
    if before and result.plan is not None:
        first, *rest = result.plan.steps
        result = labelled(
            result._replace(plan=Plan((first, *before, *rest))), None, likelihood.extent
        )
    return reported(result, outcome)

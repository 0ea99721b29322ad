"""Maximum likelihood for a panel."""

from collections.abc import Sequence

from jax import Device

from smcjax._core.checks import whole_number
from smcjax._core.progress import Progress
from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._fit.fit import fitted
from smcjax._fit.objective import Objective
from smcjax._fit.result import FitResult, fit_result, reported
from smcjax._fit.search import SearchOptions, deadline_after, search_identity
from smcjax._likelihood.arguments import (
    checked_likelihood,
    checked_transform,
)
from smcjax._likelihood.natural import start_of, started_at
from smcjax._model.model import Model
from smcjax._numerics import prng
from smcjax._optimize.evaluation import Evaluation, Vector, as_point
from smcjax._optimize.first_order import Stepper, default_optimizer
from smcjax._optimize.large import maximize_large
from smcjax._optimize.loop import ImpossibleStart, Outcome
from smcjax._optimize.optax_step import Optimizer
from smcjax._optimize.problem import FEW_COORDINATES
from smcjax._optimize.verdict import Maximum
from smcjax._plan.choice import Choice, choose, open_search
from smcjax._storage.checkpoint import CheckpointLike, subfolder
from smcjax._tasks.arguments import check_call
from smcjax.batch._panel import as_panel
from smcjax.filters._method import Method

# Searches on minibatches take their keys from here downwards, where no evaluation's number lies.
_MINIBATCH_STREAM = 2**31 - 1
# Another such search follows if the last one raised the whole log-likelihood by this much.
_LEAST_GAIN = 1


def fit_panel(
    key: Key,
    model: Model,
    params: Params,
    ys: Sequence[Data],
    method: Method | None = None,
    *,
    per_series: PyTree = None,
    inputs: Sequence[Data] | None = None,
    mask: Sequence[Data] | None = None,
    constraints: PyTree = None,
    fixed: PyTree = None,
    free: PyTree = None,
    minibatch: int | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int = 2000,
    max_seconds: float | None = None,
    devices: Sequence[Device] | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> FitResult:
    """`fit` on `Panel(ys, inputs, mask, per_series)`, with minibatches and a choice of devices.

    The data, `devices` and `memory` are as for `filter_panel`, and the rest is as for `fit`.

    Args:
        minibatch: If given, Adam (or `optimizer`) first takes up to `max_steps` cheap steps, each
            on this many random series. The fit then ends on the whole panel, so that its result
            is free of the minibatches' noise; `trace` and `num_steps` cover that part.

    Returns:
        A `FitResult`.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> halves = [ys[:40], ys[40:]]
        >>> found = smc.batch.fit_panel(key, model, model.start(ys), halves, smc.Kalman())
        >>> found.converged, found.names
        (True, ('level_variance', 'observation_variance'))
    """
    options = SearchOptions(optimizer, max_steps, checkpoint, deadline_after(max_seconds))
    check_call("fit_panel", key, model, method)
    panel = as_panel(ys, inputs, mask, per_series)
    transform = checked_transform("fit_panel", key, model, params, panel, constraints, fixed, free)
    size = min(
        whole_number("minibatch", len(panel) if minibatch is None else minibatch), len(panel)
    )
    likelihood = checked_likelihood(
        model, transform, ys, panel, method, devices=devices, memory=memory
    )
    whole, choice = Objective(key, likelihood), choose(key, likelihood, method)
    identity, first = whole.identity(checkpoint) | {"minibatch": size}, []
    if size < len(panel):
        first = [("minibatches", f"first-order steps on {size} series at a time, as asked")]
        try:
            with Progress(progress, "minibatches") as bar:
                near = _on_minibatches(whole, size, choice, options, identity, bar)
        except ImpossibleStart as error:
            raise whole.explained(error, choice.method) from None
        if isinstance(near, Maximum):
            return reported(
                fit_result(likelihood, choice, near._replace(log=tuple(first))), near.outcome
            )
        whole = Objective(key, likelihood._replace(transform=started_at(transform, near)))
    with Progress(progress, "fit") as bar:
        return fitted(whole, choice, options, identity, bar, tuple(first))


def _on_minibatches(
    whole: Objective,
    size: int,
    choice: Choice,
    options: SearchOptions,
    identity: dict[str, PyTree],
    bar: Progress,
) -> Vector | Maximum:
    """A point near the maximum, reached on minibatches of `size` series; or an interrupted search.

    Their noise hides a slow rise and ends a search early, so the whole panel judges each search,
    and another follows for as long as they gain.
    """
    whole, transform = whole.on_device(), whole.likelihood.transform
    members = whole.likelihood.members
    assert members is not None
    identity = identity | search_identity(transform, options, first_order=True)
    first = subfolder(options.checkpoint, "minibatches-0")
    _, choice = open_search(first, "fit_panel", identity, choice._replace(staged=False))
    free, turn, steps_left = start_of(transform), 0, options.max_steps

    def evaluate(free: Vector) -> Evaluation:
        return whole.evaluate(choice.method, as_point(free), 0, transform.size <= FEW_COORDINATES)

    if not (here := evaluate(free)).is_finite:
        raise ImpossibleStart(here.value)
    while steps_left > 0:
        some = whole.likelihood._replace(members=members._replace(size=size))
        part = Objective(prng.fold_in(whole.key, _MINIBATCH_STREAM - turn), some)
        folder = subfolder(options.checkpoint, f"minibatches-{turn}")
        stepper = Stepper(options.optimizer or default_optimizer(), transform, part, choice.method)
        journal, _ = open_search(folder, "fit_panel", identity, choice)
        found = maximize_large(
            stepper, free, steps_left, journal, bar, options.deadline, judge=False
        )
        # As for a finished fit, the trace leaves out the minibatches.
        last = found._replace(
            path=[(found.num_steps, found.free, found.value)],
            first_order=transform.size > FEW_COORDINATES,
        )
        if found.outcome.is_cut_short:
            return last
        try:
            there = evaluate(found.free)
        except KeyboardInterrupt:
            return last._replace(outcome=Outcome.INTERRUPTED)
        gain = there.value - here.value if there.is_finite else 0
        if gain > 0:
            free, here = found.free, there
        if gain < _LEAST_GAIN:
            break
        steps_left, turn = steps_left - found.num_steps, turn + 1
    return free

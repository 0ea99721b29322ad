"""Maximum likelihood for a panel."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jax.flatten_util import ravel_pytree
from jaxtyping import Int

from smcjax._core.checks import whole_number
from smcjax._core.progress import Progress
from smcjax._core.records import static_field
from smcjax._core.trees import index
from smcjax._core.types import Data, Integer, Key, Params, PyTree, Scalar
from smcjax._model.data import Series, extent
from smcjax._model.model import Model
from smcjax._model.transform import Free
from smcjax._numerics import prng
from smcjax._numerics.weights import accurate_sum
from smcjax._optimize.evaluation import Vector
from smcjax._optimize.first_order import Stepper, default_optimizer, maximize_many
from smcjax._optimize.loop import Outcome
from smcjax._optimize.maximize import ImpossibleStart, Maximum, cut_short
from smcjax._optimize.optax_step import Optimizer
from smcjax._storage.checkpoint import CheckpointLike, subfolder
from smcjax._tasks.arguments import check_call
from smcjax._tasks.filter import _log_likelihood
from smcjax.batch._padding import Padded, Panel, as_panel
from smcjax.batch._panel import filter_panel
from smcjax.batch._spread import Layout, layout_of, spread
from smcjax.batch._varying import Varying, with_names
from smcjax.estimation._arguments import check_data, checked_transform, generic_params
from smcjax.estimation._mle.fit import SearchOptions, deadline_after, search, search_identity
from smcjax.estimation._mle.likelihood import (
    Likelihood,
    Scores,
    Terms,
    step_scores,
    step_terms,
)
from smcjax.estimation._mle.natural import MOST_PARAMETERS, start_of, started_at
from smcjax.estimation._mle.result import FitResult, reported
from smcjax.estimation._mle.tuning import MethodChoice, choose_method, open_search
from smcjax.filters._collapse import Collapse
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
    """Maximises the summed log-likelihood of S independent series.

    The data, `per_series`, `devices` and `memory` are as for `filter_panel`, and the rest is as for
    `fit`. Each row of a per-series parameter counts towards the 64 that get standard errors.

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
    panel = as_panel(ys, inputs, mask)
    transform = checked_transform(
        "fit_panel", key, model, params, panel.series, constraints, fixed, free
    )
    count = len(panel.lengths)
    size = count if minibatch is None else min(whole_number("minibatch", minibatch), count)
    leaves, layout = (
        with_names(per_series, transform.params, count).leaves,
        layout_of(devices, memory),
    )
    whole = _PanelLikelihood(
        key, model, transform, panel.series, panel.lengths, layout, leaves, count
    )
    check_data(model, whole.longest(generic_params(transform))[0], None, panel.series)
    choice = choose_method(whole, method)
    identity = whole.identity() | {"minibatch": size}
    try:
        if size < count:
            with Progress(progress, "minibatches") as bar:
                near = _on_minibatches(whole, size, choice, options, identity, bar)
            if isinstance(near, Maximum):
                return reported(whole, choice, near)
            whole = whole._replace(transform=started_at(transform, near))
        with Progress(progress, "fit") as bar:
            found = search(whole, choice, options, identity, bar)
    except ImpossibleStart as error:
        raise whole.explained(error, choice.method) from None
    return reported(whole, choice, found)


class _PanelLikelihood(Likelihood):
    """The log-likelihood of a padded panel, estimated from `size` of its series."""

    lengths: Int[np.ndarray, " S"]
    layout: Layout
    per_series: tuple[int, ...] = static_field()
    size: int = static_field()
    time_axes: ClassVar[int] = 2

    def scores(self, method: Method, free: Free) -> Scores:
        if self.transform.size > MOST_PARAMETERS or self.size < len(self.lengths):
            return self.total_score(method, free)
        transform = self.transform

        def task(number: Integer, key: Key, series: Series) -> Scores:
            def own(free: Free) -> tuple[Array, Callable[[Array], list[Array]]]:
                return ravel_pytree(transform.estimated(self._row(free, number)))

            def scores_in(params_at: Callable[[Array], Params], point: Array) -> Scores:
                return step_scores(key, self.model, params_at, point, series, Padded(method))

            point, unravel = own(free)
            if len(point) >= transform.size:
                return scores_in(lambda free: self._row(free, number), free)
            # A series carries derivatives only in the numbers that it sees.
            like = transform._replace(params=self._row(free, number))
            found = scores_in(lambda point: like.with_leaves(unravel(point)), point)
            chain = jax.jacfwd(lambda free: own(free)[0])(free)
            rows = jnp.where(chain.any(1)[None], found.rows, 0)
            return found._replace(rows=jnp.matmul(rows, chain, precision="highest"))

        found = self._over_series(task, method, free)
        return found._replace(value=accurate_sum(found.value))

    def terms(self, method: Method, free: Free) -> Terms:
        def task(number: Integer, key: Key, series: Series) -> Terms:
            return step_terms(key, self.model, self._row(free, number), series, Padded(method))

        found = self._over_series(task, method, free)
        return found._replace(value=accurate_sum(found.value))

    def run(self, method: Method, free: Free) -> tuple[Scalar, tuple[Array, Collapse]]:
        varying = Varying(self.transform.from_free(free), self.per_series)

        def task(number: Integer, key: Key, series: Series) -> PyTree:
            found = _log_likelihood(key, self.model, varying.row(number), series, Padded(method))
            return found.log_likelihood, (found.status, found.collapse)

        values, faults = self._over_series(task, method, free)
        return len(self.lengths) / self.size * accurate_sum(values), faults

    @property
    def length(self) -> int:
        return int(self.lengths.sum())

    @property
    def extent(self) -> str:
        return extent(self.series, self.lengths)

    def example(self) -> tuple[Params, Series]:
        return Varying(self.transform.params, self.per_series).row(0), index(self.series, 0)

    def longest(self, params: Params) -> tuple[Params, Series]:
        number = int(np.argmax(self.lengths))
        return Varying(params, self.per_series).row(number), index(self.series, number)

    def identity(self) -> dict[str, PyTree]:
        own = {"ys": (self.series.ys, self.lengths), "per_series": self.per_series}
        return super().identity() | own

    def filter_start(self, method: Method) -> object:
        leaves, structure = jax.tree.flatten(self.transform.params)
        marks = [number in self.per_series for number in range(len(leaves))]
        parts = [index(self.series, (i, slice(end))) for i, end in enumerate(self.lengths)]
        return filter_panel(
            *(self.key, self.model, self.transform.params, [part.ys for part in parts], method),
            per_series=jax.tree.unflatten(structure, marks),
            inputs=[part.inputs for part in parts],
            mask=[part.mask for part in parts],
            devices=self.layout.devices,
        )

    def _row(self, free: Free, number: Integer | int) -> Params:
        return Varying(self.transform.from_free(free), self.per_series).row(number)

    def _over_series(self, task: Callable[..., PyTree], method: Method, free: Free) -> PyTree:
        """`task(number, key, series)` for each chosen series, stacked."""
        panel, count = Panel(self.series, self.lengths), len(self.lengths)
        chosen = jnp.arange(count)
        if self.size < count:
            chosen = jax.random.permutation(prng.fold_in(self.key, count), count)[: self.size]

        def run(place: Integer) -> PyTree:
            number = chosen[place]
            return task(number, prng.fold_in(self.key, number), panel.padded(number))

        like = self.key, self.model, self._row(free, 0), panel.padded(0), Padded(method)
        return spread(run, self.size, self.layout, like)


def _on_minibatches(
    whole: _PanelLikelihood,
    size: int,
    choice: MethodChoice,
    options: SearchOptions,
    identity: dict[str, PyTree],
    bar: Progress,
) -> Vector | Maximum:
    """A point near the maximum, reached on minibatches of `size` series; or an interrupted search.

    Their noise hides a slow rise and ends a search early, so the whole panel judges each search,
    and another follows for as long as they gain.
    """
    identity = identity | search_identity(whole, options, many=True)
    choice = choice._replace(staged=False)
    _, choice = open_search(
        subfolder(options.checkpoint, "minibatches-0"), "fit_panel", identity, choice
    )
    whole, method, optimizer = whole.on_device(), choice.method, options.optimizer
    free, turn, steps_left = start_of(whole.transform), 0, options.max_steps
    if not (here := whole.evaluate(method, free, 0)).is_finite:
        raise ImpossibleStart(here.value)
    while steps_left > 0:
        part = whole._replace(key=prng.fold_in(whole.key, _MINIBATCH_STREAM - turn), size=size)
        folder = subfolder(options.checkpoint, f"minibatches-{turn}")
        stepper = Stepper(optimizer or default_optimizer(), whole.transform, part, method)
        journal, _ = open_search(folder, "fit_panel", identity, choice)
        found = maximize_many(stepper, free, steps_left, journal, bar, options.deadline)
        if found.outcome.is_cut_short:
            # As for a finished fit, the trace leaves out the minibatches.
            return found._replace(path=found.path[-1:])
        try:
            there = whole.evaluate(method, found.free, 0)
        except KeyboardInterrupt:
            return cut_short(
                Outcome.INTERRUPTED,
                found.free,
                found.value,
                found.value_error,
                method,
                found.num_steps,
                [],
            )
        gain = there.value - here.value if there.is_finite else 0
        if gain > 0:
            free, here = found.free, there
        if gain < _LEAST_GAIN:
            break
        steps_left, turn = steps_left - found.num_steps, turn + 1
    return free

"""Fits from several starts, side by side."""

import concurrent.futures
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jaxtyping import Float

from smcjax._core.checks import whole_number
from smcjax._core.cores import as_one_of, num_workers
from smcjax._core.devices import check_devices
from smcjax._core.lockstep import in_lockstep, keeping_results, side_by_side
from smcjax._core.platform import on_accelerator
from smcjax._core.progress import Progress
from smcjax._core.records import Record, dataframe, static_field
from smcjax._core.trees import default_float
from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._core.warnings import warn
from smcjax._fit.objective import Objective
from smcjax._fit.result import FitResult, fit_result
from smcjax._fit.search import SearchOptions, deadline_after, search
from smcjax._likelihood.arguments import (
    checked_likelihood,
    checked_transform,
)
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.natural import start_of, started_at
from smcjax._model.data import as_series, from_series
from smcjax._model.model import Model
from smcjax._model.transform import ParameterTransform
from smcjax._numerics import prng
from smcjax._optimize.loop import ImpossibleStart, Outcome
from smcjax._optimize.optax_step import Optimizer
from smcjax._optimize.stopping import absorb_interrupt
from smcjax._optimize.verdict import Maximum
from smcjax._plan.choice import Choice, choose
from smcjax._plan.defaults import PLAIN
from smcjax._storage.checkpoint import CheckpointLike, subfolder
from smcjax._storage.files import working_alone
from smcjax._tasks.arguments import check_call
from smcjax._tasks.filter import _log_likelihood
from smcjax.batch._exchange import from_all_processes, pack, unpack
from smcjax.filters._method import Method, num_shards

# A number that no start has, for the key that scatters them.
_SCATTER_STREAM = 2**31 - 1
# The shares of its offset at which a scattered start is tried, until one is possible.
_SHARES = 0.5 ** np.arange(6)
# Two fits are as high as each other within so many Monte Carlo errors.
_TIE_ERRORS = 2
# Two fits without Monte Carlo error are as high as each other within this.
_TIE = 0.01
# So many starts share an accelerator's calls, which leaves each room for its replicates.
_TOGETHER = 64

# (the number of a start, what to call at each evaluation) -> its fit, or None if it is impossible
_FitFrom: TypeAlias = Callable[[int, Callable[[], None]], FitResult | None]


class MultiStart(Record):
    """What `multistart` found from K starts.

    Attributes:
        fits: The `FitResult` of each start, or None for one that was impossible.
        log_likelihoods: Theirs, or -inf, (K,). Clearly different values show local maxima.
        best_start: The number of the highest fit, or of a converged one that is as high to within
            Monte Carlo error.
    """

    fits: tuple[FitResult | None, ...]
    log_likelihoods: Float[Array, " K"]
    best_start: int = static_field()

    @property
    def best(self) -> FitResult:
        """The fit from `best_start`."""
        fit = self.fits[self.best_start]
        assert fit is not None
        return fit

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [("start", "log-likelihood")]
        for number, (fit, value) in enumerate(zip(self.fits, self.log_likelihoods, strict=True)):
            end = "impossible" if fit is None else "converged" if fit.converged else "not converged"
            rows.append((str(number), f"{value:.3f}", end, "best" * (number == self.best_start)))
        return rows

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each start: how it ended, and its estimates."""
        converged = [fit is not None and bool(fit.converged) for fit in self.fits]
        ends = dataframe(
            {"log_likelihood": np.asarray(self.log_likelihoods), "converged": converged}
        )
        for number, fit in enumerate(self.fits):
            for name, value in () if fit is None else fit.to_dataframe()["estimate"].items():
                ends.loc[number, name or "params"] = value
        return ends


def multistart(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    starts: int | Sequence[Params],
    inputs: Data = None,
    mask: Data = None,
    constraints: PyTree = None,
    fixed: PyTree = None,
    free: PyTree = None,
    optimizer: Optimizer | None = None,
    max_steps: int = 2000,
    max_seconds: float | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> MultiStart:
    """Runs `fit` from several starts, to find the highest of a likelihood's maxima.

    Start k is fitted with the key `jax.random.fold_in(key, k)`, on any number of devices. It warns
    only if the best fit has not converged. Arguments not listed here are those of `fit`.

    Ctrl-C ends all the fits as it ends `fit`. A start that was not begun is returned as it is, not
    converged and with a log-likelihood of NaN.

    Args:
        params: The first start.
        starts: A list of further starts, or the number K of all starts. The K - 1 others are then
            scattered about `params`: by a standard deviation of 1 in the logarithm or logit of a
            constrained parameter, and by half its size (at least 0.5) for a free one. One whose
            log-likelihood is not finite is drawn in towards `params`.
        max_seconds: The limit for each start.
        devices: Those to spread the starts over. By default all, in all processes.
        checkpoint: A folder or a `Checkpoint`. Start k keeps its progress in the folder
            `start-k` inside it, so a finished run can be extended by more starts.

    Returns:
        A `MultiStart`, whole in every process.

    Raises:
        ValueError: No start has a finite log-likelihood and gradient.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> found = smc.batch.multistart(key, model, model.start(ys), ys, smc.Kalman(), starts=3)
        >>> len(found.fits), f"{found.best.log_likelihood:.1f}"
        (3, '-641.6')
    """
    check_call("multistart", key, model, method)
    series = as_series(ys, inputs, mask, "multistart")
    devices = check_devices(devices) or tuple(jax.devices())

    def transform_of(start: Params) -> ParameterTransform:
        return checked_transform("multistart", key, model, start, series, constraints, fixed, free)

    first = checked_likelihood(model, transform_of(params), ys, series, method)
    options = SearchOptions(optimizer, max_steps, None, deadline_after(max_seconds))
    choice = choose(key, first, method)
    # The starts, and the fields that processes exchange, do not depend on a pilot.
    tried = PLAIN if choice.pilot else choice.method
    if isinstance(starts, list | tuple):
        transforms = [first.transform, *map(transform_of, starts)]
        if len(set(map(jax.tree.structure, transforms))) > 1:
            raise ValueError("Each of starts must have the structure and the shapes of params.")
    else:
        more = whole_number("starts", starts) - 1
        others = side_by_side(lambda k: _scattered(key, first, tried, k + 1), more)
        transforms = [first.transform, *others]
    refusals: dict[int, ImpossibleStart] = {}
    stop = threading.Event()

    def fit_from(number: int, tick: Callable[[], None]) -> FitResult | None:
        own = Objective(prng.fold_in(key, number), first._replace(transform=transforms[number]))
        folder = subfolder(checkpoint, f"start-{number}")
        saving = options._replace(checkpoint=folder, deadline=deadline_after(max_seconds))
        try:
            found = search(
                own,
                choice,
                saving,
                {"key": own.key} | first.identity(first.transform.params),
                _Relay(tick, stop),
            )
        except ImpossibleStart as error:
            refusals[number] = error
            return None
        if found.outcome is Outcome.INTERRUPTED:
            stop.set()
        with keeping_results():
            return fit_result(own.likelihood, choice, found)

    with Progress(progress, "multistart") as bar:
        if num_shards(choice.method) > 1:  # Every fit needs all devices.
            made = {k: fit_from(k, bar.update) for k in range(len(transforms)) if not stop.is_set()}
        else:
            made = _on_all_processes(fit_from, transforms, tried, devices, bar, stop)
    fits = [
        made[k] if k in made else _not_begun(first._replace(transform=transform), choice)
        for k, transform in enumerate(transforms)
    ]
    if stop.is_set():
        begun = [fit.num_steps for fit in fits if fit is not None and fit.num_steps]
        absorb_interrupt(
            f"Interrupted with {len(begun)} of {len(fits)} starts begun. Each holds its best point "
            "so far. To go on, repeat the call if it has a checkpoint.",
            sum(begun),
        )
        return from_series(_ranked(fits), series, steps=False)
    if all(fit is None for fit in fits):
        if 0 in refusals:
            raise Objective(key, first).explained(refusals[0], choice.method)
        raise ValueError("The log-likelihood or its gradient is not finite at any start.")
    result = from_series(_ranked(fits), series, steps=False)
    if not result.best.converged:
        warn(f"The best of {len(fits)} starts, number {result.best_start}: {result.best.message}")
    return result


class _Relay(Progress):
    """The bar of one start. It advances the shared one, and ends the fit once `stop` is set."""

    def __init__(self, tick: Callable[[], None], stop: threading.Event) -> None:
        self._tick, self._stop = tick, stop

    def update(self, steps: int = 1, **figures: float | str) -> None:
        if self._stop.is_set():
            raise KeyboardInterrupt
        self._tick()


def _not_begun(likelihood: Likelihood, choice: Choice) -> FitResult:
    start = start_of(likelihood.transform)
    found = Maximum(
        Outcome.INTERRUPTED, start, math.nan, math.nan, choice.method, 0, [(0, start, math.nan)]
    )
    return fit_result(likelihood, choice, found)


def _scattered(key: Key, first: Likelihood, method: Method, number: int) -> ParameterTransform:
    key = prng.fold_in(prng.fold_in(key, _SCATTER_STREAM), number)
    centre = start_of(first.transform)
    scale = np.where(first.transform.bounded, 1, np.maximum(np.abs(centre), 1) / 2)
    offset = scale * np.asarray(prng.normal(key, centre.shape))
    for share in _SHARES:
        moved = started_at(first.transform, centre + share * offset)
        found = _log_likelihood(key, first.model, moved.params, first.series, method)
        if np.isfinite(found.log_likelihood):
            break
    return moved


def _on_all_processes(
    fit_from: _FitFrom,
    transforms: list[ParameterTransform],
    method: Method,
    devices: Sequence[Device],
    bar: Progress,
    stop: threading.Event,
) -> dict[int, FitResult | None]:
    numbers, me = range(len(transforms)), jax.process_index()
    # Taking one device of each process in turn gives every process work.
    hosts = [device.process_index for device in devices]
    turns = sorted((hosts[:place].count(host), host) for place, host in enumerate(hosts))
    mine = [number for number in numbers if turns[number % len(turns)][1] == me]
    local = [device for device in devices if device.process_index == me]
    if jax.process_count() > 1:
        from_all_processes(None)  # Connects the processes while they are still in step.
    fits = _on_devices(fit_from, mine, local * num_workers(), bar, stop)
    if jax.process_count() > 1 and not stop.is_set():
        packed = [(number, fit and pack(fit, method)) for number, fit in fits.items()]
        for share in from_all_processes(packed):
            fits |= {k: fields and unpack(fields, transforms[k], method) for k, fields in share}
    return fits


def _on_devices(
    fit_from: _FitFrom,
    numbers: list[int],
    devices: list[Device],
    bar: Progress,
    stop: threading.Event,
) -> dict[int, FitResult | None]:
    """A fit's loop runs in Python, so each device or core needs a thread to feed it."""
    fits: dict[int, FitResult | None] = {}
    threads = max(min(len(devices), len(numbers)), 1)
    waiting, context = iter(numbers), as_one_of(threads)

    def tick() -> None:
        bar.update(starts=f"{len(fits)} of {len(numbers)} done")

    def fit(number: int) -> None:
        try:
            if not stop.is_set():
                fits[number] = fit_from(number, tick)
        except BaseException:
            stop.set()  # The other fits end at their next step.
            raise

    def work(place: int) -> None:
        with context(), jax.default_device(devices[place]), working_alone():
            if on_accelerator():
                own = numbers[place::threads]
                in_lockstep(lambda at: fit(own[at]), len(own), _TOGETHER)
            else:
                for number in waiting:
                    fit(number)

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        try:
            if threads == 1 and not on_accelerator():
                work(0)
            else:
                jobs = [pool.submit(work, place) for place in range(threads)]
                for job in concurrent.futures.as_completed(jobs):
                    job.result()
        except BaseException as error:
            stop.set()
            if not isinstance(error, KeyboardInterrupt):
                raise
    return fits


def _ranked(fits: list[FitResult | None]) -> MultiStart:
    rows = [
        (-np.inf, 0, 0) if f is None else (f.log_likelihood, f.log_likelihood_error, f.converged)
        for f in fits
    ]
    values, errors, converged = np.array(rows, float).T
    heights, errors = np.where(np.isnan(values), -np.inf, values), np.nan_to_num(errors)
    made = [number for number, fit in enumerate(fits) if fit is not None]
    top = max(made, key=lambda number: heights[number])
    level = heights >= heights[top] - _TIE_ERRORS * np.hypot(errors, errors[top]) - _TIE
    best = max(
        made, key=lambda number: (bool(level[number] and converged[number]), heights[number])
    )
    return MultiStart(tuple(fits), jnp.asarray(values, default_float()), best)

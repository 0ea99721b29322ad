"""What a `TwistedFilter` decides before it runs, decided from Python by small programs.

Under a JAX transformation the filter decides the same within one program, which must then hold the
search, the trial runs and both filters. Here each is compiled only if it runs, and a fit's serve.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from smcjax._core.cores import is_untraced
from smcjax._core.jit import ahead, brief_jit, one_core_jit
from smcjax._core.lockstep import side_by_side
from smcjax._core.types import Flag, Key, Params, Scalar
from smcjax._core.warnings import warn
from smcjax._likelihood.compiled import reference_for
from smcjax._likelihood.padding import padded
from smcjax._model.data import Series, stack_steps
from smcjax._model.effects import RandomEffects
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._plan.plan import most_variance
from smcjax._plan.traits import tilted_dynamics, traits_of
from smcjax.filters._method import Method, on_line
from smcjax.filters._scan import scan_filter
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._counts import TiltedFilter, has_large_counts, tilting
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import (
    TwistedFilter,
    guided,
    is_vetted,
    own_keys,
    tracker_of,
    trial_cost,
)
from smcjax.filters.twisted._trials import RUNS, Trials, plain_trial

# A filter is poor if its trial runs have this many times the variance that a fit would accept.
_POOR = 4

_own_keys = brief_jit(own_keys)


def settle(
    key: Key, model: Model, params: Params, series: Series, method: Method
) -> tuple[Method, Reference | None]:
    """The method to run in the place of `method`, and a reference for it to be `guided` by."""
    if type(method) not in (TwistedFilter, TiltedFilter) or is_vetted(method) or not is_untraced():
        return method, None
    if isinstance(model, RandomEffects):  # Each point of its rule needs a reference of its own.
        return method, None
    assert isinstance(method, TwistedFilter)
    length, series = len(series), padded(series)
    dynamics = traits_of(model, params, series).dynamics or tilted_dynamics(model, params, series)
    if dynamics is None:
        return method, None
    (search_key, key), twisted = _own_keys(key), method._replace(_vetted=True)
    plain = on_line(method)
    assert isinstance(plain, ParticleFilter)
    call = key, model, params, series
    if isinstance(method, TiltedFilter):
        if not counts_are_large(search_key, *call[1:], dynamics):
            return plain, None
        reference, settled = reference_for(key, 0, *call[1:], None)
        return (twisted, reference) if settled else (plain, None)
    search = search_key, 0, *call[1:], tracker_of(method)
    if not dynamics.affine:
        blank, _ = ahead(reference_for, *search)
        ahead(trial_value, *call, 0, twisted, blank)
        if not dynamics.is_tilted:
            prepare_trials(call, blank, dynamics, plain)
    reference, trusted = reference_for(*search)

    def value(number: int) -> Scalar:
        return trial_value(*call, number, twisted, reference)

    if not trusted:
        trials = run_trials(call, reference, dynamics, plain, value)
        falls_back = trials.favour_plain(trial_cost(method, dynamics))
        _report_if_poor(trials.plain if falls_back else trials.twisted, falls_back, length)
        if falls_back:
            return plain, None
    return tilting(twisted) if dynamics.is_tilted else twisted, reference


@one_core_jit
def counts_are_large(
    key: Key, model: Model, params: Params, series: Series, dynamics: Dynamics
) -> Flag:
    """Whether tilts may be expected to help."""
    return has_large_counts(key, StepModel(model, params, stack_steps(series)), dynamics)


def _report_if_poor(values: Array, falls_back: Flag, length: int) -> None:
    """A value that is not finite has a report of its own."""
    if np.isfinite(values).all() and (variance := values.var(ddof=1)) > _POOR * most_variance(
        length
    ):
        instead = ", and the plain filter that takes its place is poor too" * bool(falls_back)
        warn(
            f"The twisted filter's approximation is poor here{instead}: in trial runs the "
            f"log-likelihood varies by about {float(f'{variance**0.5:.0e}'):g}. So it is too low, "
            "and smoothed states may be off, with bands that are too narrow. Try parameters nearer "
            "to a fit's, or name a method with more particles."
        )


def run_trials(
    call: tuple[Key, Model, Params, Series],
    reference: Reference,
    dynamics: Dynamics,
    plain: ParticleFilter,
    twisted: Callable[[int], Scalar],
) -> Trials:
    """Those of `plain`, and of `twisted(number)`, in NumPy."""

    def trial(number: int) -> np.ndarray:
        found = _plain_trial(*call, number, reference, dynamics, plain)
        return np.array([twisted(number), *found])

    return Trials(*np.transpose(side_by_side(trial, RUNS)))


def prepare_trials(
    call: tuple[Key, Model, Params, Series],
    blank: Reference,
    dynamics: Dynamics,
    plain: ParticleFilter,
) -> None:
    """Begins to compile for `run_trials`. `blank` need only have a reference's shapes."""
    ahead(_plain_trial, *call, 0, blank, dynamics, plain)


@brief_jit
def trial_value(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    number: int,
    method: Method,
    reference: Reference | None,
) -> Scalar:
    """The log-likelihood of one of the `RUNS` that `key` gives."""
    key, method = jax.random.split(key, RUNS)[number], guided(method, reference, len(series))
    return scan_filter(key, model, params, series, method).log_likelihood


@brief_jit
def _plain_trial(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    number: int,
    reference: Reference,
    dynamics: Dynamics,
    plain: ParticleFilter,
) -> tuple[Scalar, Scalar]:
    steps = StepModel(model, params, stack_steps(series))
    return plain_trial(jax.random.split(key, RUNS)[number], steps, reference, dynamics, plain)

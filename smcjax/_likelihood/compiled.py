"""A `Likelihood` as programs that also serve other lengths, numbers and held parameters."""

import functools
from typing import Any

import jax
import numpy as np

from smcjax._core.jit import ahead, brief_jit, large_jit, one_core_jit
from smcjax._core.trees import default_float
from smcjax._core.types import Flag, Key, Params
from smcjax._likelihood.blocks import Blocks
from smcjax._likelihood.likelihood import Likelihood, Scores, Terms
from smcjax._likelihood.natural import MOST_PARAMETERS, started_at
from smcjax._likelihood.padding import padded
from smcjax._model.data import PaddedSeries, Series, stack_steps
from smcjax._model.errors import USER_ERRORS
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.derivatives import maybe_unguarded
from smcjax._optimize.evaluation import Vector
from smcjax.filters._method import Method, tuning_of
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import TWISTED, guided, is_vetted, search_for, tracker_of

TRACKER = tracker_of(TWISTED)


class Compiled:
    """Evaluates `likelihood` from Python. Each result is a pure function of its arguments.

    Attributes:
        general: The likelihood that the programs see, padded and with a widened transform.
        places: Where the free numbers lie in the vector of `general`.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        transform, series = likelihood.transform, likelihood.series
        self._narrow = self.general = likelihood
        self.places, self._refuses = np.arange(transform.size), set[tuple[Method, bool]]()
        if likelihood.members is None:
            self._narrow = likelihood._replace(series=jax.device_put(padded(series)))
            wide, self.places = transform.widened
            self.general = self._narrow._replace(transform=wide)

    @functools.cached_property
    def blocks(self) -> Blocks:
        """Those of a panel."""
        return Blocks(self._narrow)

    def widen(self, free: Vector) -> Any:
        """Free vectors (..., P) as those of `general`."""
        wide = np.zeros((*free.shape[:-1], self.general.transform.size), default_float())
        wide[..., self.places] = free
        return wide

    def terms(self, method: Method, key: Key, free: Vector, stream: int, number: int) -> Terms:
        """The run with that `number` of those from `stream`, on the host."""
        call, reference = (self.general, method, key, self.widen(free), stream, number), None
        if not tuning_of(method).one_core:
            return jax.device_get(_terms_of_any(*call, None))
        if is_vetted(method) and self.general.is_plain:
            narrow = self._narrow
            params = started_at(narrow.transform, free).params
            reference, _ = reference_for(key, 0, narrow.model, params, narrow.series, None)
        return jax.device_get(_terms_on_one_core(*call, reference))

    def prepare_terms(self, method: Method, key: Key, free: Vector) -> None:
        """Begins to compile the `terms` of a `TiltedFilter`."""
        narrow = self._narrow
        params = started_at(narrow.transform, free).params
        blank, _ = ahead(reference_for, key, 0, narrow.model, params, narrow.series, None)
        ahead(_terms_on_one_core, self.general, method, key, self.widen(free), 0, 0, blank)

    def derivatives(
        self,
        method: Method,
        key: Key,
        free: Vector,
        stream: int,
        signed: bool | None = None,
        rough: bool = False,
        reference: Reference | None = None,
    ) -> Scores:
        """The steps' scores if `signed` is None, and else the gradient.

        If `rough`, derivatives pass through jumps unrefused.
        """
        narrow = self._narrow
        if narrow.members is not None and signed is None:
            return self.blocks.dense(self.blocks.scores(method, key, free, stream, None, rough))
        if reference is None and is_vetted(method) and self._is_searched_apart:
            params = started_at(narrow.transform, free).params
            reference, _ = reference_for(key, stream, narrow.model, params, narrow.series, TRACKER)
        program = _of_small_steps if tuning_of(method).small_steps else _of_large_steps
        rest = stream, reference, None if signed is None else np.bool_(signed), rough
        holds = len(self.places) < self.general.transform.size
        # The model may have no derivative in a held parameter, which can be why it is held.
        if (method, rough) not in self._refuses:
            try:
                found = program(self.general, method, key, self.widen(free), *rest)
            except (*USER_ERRORS, NotImplementedError):
                if not holds:
                    raise
                self._refuses.add((method, rough))
            else:
                if not holds:
                    return found
                rows: Any = np.asarray(found.rows)[..., self.places]
                if np.isfinite(rows).all() or not np.isfinite(found.value):
                    return found._replace(rows=rows)
        return program(narrow, method, key, free, *rest)

    def prepare_scores(self, key: Key, free: Vector, reference: Reference) -> None:
        """Begins to compile those of `TWISTED`. `reference` need only have the right shapes."""
        ahead(
            _of_small_steps, self.general, TWISTED, key, self.widen(free), 0, reference, None, False
        )

    @property
    def _is_searched_apart(self) -> bool:
        return self.general.is_plain and len(self.places) <= MOST_PARAMETERS


@brief_jit
def reference_for(
    key: Key,
    stream: int,
    model: Model,
    params: Params,
    series: Series,
    tracker: ParticleFilter | None,
) -> tuple[Reference, Flag]:
    """The twisted filter's reference, and whether it is known to fit."""
    return search_for(
        jax.random.fold_in(key, stream), StepModel(model, params, stack_steps(series)), tracker
    )


def _derivatives(
    likelihood: Likelihood,
    method: Method,
    key: Key,
    free: Any,
    stream: int,
    reference: Reference | None,
    signed: Any,
    rough: bool,
) -> Scores:
    method = guided(method, reference, len(likelihood.series))
    if signed is not None and isinstance(series := likelihood.series, PaddedSeries):
        likelihood = likelihood._replace(series=series._replace(forward_only=False))
    call = method, prng.fold_in(key, stream), free
    with maybe_unguarded(rough):
        return likelihood.scores(*call) if signed is None else likelihood.gradient(*call, signed)


_of_large_steps, _of_small_steps = large_jit(_derivatives), brief_jit(_derivatives)


def _terms(
    likelihood: Likelihood,
    method: Method,
    key: Key,
    free: Any,
    stream: int,
    number: int,
    reference: Reference | None,
) -> Terms:
    method = guided(method, reference, len(likelihood.series))
    return likelihood.run(method, jax.random.fold_in(prng.fold_in(key, stream), number), free)


_terms_of_any, _terms_on_one_core = large_jit(_terms), one_core_jit(_terms)

"""One call of `smooth`, and what a smoother needs to know of its filter."""

from typing import TypeAlias

from jax import Array
from jaxtyping import Float

from smcjax._core.checks import in_smcjax
from smcjax._core.records import Record
from smcjax._core.trees import index
from smcjax._core.types import Ancestors, Index, Key, Params, PyTree
from smcjax._model.data import PaddedData, Series, StepData
from smcjax._model.model import Model, holds_summary, plain_model
from smcjax._model.step import StepModel
from smcjax.filters._cloud import ParticleState, move_memory
from smcjax.filters._method import (
    FilterState,
    Method,
    StepInfo,
    first_shapes,
    state_moments,
    state_quantiles,
)
from smcjax.filters._scan import Recorder, Scanned, scan_filter
from smcjax.filters.particle._filter import ParticleFilter

# Fields of a `SmoothResult`, by name. "status" holds the smoother's own `Status` at each step.
Rows: TypeAlias = dict[str, PyTree]


class Problem(Record):
    """The arguments of one call of `smooth`, with a key for each pass."""

    filter_key: Key
    key: Key
    model: Model
    params: Params
    series: Series
    data: StepData
    method: Method
    levels: Float[Array, " Q"] | None

    @property
    def last_step(self) -> Index:
        """The last that is no padding."""
        return (
            self.data.real.sum() - 1 if isinstance(self.data, PaddedData) else len(self.series) - 1
        )

    def step(self, t: Index) -> StepModel:
        return StepModel(self.model, self.params, index(self.data, t))

    def filter(self, record: Recorder) -> Scanned:
        """The forward pass, which is that of `smcjax.filter` for the same key."""
        return scan_filter(
            self.filter_key,
            self.model,
            self.params,
            self.series,
            self.method,
            record,
            paths_only=True,
        )

    def first_step(self) -> tuple[PyTree, StepInfo]:
        """The shapes of the method's state and of its info."""
        return first_shapes(self.step(0), self.method, self.key)

    def summarize(self, state: FilterState) -> Rows:
        """One step's rows, from the smoothing distribution `state`."""
        rows = dict(zip(("mean", "variance"), state_moments(state, self.model), strict=True))
        if self.levels is not None:
            rows["quantiles"] = state_quantiles(state, self.model, self.levels)
        return rows


def is_plain(method: Method, kind: type[Method]) -> bool:
    """Whether `method` is a `kind` whose step no user has changed."""
    return isinstance(method, kind) and in_smcjax(type(method).advance)


def parents_of(state: ParticleState, info: StepInfo) -> Ancestors | None:
    """The particles that those of `state` were proposed from. None if a move came in between."""
    return info.ancestors if move_memory(state) is None else None


def has_genealogy(problem: Problem) -> bool:
    return parents_of(*problem.first_step()) is not None


def check_genealogy(known: bool, needed_by: str) -> None:
    if not known:
        raise ValueError(
            f"{needed_by} follows each particle's ancestors, and move= shifts them after they "
            "were stored, or the method's StepInfo has none. Leave move= out, or, if the "
            "transition has a density, use smoothers.Backward(exact=True)."
        )


def ancestors_are_a_pool(method: Method) -> bool:
    """Whether every step's ancestors were drawn by the filter's weights alone."""
    if not (isinstance(method, ParticleFilter) and is_plain(method, ParticleFilter)):
        return False
    return method.lookahead is None and method.ess_threshold == 1


def with_points(model: Model, method: Method) -> Model:
    """`model`, or if it is Rao-Blackwellised, the same model with all of its state drawn.

    Such particles hold filtered means, which later data would not update.
    """
    if not holds_summary(model):
        return model
    own = (getattr(method, name, None) for name in ("proposal", "initial_proposal", "lookahead"))
    if plain_model(model) is model or any(map(callable, own)):
        raise TypeError(
            "A smoother must draw all of the state, so it cannot use a proposal or look-ahead that "
            "is written for a Rao-Blackwellised model's particles. Leave it out."
        )
    return plain_model(model)


def without_gradient(method: Method) -> Method:
    """`method` with ordinary resampling, which some gradient estimators replace."""
    return method._replace(gradient=None) if isinstance(method, ParticleFilter) else method

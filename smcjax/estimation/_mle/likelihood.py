"""The objective of `fit`, `multistart`, `fit_panel` and `profile`: a filter's log-likelihood."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from smcjax._core.jit import brief_jit, large_jit
from smcjax._core.records import Record, brief
from smcjax._core.trees import default_float, index
from smcjax._core.types import Key, Params, PyTree, Scalar
from smcjax._core.warnings import FilterWarning
from smcjax._model.data import Series, extent
from smcjax._model.model import Model
from smcjax._model.probe import model_identity
from smcjax._model.transform import Free, ParameterTransform
from smcjax._numerics import prng
from smcjax._optimize.evaluation import SOUND, Degeneracy, Evaluation, Vector, of_scores
from smcjax._optimize.maximize import ImpossibleStart
from smcjax._optimize.objective import Setting
from smcjax._optimize.stencil import Run, inner_of
from smcjax._plan.pilot import reference_for
from smcjax._tasks.filter import _log_likelihood, log_likelihood
from smcjax.estimation._mle.natural import MOST_PARAMETERS, start_of, started_at
from smcjax.filters._collapse import Collapse, collapse_advice
from smcjax.filters._method import Method, with_plain_derivatives
from smcjax.filters._scan import scan_filter
from smcjax.filters.kalman._filter import Kalman
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import TwistedFilter, is_vetted
from smcjax.gradients._pathwise import Pathwise

# A panel's filter counts as collapsed if that of this share of its series has.
_COLLAPSED_SHARE = 0.1


class Scores(NamedTuple):
    """A run with derivatives. In a panel, all but `value` have a leading axis for the series.

    Attributes:
        rows: They sum to the gradient: one for each step, or one in all.
        singular: Whether they are wrong because a draw had no density.
    """

    value: Scalar
    rows: Float[Array, "*series rows P"]
    singular: Bool[Array, "*series"]
    status: Int[Array, "*series"]
    collapse: Collapse


class Terms(NamedTuple):
    """A run without derivatives. In a panel, all but `value` have a leading axis for the series."""

    value: Scalar
    increments: Float[Array, "*series T"]
    status: Int[Array, "*series"]
    collapse: Collapse


class Likelihood(Record):
    """The log-likelihood of `series` in the free vector: an `Objective`, set by a method.

    The search starts at `transform.params`. A subclass for other data defines `run`, `scores`
    and `terms`.
    """

    key: Key
    model: Model
    transform: ParameterTransform
    series: Series
    # The leading axes of `series` that count observations.
    time_axes: ClassVar[int] = 1

    def evaluate(self, setting: Setting, free: Vector, stream: int) -> Evaluation:
        free = np.asarray(free, default_float())
        if isinstance(setting, Method):
            reference = self.reference(setting, free, stream)
            scores = (
                _scores_of_few if type(setting) in (Kalman, TwistedFilter) else _scores_of_cloud
            )
            return as_evaluation(*scores(self, setting, free, stream, reference))
        return setting.evaluate(self, free, stream)

    def reference(self, method: Method, free: Vector, stream: int) -> Reference | None:
        """That of a chosen twisted filter, from the program that its pilot has compiled."""
        if not is_vetted(method) or self.time_axes > 1 or self.transform.size > MOST_PARAMETERS:
            return None
        call = self.key, self.model, started_at(self.transform, free).params, self.series, stream
        return reference_for(*call)[0]

    def run_once(self, method: Method, free: Vector, stream: int, number: int) -> Run:
        return as_run(*_terms(self, method, free.astype(default_float()), stream, number))

    def fallback(self, method: Method) -> Method:
        return through_draws(method)

    def figures(self, setting: object) -> dict[str, float]:
        count = getattr(inner_of(setting), "num_particles", None)
        return {} if count is None else {"particles": count}

    def function(self, method: Method) -> jax.tree_util.Partial:
        return jax.tree_util.Partial(_value, self, method)

    def scores(self, method: Method, free: Free) -> Scores:
        """Traceable, with a row for each step unless there are more than `MOST_PARAMETERS`."""
        if self.transform.size > MOST_PARAMETERS:
            return self.total_score(method, free)
        return step_scores(
            self.key, self.model, self.transform.from_free, free, self.series, method
        )

    def terms(self, method: Method, free: Free) -> Terms:
        """Traceable: a run without derivatives."""
        return step_terms(self.key, self.model, self.transform.from_free(free), self.series, method)

    def total_score(self, method: Method, free: Free) -> Scores:
        """The gradient of `run`, as one row."""
        (value, faults), gradient = jax.value_and_grad(self.run, 1, has_aux=True)(method, free)
        return Scores(value, gradient[None], jnp.asarray(False), *faults)

    def run(self, method: Method, free: Free) -> tuple[Scalar, tuple[Array, Collapse]]:
        """The log-likelihood for JAX to differentiate, and the filter's status and collapse."""
        params = self.transform.from_free(free)
        found = _log_likelihood(self.key, self.model, params, self.series, method)
        return found.log_likelihood, (found.status, found.collapse)

    def on_device(self) -> Self:
        """A copy for a search, whose data lie on this thread's default device."""
        return self._replace(series=jax.device_put(self.series))

    @property
    def length(self) -> int:
        """The number of time steps, over all series."""
        return len(self.series)

    @property
    def extent(self) -> str:
        """The size of the data, in words."""
        return extent(self.series)

    def example(self) -> tuple[Params, Series]:
        """The start and one series, as the model sees them."""
        return self.transform.params, self.series

    def longest(self, params: Params) -> tuple[Params, Series]:
        """The series for a pilot to try, and `params` as the model sees them there."""
        return params, self.series

    def identity(self) -> dict[str, PyTree]:
        """What decides the evaluations, as a checkpoint's entries."""
        return {"key": self.key} | model_identity(self.model, *self.example()) | vars(self.series)

    def filter_start(self, method: Method) -> object:
        """Runs the filter at the start as a user would, so that it warns of a failure."""
        data = self.series
        call = self.key, self.model, self.transform.params, data.ys, method
        return log_likelihood(*call, inputs=data.inputs, mask=data.mask)

    def explained(self, error: ImpossibleStart, method: Method) -> ValueError:
        """The error for an impossible start, with the filter's report of the step and cause."""
        if np.isfinite(error.value):
            return ValueError(
                f"{error} The log-likelihood is {error.value:.6g}.{self._first_bad_score(method)} "
                "Look for a root, a power or a logarithm at zero, or NaN in the unused branch of a "
                "jnp.where. If a parameter's value is the cause, start elsewhere."
            )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FilterWarning)
            self.filter_start(method)
        causes = [str(each.message) for each in caught if each.category is FilterWarning]
        return ValueError(" ".join([str(error), *causes, "Start elsewhere."]))

    def _first_bad_score(self, method: Method) -> str:
        """A sentence on the first step whose score is not finite, if the steps have scores."""
        free = np.asarray(start_of(self.transform), default_float())
        rows = np.asarray(_scores_of_cloud(self, method, free, 0, None).rows)
        if rows.shape[-2] == 1 or np.isfinite(rows).all():
            return ""
        *number, t, _ = np.argwhere(~np.isfinite(rows))[0]
        inputs = index(self.series.inputs, (*number, t))
        where = "".join(f" of series {n}" for n in number)
        given = "" if inputs is None else f", whose inputs are {brief(inputs)}"
        return f" Its derivative first fails at step {t}{where}{given}."


def _scores(
    likelihood: Likelihood, method: Method, free: Any, stream: int, reference: Reference | None
) -> Scores:
    method = method if reference is None else method._replace(_reference=reference)
    return likelihood._replace(key=prng.fold_in(likelihood.key, stream)).scores(method, free)


_scores_of_cloud, _scores_of_few = large_jit(_scores), brief_jit(_scores)


@large_jit
def _terms(likelihood: Likelihood, method: Method, free: Any, stream: int, number: int) -> Terms:
    key = jax.random.fold_in(prng.fold_in(likelihood.key, stream), number)
    return likelihood._replace(key=key).terms(method, free)


def _value(likelihood: Likelihood, method: Method, free: Free) -> Scalar:
    return likelihood.run(method, free)[0]


def step_scores(
    key: Key,
    model: Model,
    params_at: Callable[[Free], Params],
    point: Free,
    series: Series,
    method: Method,
) -> Scores:
    """Each step's score with respect to `point`, from one forward pass."""
    # The search handles a singular draw, which saves compiling the fallback into every fit.
    plain = with_plain_derivatives(method)

    def run(point: Free) -> tuple[Float[Array, " T"], PyTree]:
        found = scan_filter(key, model, params_at(point), series, plain)
        singular = jnp.asarray(False if found.singular is None else found.singular)
        return found.increments, (found.log_likelihood, singular, found.status, found.collapse)

    rows, (value, *faults) = jax.jacfwd(run, has_aux=True)(point)
    return Scores(value, rows, *faults)


def step_terms(key: Key, model: Model, params: Params, series: Series, method: Method) -> Terms:
    found = scan_filter(key, model, params, series, method)
    return Terms(found.log_likelihood, found.increments, found.status, found.collapse)


def through_draws(method: Method) -> Method:
    """`method` with the gradient that needs no transition density."""
    return method._replace(gradient=Pathwise()) if isinstance(method, ParticleFilter) else method


def as_evaluation(
    value: ArrayLike,
    rows: ArrayLike,
    singular: ArrayLike,
    status: ArrayLike,
    collapse: Collapse | None = None,
) -> Evaluation:
    """The fields of `Scores`, on the host."""
    size = np.shape(rows)[-1]
    rows = np.asarray(rows, np.float64).reshape(-1, size)
    found = of_scores(float(np.asarray(value)), rows, size <= MOST_PARAMETERS)
    return found._replace(
        singular=bool(np.asarray(singular).any()),
        status=int(np.asarray(status).max()),
        degeneracy=_as_degeneracy(collapse),
    )


def as_run(value: ArrayLike, terms: ArrayLike, status: ArrayLike, collapse: Collapse) -> Run:
    """The results of `Likelihood.terms`, on the host."""
    faults = int(np.asarray(status).max()), _as_degeneracy(collapse)
    return Run(float(np.asarray(value)), np.asarray(terms, np.float64).ravel(), *faults)


def _as_degeneracy(collapse: Collapse | None) -> Degeneracy:
    """The numbers of the worst collapse, and then the series of a panel that has it, or -1."""
    if collapse is None or (happened := np.asarray(collapse.happened)).mean() < _COLLAPSED_SHARE:
        return SOUND
    parts = collapse.count, collapse.first, collapse.last, collapse.typical_ess
    table = np.array(parts, float).reshape(len(parts), -1)
    worst = int(np.argmax(table[0] * happened))
    return *table[:, worst], worst if happened.ndim else -1


def degeneracy_advice(degeneracy: Degeneracy) -> str:
    """Where the filter collapsed, and what to use."""
    numbers: Any = np.array([True, *degeneracy[:-1]], default_float())
    series = f"See series {degeneracy[-1]:.0f}. " if degeneracy[-1] >= 0 else ""
    return series + collapse_advice(Collapse(*numbers))

"""A `Likelihood` as the optimiser sees it: compiled, with numbered keys, and in NumPy."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

from smcjax._core.records import Record, brief, static_field
from smcjax._core.trees import default_float, index
from smcjax._core.types import Key, PyTree, Scalar
from smcjax._core.warnings import FilterWarning
from smcjax._likelihood.compiled import Compiled
from smcjax._likelihood.likelihood import Likelihood, Scores
from smcjax._likelihood.natural import start_of
from smcjax._model.panel import named_series, place_of
from smcjax._model.transform import Free
from smcjax._optimize.evaluation import (
    SOUND,
    Degeneracy,
    Evaluation,
    Run,
    Vector,
    as_point,
    of_scores,
)
from smcjax._optimize.history import History
from smcjax._optimize.loop import ImpossibleStart
from smcjax._optimize.problem import FEW_COORDINATES, Problem
from smcjax._plan.planner import through_draws
from smcjax._tasks.filter import log_likelihood
from smcjax.filters._collapse import Collapse, collapse_advice
from smcjax.filters._method import Method
from smcjax.filters.twisted._extended import ExtendedKalman

# A panel's filter counts as collapsed if that of this share of its series has.
_COLLAPSED_SHARE = 0.1


class Objective(Record):
    """See `_optimize.problem.Objective`.

    Attributes:
        rough: Whether derivatives pass through jumps unrefused.
        approximate: Whether values are the extended Kalman filter's, whatever the method.
    """

    key: Key
    likelihood: Likelihood
    rough: bool = static_field(default=False)
    approximate: bool = static_field(default=False)

    @functools.cached_property
    def compiled(self) -> Compiled:
        return Compiled(self.likelihood)

    def evaluate(self, method: Method, free: Vector, stream: int, scores: bool) -> Evaluation:
        return as_evaluation(
            self._derivatives(method, free, stream, None if scores else False), scores
        )

    def signed_gradient(self, method: Method, free: Vector, stream: int) -> Vector:
        return as_evaluation(self._derivatives(method, free, stream, True), False).gradient

    def run_once(self, method: Method, free: Vector, stream: int, number: int) -> Run:
        method = ExtendedKalman() if self.approximate else method
        found = self.compiled.terms(method, self.key, free, stream, number)
        terms, faults = np.ravel(found.increments).astype(float), _degeneracy(found.collapse)
        return Run(float(found.value), terms, int(found.status.max()), faults)

    def fallback(self, method: Method) -> Method:
        return through_draws(method)

    def function(self, method: Method) -> jax.tree_util.Partial:
        return jax.tree_util.Partial(_value, self, method)

    def identity(self, checkpoint: object) -> dict[str, PyTree]:
        """What decides the evaluations, as the entries of the `checkpoint`, if there is one."""
        if checkpoint is None:
            return {}
        return {"key": self.key} | self.likelihood.identity(self.likelihood.transform.params)

    def on_device(self) -> "Objective":
        """A copy for a search, whose data lie on this thread's default device."""
        series = jax.device_put(self.likelihood.series)
        return self._replace(likelihood=self.likelihood._replace(series=series))

    def problem(self, method: Method, history: History) -> Problem:
        """At the start, and in all coordinates."""
        transform = self.likelihood.transform
        start, every = start_of(transform), np.arange(transform.size)
        return Problem(self.on_device(), method, history, start, every, transform.bounded)

    def explained(self, error: ImpossibleStart, method: Method) -> ValueError:
        """The error for an impossible start, with the filter's report of the step and cause."""
        likelihood, key, where = self.likelihood, self.key, []
        start = as_point(start_of(likelihood.transform))
        if np.isfinite(error.value):
            return ValueError(
                f"{error} The log-likelihood is {error.value:.6g}.{self._bad_score(method, start)} "
                "Look for a root, a power or a logarithm at zero, or NaN in the unused branch of a "
                "jnp.where. If a parameter's value is the cause, start elsewhere."
            )
        params, series = likelihood.transform.params, likelihood.series
        if likelihood.members is not None:
            statuses = self.compiled.terms(method, key, start, 0, 0).status
            failed = np.flatnonzero(statuses).tolist() or [0]
            named = named_series(likelihood.members.names, failed)
            where = [f"The filter failed on {named}. The first follows."]
            params, series = likelihood.member(params, failed[0])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FilterWarning)
            given = {"inputs": series.inputs, "mask": series.mask}
            log_likelihood(key, likelihood.model, params, series.ys, method, **given)
        causes = [str(each.message) for each in caught if each.category is FilterWarning]
        return ValueError(" ".join([str(error), *where, *causes, "Start elsewhere."]))

    def _bad_score(self, method: Method, start: Vector) -> str:
        """A sentence on the first step whose score is not finite."""
        if len(start) > FEW_COORDINATES:
            return ""
        rows = np.asarray(self._derivatives(method, start, 0, None).rows)
        for t, _ in np.argwhere(~np.isfinite(rows))[:1]:
            inputs, where = index(self.likelihood.series.inputs, t), ""
            if (members := self.likelihood.members) is not None:
                number, t = place_of(members.panel, t)
                where = f" of series {members.panel.names[number]!r}"
            given = "" if inputs is None else f", whose inputs are {brief(inputs)}"
            return f" Its derivative first fails at step {t}{where}{given}."
        return ""

    def _derivatives(
        self, method: Method, free: Vector, stream: int, signed: bool | None
    ) -> Scores:
        return self.compiled.derivatives(method, self.key, free, stream, signed, self.rough)


def _value(objective: Objective, method: Method, free: Free) -> Scalar:
    return objective.likelihood.run(method, objective.key, free).value


def as_evaluation(found: Scores, scores: bool) -> Evaluation:
    """`found` on the host, with the products of its rows if they are the steps' `scores`."""
    value, rows = float(np.asarray(found.value)), np.asarray(found.rows, np.float64)
    rows = rows.reshape(-1, rows.shape[-1])
    return (
        of_scores(value, rows) if scores else Evaluation(value, rows[0], np.zeros((0, 0)))
    )._replace(
        singular=bool(np.asarray(found.singular).any()),
        status=int(np.asarray(found.status).max()),
        degeneracy=_degeneracy(found.collapse),
    )


def _degeneracy(collapse: Collapse) -> Degeneracy:
    """The numbers of the worst collapse, and then the series of a panel that has it, or -1."""
    if (happened := np.asarray(collapse.happened)).mean() < _COLLAPSED_SHARE:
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

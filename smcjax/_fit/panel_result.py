"""What a fit returns for a panel whose series have parameters of their own."""

from collections.abc import Hashable
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.labels import labelled
from smcjax._core.records import columns, dataframe, static_field
from smcjax._core.trees import PyTree, index
from smcjax._fit.panel import COLLAPSED
from smcjax._fit.result import (
    PROVISIONAL,
    FitResult,
    FitTrace,
    listed_names,
    message_of,
    num_free,
    provenance,
)
from smcjax._likelihood.columns import Columns
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.natural import element_table, is_real, names_of, on_device, panel_estimates
from smcjax._likelihood.varying import Varying
from smcjax._model.panel import named_series, position_of
from smcjax._optimize.loop import Outcome
from smcjax._optimize.partitioned import Settled
from smcjax._optimize.verdict import Maximum
from smcjax._plan.choice import Choice, method_for_filtering
from smcjax._plan.plan import Plan
from smcjax.filters._method import Method
from smcjax.filters._status import Status
from smcjax.filters.twisted._counts import as_built

# What a message says of the series that have each verdict but "converged".
_VERDICTS = {
    "boundary": "a parameter lies on the boundary of its range, and has no standard error",
    "undetermined": "the data do not determine the parameters, which have no standard errors",
    "failed": "the filter fails, or the log-likelihood is not finite: run smcjax.filter to see why",
    "collapsed": "the filter has collapsed, so the estimates mean nothing: try more particles",
    "biased": "the filter's bias has moved the estimates: use more particles",
    "unfinished": "the maximum was not reached: call fit again from these params",
}
# These leave the shared parameters at their maximum.
_HARMLESS = "converged", "boundary", "undetermined"
_OF_OUTCOME = {
    Outcome.CONVERGED.value: "converged",
    Outcome.BOUNDARY.value: "boundary",
    Outcome.NOT_DEFINITE.value: "undetermined",
    Outcome.DEGENERATE.value: "collapsed",
    Outcome.BIASED.value: "biased",
}


class PanelFit(FitResult):
    """A `FitResult` with a verdict for each of S series.

    If no parameter is shared, it has `converged` only if every series has. Otherwise a series on a
    boundary, or with too few data, only lacks standard errors. With more than 500 parameters,
    `covariance` is formed only on request: index it, or pass it to `numpy.asarray`.

    Attributes:
        log_likelihoods: That of each series, (S,).
        log_likelihood_errors: Their Monte Carlo standard errors, (S,).
        verdicts: For each series "converged", "boundary", "undetermined", "failed", "collapsed",
            "biased" or "unfinished".
    """

    log_likelihoods: Float[Array, " S"] = None  # type: ignore[assignment]
    log_likelihood_errors: Float[Array, " S"] = None  # type: ignore[assignment]
    verdicts: tuple[str, ...] = static_field(default=())
    # The leaves of `params` that have a row for each series, and the names of those.
    _per_series: tuple[int, ...] = static_field(default=())
    _series_names: tuple[Hashable, ...] | None = static_field(default=None)
    _separate: bool = static_field(default=False)

    def series(self, number: int | Hashable) -> FitResult:
        """The fit as one series sees it. An integer is its position, not its name."""
        number = position_of(self._series_names, len(self.verdicts), number)
        leaves, verdict = jax.tree.leaves(self.params), self.verdicts[number]

        def own(tree: PyTree) -> PyTree:
            return Varying(tree, self._per_series).row(number)

        # The whole fit's name for each element that this series sees.
        every = np.array(list(element_table(self.params)))
        sizes = [np.size(leaf) * is_real(leaf) for leaf in leaves]
        seen = [
            part.reshape(len(self.verdicts), -1)[number] if k in self._per_series else part
            for k, part in enumerate(np.split(every, np.cumsum(sizes)[:-1]))
        ]
        places = {name: k for k, name in enumerate(self.names)}
        pairs = zip(element_table(own(self.params)), np.concatenate(seen), strict=True)
        estimated = {name: places[whole] for name, whole in pairs if whole in places}
        at = np.array(list(estimated.values()), int)
        converged = verdict == "converged" and (self.converged or self._separate)
        message = f"Not converged: {_VERDICTS[verdict]}." if verdict in _VERDICTS else self.message
        return FitResult(
            params=own(self.params),
            standard_errors=own(self.standard_errors),
            covariance=on_device(cast(Any, self.covariance)[np.ix_(at, at)]),
            log_likelihood=self.log_likelihoods[number],
            log_likelihood_error=self.log_likelihood_errors[number],
            converged=converged,
            num_steps=self.num_steps,
            trace=self.trace._replace(params=None),
            method=self.method,
            message="Converged." if converged else message,
            names=tuple(estimated),
            chosen_method=self.chosen_method,
            plan=self.plan,
            provisional=self.provisional,
            _constraints=self._constraints,
            _sample=index(self._sample, slice(number, number + 1)),
        )

    def _approximated(self) -> int:
        return num_free(self.series(0)) or 1

    def series_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each series: its verdict, and its own estimates."""

        def own(tree: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(tree)
            kept = [leaf if k in self._per_series else None for k, leaf in enumerate(leaves)]
            return jax.tree.unflatten(structure, kept)

        table = {"verdict": self.verdicts, "log_likelihood": np.asarray(self.log_likelihoods)}
        table |= columns("params", own(self.params)) | columns(
            "standard_errors", own(self.standard_errors)
        )
        return dataframe(table, self._series_names)


def panel_fit(
    likelihood: Likelihood,
    layout: Columns,
    choice: Choice,
    method: Method,
    found: Settled,
    log: tuple[tuple[str, str], ...],
) -> PanelFit:
    """The result of a search that ended with `method`."""
    members, outcome = likelihood.members, found.outcome
    assert members is not None
    verdicts = np.array([_OF_OUTCOME.get(each, "unfinished") for each in found.outcomes], object)
    verdicts[found.faults == COLLAPSED] = "collapsed"
    verdicts[(found.faults > Status.OK) | ~np.isfinite(found.values)] = "failed"
    sound = np.isin(verdicts, _HARMLESS if layout.shared else "converged").all()
    converged = bool(sound) and outcome is Outcome.CONVERGED
    provisional = outcome.is_limit and found.axes is not None
    is_own = np.arange(layout.places.shape[1]) >= layout.shared
    unknown = found.unknown | np.outer(np.isin(verdicts, ["failed", "collapsed"]), is_own)
    table = panel_estimates(likelihood.transform, found.free, layout, found.axes, unknown)
    steps, _, values = zip(*found.path, strict=True)
    if outcome is Outcome.CONVERGED and not converged:
        message = f"Not converged in {np.sum(verdicts != 'converged')} of {len(verdicts)} series."
    else:
        suspects = np.isin(np.arange(len(found.free)), layout.places[found.unknown & ~is_own])
        whole = Maximum(outcome, found.free, 0, 0, method, found.num_steps, [])
        names = listed_names(names_of(likelihood.transform, suspects))
        message = message_of(whole._replace(error=round(found.error, 2)), names, "")
    for verdict, text in _VERDICTS.items():
        concerned = np.flatnonzero(verdicts == verdict)
        if len(concerned) and (verdict != "unfinished" or outcome is Outcome.CONVERGED):
            message += f" In {named_series(members.names, concerned)}, {text}."
    at = None if outcome.is_cut_short else table.params
    result = PanelFit(
        **table._asdict(),
        log_likelihood=on_device(found.values.sum()),
        log_likelihood_error=on_device(np.linalg.norm(found.errors)),
        converged=converged,
        num_steps=found.num_steps,
        trace=FitTrace(jax.device_put(np.asarray(steps, np.int32)), on_device(values), None),
        method=cast(Method, method_for_filtering(likelihood, choice, method, at)),
        chosen_method=as_built(method) if choice.pilot else None,
        message=message + PROVISIONAL * provisional,
        plan=Plan(log),
        provisional=provisional,
        log_likelihoods=on_device(found.values),
        log_likelihood_errors=on_device(found.errors),
        verdicts=tuple(verdicts),
        _per_series=members.per_series,
        _series_names=members.names,
        _separate=not layout.shared,
        **provenance(likelihood),
    )
    return labelled(result, None, likelihood.extent)

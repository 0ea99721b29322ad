"""What a fit returns, and how it says that it ended."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.labels import labelled
from smcjax._core.records import Record, columns, dataframe, may_come_later, static_field
from smcjax._core.trees import is_traced
from smcjax._core.types import Params, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._fit.approximation import Approximation, Derived
from smcjax._fit.constant import constant_series
from smcjax._fit.objective import degeneracy_advice
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.natural import (
    element_table,
    estimate_frame,
    estimate_rows,
    estimates,
    names_of,
    on_device,
    stacked_params,
)
from smcjax._likelihood.sample import Sample, sample_of
from smcjax._likelihood.uncertain import Uncertain
from smcjax._likelihood.varying import Varying
from smcjax._model.constraints import Constraint, as_given
from smcjax._model.model import check_function
from smcjax._optimize.evaluation import SOUND
from smcjax._optimize.loop import Outcome
from smcjax._optimize.stopping import absorb_interrupt
from smcjax._optimize.tolerances import LONG_WAY
from smcjax._optimize.verdict import Maximum
from smcjax._plan.choice import Choice, method_for_filtering
from smcjax._plan.plan import Plan, in_brief
from smcjax.filters._method import Method
from smcjax.filters._status import _ADVICE, Status
from smcjax.filters.twisted._counts import as_built

# A message names at most so many parameters.
_MOST_NAMES = 12
PROVISIONAL = " The standard errors are provisional: they are the best that were known by then."
_ON_BOUNDARY = "The maximum was found, on the boundary"
_FAR_START = " The start was very poor, which may be the cause: try one on the scale of the data."


class FitTrace(Record):
    """The S points that a fit moved through. The last is the estimate.

    Attributes:
        step: The number of gradients computed on arrival at each, (S,).
        log_likelihood: The log-likelihood there, with its Monte Carlo noise, (S,).
        params: Shaped like the parameters with a leading axis (S,), and None for a fixed leaf.
            None altogether after a first-order optimiser, or for a panel's per-series parameters.
    """

    step: Int[Array, " S"]
    log_likelihood: Float[Array, " S"]
    params: Params

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each point."""
        table = {"step": np.asarray(self.step), "log_likelihood": np.asarray(self.log_likelihood)}
        return dataframe(table | columns("params", self.params))


class FitResult(Record, Uncertain):
    """What `fit` found. It prints as a table of estimates.

    The table's 95% intervals are normal ones on a scale that is free of each constraint, such as
    the logarithm of a positive parameter, so they stay inside its range.

    Attributes:
        params: The estimates, shaped like the start.
        standard_errors: Likewise, from the observed information. Zero for a fixed parameter, and
            NaN where there is none; `message` then says why.
        covariance: That of the estimates, (K, K), in the order of `names`. None if a first-order
            optimiser made the whole search.
        log_likelihood: The log-likelihood at `params`.
        log_likelihood_error: Its Monte Carlo standard error. Zero for an exact method.
        converged: Whether `params` is a proper maximum, found to well within a standard error.
        num_steps: The number of gradients computed.
        trace: The way there, as a `FitTrace`.
        method: The one that was named, with the choices that `fit` made. If none was, it is a
            `ParticleFilter` that suits the model, and that gives way in any task that has a better.
        message: How the fit ended, and what to try if it did not converge.
        names: The K elements of `params` that were estimated, in the order of its leaves.
        chosen_method: If no method was named, the one that gave the estimates. Otherwise None.
        plan: Each method and stage that ran, with its reason. Print it.
        provisional: Whether the standard errors are only the best that were known when
            `max_steps` or `max_seconds` ran out.
    """

    params: Params
    standard_errors: Params
    covariance: Float[Array, "K K"] | None
    log_likelihood: Scalar
    log_likelihood_error: Scalar
    converged: bool
    num_steps: int
    trace: FitTrace
    method: Method = static_field()
    message: str = static_field()
    names: tuple[str, ...] = static_field()
    chosen_method: Method | None = static_field(default=None)
    plan: Plan | None = static_field(default=None)
    provisional: bool = static_field(default=False)
    _: dataclasses.KW_ONLY
    # Those of the estimated leaves, by their numbers. Release b5efd2d saved neither of these.
    _constraints: tuple[tuple[int, Constraint], ...] = static_field(default=(), repr=False)
    _sample: Sample | None = dataclasses.field(default=None, repr=False)

    @property
    def aic(self) -> float:
        """The criterion of Akaike (1974), 2k - 2 `log_likelihood`, for k free parameters."""
        return 2 * num_free(self) - 2 * float(self.log_likelihood)

    @property
    def bic(self) -> float:
        """That of Schwarz (1978), k log n - 2 `log_likelihood`, for n observed values.

        It is NaN for a result that was saved without its n.
        """
        size = np.nan if self._sample is None else max(np.sum(self._sample.sizes), 1)
        return num_free(self) * float(np.log(size)) - 2 * float(self.log_likelihood)

    def derive(self, function: Callable[[Params], PyTree]) -> Derived:
        """A function of the parameters at the estimates, with standard errors by the delta method.

        Args:
            function: `params` -> a number, an array or any pytree of them, written with
                `jax.numpy`.

        Returns:
            An `estimation.Derived`, with `value` and `standard_error`. It prints as a table.

        Example:
            >>> import jax, smcjax as smc
            >>> model, ys = smc.models.local_level(), smc.datasets.nile()
            >>> found = smc.fit(jax.random.key(0), model, model.start(ys), ys)
            >>> ratio = found.derive(lambda p: p["level_variance"] / p["observation_variance"])
            >>> f"{ratio.value:.2f} ({ratio.standard_error:.2f})"
            '0.10 (0.10)'
        """
        check_function("derive's function", function, "p")
        return self._approximation.derive(function)

    @functools.cached_property
    def _approximation(self) -> Approximation:
        if not is_one_result(self.log_likelihood):
            raise ValueError("This takes one fit, outside jax.jit. Index a batch of fits first.")
        return Approximation(self.params, self.names, self.covariance, self._constraints)

    def _intervals(self) -> dict[str, tuple[float, float]]:
        """Those of the estimates that have a standard error and a known range."""
        table = element_table(self.standard_errors)
        errors = np.array([table.get(name, np.nan) for name in self.names])
        if not self._constraints or np.isnan(errors).all():
            return {}
        rows = zip(self.names, errors, *self._approximation.intervals(errors), strict=True)
        return {name: (low, high) for name, error, low, high in rows if 0 < error < np.inf}

    def _centre(self) -> Params:
        return self.params

    def _draws(self, rng: np.random.Generator, count: int) -> Varying:
        if not self._approximation.is_known:
            warn(
                "The fit has no standard errors, so its estimates were taken as known, and the "
                "intervals are too narrow. Its message says why."
            )
        return self._approximation.draws(rng, count)

    def _approximated(self) -> int:
        return num_free(self)

    def _rows(self) -> list[tuple[str, ...]]:
        if not is_one_result(self.log_likelihood):
            return super()._rows()
        error = float(self.log_likelihood_error)
        noise = f"± {error:.2g} (Monte Carlo)" if error > 0 else ""
        table = self.params, self.standard_errors, self.names, self.provisional, self._intervals()
        totals = [("log-likelihood", f"{float(self.log_likelihood):.3f}", noise)]
        if self._sample is not None:
            totals += [("AIC", f"{self.aic:.2f}", ""), ("BIC", f"{self.bic:.2f}", "")]
        return estimate_rows(*table) + totals

    def _notes(self) -> list[str]:
        chosen = (
            [f"The method chosen was {in_brief(self.chosen_method)}."] if self.chosen_method else []
        )
        return [*super()._notes(), *chosen, self.message]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame of each parameter's `estimate`, `standard_error` and 95% interval.

        That runs from `lower` to `upper`.
        """
        return estimate_frame(self.params, self.standard_errors, self._intervals())


may_come_later(FitResult, "method")


def is_one_result(scalar: object) -> bool:
    """Whether a result's `scalar` still is one, and was not traced, stacked or mapped away."""
    return isinstance(scalar, jax.Array | np.ndarray) and not is_traced(scalar) and not scalar.ndim


def num_free(fit: FitResult) -> int:
    return fit._approximation.num_free


def is_on_boundary(fit: FitResult) -> bool:
    return fit.message.startswith(_ON_BOUNDARY)


def bounded_names(fit: FitResult, other: FitResult) -> list[str]:
    """The parameters that `fit` estimates, and that `other` lacks or holds at an end of a range."""
    held, estimated = element_table(other.params), set(other.names)
    return [
        name
        for name, *ends in zip(fit.names, *fit._approximation.ranges[1:], strict=True)
        if name not in estimated
        and (held[name] in ends if name in held else np.isfinite(ends).any())
    ]


def provenance(likelihood: Likelihood) -> dict[str, Any]:
    """The private fields of a fit of `likelihood`."""
    rules = tuple((slot.leaf, as_given(slot.constraint)) for slot in likelihood.transform.slots)
    return {"_constraints": rules, "_sample": sample_of(likelihood, likelihood.transform.params)}


def fit_result(likelihood: Likelihood, choice: Choice, found: Maximum) -> FitResult:
    """The result of a search, whose message blames the data if they are to blame."""
    transform, (steps, points, values) = likelihood.transform, zip(*found.path, strict=True)
    params = None if found.first_order else stacked_params(transform, points)
    names = names_of(transform, found.suspects) if found.suspects.any() else []
    suspects = listed_names(names)
    sound = bool(not found.status and found.degeneracy == SOUND)
    converged = sound and found.outcome is Outcome.CONVERGED
    constant = "" if converged else constant_series(likelihood.series)
    stuck = found.outcome in (Outcome.BOUNDARY, Outcome.NOT_DEFINITE, Outcome.BLOCKED)
    far = stuck and not constant and bool(values[-1] - values[0] > LONG_WAY)
    provisional = sound and not constant and found.outcome.is_limit and found.covariance is not None
    covariance = found.covariance if provisional or not found.outcome.is_limit else None
    table = estimates(transform, found.free, covariance)
    at = None if found.outcome.is_cut_short else table.params
    result = FitResult(
        **(table._replace(covariance=None) if found.first_order else table)._asdict(),
        log_likelihood=on_device(found.value),
        log_likelihood_error=on_device(found.value_error),
        converged=converged,
        num_steps=found.num_steps,
        trace=FitTrace(jax.device_put(np.asarray(steps, np.int32)), on_device(values), params),
        method=cast(Method, method_for_filtering(likelihood, choice, found.method, at)),
        chosen_method=as_built(found.method) if choice.pilot else None,
        message=message_of(found, suspects, constant)
        + _FAR_START * far
        + PROVISIONAL * provisional,
        plan=Plan(found.log) if found.log else None,
        provisional=provisional,
        **provenance(likelihood),
    )
    return labelled(result, None, likelihood.extent)


def listed_names(names: list[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)


def reported(result: FitResult, outcome: Outcome) -> FitResult:
    """The result of a search, with a warning if it has not converged."""
    if outcome is Outcome.INTERRUPTED:
        absorb_interrupt(result.message, result.num_steps)
    elif not result.converged:
        warn(result.message)
    return result


def message_of(found: Maximum, suspects: str, constant: str) -> str:
    outcome, steps = found.outcome, found.num_steps
    if outcome.is_cut_short:
        cause = "interrupted" if outcome is Outcome.INTERRUPTED else "max_seconds ran out"
        return (
            f"Not converged: {cause} after {steps} steps. This is the best point so far. To go "
            "on, call fit from these params, or repeat the call if it has a checkpoint."
        )
    if constant and outcome is not Outcome.BOUNDARY:
        # One constant series among many need not be what went wrong.
        other = outcome is Outcome.NOT_DEFINITE
        rest = message_of(found, suspects, "").replace("Not", "Also not", 1) if other else ""
        return (
            f"Not converged in {steps} steps: {constant}. The less noise a model has, the better "
            "it fits a constant series, so the log-likelihood may have no maximum. Check that "
            "these are the data you meant; if so, leave that series out, or hold its noise with "
            f"fixed=. {rest}"
        ).rstrip()
    if found.degeneracy != SOUND:
        advice = degeneracy_advice(found.degeneracy)
        if outcome is Outcome.OUT_OF_STEPS:
            return (
                f"Not converged in {steps} steps: raise max_steps if the start was poor. {advice}"
            )
        return f"Not converged: stopped after {steps} steps. {advice}"
    if found.status:
        advice = _ADVICE[Status(found.status)]
        if outcome is Outcome.OUT_OF_STEPS:
            rest = message_of(found._replace(status=0), suspects, constant)
            return f"{rest} The filter fails at the last point, where {advice}"
        return f"Not converged: the filter fails at the estimates, where {advice}"
    if outcome is Outcome.CONVERGED:
        if found.first_order:
            return (
                f"The log-likelihood stopped rising after {steps} steps, and has no slope left. "
                "Standard errors are not computed in a first-order search."
            )
        noise = f", to a Monte Carlo error of {found.error:.2f} standard errors"
        return f"Converged in {steps} steps{noise if found.error else ''}."
    if outcome is Outcome.BIASED:
        return (
            f"Not converged: the filter's bias has moved the estimates by about {found.error:.1f} "
            "standard errors. Call fit again from these params, with a method that has four or "
            f"more times the particles of {in_brief(found.method)}."
        )
    if outcome is Outcome.STALLED:
        return (
            f"Not converged: the optimiser stopped gaining after {steps} steps, but the "
            f"log-likelihood still has a slope in {suspects}. Its steps do not suit their scale. "
            "Put the inputs and the parameters in units of about 1, or pass another optimizer=."
        )
    if outcome is Outcome.BOUNDARY:
        return (
            f"{_ON_BOUNDARY} of the range of {suspects}, or where the "
            "boundary fits as well. No standard error holds there, so this does not count as "
            "converged; the other standard errors take that value as known. Hold it with fixed=, "
            f"or simplify the model.{f' Note that {constant}.' if constant else ''}"
        )
    if outcome is Outcome.NOT_DEFINITE:
        return (
            f"Not converged: the Hessian is not negative definite, so there are no standard "
            f"errors. The data do not determine {suspects} here. Look for a parameter that is "
            "unused or that another can stand in for, and hold it with fixed=; or try "
            "another start."
        )
    if outcome is Outcome.BLOCKED:
        return (
            "Not converged: the fit is stuck next to parameters at which the log-likelihood or its "
            f"gradient is not finite{f', along {suspects}' if suspects else ''}. If a noise is "
            "tending to zero, the model fits the data exactly and there is no maximum. Otherwise "
            "give their ranges in constraints=, or try more particles or smaller steps."
        )
    if np.isfinite(found.error) and found.error:
        doubt = f" The curvature in {suspects} is lost in noise, as on a boundary." * bool(suspects)
        return (
            f"Not converged in {steps} steps: the estimates are uncertain by about "
            f"{found.error:.2g} standard errors.{doubt} Use more particles, or raise max_steps."
        )
    return (
        f"Not converged in {steps} steps: the maximum was not reached. Raise max_steps, or call "
        "fit again from these params. With an optimizer of your own, try another learning rate."
    )

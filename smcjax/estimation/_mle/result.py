"""What a fit returns, and how it says that it ended."""

from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.labels import labelled
from smcjax._core.records import Record, columns, dataframe, may_come_later, static_field
from smcjax._core.trees import is_traced
from smcjax._core.types import Params, Scalar
from smcjax._core.warnings import warn
from smcjax._optimize.evaluation import SOUND
from smcjax._optimize.loop import Outcome
from smcjax._optimize.maximize import Maximum
from smcjax._optimize.plateau import LONG_WAY
from smcjax._optimize.stencil import inner_of
from smcjax._optimize.stopping import absorb_interrupt
from smcjax._plan.pilot import as_reported, in_brief
from smcjax.estimation._mle.constant import constant_series
from smcjax.estimation._mle.likelihood import Likelihood, degeneracy_advice
from smcjax.estimation._mle.natural import (
    MOST_PARAMETERS,
    estimate_frame,
    estimate_rows,
    estimates,
    names_of,
    on_device,
    stacked_params,
)
from smcjax.estimation._mle.tuning import MethodChoice, method_for_filtering
from smcjax.filters._method import Method
from smcjax.filters._status import _ADVICE, Status

_FAR_START = " The start was very poor, which may be the cause: try one on the scale of the data."


class FitTrace(Record):
    """The S points that a fit moved through. The last is the estimate.

    Attributes:
        step: The number of gradients computed on arrival at each, (S,).
        log_likelihood: The log-likelihood there, with its Monte Carlo noise, (S,).
        params: Shaped like the parameters with a leading axis (S,), and None for a fixed leaf.
            None altogether for more than 64 parameters.
    """

    step: Int[Array, " S"]
    log_likelihood: Float[Array, " S"]
    params: Params

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each point."""
        table = {"step": np.asarray(self.step), "log_likelihood": np.asarray(self.log_likelihood)}
        return dataframe(table | columns("params", self.params))


class FitResult(Record):
    """What `fit` found. It prints as a table of estimates.

    Attributes:
        params: The estimates, shaped like the start.
        standard_errors: Likewise, from the observed information. Zero for a fixed parameter, and
            NaN where there is none; `message` then says why.
        covariance: That of the estimates, (K, K), in the order of `names`. None for more than 64
            parameters.
        log_likelihood: The log-likelihood at `params`.
        log_likelihood_error: Its Monte Carlo standard error. Zero for an exact method.
        converged: Whether `params` is a proper maximum, found to well within a standard error.
        num_steps: The number of gradients computed.
        trace: The way there, as a `FitTrace`.
        method: The method to go on with, as in `filter`. It is the one that was named, with the
            choices that `fit` made. If none was, it is a `ParticleFilter` that suits the model.
        message: How the fit ended, and what to try if it did not converge.
        names: The K elements of `params` that were estimated, in the order of its leaves.
        chosen_method: If no method was named, the one that gave the estimates. Otherwise None.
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

    def _rows(self) -> list[tuple[str, ...]]:
        if not is_one_result(self.log_likelihood):
            return super()._rows()
        error = float(self.log_likelihood_error)
        noise = f"± {error:.2g} (Monte Carlo)" if error > 0 else ""
        rows = estimate_rows(self.params, self.standard_errors, self.names)
        return [*rows, ("log-likelihood", f"{float(self.log_likelihood):.3f}", noise)]

    def _notes(self) -> list[str]:
        chosen = (
            [f"The method chosen was {in_brief(self.chosen_method)}."] if self.chosen_method else []
        )
        return [*super()._notes(), *chosen, self.message]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the `estimate` and `standard_error` of each parameter."""
        return estimate_frame(self.params, self.standard_errors)


may_come_later(FitResult, "method")


def is_one_result(scalar: object) -> bool:
    """Whether a result's `scalar` still is one, and was not traced, stacked or mapped away."""
    return isinstance(scalar, jax.Array | np.ndarray) and not is_traced(scalar) and not scalar.ndim


def fit_result(likelihood: Likelihood, choice: MethodChoice, found: Maximum) -> FitResult:
    """The result of a search, whose message blames the data if they are to blame."""
    transform, (steps, points, values) = likelihood.transform, zip(*found.path, strict=True)
    params = stacked_params(transform, points) if transform.size <= MOST_PARAMETERS else None
    suspects = ", ".join(names_of(transform, found.suspects)) if found.suspects.any() else ""
    sound = not found.status and found.degeneracy == SOUND
    converged = sound and found.outcome is Outcome.CONVERGED
    constant = "" if converged else constant_series(likelihood.series, likelihood.time_axes)
    stuck = found.outcome in (Outcome.BOUNDARY, Outcome.NOT_DEFINITE, Outcome.BLOCKED)
    far = stuck and not constant and bool(values[-1] - values[0] > LONG_WAY)
    result = FitResult(
        **estimates(transform, found.free, found.covariance)._asdict(),
        log_likelihood=on_device(found.value),
        log_likelihood_error=on_device(found.value_error),
        converged=converged,
        num_steps=found.num_steps,
        trace=FitTrace(jax.device_put(np.asarray(steps, np.int32)), on_device(values), params),
        method=cast(Method, method_for_filtering(likelihood, choice, found)),
        chosen_method=as_reported(inner_of(found.setting)) if choice.pilot else None,
        message=_message(found, suspects, transform.size, constant) + _FAR_START * far,
    )
    return labelled(result, None, likelihood.extent)


def reported(likelihood: Likelihood, choice: MethodChoice, found: Maximum) -> FitResult:
    """The result of a search, with a warning if it has not converged."""
    result = fit_result(likelihood, choice, found)
    if found.outcome is Outcome.INTERRUPTED:
        absorb_interrupt(result.message, found.num_steps)
    elif not result.converged:
        warn(result.message)
    return result


def _message(found: Maximum, suspects: str, size: int, constant: str) -> str:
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
        rest = _message(found, suspects, size, "").replace("Not", "Also not", 1) if other else ""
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
            rest = _message(found._replace(status=0), suspects, size, constant)
            return f"{rest} The filter fails at the last point, where {advice}"
        return f"Not converged: the filter fails at the estimates, where {advice}"
    if outcome is Outcome.CONVERGED:
        if size > MOST_PARAMETERS:
            return (
                f"The log-likelihood stopped rising after {steps} steps. Standard errors are not "
                f"computed for more than {MOST_PARAMETERS} parameters, and there are {size}."
            )
        noise = f", to a Monte Carlo error of {found.error:.2f} standard errors"
        return f"Converged in {steps} steps{noise if found.error else ''}."
    if outcome is Outcome.BOUNDARY:
        return (
            f"The maximum was found, on the boundary of the range of {suspects}, or where the "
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

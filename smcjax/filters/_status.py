"""How a step can fail, and the warning that says so."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from smcjax._core.records import Record, brief
from smcjax._core.trees import PyTree, is_traced
from smcjax._core.types import Integer, Params, Scalar
from smcjax._core.warnings import warn
from smcjax._model.data import StepData
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._model.support import outside_support
from smcjax.dist._base import is_failed_draw, is_singular


class Status(enum.IntEnum):
    """The outcome of a step or a run. Results hold it as an int32 array.

    Attributes:
        OK: Nothing went wrong.
        IMPOSSIBLE: Nothing could explain an observation. The log-likelihood is -inf.
        NAN: The model gave NaN, or an infinite density. The log-likelihood is NaN.
        BOUND_VIOLATED: A density passed the `log_bound` that was promised for it.
        BUDGET_EXHAUSTED: A rejection loop ran out of trials.
        OFF_GRID: A `Grid` missed part of the distribution, so its results are inaccurate.
        IMPRECISE: Rounding cost `Kalman` most of the digits of a mean or a variance.
    """

    OK = 0
    IMPOSSIBLE = 1
    NAN = 2
    BOUND_VIOLATED = 3
    BUDGET_EXHAUSTED = 4
    OFF_GRID = 5
    IMPRECISE = 6


class WithStatus(Record):
    """A result whose field `status` prints in words."""

    def _cell(self, name: str, value: PyTree) -> str:
        readable = isinstance(value, jax.Array) and not is_traced(value)
        if name == "status" and readable and value.dtype.kind == "i":
            failures = f"{np.count_nonzero(value)} of {value.size} failed"
            return failures if value.ndim else Status(int(value)).name
        return super()._cell(name, value)


class StepResult(Record):
    """A result with a row for each step. That of one run prints its status and its ESS in words."""

    def _cell(self, name: str, value: PyTree) -> str:
        status = vars(self)["status"]
        if isinstance(status, jax.Array) and not is_traced(self) and status.ndim == 0:
            if name == "status":
                return Status(int(value)).name
            if name == "ess":
                return f"least {brief(value.min())}, mean {brief(value.mean())}"
            if name == "resampled":
                return f"at {np.sum(value)} of {len(value)} steps"
        return super()._cell(name, value)


_ADVICE = {
    Status.IMPRECISE: (
        "rounding makes the results inaccurate, since the data have an offset, or the state has a "
        "variance, that is far larger than the noise. Subtract the offset from the data, or use "
        "float64: jax.config.update('jax_enable_x64', True)."
    ),
    Status.OFF_GRID: (
        "the grid misses part of the state's distribution, or its points are too far apart, so the "
        "results are inaccurate. Widen it, or add points. Every continuous element needs noise."
    ),
    Status.IMPOSSIBLE: (
        "no state that the filter holds can explain the observation, so the log-likelihood is "
        "-inf. Look for an outlier or a wrong unit there, and try other parameters, more "
        "particles, or observation noise with heavier tails."
    ),
    Status.NAN: (
        "the model gave NaN, so the log-likelihood is NaN. Look for a parameter outside its range, "
        "the log or root of a negative number, or a state that overflows."
    ),
    Status.BOUND_VIOLATED: (
        "a density was larger than log_bound, so the draws are not from the right distribution. "
        "Raise log_bound."
    ),
    Status.BUDGET_EXHAUSTED: (
        "the rejection loop ran out of trials. Allow more, tighten log_bound, or use a method "
        "that weighs its particles."
    ),
}


_ZERO_NOISE = (
    "the model's observation has zero noise and no state fits it exactly, so the log-likelihood is "
    "-inf. Particles almost never do. smcjax.Kalman() can serve a linear-Gaussian model without "
    "noise, unless the data contradict it; any other model needs some noise in its observation."
)


def status_of(log_increment: Scalar) -> Integer:
    """The `Status` that a log-likelihood increment shows."""
    failure = jnp.where(log_increment == -jnp.inf, Status.IMPOSSIBLE.value, Status.NAN.value)
    return jnp.where(jnp.isfinite(log_increment), Status.OK.value, failure).astype(jnp.int32)


def status_if(failed: Bool[Array, "..."], status: Status) -> Int[Array, "..."]:
    return jnp.where(failed, status.value, Status.OK.value).astype(jnp.int32)


def first_failure(statuses: Int[Array, " T"], times: Int[Array, " T"]) -> tuple[Integer, Integer]:
    """The status of the first step that failed and its time, or OK and -1."""
    first = jnp.argmax(statuses != 0)
    return statuses[first], jnp.where(statuses[first] != 0, times[first], -1)


def warn_of_failure(status: Integer | int, model: Model, params: Params, data: StepData) -> None:
    """Warns of a failure at the step of `data`. Nothing may be traced."""
    status, step = Status(int(status)), StepModel(model, params, data)
    advice = _ADVICE[status]
    if status == Status.NAN:
        advice = f"{advice} {_clue(step)}".rstrip()
    elif status == Status.IMPOSSIBLE:
        advice = outside_support(step) or (_ZERO_NOISE if _is_noiseless(step) else advice)
    warn(f"The filter failed at step {int(data.t)}: {advice}")


def _is_noiseless(step: StepModel) -> bool:
    """Whether some of the observation has no noise, at a state drawn from the initial law."""
    key = jax.random.key(0)
    try:
        observation = step.observation(step.draw(key, None), None)
        return bool(is_singular(observation, observation.sample(key)))
    except (ValueError, TypeError):
        return False


def _clue(step: StepModel) -> str:
    """The likely source of a NaN, found by running the model on plain values."""
    for name, tree in (("params", step.params), ("inputs", step.data.inputs)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            if (
                isinstance(leaf, float | np.floating | np.ndarray | jax.Array)
                and np.isnan(leaf).any()
            ):
                return f"Here {name}{jax.tree_util.keystr(path)} is NaN."
    if any(np.isinf(leaf).any() for leaf in jax.tree.leaves(step.data.y)):
        return "Here the observation is infinite; write a missing one as NaN."
    key, x = jax.random.key(0), None
    try:
        for name in ("initial", "transition")[: 1 + (int(step.data.t) > 0)]:
            prior = step.prior(x)
            x = prior.sample(key)
            if is_failed_draw(prior, x):
                return f"Here the model's {name} gives {prior!r}."
        observation = step.observation(x, None)
        if np.isnan(step.log_observation(x, None)):
            if not step.data.complete:
                return (
                    "Here the observation is partly missing, which a joint density of your own "
                    "cannot allow for: split it into a dict of parts."
                )
            return f"Here the model's observation gives {observation!r}."
    except (ValueError, TypeError) as error:
        return str(error)
    return ""

"""What every filtering method is: a first step and a next step."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.checks import check_key, in_smcjax
from smcjax._core.jit import jit
from smcjax._core.records import Record, Settings
from smcjax._core.trees import PyTree, check_returned, is_traced
from smcjax._core.types import Key
from smcjax._core.warnings import warn
from smcjax._model.data import Series, StepData, as_step, single_step
from smcjax._model.model import Model, check_model
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax.dist._diffuse import log_width
from smcjax.filters._collapse import Collapse, collapse_advice, find_collapse
from smcjax.filters._status import status_of, warn_of_failure

# (method, *operands) -> (outputs, the `_singular` flags of its steps, or None)
Run: TypeAlias = Callable[..., tuple[PyTree, Any]]


class FilterState(Record):
    """The filtering distribution after one step: the base of every method's state.

    Attributes:
        t: The index of the last observation seen.
        y: That observation, with zeros for its missing elements.
    """

    t: jax.Array
    y: PyTree

    def _moments(self, model: Model) -> tuple[PyTree, PyTree]:
        """The mean and the variance of each element of the state."""
        raise NotImplementedError

    def _quantiles(self, model: Model, levels: jax.Array) -> PyTree:
        """Quantiles of each element of the state, with the leading axis (Q,)."""
        raise NotImplementedError

    def _sample(self, key: jax.Array, num_samples: int) -> PyTree:
        """Equally weighted states, with the leading axis (num_samples,)."""
        raise NotImplementedError


class StepInfo(Record):
    """What one step of a filter found.

    Attributes:
        log_likelihood_increment: log p(y_t | y_<t).
        ess: The effective sample size after weighing. Infinite for an exact method.
        resampled: Whether the step began by resampling.
        status: A `Status`.
        ancestors: The index of each particle's parent, (N,). None for an exact method.
        acceptance_rate: That of a move or a rejection loop, if there is one. NaN if it did not run.
    """

    log_likelihood_increment: jax.Array
    ess: jax.Array
    resampled: jax.Array
    status: jax.Array
    ancestors: jax.Array | None = None
    acceptance_rate: jax.Array | None = None
    # Whether a gradient rule met a draw without a density. None if it cannot.
    _singular: jax.Array | None = None

    @classmethod
    def of(cls, log_increment: jax.Array, ess: jax.Array | float = math.inf) -> Self:
        """The info of a step that found `log_increment`, with the status that this shows."""
        ess = jnp.asarray(ess, log_increment.dtype)
        return cls(log_increment, ess, jnp.asarray(False), status_of(log_increment))


class Scanned(NamedTuple):
    """A filter's pass over a series. `increments` and `outputs` have the leading axis (T,)."""

    log_likelihood: jax.Array
    increments: jax.Array
    status: jax.Array
    failed_at: jax.Array
    state: Any
    carry: Any
    outputs: PyTree
    singular: jax.Array | None
    collapse: Collapse


# (the method to step with, its noise for every step) -> the pass over the series
Loop: TypeAlias = Callable[["Method", PyTree], Scanned]


class Capabilities(Settings):
    """What a method can do. Tasks and estimators ask this, and never the method's class.

    A method of your own declares them as a class attribute or a property, named `capabilities`.

    Attributes:
        exact: Whether its results are free of Monte Carlo error. One run at a point then serves a
            fit, and `pmmh` and `temper` measure no noise.
        on_line: Whether its states are filtering distributions. If not, `filter` refuses it.
        differentiable: Whether the derivative of its log-likelihood estimates the score. If not,
            `fit` uses its values alone.

    Example:
        >>> import smcjax as smc
        >>> smc.TwistedFilter().capabilities
        Capabilities(exact=False, on_line=False, differentiable=True)
    """

    exact: bool = False
    on_line: bool = True
    differentiable: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, bool):
                raise TypeError(f"{name} must be True or False, but it is {value!r}.")


class Tuning(NamedTuple):
    """What a plan may do with one of the library's own methods.

    Attributes:
        most_particles: The most that it may be given, or 0 if it has none.
        open_gradient: Whether it has a gradient estimator that the user has not chosen.
        carries_swarm: Whether its particles can carry parameters, for iterated filtering.
        small_steps: Whether a step is so little work that compiling it well gains nothing.
        one_core: Whether its steps have so many small operations that one core is quickest.
    """

    most_particles: int = 0
    open_gradient: bool = False
    carries_swarm: bool = False
    small_steps: bool = False
    one_core: bool = False


class Method(Settings):
    """The base of the filtering methods: an immutable pair of pure functions, `init` and `step`.

    Each mixes the time index into its key. One key passed to every step gives what `filter` gives
    for that key, and a fresh key for each step is as good.

    A subclass is a frozen dataclass whose fields are its settings. It defines `advance`, and may
    declare its `capabilities`.
    """

    # Whether it makes the model's parameters itself, from whatever it takes in their place.
    _sets_params: ClassVar[bool] = False

    @property
    def capabilities(self) -> Capabilities:
        """What this method can do."""
        return Capabilities()

    @property
    def _tuning(self) -> Tuning:
        return Tuning()

    def init(
        self,
        key: jax.Array,
        model: Model,
        params: PyTree,
        y: PyTree,
        *,
        inputs: PyTree = None,
        mask: PyTree = None,
    ) -> tuple[Any, StepInfo]:
        """Filters the first observation. `y`, `inputs` and `mask` have no time axis.

        Returns:
            The filter's state and a `StepInfo`.
        """
        call = "init(key, model, params, y)"
        return self._checked_step(call, key, model, params, None, as_step(y, inputs, mask))

    def step(
        self,
        key: jax.Array,
        model: Model,
        params: PyTree,
        state: Any,
        y: PyTree,
        *,
        inputs: PyTree = None,
        mask: PyTree = None,
    ) -> tuple[Any, StepInfo]:
        """Filters one more observation. `y`, `inputs` and `mask` have no time axis.

        Returns:
            The next state and a `StepInfo`.
        """
        call = "step(key, model, params, state, y)"
        if not isinstance(state, FilterState):
            self._check_state(state)
        return self._checked_step(call, key, model, params, state, as_step(y, inputs, mask))

    def advance(self, key: jax.Array, step: StepModel, state: Any) -> tuple[FilterState, StepInfo]:
        """One step, which is all that a new method defines. Every task scans it over time.

        It is traced once for the first step and once for the others, and is differentiated as
        written. Both must return pytrees of one structure and the same shapes.

        Args:
            key: A JAX key, this step's own.
            step: The model, its parameters and this step's data.
            state: What the step before returned, or None at the first.

        Returns:
            A `ParticleState` or a `KalmanState`, and a `StepInfo`.
        """

        def run(method: Method, key: jax.Array, params: PyTree, data: StepData, state: Any) -> Any:
            own = step._replace(params=params, data=data)
            state, info = method._advance(method._noise(key), own, state)
            return (state, info._replace(_singular=None)), info._singular

        return self._run(run, key, step.params, step.data, state)

    def _checked_step(
        self, call: str, key: jax.Array, model: Model, params: PyTree, state: Any, given: Series
    ) -> tuple[Any, StepInfo]:
        check_key(key, call)
        check_model(model, call)
        method = self._serving(model, params, given, state)
        if state is not None:
            method._check_state(state)
        after, info = _one_step(method, key, model, params, state, given)
        if is_traced((after, info)):
            return after, info
        if info.status:
            warn_of_failure(info.status, model, params, single_step(given, state))
        elif state is None:
            start = find_collapse(np.asarray(info.ess)[None], np.zeros(1, int), cloud_size(after))
            if start.happened:
                warn(collapse_advice(start))
        return after, info

    def _serving(self, model: Model, params: PyTree, given: Series, state: Any) -> "Method":
        """The method that takes a step in this one's name."""
        return self

    def _check_state(self, state: Any) -> None:
        """Raises unless this method can continue from `state`."""
        if not isinstance(state, FilterState):
            raise TypeError(
                f"state must be a filter's state, but it is a {type(state).__name__}. Take it from "
                "`state, info = method.init(...)`, or from `filter(...).state`."
            )

    @property
    def _num_shards(self) -> int:
        """The number of devices that share the state."""
        return 1

    @property
    def _on_line(self) -> "Method":
        """This method, or if it reads the data ahead, one that does not and has states like its."""
        return self

    def _scan(self, key: Key, steps: StepModel, loop: Loop) -> Scanned:
        """A pass over the series. `steps.data` has a row for each step."""
        keys = prng.fold_in(key, steps.data.t)
        return loop(self, jax.vmap(functools.partial(step_noise, self))(keys))

    @property
    def _blank(self) -> Callable[[StepModel, PyTree], Any] | None:
        """`(step, x)` -> a filter's state at the point x, if a later step from that is a first."""
        return None

    def _noise(self, key: jax.Array) -> PyTree:
        """What a step needs of its key. The scan works this out for all steps before it loops."""
        return key

    def _advance(self, noise: PyTree, step: StepModel, state: Any) -> tuple[Any, StepInfo]:
        """`advance`, for the library's methods. Its derivatives are right only inside `_run`."""
        raise NotImplementedError(f"{type(self).__name__} must define advance(key, step, state).")

    def _run(self, run: Run, *operands: PyTree) -> PyTree:
        """The outputs of `run(self, *operands)`, with derivatives that can be trusted.

        Every task that may be differentiated calls the steps through this.
        """
        return run(self, *operands)[0]

    def _with_plain_derivatives(self) -> Self:
        """A copy whose steps give the right first derivatives without `_run`, by plain autodiff.

        Those of a step are wrong if its info has `_singular` set.
        """
        return self


def check_method(method: Any, call: str) -> None:
    """Raises unless `method` is a `Method`. `call` shows the right order of the arguments."""
    if isinstance(method, Method):
        return
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method is the class {method.__name__}. Call it, to get a method.")
    raise TypeError(
        f"method must be a filter such as smcjax.ParticleFilter(1024) or smcjax.Kalman(), but it "
        f"is a {type(method).__name__}. The order is {call}."
    )


@jit
def _one_step(
    method: Method, key: jax.Array, model: Model, params: PyTree, state: Any, given: Series
) -> tuple[Any, StepInfo]:
    step = StepModel(model, params, single_step(given, state))
    found = _checked_advance(method, prng.fold_in(key, step.data.t), step, state)
    return _in_the_limit(method, step, *found) if state is None else found


def _in_the_limit(
    method: Method, first: StepModel, state: Any, info: StepInfo
) -> tuple[Any, StepInfo]:
    """The first step's results, with the increment freed of the width of a diffuse start."""
    if not method._sets_params and (width := log_width(first.prior(None))) is not None:
        info = info._replace(log_likelihood_increment=info.log_likelihood_increment + width)
    return state, info


def _checked_advance(
    method: Method, key: jax.Array, step: StepModel, state: FilterState | None
) -> tuple[FilterState, StepInfo]:
    found, name = method.advance(key, step, state), f"{type(method).__name__}.advance"
    kinds = [type(part) for part in found] if isinstance(found, tuple) else [type(found)]
    if len(kinds) != 2 or not all(map(issubclass, kinds, (FilterState, StepInfo))):
        raise TypeError(
            f"{name} must return a ParticleState or a KalmanState, and a StepInfo, but it returned "
            f"{' and '.join(kind.__name__ for kind in kinds)}."
        )
    wanted = "a log_likelihood_increment that is one number"
    check_returned(name, found[1].log_likelihood_increment, 0.0, wanted)
    if state is not None:
        check_returned(name, found[0], state, "a state like the last, with the same shapes")
    return found


# The tasks ask a method and its state through these, so that their hooks need not be public.


def has_own_advance(method: Method) -> bool:
    return type(method).advance is not Method.advance


def scan_with(method: Method, key: Key, steps: StepModel, loop: Loop) -> Scanned:
    return method._scan(key, steps, loop)


def on_line(method: Method) -> Method:
    return method._on_line


def check_on_line(method: Method) -> None:
    """Raises unless the states of `method` are filtering distributions."""
    if not method.capabilities.on_line:
        name = type(getattr(method, "method", method)).__name__
        raise TypeError(
            f"A {name} proposes from the whole series, so it has no filtering distribution at "
            "each step, and cannot run on a stream. Use a smcjax.ParticleFilter for this. "
            f"{name} serves log_likelihood, fit, profile, smooth, pmmh and temper."
        )


def tuning_of(method: Method) -> Tuning:
    return method._tuning


def first_shapes(step: StepModel, method: Method, key: Key) -> tuple[Any, StepInfo]:
    """The shapes of the method's state and of its info. `step` is the first step."""
    method = method._on_line
    return jax.eval_shape(lambda: take_step(method, step_noise(method, key), step, None))


def blank_of(method: Method) -> Callable[[StepModel, PyTree], Any] | None:
    return method._blank if in_smcjax(type(method)) else None


def step_noise(method: Method, key: jax.Array) -> PyTree:
    return key if has_own_advance(method) else method._noise(key)


def take_step(method: Method, noise: PyTree, step: StepModel, state: Any) -> tuple[Any, StepInfo]:
    advance = _checked_advance if has_own_advance(method) else type(method)._advance
    found = advance(method, noise, step, state)
    return _in_the_limit(method, step, *found) if state is None else found


def run_method(method: Method, run: Run, *operands: PyTree) -> PyTree:
    return run(method, *operands)[0] if has_own_advance(method) else method._run(run, *operands)


def with_plain_derivatives(method: Method) -> Method:
    return method if has_own_advance(method) else method._with_plain_derivatives()


def check_state(method: Method, state: object) -> None:
    method._check_state(state)


def num_shards(method: Method) -> int:
    return method._num_shards


def cloud_size(state: Any) -> int:
    """The number of weighted points in a state, which is 0 for a Gaussian one."""
    return len(getattr(state, "log_weights", ()))


def singular_flag(info: StepInfo) -> jax.Array | None:
    return info._singular


def state_moments(state: FilterState, model: Model) -> tuple[PyTree, PyTree]:
    return state._moments(model)


def state_quantiles(state: FilterState, model: Model, levels: jax.Array) -> PyTree:
    return state._quantiles(model, levels)


def sample_states(state: FilterState, key: jax.Array, num_samples: int) -> PyTree:
    return state._sample(key, num_samples)

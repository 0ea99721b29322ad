"""The task `smooth`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.checks import in_smcjax
from smcjax._core.cores import is_untraced
from smcjax._core.jit import brief_jit, jit
from smcjax._core.trees import default_float, is_traced
from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._core.warnings import warn
from smcjax._model.data import Series, from_series, stack_steps
from smcjax._model.model import Model
from smcjax._numerics import prng
from smcjax._numerics.derivatives import guard
from smcjax._plan.defaults import Need, is_open
from smcjax._plan.traits import traits_of
from smcjax._plan.twisting import settle
from smcjax._tasks.arguments import prepare
from smcjax._tasks.filter import as_levels
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import Method, tuning_of
from smcjax.filters._scan import report
from smcjax.filters._status import Status, first_failure
from smcjax.filters.grid._filter import Grid
from smcjax.filters.kalman._filter import Kalman
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import guided
from smcjax.smoothers import _kernel
from smcjax.smoothers._backward import Backward, Genealogy
from smcjax.smoothers._base import Smoother, SmoothResult, run_smoother
from smcjax.smoothers._exact import GridPass, smooth_exactly
from smcjax.smoothers._fixed_lag import FixedLag
from smcjax.smoothers._kalman import KalmanPass
from smcjax.smoothers._problem import Problem, is_plain, parents_of, with_points, without_gradient
from smcjax.smoothers._rejection import Rejection

_NO_GRADIENT = (
    "A smoother that picks among points has no gradient. Differentiate smooth with Kalman or Grid "
    "(and no paths from a Grid), or differentiate filter or log_likelihood."
)
_ADVICE = {
    Status.IMPOSSIBLE: "no particle there can lead to a path's next state. Use Backward().",
    Status.NAN: "the density of the model's transition, log_bound or draw_paths gave NaN.",
    Status.BOUND_VIOLATED: (
        "the transition's and the observation's log-densities summed to more than log_bound. "
        "Raise log_bound."
    ),
    Status.BUDGET_EXHAUSTED: (
        "the rejection loop ran out of trials, so some paths were drawn from the filter's "
        "particles. Tighten log_bound, raise max_trials, or use Backward()."
    ),
}
# Paths that lie on at least so many particles have not collapsed.
_FEWEST = 5
# Collapsed paths lie on this many times fewer particles than the filter, and than at their best.
_COLLAPSE_FACTOR = 10


def smooth(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    smoother: Smoother | None = None,
    inputs: Data = None,
    mask: Data = None,
    quantiles: Sequence[float] | None = None,
) -> SmoothResult:
    """Computes p(x_t | all of ys) at every step.

    With `Kalman` or `Grid` the result is exact and differentiable. After a particle filter it has
    no gradient, and outside a JAX transformation a warning tells if the paths have collapsed. A
    Rao-Blackwellised model is filtered and smoothed with its linear part drawn too.

    Args:
        key: A JAX key.
        model: The model.
        params: Its parameters, any pytree.
        ys: The observations, with time on the leading axis (T,). NaN means missing.
        method: How to filter. By default `Kalman()` or a `Grid` where they are exact, and else
            1,024 particles, which are twisted if the model has Gaussian noise to guide.
        smoother: A `smoothers.Smoother`. By default `Backward()`; but `Genealogy()` if the
            transition has no density, and `Backward(exact=True)` if the filter has `move=` or
            names no ancestors.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing. Shaped (T,), or like `ys`.
        quantiles: Levels (Q,) from 0 to 1, at which to report each element of the state.

    Returns:
        A `SmoothResult`.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> smoother = smc.smoothers.Backward(num_paths=20)
        >>> out = smc.smooth(key, model, params, ys, smc.ParticleFilter(500), smoother=smoother)
        >>> out.mean.shape, out.paths.shape
        ((100,), (100, 20))
    """
    # Whoever passes a `ParticleFilter` may go on to read its paths.
    count = getattr(method, "num_particles", None) if (chosen := is_open(method)) else None
    model, series, method = prepare(
        "smooth", _need(smoother), key, model, params, ys, method, inputs, mask
    )
    if smoother is not None and not isinstance(smoother, Smoother):
        raise TypeError(
            f"smoother must be like smcjax.smoothers.Backward() or FixedLag(20), not {smoother!r}."
        )
    if count and not isinstance(method, ParticleFilter):
        smoother = _with_paths(smoother, count, traits_of(model, params, series).simulated)
    model = with_points(model, method)
    levels, (method, reference) = as_levels(quantiles), settle(key, model, params, series, method)
    is_brief = chosen and tuning_of(method).small_steps and is_untraced()
    program = _of_small_steps if is_brief else _of_any_steps
    result, filtered = program(key, model, params, series, method, reference, levels, smoother)
    if count and result.ess is None and not isinstance(smoother, Rejection):
        result = result._replace(ess=jax.device_put(np.full(len(series), count, default_float())))
    if not is_traced((result, filtered)):
        if filtered["status"] or filtered["collapse"].happened:
            report(
                result._replace(status=filtered["status"]),
                model,
                params,
                series,
                collapse=filtered["collapse"],
            )
        elif result.status:
            advice = _ADVICE[Status(int(result.status))]
            warn(f"The smoother failed at step {int(result.failed_at)}: {advice}")
        elif result.ess is not None and filtered["ess"] is not None:
            _warn_of_collapse(np.asarray(result.ess), np.asarray(filtered["ess"]))
    return from_series(result, series)


def _need(smoother: Smoother | None) -> Need:
    if isinstance(smoother, FixedLag):
        return Need.MOMENTS
    is_ours = not isinstance(smoother, Smoother) or in_smcjax(type(smoother).draw_paths)
    return Need.PATHS if is_ours else Need.ANCESTORS


def _with_paths(smoother: Smoother | None, count: int, simulated: bool) -> Smoother:
    """`smoother` or the default one, which draws `count` paths unless it was told otherwise."""
    smoother = smoother or (Genealogy() if simulated else Backward())
    is_open = getattr(smoother, "num_paths", count) is None
    return smoother._replace(num_paths=count) if is_open else smoother


def _warn_of_collapse(ess: np.ndarray, filter_ess: np.ndarray) -> None:
    collapsed = np.flatnonzero(
        (ess < _FEWEST) & (_COLLAPSE_FACTOR * ess < np.minimum(filter_ess, ess.max()))
    )
    if len(collapsed) > 1:
        warn(
            f"The smoother's estimates rest on fewer than {_FEWEST} distinct particles at "
            f"{len(collapsed)} steps, from {collapsed[0]} to {collapsed[-1]}, so they are noisy "
            "and their variances too small. Use more particles or a short smoothers.FixedLag; "
            "or, if all of the state has noise and a density, Backward with more metropolis_steps."
        )


def _choose(problem: Problem) -> Smoother:
    state, info = problem.first_step()
    has_density, _ = _kernel.describe_transition(problem.step(0), state.particles)
    if not has_density:
        return Genealogy()
    return Backward(exact=parents_of(state, info) is None)


def _smooth(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    method: Method,
    reference: Reference | None,
    levels: Float[Array, " Q"] | None,
    smoother: Smoother | None,
) -> tuple[SmoothResult, dict[str, PyTree]]:
    own_key = prng.stream(key, prng.Stream.SMOOTH)
    method = guided(without_gradient(method), reference, len(series))
    problem = Problem(key, own_key, model, params, series, stack_steps(series), method, levels)
    exact = is_plain(method, Kalman) or is_plain(method, Grid)
    if exact:
        kind = KalmanPass if isinstance(method, Kalman) else GridPass
        scanned, rows = smooth_exactly(problem, smoother, kind)
    elif isinstance(problem.first_step()[0], ParticleState):
        scanned, rows = run_smoother(smoother or _choose(problem), problem)
    else:
        raise TypeError(
            f"smooth goes back over a method's particles, and {type(method).__name__} has none. "
            "Use a method whose state is a ParticleState, or smcjax.Kalman() itself."
        )
    status, failed_at = scanned.status, scanned.failed_at
    if "status" in rows:
        own = first_failure(rows.pop("status")[::-1], problem.data.t[::-1])
        status, failed_at = jnp.where(status != 0, jnp.stack([status, failed_at]), jnp.stack(own))
    result = SmoothResult(
        log_likelihood=scanned.log_likelihood,
        status=status,
        failed_at=failed_at,
        quantile_levels=levels,
        **rows,
    )
    if not exact or (isinstance(method, Grid) and result.paths is not None):
        result = guard(result, (result.mean, result.log_likelihood), _NO_GRADIENT)
    ess = None if exact else scanned.outputs["ess"]
    return result, {"status": scanned.status, "ess": ess, "collapse": scanned.collapse}


_of_any_steps, _of_small_steps = jit(_smooth), brief_jit(_smooth)

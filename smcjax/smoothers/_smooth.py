"""The task `smooth`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.checks import in_smcjax
from smcjax._core.cores import is_untraced
from smcjax._core.jit import brief_jit, jit
from smcjax._core.memory import size_of
from smcjax._core.trees import default_float, is_traced, take
from smcjax._core.types import Data, Flag, Integer, Key, Params, Scalar
from smcjax._core.warnings import warn
from smcjax._likelihood.uncertain import Draws, Uncertain, centre_of, draws_of, report_lost
from smcjax._model.data import Series, from_series, stack_steps
from smcjax._model.effects import RandomEffects, filtered_model
from smcjax._model.model import Model
from smcjax._model.panel import Panel, named_series
from smcjax._numerics import prng
from smcjax._numerics.derivatives import guard
from smcjax._numerics.weights import log_sum_exp
from smcjax._plan.defaults import Need, at_each_draw, is_open
from smcjax._plan.traits import traits_of
from smcjax._plan.twisting import settle
from smcjax._tasks.arguments import prepare, prepare_panel
from smcjax._tasks.filter import as_levels
from smcjax._tasks.mixture import mixed_paths, mixed_rows, part_levels
from smcjax._tasks.panel import on_each_series, panel_result, report_series
from smcjax.filters._cloud import ParticleState
from smcjax.filters._collapse import Collapse
from smcjax.filters._method import Method, tuning_of
from smcjax.filters._quadrature import adapted_nodes, at_nodes, telling_node, with_rule_collapse
from smcjax.filters._scan import report, scan_filter
from smcjax.filters._status import Status, first_failure
from smcjax.filters.grid._filter import Grid
from smcjax.filters.kalman._filter import Kalman
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import guided
from smcjax.smoothers import _kernel
from smcjax.smoothers._averaged import POOLED_PATHS, averaged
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
# A rule for random effects has this many times its usual points, which sharpens their quantiles.
_MORE_POINTS = 2
# The default smoother keeps no paths of a panel that would take more bytes than this.
_MOST_PATH_BYTES = 2**28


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
) -> Any:
    """Computes p(x_t | all of ys) at every step.

    With `Kalman` or `Grid` the result is exact and differentiable. After a particle filter it has
    no gradient, and outside a JAX transformation a warning tells if the paths have collapsed. A
    Rao-Blackwellised model is filtered and smoothed with its linear part drawn too.

    Args:
        key: A JAX key.
        model: The model.
        params: Its parameters, any pytree. Or a `FitResult` or a `Posterior`, to average over their
            uncertainty as `predict` does. The quantiles are then those of 2,048 pooled paths, and
            the log-likelihood is the draws' mean.
        ys: The observations, with time on the leading axis (T,), or a `Panel`. NaN means missing.
        method: How to filter. By default `Kalman()` or a `Grid` where they are exact, and else
            1,024 particles, which are twisted if the model has Gaussian noise or a long series of
            large counts to guide.
        smoother: A `smoothers.Smoother`. By default `Backward()`; but `Genealogy()` if the
            transition has no density, and `Backward(exact=True)` if the filter has `move=` or
            names no ancestors.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing. Shaped (T,), or like `ys`.
        quantiles: Levels (Q,) from 0 to 1, at which to report each element of the state.

    Returns:
        A `SmoothResult`. For a panel, a `batch.PanelResult`, whose `series(i)` is one. It keeps
        over 256 MiB of paths only if a `smoother` is named.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> smoother = smc.smoothers.Backward(num_paths=20)
        >>> out = smc.smooth(key, model, params, ys, smc.ParticleFilter(500), smoother=smoother)
        >>> out.mean.shape, out.paths.shape
        ((100,), (100, 20))
    """
    if smoother is not None and not isinstance(smoother, Smoother):
        raise TypeError(
            f"smoother must be like smcjax.smoothers.Backward() or FixedLag(20), not {smoother!r}."
        )
    given, params = params, centre_of("smooth", key, params)
    if isinstance(given, Uncertain) and isinstance(smoother, FixedLag):
        raise TypeError(
            "With a fit or a posterior, smooth pools paths, and FixedLag draws none. Leave the "
            "smoother out, or give parameters."
        )
    # Whoever passes a `ParticleFilter` may go on to read its paths.
    count = getattr(method, "num_particles", None) if (chosen := is_open(method)) else None
    call = "smooth", (need := _need(smoother)), key, model, params, ys, method, inputs, mask
    keeps_paths = smoother is not None or bool(count)
    levels, members, own = as_levels(quantiles), None, params
    if isinstance(ys, Panel):
        # Only the smoothers that walk back from the end know to pass over padding.
        model, members, method = prepare_panel(*call, padded=need is Need.PATHS)
        own, series = members.member(params)
    else:
        model, series, method = prepare(*call)
    if (count and not isinstance(method, ParticleFilter)) or isinstance(given, Uncertain):
        simulated = traits_of(*filtered_model(model, own, series), series).simulated
        default = Genealogy() if simulated else Backward(exact=bool(getattr(method, "move", None)))
        smoother = _with_paths(smoother or default, count or POOLED_PATHS)
    model, reference, draws = with_points(model, method), None, None
    if members is None:
        method, reference = settle(key, model, params, series, method)
    if isinstance(given, Uncertain):
        method, reference = at_each_draw(method) if chosen else method, None
        draws = draws_of(key, given, method, members)
    rest = method, reference, levels, smoother, draws
    if members is not None:
        size = 0 if keeps_paths else len(ys) * len(series)
        total, stacked, passed = on_each_series(
            _smooth, key, model, params, members, *rest, steps=size
        )
        report_series(members, params, passed, functools.partial(_report, model))
        if not is_traced(passed) and (thin := np.flatnonzero(passed.thin[:, 0])).size:
            advice = _thin_advice(np.asarray(passed.thin)[thin[0]])
            warn(f"In {named_series(members.names, thin)}: {advice}")
        report_lost(given, passed.lost)
        return panel_result(members, total, stacked)
    is_brief = chosen and tuning_of(method).small_steps and is_untraced() and draws is None
    program = _of_small_steps if is_brief else _of_any_steps
    result, passed = program(key, model, params, series, *rest)
    report_lost(given, passed.lost)
    if count and result.ess is None and not isinstance(smoother, Rejection):
        result = result._replace(ess=jax.device_put(np.full(len(series), count, default_float())))
    if not is_traced((result, passed)):
        _report(model, jax.device_get(passed), params, series)
    return from_series(result, series)


class _Passed(NamedTuple):
    """How a run went.

    Attributes:
        own_fault: Whether `status` is the smoother's, and not the filter's.
        thin: The number of steps whose paths have collapsed, the first and the last. It is zero
            unless there are several, and nothing else went wrong.
        lost: The share of the parameters' draws that was left out, if there are any.
    """

    log_likelihood: Scalar
    status: Integer
    failed_at: Integer
    collapse: Collapse
    own_fault: Flag
    thin: Int[Array, " 3"]
    lost: Scalar | None = None


def _report(model: Model, passed: _Passed, params: Params, series: Series) -> None:
    if passed.own_fault and not passed.collapse.happened:
        advice = _ADVICE[Status(int(passed.status))]
        warn(f"The smoother failed at step {int(passed.failed_at)}: {advice}")
    elif passed.thin[0]:
        warn(_thin_advice(passed.thin))
    else:
        filtered = passed._replace(status=passed.status * ~passed.own_fault)
        report(filtered, model, params, series, collapse=passed.collapse)


def _need(smoother: Smoother | None) -> Need:
    if isinstance(smoother, FixedLag):
        return Need.MOMENTS
    is_ours = not isinstance(smoother, Smoother) or in_smcjax(type(smoother).draw_paths)
    return Need.PATHS if is_ours else Need.ANCESTORS


def _with_paths(smoother: Smoother, count: int) -> Smoother:
    """`smoother`, which draws `count` paths unless it was told otherwise."""
    is_open = getattr(smoother, "num_paths", count) is None
    return smoother._replace(num_paths=count) if is_open else smoother


def _thin_steps(ess: Array | None, filter_ess: Array | None) -> Int[Array, " 3"]:
    if ess is None or filter_ess is None:
        return jnp.zeros(3, jnp.int32)
    thin = (ess < _FEWEST) & (_COLLAPSE_FACTOR * ess < jnp.minimum(filter_ess, ess.max()))
    found = jnp.stack([thin.sum(), thin.argmax(), len(thin) - 1 - thin[::-1].argmax()])
    return jnp.where(thin.sum() > 1, found, 0).astype(jnp.int32)


def _thin_advice(thin: Data) -> str:
    return (
        f"The smoother's estimates rest on fewer than {_FEWEST} distinct particles at "
        f"{thin[0]} steps, from {thin[1]} to {thin[2]}, so they are noisy "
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
    draws: Draws | None = None,
    steps: int = 0,
) -> tuple[SmoothResult, _Passed]:
    """In a panel of so many `steps`, paths that nobody has asked for may be too many to keep."""
    call = key, model, params, series, method
    if draws is not None:
        assert smoother is not None
        count = getattr(smoother, "num_paths", POOLED_PATHS)
        if hasattr(smoother, "num_paths"):
            smoother = smoother._replace(num_paths=-(-count // draws.params.num_rows))

        def run(key: Key, params: Params) -> tuple[SmoothResult, _Passed]:
            return _smooth(key, model, params, series, method, None, None, smoother)

        result, passed, lost = averaged(run, key, model, draws, series, method, levels, count)
        passed = passed._replace(log_likelihood=result.log_likelihood, lost=lost)
    elif isinstance(model, RandomEffects) and not isinstance(smoother, FixedLag):
        result, passed = _mixture(*call, levels, smoother)
    else:
        result, passed = _given_parameters(*call, reference, levels, smoother)
    if size_of(result.paths) / len(series) * steps > _MOST_PATH_BYTES:
        result = result._replace(paths=None)
    return result, passed


def _mixture(
    key: Key,
    model: Any,
    params: Params,
    series: Series,
    method: Method,
    levels: Float[Array, " Q"] | None,
    smoother: Smoother | None,
) -> tuple[SmoothResult, _Passed]:
    def given(
        key: Key, model: Model, params: Params, series: Series
    ) -> tuple[SmoothResult, _Passed]:
        model = with_points(model, method)
        return _smooth(key, model, params, series, method, None, part_levels(levels), smoother)

    scan = functools.partial(scan_filter, method=without_gradient(method))
    nodes = adapted_nodes(key, model, params, series, scan, _MORE_POINTS)
    parts, runs = at_nodes(given, nodes, model, params, series)
    log_terms = nodes.weighed(parts.log_likelihood[:, None])
    rows = mixed_rows(parts, nodes, log_terms.repeat(len(series), 1), levels)
    if parts.paths is not None:
        own_key = prng.stream(key, prng.Stream.SMOOTH)
        rows["paths"] = mixed_paths(own_key, parts.paths, nodes, log_terms[:, 0])
    result, passed = take((parts, runs), telling_node(log_terms[:, 0]))
    total = log_sum_exp(log_terms[:, 0])
    collapse = with_rule_collapse(passed.collapse, log_terms[:, 0])
    result = result._replace(log_likelihood=total, quantile_levels=levels, **rows)
    return result, passed._replace(log_likelihood=total, collapse=collapse)


def _given_parameters(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    method: Method,
    reference: Reference | None,
    levels: Float[Array, " Q"] | None,
    smoother: Smoother | None,
) -> tuple[SmoothResult, _Passed]:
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
    thin = _thin_steps(result.ess, None if exact else scanned.outputs["ess"])
    thin = jnp.where((status != 0) | scanned.collapse.happened, 0, thin)
    own_fault = status != scanned.status
    return result, _Passed(
        scanned.log_likelihood, status, failed_at, scanned.collapse, own_fault, thin
    )


_of_any_steps, _of_small_steps = jit(_smooth), brief_jit(_smooth)

"""Structural time series: a level, a slope, seasons, an autoregression and regressors."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.checks import whole_number
from smcjax._core.records import Settings
from smcjax._core.trees import default_float, describe, flatten
from smcjax._core.types import Data, Params, Scalar, State
from smcjax._model.constraints import Positive, Stationary
from smcjax._model.errors import USER_ERRORS
from smcjax._model.model import Context, Law, Model, check_function
from smcjax._numerics.affine import AFFINE, degrees
from smcjax._numerics.linalg import dot
from smcjax.dist import Deterministic, Normal, StudentT
from smcjax.dist._diffuse import Diffuse
from smcjax.models._start import mean_square, scalar_series
from smcjax.models._stationary import stationary

Observation = Callable[[Params, Scalar, Context], Law]

# A diffuse start's scale is the noise's times the precision to this power. In float32 that is
# 14,000: ten times more would be felt in rounding, and ten times less as a prior.
_WIDTH_POWER = -0.6
# Its scale if the signal is a logarithm or a logit, and so has no units.
_LINK_WIDTH = 2.0**7


class _Components(Settings):
    """The arguments of `structural`."""

    level: str | None
    slope: str | None
    seasonal: str | None
    period: int
    ar: int
    regressors: int

    @property
    def diffuse(self) -> dict[str, tuple[int, ...]]:
        """The shape of each part of the state that starts diffuse."""
        shapes = {"level": (), "slope": (), "seasonal": (self.period - 1,)}
        return {name: shape for name, shape in shapes.items() if getattr(self, name)}

    @property
    def noises(self) -> list[str]:
        """The names of the state's standard deviations."""
        random = [name for name in self.diffuse if getattr(self, name) == "random"]
        return [f"{name}_sd" for name in random + ["ar"] * bool(self.ar)]


def structural(
    level: str | None = "random",
    slope: str | None = None,
    seasonal: str | None = None,
    period: int | None = None,
    ar: int = 0,
    regressors: int = 0,
    observation: Observation | None = None,
) -> Model:
    """A signal made of components, seen through any noise (Harvey, 1989).

        level_t  = level_(t-1) + slope_(t-1) + N(0, level_sd²)
        slope_t  = slope_(t-1) + N(0, slope_sd²)
        season_t = -(season_(t-1) + ... + season_(t-period+1)) + N(0, seasonal_sd²)
        u_t      = ar · (u_(t-1), ..., u_(t-p)) + N(0, ar_sd²)
        signal_t = level_t + season_t + u_t + beta · inputs_t
        y_t ~ N(signal_t, noise_sd²)

    The state is a dict of `level`, `slope`, `seasonal` (period - 1,) and `ar` (p,). In the last
    two, the present value comes first. A component that is None is left out, and one that is
    "fixed" has no noise, and so no parameter: `smooth` gives its value.

    The autoregression starts stationary. The others start diffuse, whatever the data's units, and
    the log-likelihood is the diffuse one of Durbin and Koopman (2012). `simulate` starts them at 0.
    `start(ys)` gives parameters to start from; add to them any that your `observation` reads.

    Args:
        level: None, "fixed" or "random".
        slope: Likewise. It needs a level.
        seasonal: Likewise.
        period: The number of steps in a cycle of the seasons.
        ar: The order p of the autoregression, whose coefficients `ar` have the shape (p,).
        regressors: The number k of inputs at each step, whose coefficients `beta` have the shape
            (k,). Pass the tasks `inputs` of the shape (T, k), or (T,) for one.
        observation: `(p, signal, ctx)` -> the distribution of y_t, in place of the normal one. For
            counts, `lambda p, signal, ctx: dist.Poisson(jnp.exp(signal))`.

    Example:
        >>> import jax, smcjax as smc
        >>> model, ys = smc.models.structural(), smc.datasets.nile()
        >>> found = smc.fit(jax.random.key(0), model, model.start(ys), ys)
        >>> {name: round(float(value)) for name, value in found.params.items()}
        {'level_sd': 38, 'noise_sd': 123}
    """
    for name, kind in {"level": level, "slope": slope, "seasonal": seasonal}.items():
        if kind is not None and (not isinstance(kind, str) or kind not in ("fixed", "random")):
            raise ValueError(f'{name} must be None, "fixed" or "random", but it is {kind!r}.')
    if slope and not level:
        raise ValueError('A slope moves the level. For a smooth trend, set level="fixed".')
    if bool(seasonal) != (period is not None):
        raise ValueError(
            'Seasons need both seasonal="fixed" or "random", and a period, such as 12.'
        )
    period = 0 if period is None else whole_number("period", period, 2)
    sizes = whole_number("ar", ar, 0), whole_number("regressors", regressors, 0)
    if not (level or seasonal or ar):
        raise ValueError('The model has no state. Give it at least level="fixed", an intercept.')
    parts = _Components(level, slope, seasonal, period, *sizes)
    noises = parts.noises + ["noise_sd"] * (observation is None)
    check_function("observation", observation := observation or _normal, "p", "signal", "ctx")
    return Model(
        functools.partial(_initial, parts, observation),
        functools.partial(_transition, parts),
        functools.partial(_observation, parts, observation),
        constraints=dict.fromkeys(noises, Positive()) | ({"ar": Stationary()} if ar else {}),
        start=functools.partial(_start, parts, observation),
    )


def _normal(p: Params, signal: Scalar, ctx: Context) -> Normal:
    return Normal(signal, p["noise_sd"])


def _coefficients(p: Params, name: str, count: int) -> Data:
    values = flatten(p[name])
    if len(values) != count:
        raise ValueError(
            f"params[{name!r}] must have the shape ({count},), but it is {describe(p[name])}."
        )
    return values


def _initial(parts: _Components, observation: Observation, p: Params, ctx: Context) -> Law:
    width = _width(parts, observation, p, ctx)
    laws: Any = {name: Diffuse(jnp.zeros(shape), width) for name, shape in parts.diffuse.items()}
    if parts.ar:
        companion = jnp.eye(parts.ar, k=-1).at[0].set(_coefficients(p, "ar", parts.ar))
        laws["ar"] = stationary(companion, jnp.zeros_like(companion).at[0, 0].set(p["ar_sd"] ** 2))
    return laws


def _with_units(parts: _Components, observation: Observation, p: Params, ctx: Context) -> Any:
    """The observation's distribution if the signal is its location, and else None."""
    zero, ctx = jnp.zeros((), default_float()), ctx._replace(x_prev=_zeros(parts))
    law = observation(p, zero, ctx)
    if not isinstance(law, Normal | StudentT):
        return None
    degree = degrees(lambda signal: cast(Any, observation(p, signal, ctx)).loc, zero)
    return law if degree == AFFINE else None


def _width(parts: _Components, observation: Observation, p: Params, ctx: Context) -> Data:
    """A scale for the diffuse start, far beyond any signal that the `observation` can see."""
    if (law := _with_units(parts, observation, p, ctx)) is None:
        return _LINK_WIDTH
    noise = jnp.nan_to_num(jnp.max(law.scale)) + sum(p[name] for name in parts.noises)
    return noise * float(jnp.finfo(default_float()).eps) ** _WIDTH_POWER


def _has_link(parts: _Components, observation: Observation) -> bool:
    """Whether the signal is likely to be a logarithm or a logit. No parameters are at hand."""
    found, ones = [], collections.defaultdict[str, float](lambda: 1.0)
    ctx = Context(np.int32(0), np.ones(max(parts.regressors, 1)))  # type: ignore[arg-type]
    # An observation may need inputs or parameters of other shapes.
    with contextlib.suppress(*USER_ERRORS):
        jax.eval_shape(lambda: found.append(_with_units(parts, observation, ones, ctx)))
    return not found or found[0] is None


def _zeros(parts: _Components) -> State:
    shapes = parts.diffuse | ({"ar": (parts.ar,)} if parts.ar else {})
    return {name: jnp.zeros(shape, default_float()) for name, shape in shapes.items()}


def _transition(parts: _Components, p: Params, x: State, ctx: Context) -> Law:
    def with_noise(name: str, mean: Data) -> Law:
        if f"{name}_sd" not in parts.noises:
            return Deterministic(mean)
        # In a vector, all but the first are earlier values.
        is_new = np.arange(mean.size).reshape(mean.shape) == 0
        return Normal(mean, jnp.where(is_new, p[f"{name}_sd"], 0))

    means = dict(x)
    if parts.slope:
        means["level"] = x["level"] + x["slope"]
    if parts.seasonal:
        means["seasonal"] = jnp.append(-x["seasonal"].sum(), x["seasonal"][:-1])
    if parts.ar:
        means["ar"] = jnp.append(dot(_coefficients(p, "ar", parts.ar), x["ar"]), x["ar"][:-1])
    return {name: with_noise(name, mean) for name, mean in means.items()}


def _observation(
    parts: _Components, observation: Observation, p: Params, x: State, ctx: Context
) -> Law:
    signal: Any = sum(jnp.ravel(x[name])[0] for name in ("level", "seasonal", "ar") if name in x)
    if count := parts.regressors:
        if ctx.inputs is None or len(row := flatten(ctx.inputs)) != count:
            raise ValueError(
                f"The model has regressors={count}, so it needs inputs of the shape (T, {count}), "
                f"but a step has {'none' if ctx.inputs is None else describe(ctx.inputs)}."
            )
        signal += dot(_coefficients(p, "beta", count), row.astype(default_float()))
    return observation(p, signal, ctx)


def _start(parts: _Components, observation: Observation, ys: Data = None) -> dict[str, Any]:
    values = scalar_series(ys)
    noises = parts.noises + ["noise_sd"] * (observation is _normal)
    if observation is not _normal and _has_link(parts, observation) and not (values < 0).any():
        values = np.log(values + np.min(values[values > 0], initial=1) / 2)
    changes = np.diff(values[~np.isnan(values)])
    if parts.seasonal and len(values) > 2 * parts.period:
        changes = np.diff(values[parts.period :] - values[: -parts.period]) / math.sqrt(2)
    scale = math.sqrt(mean_square(changes, 3.0) / 3)
    shares = {"slope_sd": 0.1, "seasonal_sd": 0.3}
    start: dict[str, Any] = {name: scale * shares.get(name, 1) for name in noises}
    if parts.ar:
        start["ar"] = np.pad([0.5], (0, parts.ar - 1))
    return start | ({"beta": np.zeros(parts.regressors)} if parts.regressors else {})

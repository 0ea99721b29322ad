"""Draws as monotone functions of uniforms, which quasi-random points and quadrature need."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from smcjax._core.trees import default_float
from smcjax._core.types import Elements, Flag, Key, PyTree, Scalar
from smcjax._numerics import prng
from smcjax._numerics.control import iterate
from smcjax._numerics.quasi import Point, normal_quantile
from smcjax.dist._base import (
    Distribution,
    Elementwise,
    draw_shape,
    element_cdf,
    element_log_probs,
    element_moments,
    nan_unless,
    pathwise_sample,
)
from smcjax.dist._categories import Bernoulli, Categorical, category_at
from smcjax.dist._chain import Chain
from smcjax.dist._compose import Independent
from smcjax.dist._continuous import Gamma, StudentT, Uniform
from smcjax.dist._count_samplers import MAX_MEAN
from smcjax.dist._counts import Binomial, NegativeBinomial, Poisson
from smcjax.dist._custom import Deterministic
from smcjax.dist._foreign import Foreign
from smcjax.dist._normal import GAUSSIAN, colour, count_normals
from smcjax.dist._priors import Beta, Exponential, HalfNormal
from smcjax.dist._reports import BetaBinomial, RoundedNormal, rounded
from smcjax.dist._steps import Steps, is_all_gaussian, normals_of, of_noise

_COUNTS = Binomial, NegativeBinomial, Poisson
_MARGIN = 1e-3  # For the rounding in a bound.
_REFUSAL = (
    "quasi_random draws each particle from uniforms, which cannot be done for a {}. It serves the "
    "named distributions of smcjax.dist but BetaBinomial, a Steps of fixed length with Gaussian "
    "draws, and others that have an elementwise icdf. Rewrite it with those, or leave quasi_random "
    "out."
)


def quasi_sample(distribution: Distribution, point: Point, pathwise: bool) -> tuple[PyTree, Scalar]:
    """The draw at `point`, and if `pathwise` the score of its parts that carry no derivative."""
    size = _count_uniforms(distribution, point.key)
    uniforms = point.uniforms(size) if size else jnp.zeros(0, default_float())
    used, score = 0, jnp.zeros((), default_float())

    def value_of(part: Any) -> PyTree:
        nonlocal used, score
        if isinstance(part, Independent):
            return part.structure.unflatten([value_of(inner) for inner in part.parts])
        if isinstance(part, Chain):
            first = value_of(part.first)
            return {part.names[0]: first, part.names[1]: value_of(part.then(first))}
        start, used = used, used + _count_uniforms(part, point.key)
        value, own = _at(part, uniforms[start:used], point.key, pathwise)
        score += jnp.asarray(own, score.dtype)
        return value

    return value_of(distribution), score


def count_coordinates(distribution: Distribution) -> int:
    """The number of standard normals that `at_normals` takes."""
    if isinstance(distribution, Independent):
        return sum(map(count_coordinates, distribution.parts))
    try:
        return _count_uniforms(distribution, jax.random.key(0))
    except TypeError:
        return 0


def at_normals(part: Distribution, z: Float[Array, " size"], key: Key) -> tuple[PyTree, Scalar]:
    """The draw at the quantiles of `z`, and the score of its parts that carry no derivative.

    A part without a quantile function is drawn from `key`.
    """
    if isinstance(part, Independent):
        ends = np.cumsum([0, *map(count_coordinates, part.parts)])
        draws = [
            at_normals(inner, z[ends[k] : ends[k + 1]], prng.part_key(key, k))
            for k, inner in enumerate(part.parts)
        ]
        values, scores = zip(*draws, strict=True)
        return part.structure.unflatten(values), jnp.stack(scores).sum()
    if isinstance(part, GAUSSIAN):
        return colour(part, z), jnp.zeros((), z.dtype)
    limits = jnp.finfo(z.dtype)
    u = jnp.clip(jax.scipy.special.ndtr(z), limits.eps**2, 1 - limits.epsneg)
    value, score = _at(part, u, key, True) if len(z) else pathwise_sample(part, key)
    return value, jnp.asarray(score, z.dtype)


def _count_uniforms(part: Any, key: Key) -> int:
    if isinstance(part, Independent):
        return sum(_count_uniforms(inner, key) for inner in part.parts)
    if isinstance(part, Chain):
        stages = part.first, part.then(part.first.sample(key))
        return sum(_count_uniforms(stage, key) for stage in stages)
    if isinstance(part, Deterministic):
        return 0
    if isinstance(part, GAUSSIAN):
        return count_normals(part)
    if isinstance(part, Steps) and is_all_gaussian(part):
        return normals_of(part)
    if isinstance(part, Elementwise) and not isinstance(part, BetaBinomial):
        return math.prod(draw_shape(part))
    if isinstance(part, Foreign) and (shape := _shape_of_icdf(part, key)) is not None:
        return math.prod(shape)
    raise TypeError(_REFUSAL.format(type(getattr(part, "other", part)).__name__))


def _shape_of_icdf(part: Foreign, key: Key) -> tuple[int, ...] | None:
    """That of a draw, if it is of independent floats with a quantile function."""
    try:
        like = jax.eval_shape(part.sample, key)
        found = jax.eval_shape(part.other.icdf, jax.ShapeDtypeStruct(like.shape, default_float()))
    except (AttributeError, NotImplementedError, ImportError):
        return None
    is_elementwise = not getattr(part.other, "event_shape", ()) and found.shape == like.shape
    return like.shape if is_elementwise and jnp.issubdtype(like.dtype, jnp.floating) else None


def _at(
    part: Any, u: Float[Array, " size"], key: Key, pathwise: bool
) -> tuple[PyTree, Scalar | float]:
    if isinstance(part, Deterministic):
        return part.value, 0.0
    if isinstance(part, GAUSSIAN):
        return colour(part, normal_quantile(u)), 0.0
    if isinstance(part, Steps):
        return of_noise(part, normal_quantile(u), key, pathwise)
    if isinstance(part, Foreign):
        return part.other.icdf(u.reshape(_shape_of_icdf(part, key))), 0.0
    u = u.reshape(draw_shape(part))
    if isinstance(part, Uniform):
        return nan_unless(part.high >= part.low, part.low + (part.high - part.low) * u), 0.0
    if isinstance(part, Gamma | StudentT):
        return _continuous_quantile(part, u, pathwise)
    if isinstance(part, Exponential):
        return nan_unless(part.rate > 0, -jnp.log1p(-u) / part.rate), 0.0
    if isinstance(part, HalfNormal):
        return nan_unless(part.scale > 0, part.scale * 2**0.5 * jax.lax.erf_inv(u)), 0.0
    if isinstance(part, Beta):
        value = jnp.minimum(
            _positive_quantile(stop_gradient(part), u), 1 - jnp.finfo(u.dtype).epsneg
        )
        value = nan_unless(stop_gradient((part.a > 0) & (part.b > 0)), value)
    elif isinstance(part, RoundedNormal):
        value = rounded(part, normal_quantile(u))
    elif isinstance(part, Categorical):
        value = category_at(part, u)
    else:
        assert isinstance(part, (Bernoulli, *_COUNTS))
        value = _count_quantile(stop_gradient(part), u)
    return value, part.log_prob(value) if pathwise else 0.0


def _count_quantile(part: Elementwise, u: Elements) -> Elements:
    """The least count whose distribution function reaches `u`, or -1 for invalid parameters."""
    mean, variance = element_moments(part)
    valid = ~jnp.isnan(mean + variance)
    mean, deviation = jnp.nan_to_num(mean), jnp.sqrt(jnp.nan_to_num(variance))
    # Cantelli's inequality bounds a quantile by the moments.
    low = jnp.floor((mean - deviation * jnp.sqrt((1 - u) / u)) * (1 - _MARGIN))
    high = jnp.ceil((mean + deviation * jnp.sqrt(u / (1 - u))) * (1 + _MARGIN))
    low, high = (jnp.clip(end, 0, MAX_MEAN).astype(jnp.int32) for end in (low, high))
    return jnp.where(valid, _bisect(part, u, low, high, lambda k: k), -1)


def _continuous_quantile(
    part: Gamma | StudentT, u: Elements, pathwise: bool
) -> tuple[Elements, Scalar | float]:
    """The draw moves with its location and scale, and its shape has a score."""
    standard: Elementwise
    if isinstance(part, Gamma):
        standard = Gamma(part.concentration)
        z = _positive_quantile(stop_gradient(standard), u)
        value = nan_unless((part.concentration > 0) & (part.rate > 0), z / part.rate)
    else:
        standard = StudentT(part.df)
        z = jnp.sign(u - 0.5) * _positive_quantile(stop_gradient(standard), jnp.maximum(u, 1 - u))
        value = nan_unless((part.df > 0) & (part.scale >= 0), part.loc + part.scale * z)
    return value, element_log_probs(standard, z).sum() if pathwise else 0.0


def _positive_quantile(part: Elementwise, u: Elements) -> Elements:
    """Bisects over the floats in the order of their bits, which reaches any scale equally soon."""
    limits = jnp.finfo(u.dtype)
    # The square of the upper end must be finite.
    low, high = (
        jax.lax.bitcast_convert_type(jnp.full_like(u, end), f"int{limits.bits}")
        for end in (limits.tiny, limits.max**0.4)
    )
    as_float = functools.partial(jax.lax.bitcast_convert_type, new_dtype=u.dtype)
    return as_float(_bisect(part, u, low, high, as_float))


def _bisect(
    part: Elementwise, u: Elements, low: Elements, high: Elements, value_of: Any
) -> Elements:
    """The least integer from `low` to `high` at whose value the distribution function reaches u."""

    def is_open(ends: tuple[Elements, Elements]) -> Flag:
        return (ends[0] < ends[1]).any()

    def halve(ends: tuple[Elements, Elements]) -> tuple[Elements, Elements]:
        middle = ends[0] + (ends[1] - ends[0]) // 2
        short = (element_cdf(part, value_of(middle)) < u) & (ends[0] < ends[1])
        return jnp.where(short, middle + 1, ends[0]), jnp.where(short, ends[1], middle)

    return iterate(is_open, halve, (low, high), 8 * low.dtype.itemsize)[0]

"""A pytree of distributions, as a density over one free vector mapped to their support."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.records import Record, static_field
from smcjax._core.trees import default_float, is_float, is_traced
from smcjax._core.types import Key, Params, PyTree, Scalar
from smcjax._model.constraints import (
    Constraint,
    Interval,
    PositiveDefinite,
    Simplex,
    constrain,
    is_inside,
    log_jacobian,
    unconstrain,
)
from smcjax._model.transform import Free, ParameterTransform, parameter_transform
from smcjax._numerics import prng
from smcjax.dist._base import Distribution, has_density, has_sampler
from smcjax.dist._compose import as_distribution, looks_like_distribution
from smcjax.dist._custom import Deterministic
from smcjax.dist._foreign import Foreign

_LINE, _POSITIVE, _UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
# For libraries that do not state a support, ours among them.
_BY_NAME = {
    **dict.fromkeys(("Normal", "MultivariateNormal", "StudentT"), _LINE),
    **dict.fromkeys(("Gamma", "LogNormal", "Exponential", "HalfNormal"), _POSITIVE),
    "Beta": _UNIT,
}
# An unknown distribution's support is judged by so many draws.
_TRIAL_DRAWS = 256
# An unknown distribution's density is tried this far outside its supposed support.
_OUTSIDE = 1e-3
# The free number that stands for a draw which rounds to the edge of its support.
_EDGE = 20.0

# The value of each of a prior's distributions.
Draw: TypeAlias = list[Array]


class Prior(Record):
    """A checked prior."""

    parts: tuple[Distribution, ...]
    # The leaves of params, with None where a distribution stands.
    held: tuple[PyTree, ...]
    structure: Any = static_field()
    # Maps draws to free vectors. None for an estimator that only draws.
    transform: ParameterTransform = None  # type: ignore[assignment]

    def draw(self, key: Key) -> Draw:
        keys = prng.split(key, len(self.parts))
        values = (jnp.asarray(part.sample(keys[i])) for i, part in enumerate(self.parts))
        return [value.astype(default_float()) if is_float(value) else value for value in values]

    def params(self, draw: Draw) -> Params:
        values = iter(draw)
        return self.structure.unflatten([next(values) if a is None else a for a in self.held])

    def stacked(self, draws: Draw) -> Params:
        """Parameters for many draws. The numbers that are held get the leading axis too."""

        def repeat(leaf: Any) -> Any:
            if not isinstance(leaf, jax.Array | np.ndarray | np.generic | float | int):
                return leaf
            return jnp.broadcast_to(jnp.asarray(leaf), (len(draws[0]), *jnp.shape(leaf)))

        return self._replace(held=tuple(map(repeat, self.held))).params(draws)

    def stacked_spread(self, variances: Draw) -> Params:
        """Like `stacked`, but with zeros for the numbers that are held."""
        kinds = jax.Array | np.ndarray | float | int
        zeros = tuple(a * 0 if isinstance(a, kinds) else a for a in self.held)
        return self._replace(held=zeros).stacked(variances)

    def free_of(self, params: Params) -> Free:
        """The inverse of `from_free`. It is NaN for a value outside the prior's support."""
        pairs = zip(self.structure.flatten_up_to(params), self.held, strict=True)
        free = self.transform.to_free([value for value, held in pairs if held is None])
        return jnp.nan_to_num(free, nan=jnp.nan, posinf=_EDGE, neginf=-_EDGE)

    def draw_free(self, key: Key) -> Free:
        return jnp.nan_to_num(self.transform.to_free(self.draw(key)), posinf=_EDGE, neginf=-_EDGE)

    def from_free(self, free: Free) -> Params:
        return self.params(self.transform.from_free(free))

    def middle(self) -> Params:
        """Some parameters inside the support."""
        return self.params(self.transform.params)

    def samples(self, free: Any) -> Params:
        """Parameters with a leading axis, from free vectors (N, P). Call it outside `jit`."""
        return self.stacked(_draws(self.transform, free))

    def log_density(self, free: Free) -> Scalar:
        """The log-density of the free vector, -inf where a distribution gives NaN."""
        pairs = zip(self.parts, self.transform.from_free(free), strict=True)
        total = sum(
            (part.log_prob(value) for part, value in pairs), self.transform.log_jacobian(free)
        )
        return jnp.where(jnp.isfinite(total), total, -jnp.inf).astype(default_float())


@jax.jit
def _draws(transform: ParameterTransform, free: Float[Array, "N P"]) -> Draw:
    return jax.vmap(transform.from_free)(free)


def as_prior(task: str, prior: PyTree, *, moves: bool = True) -> Prior:
    """Checks a user's prior. If the estimator `moves` its draws, they must be continuous."""
    pairs, structure = jax.tree.flatten_with_path(prior, is_leaf=looks_like_distribution)
    parts, held, supports = [], [], []
    for path, leaf in pairs:
        name = "prior" + jax.tree_util.keystr(path)
        if isinstance(leaf, Deterministic) or not looks_like_distribution(leaf):
            held.append(leaf.value if isinstance(leaf, Deterministic) else leaf)
            continue
        if isinstance(leaf, type):
            raise TypeError(f"{name} is the class {leaf.__name__}. Call it, with its arguments.")
        part = as_distribution(leaf)
        if not has_sampler(part):
            raise TypeError(f"{name} cannot be drawn from. Use a distribution that can.")
        like = jax.eval_shape(part.sample, jax.random.key(0))
        if not hasattr(like, "shape"):
            raise TypeError(f"{name} must draw one array. Give each parameter its own prior.")
        if moves:
            _check_movable(task, name, part, like)
            supports.append(_support_of(name, part, like.shape))
        parts.append(part)
        held.append(None)
    if not parts:
        raise TypeError(
            f"{task} takes a prior in place of params, but prior holds no distribution. Give one "
            'for each parameter to estimate, as in {"phi": dist.Uniform(-1, 1), "sigma": 0.2}.'
        )
    checked = Prior(tuple(parts), tuple(held), structure)
    if not moves:
        return checked
    constraints, inside = map(list, zip(*supports, strict=True))
    return checked._replace(transform=parameter_transform(inside, constraints))


def _check_movable(task: str, name: str, part: Distribution, like: jax.ShapeDtypeStruct) -> None:
    if not has_density(part) or not is_float(like) or not math.prod(like.shape):
        raise TypeError(
            f"{task} needs a continuous prior with a density, and {name} is not one. Hold that "
            "parameter at a plain number, or use smcjax.estimation.filter_bank, which only draws."
        )
    if getattr(part, "_noiseless", False):
        raise ValueError(f"{name} has no spread in some direction. To hold a value, give a number.")


class _Box(Constraint):
    """An `Interval` whose ends differ from element to element."""

    unit: Interval
    shift: np.ndarray
    width: np.ndarray

    def _holds(self, value: np.ndarray) -> bool:
        return is_inside(self.unit, (value - self.shift.ravel()) / self.width.ravel())

    def _to_free(self, value: Array) -> Array:
        return unconstrain(self.unit, jnp.clip((value - self.shift) / self.width, *self._ends))

    def _from_free(self, free: Array) -> Array:
        return self.shift + self.width * constrain(self.unit, free)

    def _log_jacobian(self, free: Array) -> Array:
        return log_jacobian(self.unit, free) + np.log(self.width)

    @property
    def _ends(self) -> tuple[float, float]:
        return self.unit.low, self.unit.high


def _support_of(
    name: str, part: Distribution, shape: tuple[int, ...]
) -> tuple[Constraint, np.ndarray]:
    """The constraint for draws of `shape`, and one value that meets it."""
    source = part.other if isinstance(part, Foreign) else part
    while type(source).__name__ == "Independent" and hasattr(source, "distribution"):
        source = source.distribution
    support: Any = getattr(source, "support", None)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    kind = type(source if support is None else support).__name__.strip("_")
    if kind in ("Simplex", "Dirichlet"):
        return Simplex(), np.full(shape, 1 / shape[-1], default_float())
    if kind == "PositiveDefinite":
        return PositiveDefinite(), np.broadcast_to(np.eye(shape[-1], dtype=default_float()), shape)
    if support is not None:
        ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        if kind != "Real" and not any(hasattr(support, f"{e}_bound") for e in ("lower", "upper")):
            raise TypeError(
                f"{name} has the support {support}, which the estimators cannot move in. Put the "
                "prior on numbers in intervals, and build the parameter from them in the model."
            )
    elif kind == "Uniform":
        ends = source.low, source.high  # type: ignore[union-attr]
    else:
        ends = _BY_NAME.get(kind) or _guess_support(part, shape)
    if is_traced(ends):
        raise TypeError(f"The ends of {name} are traced. Build the prior outside jit and vmap.")
    return _between(name, *(np.broadcast_to(np.asarray(end, float), shape) for end in ends))


def _between(name: str, low: np.ndarray, high: np.ndarray) -> tuple[Constraint, np.ndarray]:
    below, above = np.isfinite(low), np.isfinite(high)
    if below.any() != below.all() or above.any() != above.all():
        raise ValueError(f"{name} bounds only some of its elements. Split it into two parameters.")
    unit = Interval(0 if below.all() else -math.inf, 1 if above.all() else math.inf)
    shift = np.where(below, low, np.where(above, high - 1, 0))
    width = np.where(below & above, high - low, 1)
    inside = shift + np.where(below & above, width, 1 + np.abs(shift)) * np.where(below, 0.5, -0.5)
    inside = inside.astype(default_float())
    if low.min() == low.max() and high.min() == high.max():
        return Interval(low.min(), high.max()), inside
    return _Box(unit, shift.astype(default_float()), width.astype(default_float())), inside


def _guess_support(part: Distribution, shape: tuple[int, ...]) -> tuple[float, float]:
    """The support of an unknown distribution, among the usual ones, from its density and draws."""
    with jax.ensure_compile_time_eval():
        draws = np.asarray(jax.vmap(part.sample)(jax.random.split(jax.random.key(0), _TRIAL_DRAWS)))

        def excludes(value: float) -> bool:
            return not np.isfinite(part.log_prob(jnp.full(shape, value, default_float())))

        if draws.min() < 0 or not excludes(-_OUTSIDE):
            return _LINE
        return _UNIT if draws.max() <= 1 and excludes(1 + _OUTSIDE) else _POSITIVE

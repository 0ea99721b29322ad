"""Sets that a parameter must stay in, each with a smooth map onto it from free real numbers."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.records import Settings
from smcjax._numerics import linalg

# How far a user's probabilities may miss their sum of one, by rounding.
SUM_TOLERANCE = 1e-4
# How far a user's matrix may be from symmetric, by rounding.
_SYMMETRY_TOLERANCE = 1e-6


class Constraint(Settings):
    """The base of the constraints. As it stands it allows every real number."""

    # Whether each element is constrained by itself, and has one free number.
    _elementwise: ClassVar[bool] = True

    def _holds(self, value: np.ndarray) -> bool:
        """Whether `value` lies strictly inside the set."""
        return bool(np.isfinite(value).all())

    def _at(self, value: np.ndarray) -> "Constraint":
        """The part of the set that a search from `value` stays in."""
        return self

    def _varies(self) -> tuple[np.ndarray | bool, np.ndarray | bool]:
        """Which free numbers have an effect, and which elements they move."""
        return True, True

    def _range(self, shape: tuple[int, ...]) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The ends between which each element lies, whatever the others are."""
        return -math.inf, math.inf

    def _count(self, moves: np.ndarray) -> int:
        """The free numbers behind the elements that `moves` marks."""
        return int(moves.sum())

    def _to_free(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return value

    def _from_free(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return free

    def _log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        """log |det| of the derivative of `_from_free`, for each element or each group of them."""
        return jnp.zeros_like(free)


class Interval(Constraint):
    """Every element lies strictly between the numbers `low` and `high`. Either may be infinite."""

    low: float
    high: float

    def __post_init__(self) -> None:
        try:
            low, high = float(self.low), float(self.high)
        except TypeError as error:
            raise TypeError("Interval takes two plain numbers, for all elements alike.") from error
        if not low < high:
            raise ValueError(f"Interval needs low < high, but they are {low} and {high}.")
        vars(self).update(low=low, high=high)

    @property
    def _bounded(self) -> tuple[bool, bool]:
        return math.isfinite(self.low), math.isfinite(self.high)

    def _holds(self, value: np.ndarray) -> bool:
        return bool(((value > self.low) & (value < self.high)).all())

    def _range(self, shape: tuple[int, ...]) -> tuple[float, float]:
        return self.low, self.high

    def _to_free(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        below, above = self._bounded
        if not (below or above):
            return value
        rise = jnp.log(value - self.low) if below else 0
        return jnp.asarray(rise - (jnp.log(self.high - value) if above else 0))

    def _from_free(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        below, above = self._bounded
        if below and above:
            value = self.low + (self.high - self.low) * jax.nn.sigmoid(free)
        elif below or above:
            value = self.low + jnp.exp(free) if below else self.high - jnp.exp(-free)
        else:
            return free
        # Rounding must not land on an end.
        info = jnp.finfo(value.dtype)
        low, high = (
            end + inward * max(abs(end) * float(info.eps), float(info.tiny))
            if math.isfinite(end)
            else end
            for end, inward in ((self.low, 1), (self.high, -1))
        )
        return jnp.clip(value, low, high)

    def _log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        below, above = self._bounded
        if below and above:
            return math.log(self.high - self.low) - jax.nn.softplus(free) - jax.nn.softplus(-free)
        return free * (below - above)


class Positive(Interval):
    """Every element is greater than zero."""

    low: float = dataclasses.field(default=0.0, init=False, repr=False)
    high: float = dataclasses.field(default=math.inf, init=False, repr=False)


class Simplex(Constraint):
    """Probabilities that sum to one along the last axis, as in a transition matrix's rows.

    An element that is zero in the start stays zero. The others stay positive.
    """

    _elementwise: ClassVar[bool] = False

    def _holds(self, value: np.ndarray) -> bool:
        return bool(
            value.ndim and (value >= 0).all() and (abs(value.sum(-1) - 1) < SUM_TOLERANCE).all()
        )

    def _at(self, value: np.ndarray) -> Constraint:
        return self if value.all() else SparseSimplex(value > 0)

    def _range(self, shape: tuple[int, ...]) -> tuple[float, float]:
        return 0.0, 1.0

    def _count(self, moves: np.ndarray) -> int:
        return int(moves.sum() - moves.any(-1).sum())

    def _to_free(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.log(value[..., :-1]) - jnp.log(value[..., -1:])

    def _logits(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.concatenate([free, jnp.zeros((*free.shape[:-1], 1), free.dtype)], axis=-1)

    def _from_free(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return jax.nn.softmax(self._logits(free))

    def _log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return jax.nn.log_softmax(self._logits(free)).sum(-1)


class SparseSimplex(Simplex):
    """A `Simplex` that is positive only on its `support`. In each row, those elements come last."""

    support: np.ndarray

    @property
    def _order(self) -> np.ndarray:
        return np.argsort(self.support, -1, stable=True).astype(np.int32)

    def _varies(self) -> tuple[np.ndarray, np.ndarray]:
        several = self.support.sum(-1, keepdims=True) > 1
        return np.sort(self.support, -1)[..., :-1], self.support & several

    def _to_free(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return super()._to_free(jnp.take_along_axis(value, self._order, -1))

    def _logits(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        logits = jnp.take_along_axis(
            super()._logits(free), np.argsort(self._order, -1).astype(np.int32), -1
        )
        return jnp.where(self.support, logits, -jnp.inf)

    def _log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.where(self.support, jax.nn.log_softmax(self._logits(free)), 0).sum(-1)


class PositiveDefinite(Constraint):
    """A symmetric, positive definite matrix in the last two axes, such as a covariance."""

    _elementwise: ClassVar[bool] = False

    def _holds(self, value: np.ndarray) -> bool:
        if value.ndim < 2 or value.shape[-1] != value.shape[-2] or not np.isfinite(value).all():
            return False
        symmetric = np.allclose(
            value, np.swapaxes(value, -1, -2), atol=_SYMMETRY_TOLERANCE * abs(value).max()
        )
        return bool(symmetric and (np.linalg.eigvalsh(value) > 0).all())

    def _range(self, shape: tuple[int, ...]) -> tuple[np.ndarray, float]:
        return np.where(np.eye(shape[-1]), 0, -math.inf), math.inf

    def _count(self, moves: np.ndarray) -> int:
        return int(np.tril(moves).sum())

    def _entries(self, free: Float[Array, "..."]) -> tuple[int, np.ndarray, np.ndarray]:
        size = math.isqrt(2 * free.shape[-1])
        return size, *np.tril_indices(size)

    def _to_free(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        rows, columns = np.tril_indices(value.shape[-1])
        factor = jnp.linalg.cholesky(value)
        entries, pivots = factor[..., rows, columns], factor[..., rows, rows]
        # Each row is scaled by its pivot, so that the free numbers have no units.
        return jnp.where(rows == columns, jnp.log(pivots), entries / pivots)

    def _from_free(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        size, rows, columns = self._entries(free)
        pivots = jnp.exp(free[..., np.flatnonzero(rows == columns)])
        factor = jnp.zeros((*free.shape[:-1], size, size), free.dtype)
        factor = factor.at[..., rows, columns].set(jnp.where(rows == columns, 1, free))
        factor = factor * pivots[..., None]
        return linalg.matmul(factor, jnp.swapaxes(factor, -1, -2))

    def _log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        size, rows, columns = self._entries(free)
        return size * math.log(2) + (size + 1) * free[..., np.flatnonzero(rows == columns)].sum(-1)


class Stationary(Constraint):
    """The coefficients of a stationary autoregression, along the last axis.

    Its partial autocorrelations lie between -1 and 1 (Barndorff-Nielsen and Schou, 1973).
    """

    _elementwise: ClassVar[bool] = False
    _PARTIAL: ClassVar[Interval] = Interval(-1, 1)

    def _holds(self, value: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            return bool(value.ndim) and self._PARTIAL._holds(np.stack(self._partials(value)))

    def _range(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        # The coefficients of (1 + z)^p, which has all its roots on the circle, are the largest.
        ends = np.array([math.comb(shape[-1], k + 1) for k in range(shape[-1])], float)
        return -ends, ends

    def _partials(self, value: Any) -> list[Any]:
        found = []
        while value.shape[-1]:
            rest, last = value[..., :-1], value[..., -1:]
            found.append(last[..., 0])
            value = (rest + last * rest[..., ::-1]) / (1 - last**2)
        return found[::-1]

    def _to_free(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._PARTIAL._to_free(jnp.stack(self._partials(value), -1))

    def _from_free(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        value, partials = free[..., :0], self._PARTIAL._from_free(free)
        for last in jnp.split(partials, free.shape[-1], -1):
            value = jnp.concatenate([value - last * value[..., ::-1], last], -1)
        return value

    def _log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        # The step from k coefficients to k + 1 has the eigenvalues 1 - r and 1 + r (Jones, 1987).
        orders, partials = np.arange(free.shape[-1]), self._PARTIAL._from_free(free)
        terms = (
            jnp.log1p(sign * partials) * np.broadcast_to(times, free.shape).astype(free.dtype)
            for sign, times in ((-1, (orders + 1) // 2), (1, orders // 2))
        )
        return sum(terms, self._PARTIAL._log_jacobian(free)).sum(-1)


# The rest of the library asks a constraint through these, so that its hooks need not be public.


def is_elementwise(constraint: Constraint) -> bool:
    return constraint._elementwise


def is_bounded(constraint: Constraint) -> bool:
    """Whether the free numbers are logarithms or logits, and not the values themselves."""
    if isinstance(constraint, Interval):
        return any(constraint._bounded)
    return type(constraint) is not Constraint


def is_inside(constraint: Constraint, value: np.ndarray) -> bool:
    return constraint._holds(value)


def narrowed(constraint: Constraint, start: np.ndarray) -> Constraint:
    return constraint._at(start)


def what_varies(constraint: Constraint) -> tuple[np.ndarray | bool, np.ndarray | bool]:
    return constraint._varies()


def unconstrain(constraint: Constraint, value: Float[Array, "..."]) -> Float[Array, "..."]:
    return constraint._to_free(value)


def constrain(constraint: Constraint, free: Float[Array, "..."]) -> Float[Array, "..."]:
    return constraint._from_free(free)


def log_jacobian(constraint: Constraint, free: Float[Array, "..."]) -> Float[Array, "..."]:
    return constraint._log_jacobian(free)


def range_of(constraint: Constraint, shape: tuple[int, ...]) -> list[np.ndarray]:
    return [np.broadcast_to(end, shape) for end in constraint._range(shape)]


def count_free(constraint: Constraint, moves: np.ndarray) -> int:
    return constraint._count(moves)


def as_given(constraint: Constraint) -> Constraint:
    """The inverse of `narrowed`."""
    return Simplex() if isinstance(constraint, SparseSimplex) else constraint

"""A normal vector's prediction and its update, in square-root form.

A covariance is held as `factor @ factor.T + excess`. The factor's rows are only ever combined with
each other, by modified Gram-Schmidt (Thornton and Bierman, 1975), so a wide source of variance and
a narrow one stay in different columns, and neither rounds the other away.

A factor has no derivative where its rank changes, as when a variance leaves zero. The excess
carries those derivatives. Its value is zero, and it follows the exact recursion of a covariance,
so derivatives of every order are right.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from smcjax._core.trees import has_nan, select
from smcjax._core.types import Elements, Flag, Index, Matrix, Scalar, Vector
from smcjax._numerics import linalg
from smcjax._numerics.linalg import dot, matvec, outer, product, symmetric
from smcjax.dist._normal import HALF_LOG_TWO_PI
from smcjax.filters.kalman._form import Linear, Noise

# A sum within this many roundings of its terms is taken to be exactly zero.
_ROUNDINGS = 16
# Digits are lost once the spacing of floats at a prediction is this share of its deviation. On the
# Nile with an offset, a fit's standard errors are right to 1% below it, and off by up to 40% above.
_COARSEST = 0.003


class Gaussian(NamedTuple):
    """A mean (d,), and the `factor` (d, any width) and `excess` (d, d) of a covariance."""

    mean: Vector
    factor: Float[Array, "D width"]
    excess: Matrix

    @property
    def covariance(self) -> Matrix:
        return symmetric(product(self.factor, self.factor.T) + self.excess)

    def part(self, rows: slice) -> "Gaussian":
        """The law of some of the elements."""
        return Gaussian(self.mean[rows], self.factor[rows], self.excess[rows, rows])

    def widened(self, width: int) -> "Gaussian":
        """The same law, with zero columns added to the factor up to `width`."""
        more = width - self.factor.shape[1]
        return self._replace(factor=jnp.pad(self.factor, ((0, 0), (0, more))))


class Updated(NamedTuple):
    """A law after an observation, its log-density, and whether rounding is felt in that."""

    belief: Gaussian
    log_density: Scalar
    imprecise: Flag


def gaussian(mean: Vector, noise: Noise) -> Gaussian:
    """The law of `mean` plus `noise`."""
    return Gaussian(mean, *noise.as_matrices())


def from_covariance(mean: Vector, covariance: Matrix) -> Gaussian:
    """The law with these moments. What rounding has left indefinite is dropped."""
    return Gaussian(mean, *linalg.factorize(covariance)[:2])


def beside(first: Gaussian, second: Gaussian) -> Gaussian:
    """The joint law of two independent vectors, end to end."""
    blocks = map(jax.scipy.linalg.block_diag, first[1:], second[1:])
    return Gaussian(jnp.concatenate([first.mean, second.mean]), *blocks)


def _size(array: Elements) -> Elements:
    return jnp.abs(stop_gradient(array))


def _flush(sums: Elements, terms: Elements) -> Elements:
    """`sums`, but zero where they are only the rounding of `terms`. Derivatives are kept."""
    rounding = _size(sums) < _ROUNDINGS * jnp.finfo(sums.dtype).eps * terms
    return sums - jnp.where(rounding, stop_gradient(sums), 0)


def _direction(row: Float[Array, " width"]) -> tuple[Flag, Scalar, Scalar]:
    """Whether a row is zero; and if not, one over its length and the log of its length.

    The row is first brought near one by a constant, so that no derivative overflows.
    """
    largest = linalg.largest(_size(row))
    empty = largest < jnp.finfo(row.dtype).tiny ** 0.5
    largest = jnp.where(empty, 1, largest)
    scaled = row * (1 / largest)
    square = jnp.where(empty, 1, dot(scaled, scaled))
    return empty, jax.lax.rsqrt(square) * (1 / largest), jnp.log(largest) + jnp.log(square) / 2


def predict(belief: Gaussian, form: Linear) -> Gaussian:
    """The law of `form` when its argument has the law `belief`."""
    matrix, (factor, excess) = form.matrix, form.noise.as_matrices()
    moved = product(matrix, belief.factor)
    if len(belief.mean) > 1:
        moved = _flush(moved, product(_size(matrix), _size(belief.factor)))
    return Gaussian(
        matvec(matrix, belief.mean) + form.offset,
        jnp.concatenate([moved, factor], axis=1),
        symmetric(product(product(matrix, belief.excess), matrix.T)) + excess,
    )


def predict_jointly(belief: Gaussian, form: Linear) -> Gaussian:
    """The joint law of the result of `form` and `belief`, whose first elements `form` reads."""
    read = slice(form.matrix.shape[1])
    ahead, cross = predict(belief.part(read), form), product(form.matrix, belief.excess[read])
    return Gaussian(
        jnp.concatenate([ahead.mean, belief.mean]),
        jnp.concatenate([ahead.factor, belief.widened(ahead.factor.shape[1]).factor]),
        jnp.block([[ahead.excess, cross], [cross.T, belief.excess]]),
    )


def triangulate(belief: Gaussian, count: int) -> tuple[Gaussian, Float[Array, "D width"]]:
    """`belief` with a lower-triangular factor of `count` columns, and the columns left over.

    Those are zero in the first `count` rows, so the law of these elements is whole.
    """
    return _gram_schmidt(belief, count)[:2]


def _gram_schmidt(
    belief: Gaussian, count: int
) -> tuple[Gaussian, Float[Array, "D width"], Float[Array, "count width"]]:
    """The results of `triangulate`, and the orthonormal or zero rows that it took out."""
    size = len(belief.mean)
    order = jnp.arange(size)[:, None]
    # Each row is brought near one, so that its products neither overflow nor underflow.
    unit = linalg.unit_of(jax.vmap(linalg.largest)(_size(belief.factor)))
    # One whose variance would underflow has faded to nothing.
    unit = jnp.where(unit * unit < jnp.inf, unit, 1)
    scaled, back = belief.factor * unit[:, None], 1 / unit
    terms, least = _size(scaled), jnp.finfo(unit.dtype).tiny / jnp.finfo(unit.dtype).eps

    def eliminate(rows: Float[Array, "D width"], j: Index) -> tuple[Array, tuple[Vector, Array]]:
        row = _flush(rows[j], terms[j])
        rows = jnp.where(order == j, row[None], rows)
        cross = matvec(rows, row)
        slopes = cross * linalg.reciprocal(jnp.where(cross[j] < least, 1, cross[j]))
        return rows - outer(jnp.where(cross[j] < least, 0, slopes), row), (cross, row)

    # A row that is nearly all rounding must be the same wherever a later row reads it. A real loop
    # stores it; written out, the compiler may work it out twice, and round it differently.
    rest, (crosses, rows) = linalg.loop(eliminate, scaled, count, unrolled=2 if size <= 2 else 0)
    crosses, squares = jnp.triu(crosses), jnp.diagonal(crosses)
    empty = (squares < least)[:, None]
    squares = jnp.where(empty, 1, squares[:, None])
    inverse = linalg.unit_of(jnp.sqrt(squares))
    shrink = jax.lax.rsqrt(squares * inverse * inverse)
    columns, rows = (jnp.where(empty, 0, part * inverse * shrink) for part in (crosses, rows))
    # An empty row's covariances are zero, but may have derivatives.
    lost = jnp.pad(jnp.where(empty, crosses, 0), ((0, size - count), (0, 0)))
    lost = (lost + jnp.triu(lost, 1).T) * back[:, None] * back[None]
    rest = jnp.where(order < count, 0, rest * back[:, None])
    return Gaussian(belief.mean, columns.T * back[:, None], belief.excess + lost), rest, rows


def marginal(belief: Gaussian, count: int, *, first_order: bool = False) -> Gaussian:
    """The law of the first `count` elements, with a square factor.

    Any factor will do, so the rotation that makes it square is held fixed, which spares its
    derivatives. What a change of the factor has outside that rotation counts only at second order.
    """
    mean, factor, excess = belief.part(slice(count))
    fixed = stop_gradient(Gaussian(mean, factor, excess))
    square, _, rotation = _gram_schmidt(fixed, count)
    change = factor - fixed.factor
    inside = product(change, rotation.T)
    if not first_order:
        outside = change - product(inside, rotation)
        excess = excess + product(outside, outside.T)
    return Gaussian(mean, square.factor + inside, excess)


def update(
    belief: Gaussian, form: Linear, y: Float[Array, " seen"], observed: Bool[Array, " seen"]
) -> Updated:
    """`belief` given the `observed` elements of `y` (q,), which are taken one at a time.

    `form` reads the first elements of `belief`. The factor gains q columns. If the log-density is
    not finite, the law stays as it was.
    """
    (size, width), count = belief.factor.shape, len(y)
    matrix = jnp.pad(form.matrix, ((0, 0), (0, size - form.matrix.shape[1])))
    if form.noise.factor.ndim == 1:
        start, scales = belief.widened(width + count), form.noise.factor
    else:
        # Correlated noise joins the state, which is then seen exactly.
        scales = jnp.zeros_like(form.offset)
        start = beside(belief, gaussian(scales, form.noise))
        matrix = jnp.concatenate([matrix, jnp.eye(count, dtype=matrix.dtype)], axis=1)
    matrix = jnp.where(observed[:, None], matrix, 0)
    y, offset, scales = (
        jnp.where(observed, part, 0).astype(matrix.dtype) for part in (y, form.offset, scales)
    )
    columns, widest = jnp.arange(width + count), _size(start.factor)

    def absorb(belief: Gaussian, j: Index) -> tuple[Gaussian, tuple[Scalar, Flag]]:
        noise = jnp.where(columns == width + j, scales[j], 0)
        return _absorb(belief, matrix[j], y[j], offset[j], noise, widest)

    after, (log_densities, coarse) = linalg.loop(absorb, start, count, unrolled=2)
    log_density = jnp.where(has_nan(belief), jnp.nan, linalg.total(log_densities))
    after = select(jnp.isfinite(log_density), after.part(slice(size)), belief.widened(len(columns)))
    return Updated(after, log_density, coarse.any())


def _absorb(
    belief: Gaussian,
    sensor: Vector,
    y: Scalar,
    offset: Scalar,
    noise: Float[Array, " width"],
    widest: Float[Array, "D width"],
) -> tuple[Gaussian, tuple[Scalar, Flag]]:
    """One scalar observation. `noise` is its own row of the factor, and `widest` sets rounding."""
    mean, factor, excess = belief
    terms = jnp.maximum(_size(factor), widest)
    reach = matvec(terms.T, _size(sensor))
    row = _flush(matvec(factor.T, sensor), reach) + noise
    known, inverse, log_deviation = _direction(row)
    inverse = jnp.where(known, 0, inverse)
    residual = y - offset - dot(sensor, mean)
    along, score = row * inverse, residual * inverse
    # The covariances of the state with the score: from the factor, and from the excess.
    column, more = matvec(factor, along), matvec(excess, sensor * inverse)
    wider = dot(sensor * inverse, more)
    share = 1 / (1 + wider)
    change = outer(column * wider - more, column) - outer(column + more, more)
    after = Gaussian(
        mean + (column + more) * (score * share),
        _flush(factor - outer(column, along), _size(factor)),
        excess + change * share,
    )
    log_density = -0.5 * (score**2 * share + jnp.log1p(wider)) - log_deviation - HALF_LOG_TWO_PI
    # An element that is already known has probability one, or none.
    eps = jnp.finfo(mean.dtype).eps
    spacing = eps * (_size(offset) + dot(_size(sensor), _size(mean)))
    slack = 4 * _ROUNDINGS * (spacing + eps * (_size(y) + linalg.largest(reach)))
    certain = jnp.where(_size(residual) > slack, -jnp.inf, 0 * residual)
    return after, (jnp.where(known, certain, log_density), spacing * inverse > _COARSEST)


def root(covariance: Matrix) -> Matrix:
    """A matrix R with R Rᵀ = `covariance`, which rounding may have left slightly indefinite."""
    factor = linalg.cholesky(covariance)
    plain = jax.lax.stop_gradient(covariance)
    scales = jnp.sqrt(jnp.where(jnp.diagonal(plain) > 0, jnp.diagonal(plain), 1))
    values, vectors = jnp.linalg.eigh(plain / jnp.outer(scales, scales))
    clipped = scales[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None]
    return jnp.where(jnp.isnan(factor).any(), clipped, factor)

"""Quadratic models of the log-likelihood. A metric is a positive definite guess at -Hessian."""

import numpy as np
from jaxtyping import Float

from smcjax._optimize.evaluation import Matrix, Vector

# Below this, an eigenvalue of a matrix with unit diagonal is rounding error.
_NULL = 1e-10
# A matrix with unit diagonal is given at least this eigenvalue, so that it can be inverted.
_LEAST_EIGENVALUE = 1e-14
# A diagonal element below this is one of zeros and underflows.
_NO_DIAGONAL = 1e-60
# A secant leaves at least this share of the curvature along its step.
_DAMPING = 0.2


def _unit_diagonal(matrix: Matrix) -> tuple[Matrix, Vector]:
    diagonal = np.abs(np.diag(matrix))
    scale = np.sqrt(np.where(diagonal > _NO_DIAGONAL, diagonal, 1))
    return matrix / np.outer(scale, scale), scale


def as_metric(information: Matrix) -> Matrix:
    """`information`, with an ordinary size in the directions of which it says nothing."""
    unit, scale = _unit_diagonal(information)
    values, vectors = np.linalg.eigh(unit)
    return (vectors * np.where(values > _NULL, values, 1)) @ vectors.T * np.outer(scale, scale)


def null_directions(information: Matrix) -> Float[np.ndarray, "P K"]:
    """Columns along which no term's score varies, each of length one in `as_metric`."""
    unit, scale = _unit_diagonal(information)
    values, vectors = np.linalg.eigh(unit)
    return vectors[:, values <= _NULL] / scale[:, None]


def informed_axes(information: Matrix) -> Float[np.ndarray, "P K"]:
    """Columns A with Aᵀ information A = I, for all but the `null_directions`."""
    unit, scale = _unit_diagonal(information)
    values, vectors = np.linalg.eigh(unit)
    return vectors[:, values > _NULL] / np.sqrt(values[values > _NULL]) / scale[:, None]


def axes(metric: Matrix) -> Matrix:
    """Columns A with Aᵀ metric A = I: independent directions, each one standard error long."""
    unit, scale = _unit_diagonal(metric)
    values, vectors = np.linalg.eigh(unit)
    # The symmetric root keeps each column as near to its own coordinate as can be.
    return (vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))) @ vectors.T / scale[:, None]


def inverse(metric: Matrix) -> Matrix:
    root = axes(metric)
    return root @ root.T


def length(metric: Matrix, step: Vector) -> float:
    """The length of `step` in standard errors."""
    return float(np.sqrt(max(step @ metric @ step, 0)))


def relative_noise(metric: Matrix, covariance: Matrix) -> float:
    """The squared error, in standard errors a parameter, that one gradient puts into a fit."""
    return float(np.sum(inverse(metric) * covariance)) / len(metric)


def boxed_step(metric: Matrix, gradient: Vector, box: Vector) -> Vector:
    """Newton's step, with coordinates that would leave the box held at its faces.

    Shortening the whole step instead would let one flat coordinate stop all the others.
    """
    unit, scale = _unit_diagonal(metric)
    step, loose, box = np.zeros_like(gradient), np.ones(len(gradient), bool), box * scale
    while loose.any():
        pull = gradient[loose] / scale[loose] - unit[np.ix_(loose, ~loose)] @ step[~loose]
        wanted, inner = step.copy(), unit[np.ix_(loose, loose)]
        wanted[loose] = np.linalg.solve(inner + _LEAST_EIGENVALUE * np.eye(len(inner)), pull)
        outside = np.flatnonzero(loose & (np.abs(wanted) > box))
        if not len(outside):
            return wanted / scale
        # Going only as far as the first face never lowers the model's value.
        shares = (np.copysign(box, wanted) - step)[outside] / (wanted - step)[outside]
        step += shares.min() * (wanted - step)
        loose[outside[shares.argmin()]] = False
    return step / scale


def gain(metric: Matrix, gradient: Vector, step: Vector) -> float:
    """The rise that the model predicts."""
    return float(gradient @ step - step @ metric @ step / 2)


def with_secant(metric: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Powell's damped BFGS update, for a `step` over which the gradient fell by `fall`.

    All three may have leading axes.
    """
    step, fall = step[..., None], fall[..., None]
    expected = metric @ step
    predicted, seen = step.mT @ expected, step.mT @ fall
    with np.errstate(all="ignore"):
        share = np.where(
            seen < _DAMPING * predicted, (1 - _DAMPING) * predicted / (predicted - seen), 1
        )
        fall, seen = share * fall + (1 - share) * expected, np.maximum(seen, _DAMPING * predicted)
        updated = metric - expected * expected.mT / predicted + fall * fall.mT / seen
    return np.where(predicted > 0, updated, metric)

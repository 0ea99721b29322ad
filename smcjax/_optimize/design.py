"""Where to take values for a response surface, and the surface that they give.

Each round evaluates a stencil, turned at random, that reaches out to where the value has fallen
by a few times its noise. The surface is a regression on all the values so far. The outer products
of the terms' differences are its prior guess at the Hessian, so that it needs few values even if
there are many coordinates.

References: Box and Wilson (1951); Berndt, Hall, Hall and Hausman (1974).
"""

import math
from typing import NamedTuple

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize import tolerances as tol
from smcjax._optimize.evaluation import (
    CENTRES,
    Evaluation,
    Mask,
    Matrix,
    Points,
    Vector,
    stencil_points,
)
from smcjax._optimize.problem import Problem
from smcjax._optimize.regression import Quadratic, fit_quadratic
from smcjax._optimize.tolerances import BATCH, rounding

# The value falls from the stencil's centre to its rim by this many times the noise.
_FALL = 3.0
# The least noise that the stencil is made for.
_LEAST_NOISE = 0.1
# The stencil reaches at most this many units.
_WIDEST = 2.0
# A unit that was only a guess may be stretched by this factor.
_MOST_STRETCH = 1000
# The stencil's radius changes by this factor in a round whose values are far from quadratic.
_NARROWING = 0.8
# A stencil keeps at least this share of its radius.
_LEAST_SHARE = 0.4
# A stencil is too wide if this share of its values is not finite.
_MOST_LOST = 0.25
# A variance, or a fall of the value, is wild at this many times the usual one.
_WILD = 10
# So many of the latest rounds are fitted, and two more for each coordinate.
_MOST_ROUNDS = 60


class _Round(NamedTuple):
    points: Points
    evaluation: Evaluation


class Local(NamedTuple):
    """A surface in coordinates z, in which the stencil is round and suits a curvature of 1.

    The offset from its centre is `axes @ z`, and `back` is the inverse of `axes`.
    """

    fit: Quadratic
    axes: Matrix
    back: Matrix


class Design:
    """The rounds so far, and the shape of the next.

    Args:
        problem: All its coordinates must move.
        metric: A guess at the negative Hessian.
        noise: The standard deviation of a value at the start.
    """

    is_spent = False

    def __init__(self, problem: Problem, metric: Matrix, noise: float) -> None:
        self.problem, self._shape, self._first_noise = problem, metric, noise
        self.rounds: list[_Round] = []
        self._share, self._stretch = 1.0, np.ones(len(metric))
        self._most_stretch = _MOST_STRETCH * self._stretch

    @property
    def is_empty(self) -> bool:
        return not self.rounds

    @property
    def level(self) -> float:
        """The value at the centre of the last round."""
        return self.rounds[-1].evaluation.value if self.rounds else 0.0

    @property
    def noise(self) -> float:
        """The standard deviation of a value."""
        centres = [each.evaluation.runs[:CENTRES] for each in self.rounds[-_MOST_ROUNDS // 6 :]]
        variances = [np.var(each, ddof=1) for each in centres if np.isfinite(each).all()]
        variances += [self._first_noise**2] * (BATCH - len(variances))
        # Far from the maximum the noise can be larger by orders of magnitude.
        typical = np.minimum(variances, _WILD * np.median(variances)).mean()
        return max(math.sqrt(typical), rounding(self.level) + tol.LEVEL / 3)

    @property
    def radius(self) -> float:
        """The stencil's, in standard errors."""
        fall = _FALL * max(_LEAST_NOISE, self.noise * math.sqrt(max(len(self._shape) / 3, 1)))
        return self._share * math.sqrt(2 * fall)

    @property
    def _latest(self) -> list[_Round]:
        return self.rounds[-_MOST_ROUNDS - 2 * len(self._shape) :]

    def units(self, x: Vector) -> Vector:
        return self._stretch * self.problem.units(x)

    def add_round(self, x: Vector, floor: float = -math.inf) -> bool:
        """Evaluates a stencil at `x`, and keeps it if the value there is above `floor`."""
        # Points at two distances tell a skew from a gradient.
        shares = 1 / (1 + (np.arange(len(x)) + len(self.rounds)) % 2)
        offsets = self.radius * shares[:, None] * self.turn() @ self.axes(x).T
        found = self.problem.stencil(x, offsets)
        if is_kept := found.is_finite and found.value > floor:
            self.rounds.append(_Round(stencil_points(x, offsets), found))
        return is_kept

    def turn(self) -> Matrix:
        """A rotation at random, which is new after each evaluation."""
        random = np.random.default_rng(self.problem.history.count)
        return np.linalg.qr(random.normal(size=self._shape.shape))[0]

    def restart(self, problem: Problem) -> float:
        """Goes on with the method of `problem`, and gives the value at its start.

        A finer method's values lie higher, so the old ones must go.
        """
        level, noise = survey(problem)
        self._first_noise = noise if math.isfinite(noise) else self.noise
        self.problem, self.rounds = problem, []
        return level

    def surface(self, x: Vector) -> Local:
        """The regression about `x`."""
        radius, axes, rounds = self.radius, self.axes(x), self._latest
        back = np.linalg.inv(axes)
        z = (np.concatenate([each.points for each in rounds]) - x) @ back.T
        values = np.concatenate([each.evaluation.runs for each in rounds])
        last = rounds[-1].evaluation
        fall = max(last.value - np.median(last.runs[np.isfinite(last.runs)]), radius**2 / 2)
        finite = np.isfinite(values) & (values > last.value - 2 * _WILD * fall)
        fit = fit_quadratic(z[finite], values[finite], self.noise, radius, self.outer_products(x))
        return Local(fit, axes, back)

    def outer_products(self, x: Vector) -> Matrix:
        """Those of the terms' differences near `x`, in the coordinates of its `surface`."""
        noise, radius, axes = self.noise, self.radius, self.axes(x)
        back, guesses, weights = np.linalg.inv(axes), [], []
        for points, found in self._latest:
            offsets = (points[CENTRES : CENTRES + len(x)] - points[0]) @ back.T
            # The terms' noise adds to their outer products as much as it does to the values.
            excess = noise**2 / 2 * np.linalg.pinv(offsets.T @ offsets)
            guesses.append(axes.T @ found.information @ axes - excess)
            distance = np.linalg.norm(back @ (points[0] - x)) / radius
            lengths = np.linalg.svd(offsets / radius * 2**0.5, compute_uv=False)
            weights.append(1 / (1 + distance**4 + np.max(np.log(lengths) ** 4)))
        sizes, ways = np.linalg.eigh(np.average(guesses, 0, weights))
        return ways * sizes.clip(0) @ ways.T

    def reshape(self, local: Local, metric: Matrix) -> None:
        """Makes the next stencil suit `metric`, and the misfit that `local` found."""
        sizes, ways = np.linalg.eigh(local.axes.T @ metric @ local.axes)
        lost = np.mean(~np.isfinite(self.rounds[-1].evaluation.runs))
        least = tol.SHRINK ** (2 if lost > 2 * _MOST_LOST else -2)
        along = local.back.T @ ways
        self._shape = (along * sizes.clip(least, _WILD**2)) @ along.T
        shrinks = local.fit.misfit >= _FALL or lost > _MOST_LOST
        share = self._share * _NARROWING ** (1 if shrinks else -0.5)
        self._share = float(np.clip(share, _LEAST_SHARE, 1))

    def forget_beyond(self, x: Vector, held: Mask) -> None:
        """Drops the rounds that lie over a unit from `x` in a coordinate that is on a boundary.

        The stencil is wide there, so they would count as near, though the curvature was another.
        """
        reach = np.where(held, self.units(x), np.inf)
        near = [each for each in self.rounds if (np.abs(each.points[0] - x) <= reach).all()]
        self.rounds = near if len(near) >= BATCH else self.rounds

    def stretch(self, flat: Mask, bent: Mask) -> bool:
        """Lets the stencil reach further in the `flat` coordinates that allow it, if any do.

        The `bent` ones show some curvature of their own, so their units are not far off.
        """
        limit = np.minimum(self._most_stretch, tol.SHRINK**2 * self._stretch)
        self._most_stretch = np.where(bent, limit, _MOST_STRETCH)
        grows = flat & ~self.problem.has_unit & (self._stretch < self._most_stretch)
        self._stretch = self._stretch * np.where(grows, tol.SHRINK, 1)
        return bool(grows.any())

    def axes(self, x: Vector) -> Matrix:
        """Each is a standard error long, unless that would be too wide."""
        return quadratic.axes(self._shape + np.diag((self.radius / _WIDEST / self.units(x)) ** 2))


def survey(problem: Problem) -> tuple[float, float]:
    """The median and the standard deviation of some values at the start.

    If some are not finite, it gives the lowest that is, and infinity.
    """
    runs = [problem.evaluate(problem.start).runs[:CENTRES] for _ in range(BATCH - 1)]
    values = np.ravel(runs)
    finite = values[np.isfinite(values)]
    if len(finite) == len(values):
        return float(np.median(values)), float(np.std(values, ddof=1))
    return float(finite.min() if len(finite) else values.min()), math.inf

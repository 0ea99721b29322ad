"""Where to take values for a response surface, and the surface that they give.

Each round evaluates a `Stencil`, turned at random, that reaches out to where the value has fallen
by a few times its noise. The surface is a regression on all the values so far. The outer products
of the terms' differences are its prior guess at the Hessian, so that it needs few values even if
there are many coordinates.

References: Box and Wilson (1951); Berndt, Hall, Hall and Hausman (1974).
"""

import math
from typing import NamedTuple

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import BATCH, CENTRES, Evaluation, Mask, Matrix, Vector
from smcjax._optimize.objective import Problem, rounding
from smcjax._optimize.regression import Quadratic, fit_quadratic
from smcjax._optimize.stencil import Points, Stencil, inner_of, values_only

_FALL, _LEAST_FALL = 3.0, 0.3  # The stencil's fall, in multiples of the noise, and at the least.
_INNER = 0.5  # Every other offset is only this share of the radius.
_WIDEST = 2.0  # It reaches at most this many units,
_MOST_STRETCH, _STRETCH_IF_BENT = 1000, 9  # and a unit that was only a guess may grow so much.
_MOST_WIDENING, _MOST_NARROWING = 3, 10  # From one round to the next.
_TOO_CURVED, _SHRINK, _LEAST_SHARE = 3.0, 0.8, 0.4  # With such a misfit its radius shrinks.
_MOST_LOST = 0.25  # So it does if this share of its values is not finite.
_CLIFF = 20  # A value that lies so many falls below the centre is left out.
_SURVEYS = 3  # The evaluations whose centres measure the noise at one point.
_NOISE_ROUNDS = 10  # The latest rounds, whose centres measure it on the way.
_WILD = 10  # A variance counts as at most so many times the median.
_MOST_ROUNDS = 60  # The latest rounds that are fitted, and this many more for each coordinate.
_ROUNDS_EACH = 2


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
        problem: Its setting is that of one run. All its coordinates must move.
        metric: A guess at the negative Hessian.
        noise: The standard deviation of a value at the start.

    Attributes:
        problem: With the latest `Stencil` as its setting.
    """

    def __init__(self, problem: Problem, metric: Matrix, noise: float) -> None:
        self.problem, self._shape, self._first_noise = problem, metric, noise
        self.rounds: list[_Round] = []
        self._share, self._stretch = 1.0, np.ones(len(metric))
        self._most_stretch = _MOST_STRETCH * self._stretch

    @property
    def noise(self) -> float:
        """The standard deviation of a value."""
        centres = [each.evaluation.runs[:CENTRES] for each in self.rounds[-_NOISE_ROUNDS:]]
        variances = [np.var(each, ddof=1) for each in centres if np.isfinite(each).all()]
        variances += [self._first_noise**2] * (BATCH - len(variances))
        # Far from the maximum the noise can be larger by orders of magnitude.
        typical = np.minimum(variances, _WILD * np.median(variances)).mean()
        level = self.rounds[-1].evaluation.value if self.rounds else 0.0
        return max(math.sqrt(typical), rounding(level) + _LEAST_FALL / 100)

    @property
    def radius(self) -> float:
        """The stencil's, in standard errors."""
        fall = max(_LEAST_FALL, _FALL * self.noise * math.sqrt(max(len(self._shape) / 3, 1)))
        return self._share * math.sqrt(2 * fall)

    def units(self, x: Vector) -> Vector:
        return self._stretch * self.problem.units(x)

    def add_round(self, x: Vector, floor: float = -math.inf) -> bool:
        """Evaluates a stencil at `x`, and keeps it if the value there is above `floor`."""
        random = np.random.default_rng(self.problem.history.count)
        turn = np.linalg.qr(random.normal(size=(len(x), len(x))))[0]
        shares = np.where((np.arange(len(x)) + len(self.rounds)) % 2, _INNER, 1)
        offsets = self.radius * shares[:, None] * turn @ self._axes(x).T
        stencil = Stencil(inner_of(self.problem.setting), offsets)
        self.problem = self.problem.replace(setting=stencil)
        found = self.problem.evaluate(x)
        if is_kept := found.is_finite and found.value > floor:
            self.rounds.append(_Round(stencil.points(x), found))
        return is_kept

    def restart(self, problem: Problem) -> float:
        """Goes on with the setting of `problem`, and gives the value at its start.

        A finer setting's values lie higher, so the old ones must go.
        """
        level, noise = survey(problem)
        self._first_noise = noise if math.isfinite(noise) else self.noise
        self.problem, self.rounds = problem, []
        return level

    def surface(self, x: Vector) -> Local:
        """The regression about `x`."""
        size, noise, radius, axes = len(x), self.noise, self.radius, self._axes(x)
        rounds, back = self.rounds[-_MOST_ROUNDS - _ROUNDS_EACH * size :], np.linalg.inv(axes)
        guesses, weights = [], []
        for points, found in rounds:
            offsets = (points[CENTRES : CENTRES + size] - points[0]) @ back.T
            # The terms' noise adds to their outer products as much as it does to the values.
            blur = noise**2 / 2 * np.linalg.pinv(offsets.T @ offsets)
            guesses.append(axes.T @ found.information @ axes - blur)
            distance = np.linalg.norm(back @ (points[0] - x)) / radius
            lengths = np.linalg.svd(offsets / radius / _INNER**0.5, compute_uv=False)
            weights.append(1 / (1 + distance**4 + np.max(np.log(lengths) ** 4)))
        sizes, ways = np.linalg.eigh(np.average(guesses, 0, weights))
        z = (np.concatenate([each.points for each in rounds]) - x) @ back.T
        values = np.concatenate([each.evaluation.runs for each in rounds])
        last = rounds[-1].evaluation
        fall = max(last.value - np.median(last.runs[np.isfinite(last.runs)]), radius**2 / 2)
        finite = np.isfinite(values) & (values > last.value - _CLIFF * fall)
        guess = ways * sizes.clip(0) @ ways.T
        return Local(fit_quadratic(z[finite], values[finite], noise, radius, guess), axes, back)

    def reshape(self, local: Local, metric: Matrix) -> None:
        """Makes the next stencil suit `metric`, and the misfit that `local` found."""
        sizes, ways = np.linalg.eigh(local.axes.T @ metric @ local.axes)
        lost = np.mean(~np.isfinite(self.rounds[-1].evaluation.runs))
        least = _MOST_WIDENING**2 if lost > 2 * _MOST_LOST else _MOST_WIDENING**-2
        along = local.back.T @ ways
        self._shape = (along * sizes.clip(least, _MOST_NARROWING**2)) @ along.T
        shrinks = local.fit.misfit >= _TOO_CURVED or lost > _MOST_LOST
        share = self._share * (_SHRINK if shrinks else _SHRINK**-0.5)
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
        limit = np.minimum(self._most_stretch, _STRETCH_IF_BENT * self._stretch)
        self._most_stretch = np.where(bent, limit, _MOST_STRETCH)
        grows = flat & ~self.problem.has_unit & (self._stretch < self._most_stretch)
        self._stretch = self._stretch * np.where(grows, _MOST_WIDENING, 1)
        return bool(grows.any())

    def _axes(self, x: Vector) -> Matrix:
        """Each is a standard error long, unless that would be too wide."""
        return quadratic.axes(self._shape + np.diag((self.radius / _WIDEST / self.units(x)) ** 2))


def survey(problem: Problem) -> tuple[float, float]:
    """The median and the standard deviation of some values at the start.

    If some are not finite, it gives the lowest that is, and infinity.
    """
    plain = problem.replace(setting=values_only(problem.setting, len(problem.origin)))
    values = np.ravel([plain.evaluate(plain.start).runs[:CENTRES] for _ in range(_SURVEYS)])
    finite = values[np.isfinite(values)]
    if len(finite) == len(values):
        return float(np.median(values)), float(np.std(values, ddof=1))
    return float(finite.min() if len(finite) else values.min()), math.inf

"""A response surface for dear, noisy values that have a cheap, smooth approximation.

The approximation gives the shape, curved ridges and all. The dear values need only measure what it
leaves out, which is small and close to a plane, so a few wide stencils are enough.

Reference: Kennedy and O'Hagan (2000).
"""

import math

import numpy as np

from smcjax._optimize.design import Design, Local, survey
from smcjax._optimize.evaluation import CENTRES, Matrix, Points, Vector, stencil_points
from smcjax._optimize.problem import Problem
from smcjax._optimize.regression import Quadratic, fit_quadratic
from smcjax._optimize.tolerances import BATCH

# The radius of a stencil of dear values, in standard errors. It reaches at most one unit.
_RADIUS = 4.0
# Its arms are shortened so many times, towards this fall in the approximation.
_NARROWINGS, _FALL = 2, 8.0
# Dear values are taken once a step is shorter than this many standard errors,
_SHORT = 0.7
# or after so many steps.
_MOST_STEPS = 4
# So many stencils of them are worth their time.
_MOST_ROUNDS = 8
# The prior's scale of the remainder's skew, in multiples of its misfit.
_SKEW = 0.5


class Corrected:
    """A `Design` of `problem`, made of one of its approximation and a regression on the remainder.

    Args:
        smooth: That of the approximation.
        problem: It gives the dear values.
        noise: Their standard deviation.
    """

    def __init__(self, smooth: Design, problem: Problem, noise: float) -> None:
        self.problem, self._smooth, self._variances = problem, smooth, [noise**2] * BATCH
        self.units, self.reshape, self.stretch = smooth.units, smooth.reshape, smooth.stretch
        self.forget_beyond = smooth.forget_beyond
        self._rounds: list[tuple[Points, Vector]] = []
        self._x, self._steps = problem.start, 0

    @property
    def is_empty(self) -> bool:
        return not self._rounds

    @property
    def is_spent(self) -> bool:
        """Whether more precision is not worth more dear values."""
        return len(self._rounds) >= _MOST_ROUNDS

    @property
    def noise(self) -> float:
        """The standard deviation of a dear value."""
        return max(math.sqrt(np.mean(self._variances)), self._smooth.noise)

    @property
    def radius(self) -> float:
        return self._smooth.radius

    @property
    def level(self) -> float:
        """The value at the centre of the last round."""
        return self._smooth.level + self._left_out(self._x)

    def add_round(self, x: Vector, floor: float = -math.inf) -> bool:
        """See `Design`. Dear values wait until the search has made use of the last."""
        if not self._smooth.add_round(x, floor - self._left_out(x)):
            return False
        axes = self._smooth.axes(x)
        step, self._x = np.linalg.norm(np.linalg.solve(axes, x - self._x)), x
        self._steps += 1
        if self._rounds and step > _SHORT and self._steps < _MOST_STEPS:
            return True
        return self._measure(x, axes)

    def _measure(self, x: Vector, axes: Matrix) -> bool:
        offsets = _RADIUS * self._smooth.turn() @ axes.T
        offsets /= np.abs(offsets / self.units(x)).max(1, keepdims=True).clip(1)
        # Beside a curved ridge the value falls far sooner than the curvature tells.
        for _ in range(_NARROWINGS):
            runs = self._smooth.problem.stencil(x, offsets).runs
            falls = np.nan_to_num(runs[0] - runs[CENTRES:].reshape(2, -1).min(0), nan=np.inf)
            offsets *= (_FALL / falls.clip(_FALL, _FALL * 2**3))[:, None] ** (1 / 3)
        dear, cheap = (each.stencil(x, offsets) for each in (self.problem, self._smooth.problem))
        if dear.is_finite:
            remainders = dear.runs - cheap.runs
            finite, self._steps = np.isfinite(remainders), 0
            self._rounds.append((stencil_points(x, offsets)[finite], remainders[finite]))
            self._variances += [float(np.var(dear.runs[:CENTRES], ddof=1))] * int(
                finite[:CENTRES].all()
            )
        return dear.is_finite

    def restart(self, problem: Problem) -> float:
        """See `Design`."""
        level, noise = survey(problem)
        self._variances = [(noise if math.isfinite(noise) else self.noise) ** 2] * BATCH
        self.problem, self._rounds = problem, []
        return level

    def surface(self, x: Vector) -> Local:
        """The sum of the two regressions about `x`."""
        fit, axes, back = self._smooth.surface(x)
        # Off its own ridge the approximation may curve upwards, and the remainder then undoes that.
        rest = self._remainder(x, back, self._smooth.outer_products(x) - fit.curvature)
        total = Quadratic(
            fit.value + rest.value,
            fit.gradient + rest.gradient,
            fit.curvature + rest.curvature,
            fit.covariance + rest.covariance,
            fit.misfit,
        )
        return Local(total, axes, back)

    def _left_out(self, x: Vector) -> float:
        back = np.linalg.inv(self._smooth.axes(x))
        return self._remainder(x, back, 0 * back).value if self._rounds else 0

    def _remainder(self, x: Vector, back: Matrix, guess: Matrix) -> Quadratic:
        points, values = map(np.concatenate, zip(*self._rounds, strict=True))
        return fit_quadratic((points - x) @ back.T, values, self.noise, _RADIUS, guess, _SKEW)

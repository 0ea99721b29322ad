"""From near the maximum to the maximum: Newton steps on averaged gradients.

The Hessian is a regression on central differences of the gradient. Each round adds evaluations
for whichever of the two is still too noisy, and forgets those that the search has left behind.
A sweep is one difference along each axis of the metric.
"""

import math

import numpy as np

from smcjax._core.trees import default_float
from smcjax._optimize import quadratic
from smcjax._optimize.differences import Difference, Regression
from smcjax._optimize.evaluation import (
    BATCH,
    Batch,
    Mask,
    Matrix,
    Vector,
    average,
    gradient_covariance,
)
from smcjax._optimize.loop import Backtracking, Outcome
from smcjax._optimize.objective import Problem, rounding

# When to stop.
LOCATION_ERROR = 0.05  # The Monte Carlo error to reach in the estimates,
CURVATURE_ERROR = 0.04  # and in their standard errors, as a share of those.
_MANY_GRADIENTS, _LOCATION_EASING = 30, 2  # Past so many, the first goal eases up to this factor,
_MANY_DIFFERENCES, _CURVATURE_EASING = 16, 1.8  # and the second, if a sweep would pass so many.
_FEWEST_GRADIENTS = 6  # Fewer noisy ones say too little about their own error,
_SURELY = 0.2  # unless that seems to be below this share of the goal.
_FEWEST_DIFFERENCES = 12  # So do fewer differences,
_FAINT = 0.001  # unless a gradient's variance is below this share of the information.
_STILL, _STILL_PER_ROOT = 0.15, 0.05  # A step below this, plus that times √P, counts as none.
_EXACT_STILL = {"float32": 0.003, "float64": 1e-5}  # The same for an exact objective,
_ROUNDING_STEP = 0.05  # whose steps also end below this, if rounding keeps them from halving.

# The gradient.
_NEAR = 1.3  # Evaluations are averaged if they lie within this many such still steps.
_NOISE_FREEDOM = 8  # Distant batches add to the noise's estimate, up to these degrees of freedom.
_SMALLEST_BATCH = 2  # A new batch has at least this many evaluations,
_SMALL_BATCH, _STEADY_BATCH = 4, 32  # may always have this many, and that many to hold still.

# The differences.
_WIDTH, _EXACT_WIDTH = 0.7, {"float32": 0.05, "float64": 0.002}  # Half the width of one.
_NARROWING = Backtracking(attempts=16, factor=3)  # It is narrowed while an end is infeasible,
_STRICT_ATTEMPTS = 8  # and this often while its ends lie lower than is explained by
_END_RANGES, _END_WIDTHS, _END_SLACK = 3, 4, 2  # the values' range, the width squared, and noise.
_SAME_HESSIAN = 0.15  # However fine the steps, one serves this far away, or within its width.
_MORE_SWEEPS = 0.5  # A round adds at most this share of the sweeps in use, as the point may move.
# The Hessian changes by a tenth over such distances. A gradient whose variance is below this share
# of the information allows a smaller still step, down to this factor, and narrower differences.
_QUIET, _FINEST = 0.005, 0.2

# The Hessian. Its eigenvalues are relative to the last metric, and `blur` is their error.
_DEFINITE = 0.1  # An eigenvalue above this is positive, and one below its negative is a saddle's,
_SADDLE_BLURS = 3  # if it also lies this many blurs below zero.
_FLOOR_BLURS, _HIGHEST_FLOOR = 1.5, 0.7  # The metric's are at least so many blurs, up to that.
_SHARP = 0.2  # With less blur, a Hessian that is not definite is believed,
_SMALL_RISE, _MOST_DOUBTS = 0.1, 5  # once the slope along the step was below this so often.
_FLAT = 0.02  # A direction without scores is flat if its eigenvalue is within this and the blur.
_LEAST_CURVATURE = 0.02  # With less in a logarithm or a logit, the boundary fits as well.
_INVOLVED = 0.3  # A coordinate is blamed for a direction if it has this share of the largest part.

# The step.
_FEWEST_TO_WAIT = 2  # With this many coordinates, sweeps wait while each step is below
_SHRINKING = 0.8  # this share of the last.
_LEAST_SIGNAL = 4  # A secant counts if its squared length is this many times the noise.
_RADIUS = 2.0  # The least trust radius. A step that succeeds at once allows one twice as long.
_STEP_RANGES, _STEP_SLACK = 2, 1  # The value may fall by so many ranges, and by this for noise.


class Newton:
    """The `Solver` of the last phase. Its attributes hold the best that is known at any time.

    Attributes:
        x: The estimate.
        metric: The negative Hessian there, made positive definite.
        location_error: The Monte Carlo error of `x`, in standard errors.
        curvature_error: The largest relative Monte Carlo error of a standard error.
        suspects: The coordinates to blame for an outcome other than convergence.
        values: Estimates of the log-likelihood at `x`, carried over from evaluations near it.
    """

    line_search = Backtracking(attempts=12, factor=3)

    def __init__(self, problem: Problem, batch: Batch, curvature_goal: float) -> None:
        self.x = problem.start
        self.metric = quadratic.as_metric(average(batch).information)
        self.location_error = self.curvature_error = math.inf
        self.suspects = np.zeros(len(self.x), bool)
        self._problem, self._curvature_goal = problem, curvature_goal
        self._batches = [(self.x, batch)]
        self._differences: list[Difference] = []
        self._seen = [(self.x, each) for each in batch]
        self._radius, self._doubts, self._last_move = _RADIUS, 0, math.inf
        self._width, self._still = _WIDTH, _STILL + _STILL_PER_ROOT * len(self.x) ** 0.5
        if problem.exact:
            precision = default_float().name
            self._width, self._still = _EXACT_WIDTH[precision], _EXACT_STILL[precision]
        elif len(batch) >= BATCH:
            noise = quadratic.relative_noise(self.metric, gradient_covariance(batch))
            share = float(np.clip(math.sqrt(max(noise, 0) / _QUIET), _FINEST, 1))
            self._width, self._still = math.sqrt(share) * self._width, share * self._still

    @property
    def values(self) -> list[float]:
        return [
            each.value + each.gradient @ (self.x - x) / 2
            for x, each in self._seen
            if self._distance(x) < self._width + self._still
        ]

    def propose(self) -> Vector | Outcome:
        problem, noise = self._problem, self._noise()
        if (step := self._step_without_sweep(noise)) is not None:
            return step
        if not self._differences and (spent := self._spent()).any():
            self.suspects = spent
            return Outcome.BOUNDARY
        if not all(self._sweep() for _ in range(self._sweeps_due(noise))):
            return Outcome.BLOCKED
        hessian, least, weakest, blur = self._update_metric(noise)
        if self._is_flat(hessian, blur):
            return Outcome.NOT_DEFINITE
        gradient, count = self._gradient()
        step = quadratic.boxed_step(self.metric, gradient, problem.box())
        move, variance = self._distance(self.x + step), quadratic.relative_noise(self.metric, noise)
        at_floor = problem.exact and self._last_move / 2 < move < _ROUNDING_STEP
        still, definite = move < self._still or at_floor, least > _DEFINITE
        self.location_error = math.sqrt(variance / count) if still else move
        self.curvature_error = self._curvature_error(noise) if definite else math.inf
        self.suspects = self._involved(weakest) & (not definite)
        if still and definite and self._is_precise(count) and not self._lacks_differences(noise):
            self.x = self.x + step
            return Outcome.CONVERGED
        loose = problem.has_unit & (np.diag(self.metric) < _LEAST_CURVATURE)
        if (loose & (np.abs(gradient) < 2 * _LEAST_CURVATURE)).any():
            self.suspects = loose
            return Outcome.BOUNDARY
        self._doubts += not definite and blur < _SHARP and gradient @ step < _SMALL_RISE
        if self._doubts > _MOST_DOUBTS:
            return Outcome.NOT_DEFINITE
        if least < -max(_DEFINITE, _SADDLE_BLURS * blur):  # The gradient may never leave a saddle.
            way = weakest * math.copysign(1, gradient @ weakest)
            step = step + way / max(1, np.max(np.abs(way) / problem.box()))
        wanted = math.ceil(variance / self._goals(count)[0] ** 2) - count
        # Enough that noise alone will seldom carry the estimate away from this batch.
        steady = min(len(step) * variance / self._still**2, _STEADY_BATCH)
        most = max(count // 2, steady, _SMALL_BATCH)
        self._batch_size, self._last_move = int(np.clip(wanted, _SMALLEST_BATCH, most)), move
        return step * min(1, self._radius / max(quadratic.length(self.metric, step), 1e-30))

    def _spent(self) -> Mask:
        """The logarithms whose last long step changed nothing, so that they need no sweep."""
        problem, here = self._problem, average(self._batches[-1][1])
        if not problem.exact or len(problem.history.path) < 2:
            return np.zeros(len(self.x), bool)
        _, before, value = problem.history.path[-2]
        assert before is not None
        level = abs(here.value - value) < _LEAST_CURVATURE / 2
        faint = np.diag(here.information) < _LEAST_CURVATURE**2
        return level & faint & problem.has_unit & (np.abs(self.x - before[problem.moving]) > 1)

    def _step_without_sweep(self, noise: Matrix) -> Vector | None:
        """A step in the metric as it is, while those shrink: a sweep would be left behind."""
        if self._problem.exact or self._near_differences() or len(self.x) < _FEWEST_TO_WAIT:
            return None
        gradient, count = self._gradient()
        step = quadratic.boxed_step(self.metric, gradient, self._problem.box())
        move = self._distance(self.x + step)
        spread = len(step) * quadratic.relative_noise(self.metric, noise)
        if (
            not max(self._still, math.sqrt(2 * spread / count))
            < move
            < min(_SHRINKING * self._last_move, _RADIUS)
        ):
            return None
        self._batch_size = int(np.clip(spread / self._still**2, _SMALLEST_BATCH, _SMALL_BATCH))
        self._last_move = move
        return step

    def accept(self, step: Vector, attempt: int) -> bool:
        problem, x, size = self._problem, self.x + step, quadratic.length(self.metric, step)
        floor = self._floor(_STEP_RANGES) - (0 if problem.exact else _STEP_SLACK)
        batch = problem.sample(x, self._batch_size)
        if not batch or not (size < self._still or max(each.value for each in batch) >= floor):
            return False
        if not problem.exact and not self._differences:
            self._learn(step, average(batch).gradient, len(batch))
        self.x, self._radius = x, max(_RADIUS, 2 * size * (attempt == 0))
        self._batches.append((x, batch))
        self._seen += [(x, each) for each in batch]
        problem.mark(x, average(batch).value)
        return True

    def reject(self, step: Vector) -> Outcome:
        self.suspects = self._involved(step)
        return Outcome.BLOCKED

    def _learn(self, step: Vector, there: Vector, count: int) -> None:
        """Corrects the outer products by a secant, if that stands out from the noise."""
        spread = len(step) * quadratic.relative_noise(self.metric, self._noise()) / count
        if quadratic.length(self.metric, step) ** 2 > _LEAST_SIGNAL * spread:
            self.metric = quadratic.with_secant(self.metric, step, self._gradient()[0] - there)

    def _floor(self, ranges: float) -> float:
        """A value that lies clearly below those of the last batch."""
        values = [each.value for each in self._batches[-1][1]]
        return min(values) - ranges * np.ptp(values) - rounding(values[0])

    def _sweeps_due(self, noise: Matrix) -> int:
        excess = self._curvature_error(noise) / self._goals(0)[1]
        if math.isinf(excess):
            return 1
        done = len(self._near_differences()) / len(self.x)
        due = math.ceil(done * np.clip(excess**2 - 1, 0, _MORE_SWEEPS))
        return max(due, self._lacks_differences(noise))

    def _lacks_differences(self, noise: Matrix) -> bool:
        is_faint = quadratic.relative_noise(self.metric, noise) < _FAINT
        return not is_faint and len(self._near_differences()) < _FEWEST_DIFFERENCES

    def _near_differences(self) -> list[Difference]:
        reach = min(self._width, _SAME_HESSIAN) / (2 if self._problem.exact else 1)
        near = {id(x) for x, _ in self._batches if self._is_near(x) or self._distance(x) < reach}
        return [each for each in self._differences if id(each.x) in near]

    def _is_precise(self, count: int) -> bool:
        location, curvature = self._goals(count)
        enough = count >= _FEWEST_GRADIENTS or self.location_error <= _SURELY * location
        return enough and self.location_error <= location and self.curvature_error <= curvature

    def _goals(self, count: int) -> tuple[float, float]:
        """The errors to reach in the location and the curvature, with `count` gradients in use."""
        differences = len(self._differences) + len(self.x)
        return (
            LOCATION_ERROR * min(max(count / _MANY_GRADIENTS, 1), _LOCATION_EASING),
            self._curvature_goal * min(max(differences / _MANY_DIFFERENCES, 1), _CURVATURE_EASING),
        )

    def _distance(self, x: Vector) -> float:
        """From the estimate, in standard errors or in units, whichever is more."""
        offset = x - self.x
        in_units = np.max(np.abs(offset) * self._problem.has_unit)
        return max(quadratic.length(self.metric, offset), float(in_units))

    def _is_near(self, x: Vector) -> bool:
        return self._distance(x) <= (0 if self._problem.exact else _NEAR * self._still)

    def _noise(self) -> Matrix:
        """The covariance of one gradient, from the latest batches."""
        total, freedom = np.zeros_like(self.metric), 0
        for x, batch in reversed(self._batches):
            if freedom >= _NOISE_FREEDOM and not self._is_near(x):
                break
            total += (len(batch) - 1) * gradient_covariance(batch)
            freedom += len(batch) - 1
        # Erring high keeps a few lucky gradients from ending the search.
        return total / max(freedom - 2, 1)

    def _gradient(self) -> tuple[Vector, int]:
        """The mean of the nearby gradients, each carried to the estimate, and their number."""
        carried = [
            each.gradient - self.metric @ (self.x - x)
            for x, batch in self._batches
            if self._is_near(x)
            for each in batch
        ]
        near = (each for each in self._differences if self._is_near(each.x))
        carried += [
            each.middle - self.metric @ (self.x - each.x)
            for each in near
            if not self._problem.exact
        ]
        return np.mean(carried, 0), len(carried)

    def _sweep(self) -> bool:
        """Takes a central difference along each axis of the metric. False if one is infeasible."""
        problem, floor = self._problem, self._floor(_END_RANGES)
        floor -= _END_WIDTHS * self._width**2 + (0 if problem.exact else _END_SLACK)
        axes = quadratic.axes(self.metric).T
        steps = [self._width * a / max(1, np.max(np.abs(a) * problem.has_unit)) for a in axes]
        problem.expect([self.x + side * step for step in steps for side in (1, -1)], pairs=True)
        for axis, step in zip(axes, steps, strict=True):
            for attempt in range(_NARROWING.attempts):
                ends = [(self.x + side * step).astype(default_float()) for side in (1, -1)]
                high, low = problem.evaluate(ends[0]), problem.evaluate(ends[1], paired=True)
                level = (high.value + low.value) / 2 > floor or attempt >= _STRICT_ATTEMPTS
                if high.is_finite and low.is_finite and level:
                    break
                step = step / _NARROWING.factor
            else:
                self.suspects = self._involved(axis)
                return False
            taken = (ends[0].astype(float) - ends[1]) / 2
            fall = (low.gradient - high.gradient) / 2
            self._differences.append(Difference(self.x, taken, fall, high.gradient + fall))
            self._seen.append((ends[0], high) if len(self._seen) % 2 else (ends[1], low))
        return True

    def _curvature_error(self, noise: Matrix) -> float:
        if not (near := self._near_differences()):
            return math.inf
        return 0.0 if self._problem.exact else Regression(near, self.metric, noise).error()

    def _update_metric(self, noise: Matrix) -> tuple[Matrix, float, Vector, float]:
        """Fits the negative Hessian, and makes the metric of it.

        Returns it, its least eigenvalue, the direction of that, and the blur.
        """
        fit = Regression(self._near_differences(), self.metric, noise)
        (values, vectors), axes, blur = np.linalg.eigh(fit.curvature), fit.axes, fit.blur
        # What noise could explain is not believed.
        shrunk = (np.abs(values) + blur**2) / (1 + blur**2)
        believed = np.maximum(shrunk, np.clip(_FLOOR_BLURS * blur, _DEFINITE, _HIGHEST_FLOOR))
        back = self.metric @ axes @ vectors
        self.metric = (back * believed) @ back.T
        return (back * values) @ back.T, values[0], axes @ vectors[:, 0], blur

    def _is_flat(self, hessian: Matrix, blur: float) -> bool:
        """Whether there is a direction in which neither a score nor the gradient changes."""
        nulls = quadratic.null_directions(average(self._batches[-1][1]).information)
        values, vectors = np.linalg.eigh(nulls.T @ hessian @ nulls)
        flat = (nulls @ vectors)[:, np.abs(values) < _FLAT + min(blur, _SHARP)]
        if flat.size:
            self.suspects = np.any([self._involved(way) for way in flat.T], 0)
        return bool(flat.size)

    def _involved(self, direction: Vector) -> Mask:
        shares = np.abs(direction) * np.sqrt(np.diag(self.metric))
        return shares >= _INVOLVED * shares.max()

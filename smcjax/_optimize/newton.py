"""From near the maximum to the maximum: Newton steps on averaged gradients.

The Hessian is a regression on central differences of the gradient. Each round adds evaluations
for whichever of the two is still too noisy, and forgets those that the search has left behind.
A sweep is one difference along each axis of the metric.
"""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize import tolerances as tol
from smcjax._optimize.bias import harmful_bias
from smcjax._optimize.differences import Difference, Regression
from smcjax._optimize.evaluation import (
    Batch,
    Mask,
    Matrix,
    Vector,
    as_point,
    average,
    gradient_covariance,
)
from smcjax._optimize.loop import Outcome
from smcjax._optimize.problem import Problem
from smcjax._optimize.ridge import find_ridge
from smcjax._optimize.verdict import involved, on_boundary

# Fewer noisy gradients, or fewer than twice as many differences, say too little of their error.
_FEWEST_GRADIENTS = 6
# A gradient whose variance is below this share of the information is as good as exact.
_NO_NOISE = 0.001
# Evaluations are averaged if they lie within this many times the step that counts as none.
_NEAR = 1.3
# Half the width of a difference of noisy gradients.
WIDTH = 0.7
# Below this share of the information, a gradient's variance allows finer steps and differences.
QUIET = 0.005
# Steps are at most this many times as fine as those of a noisy gradient.
_MOST_REFINING = 5
# One Hessian serves this far from where it was measured, unless its differences were narrower.
_SAME_HESSIAN = 0.15
# A Hessian that is not definite is believed if the error of its eigenvalues is below this.
_SHARP = 0.2
# No Hessian is measured while each step is below this share of the last.
_CONVERGING = 0.8
# The least trust radius.
_RADIUS = 2.0


class Newton:
    """The `Finish` that uses gradients.

    Args:
        problem: It starts near the maximum.
        batch: Evaluations there.
        curvature_goal: The relative error to reach in the standard errors.
        finer: A problem -> it with a less biased method, or as it is. If None, no bias is sought.
    """

    attempts = 12

    def __init__(
        self,
        problem: Problem,
        batch: Batch,
        curvature_goal: float,
        finer: Callable[[Problem], Problem] | None = None,
    ) -> None:
        self._curvature_goal, self._finer = curvature_goal, finer
        self._begin(problem, batch)

    def _begin(self, problem: Problem, batch: Batch) -> None:
        self.problem, self.x = problem, problem.start
        self.metric = quadratic.as_metric(average(batch).information)
        self.location_error = self.curvature_error = math.inf
        self.suspects: Mask = np.zeros(len(self.x), bool)
        self._batches = [(self.x, batch)]
        self._differences: list[Difference] = []
        self._seen = [(self.x, each) for each in batch]
        self._radius, self._setbacks, self._last_move, self._begun = _RADIUS, 0, math.inf, False
        # A step shorter than `_still` counts as none.
        self._width, self._still = WIDTH, tol.LOCATION_ERROR * (3 + len(self.x) ** 0.5)
        if problem.exact:
            self._width, self._still = tol.precision() ** 0.2, tol.precision() ** (1 / 3)
        elif len(batch) >= tol.BATCH:
            noise = quadratic.relative_noise(self.metric, gradient_covariance(batch))
            share = float(np.clip(math.sqrt(max(noise, 0) / QUIET), 1 / _MOST_REFINING, 1))
            self._width, self._still = math.sqrt(share) * self._width, share * self._still

    @property
    def values(self) -> list[float]:
        near = (pair for pair in self._seen if self._distance(pair[0]) < self._width + self._still)
        return [each.value + each.gradient @ (self.x - x) / 2 for x, each in near]

    def holding_suspects(self) -> Self | None:
        rest = self.problem.at(self.x).replace(moving=self.problem.moving[~self.suspects])
        batch = rest.sample(rest.start, tol.BATCH) if len(rest.moving) else []
        return type(self)(rest, batch, self._curvature_goal, self._finer) if batch else None

    def propose(self) -> Vector | Outcome:
        problem, noise = self.problem, self._noise()
        if not self._begun:
            self._begun, self.suspects = True, find_ridge(problem, self._batches[0][1])
            if self.suspects.any():
                return Outcome.NOT_DEFINITE
        if (step := self._step_without_sweep(noise)) is not None:
            return step
        if not self._differences and (ended := self._has_levelled_off()).any():
            self.suspects = ended
            return Outcome.BOUNDARY
        if not all(self._sweep() for _ in range(self._sweeps_due(noise))):
            return Outcome.BLOCKED
        hessian, least, weakest, error = self._update_metric(noise)
        if self._is_flat(hessian, error):
            return Outcome.NOT_DEFINITE
        gradient, count = self._gradient()
        step = quadratic.boxed_step(self.metric, gradient, problem.box())
        move, variance = self._distance(self.x + step), quadratic.relative_noise(self.metric, noise)
        # Rounding may keep short exact steps from halving.
        at_floor = problem.exact and self._last_move / 2 < move < tol.LOCATION_ERROR
        still, definite = move < self._still or at_floor, least > tol.DEFINITE
        self.location_error = math.sqrt(variance / count) if still else move
        self.curvature_error = self._curvature_error(noise) if definite else math.inf
        self.suspects = involved(weakest, self.metric) & (not definite)
        goal = tol.eased(tol.LOCATION_ERROR, count)
        known = (count >= _FEWEST_GRADIENTS or variance < _NO_NOISE) and self.location_error <= goal
        if still and definite and known and not self._sweeps_due(noise):
            self.x = self.x + step
            return self._unless_biased()
        loose = on_boundary(problem, self.metric)
        if (loose & (np.abs(gradient) < 2 * tol.LEAST_CURVATURE)).any():
            self.suspects = loose
            return Outcome.BOUNDARY
        self._setbacks += not definite and error < _SHARP and gradient @ step < tol.LEAST_GAIN
        if self._setbacks >= _FEWEST_GRADIENTS:
            return Outcome.NOT_DEFINITE
        if least < -max(tol.DEFINITE, (tol.SURE + 1) * error):  # No gradient leads off a saddle.
            way = weakest * math.copysign(1, gradient @ weakest)
            step = step + way / max(1, np.max(np.abs(way) / problem.box()))
        # Enough that noise alone will seldom carry the estimate away from this batch.
        steady = min(len(step) * variance / self._still**2, tol.MANY_GRADIENTS)
        wanted, most = math.ceil(variance / goal**2) - count, max(count // 2, steady, tol.BATCH)
        self._batch_size, self._last_move = int(np.clip(wanted, 2, most)), move
        return step * min(1, self._radius / max(quadratic.length(self.metric, step), 1e-30))

    def _unless_biased(self) -> Vector | Outcome:
        """Converges, or else goes on with a finer method if there is one."""
        if self._finer is None or self.problem.exact:
            return Outcome.CONVERGED
        here, near = self.problem.at(self.x), (b for x, b in self._batches if self._distance(x) < 1)
        if not (bias := harmful_bias(here, list(near), self.metric)):
            return Outcome.CONVERGED
        self.location_error = bias
        if (finer := self._finer(here)) is here or not (batch := finer.sample(self.x, tol.BATCH)):
            return Outcome.BIASED
        self._begin(finer, batch)
        return self.propose()

    def _has_levelled_off(self) -> np.ndarray:
        """The logarithms whose last long step changed nothing, so that they need no sweep."""
        problem, here = self.problem, average(self._batches[-1][1])
        if not problem.exact or len(problem.history.path) < 2:
            return np.zeros(len(self.x), bool)
        _, before, value = problem.history.path[-2]
        assert before is not None
        faint = problem.has_unit & (np.diag(here.information) < tol.LEAST_CURVATURE**2)
        far = np.abs(self.x - before[problem.moving]) > 1
        return faint & far & (abs(here.value - value) < tol.LEVEL)

    def _step_without_sweep(self, noise: Matrix) -> Vector | None:
        """A step in the metric as it is, while those shrink: a sweep would be left behind."""
        if self.problem.exact or self._near_differences() or len(self.x) == 1:
            return None
        gradient, count = self._gradient()
        step = quadratic.boxed_step(self.metric, gradient, self.problem.box())
        move = self._distance(self.x + step)
        spread = len(step) * quadratic.relative_noise(self.metric, noise)
        shortest = max(self._still, math.sqrt(2 * spread / count))
        if not shortest < move < min(_CONVERGING * self._last_move, _RADIUS):
            return None
        self._batch_size = int(np.clip(spread / self._still**2, 2, tol.BATCH))
        self._last_move = move
        return step

    def accept(self, step: Vector, attempt: int) -> bool:
        problem, x, size = self.problem, self.x + step, quadratic.length(self.metric, step)
        batch = problem.sample(x, self._batch_size)
        if not batch or not (size < self._still or max(e.value for e in batch) >= self._floor()):
            return False
        if not problem.exact and not self._differences:
            spread = len(step) * quadratic.relative_noise(self.metric, self._noise()) / len(batch)
            if size**2 > tol.LEAST_SIGNAL * spread:
                fall = self._gradient()[0] - average(batch).gradient
                self.metric = quadratic.with_secant(self.metric, step, fall)
        self.x, self._radius = x, max(_RADIUS, 2 * size * (attempt == 0))
        self._batches.append((x, batch))
        self._seen += [(x, each) for each in batch]
        problem.mark(x, average(batch).value)
        return True

    def reject(self, step: Vector) -> Outcome:
        self.suspects = involved(step, self.metric)
        return Outcome.BLOCKED

    def _floor(self) -> float:
        """A value that lies clearly below those of the last batch."""
        values = [each.value for each in self._batches[-1][1]]
        noise = 0 if self.problem.exact else tol.SURE * (np.ptp(values) + tol.SLACK)
        return min(values) - noise - tol.rounding(values[0])

    def _sweeps_due(self, noise: Matrix) -> int:
        near, size = len(self._near_differences()), len(self.x)
        goal = tol.eased(self._curvature_goal, 2 * (len(self._differences) + size))
        if math.isinf(excess := self._curvature_error(noise) / goal):
            return 1
        is_noisy = quadratic.relative_noise(self.metric, noise) >= _NO_NOISE
        # A round adds at most half the sweeps in use, since the point may yet move.
        due = math.ceil(near / size * np.clip(excess**2 - 1, 0, 0.5))
        return max(due, is_noisy and near < 2 * _FEWEST_GRADIENTS)

    def _near_differences(self) -> list[Difference]:
        reach = min(self._width, _SAME_HESSIAN) / (2 if self.problem.exact else 1)
        near = {id(x) for x, _ in self._batches if self._is_near(x) or self._distance(x) < reach}
        return [each for each in self._differences if id(each.x) in near]

    def _distance(self, x: Vector) -> float:
        """From the estimate, in standard errors or in units, whichever is more."""
        offset = x - self.x
        in_units = np.max(np.abs(offset) * self.problem.has_unit)
        return max(quadratic.length(self.metric, offset), float(in_units))

    def _is_near(self, x: Vector) -> bool:
        return self._distance(x) <= (0 if self.problem.exact else _NEAR * self._still)

    def _noise(self) -> Matrix:
        """The covariance of one gradient, from the near batches, and others if those are few."""
        total, freedom = np.zeros_like(self.metric), 0
        for x, batch in reversed(self._batches):
            if freedom >= 2 * tol.BATCH and not self._is_near(x):
                break
            total += (len(batch) - 1) * gradient_covariance(batch)
            freedom += len(batch) - 1
        # Erring high keeps a few lucky gradients from ending the search.
        return total / max(freedom - 2, 1)

    def _gradient(self) -> tuple[Vector, int]:
        """The mean of the nearby gradients, each carried to the estimate, and their number."""
        found = [(x, each.gradient) for x, batch in self._batches for each in batch]
        found += [] if self.problem.exact else [(each.x, each.middle) for each in self._differences]
        carried = [slope - self.metric @ (self.x - x) for x, slope in found if self._is_near(x)]
        return np.mean(carried, 0), len(carried)

    def _sweep(self) -> bool:
        """Takes a central difference along each axis of the metric. False if one is infeasible."""
        problem, axes = self.problem, quadratic.axes(self.metric).T
        steps = [self._width * a / max(1, np.max(np.abs(a) * problem.has_unit)) for a in axes]
        floor = self._floor() - (2 * self._width) ** 2 - (0 if problem.exact else 1)
        for attempt in range(self.attempts):
            ends = [as_point(self.x + side * step) for step in steps for side in (1, -1)]
            found, failed = problem.evaluations(ends, pairs=True), []
            for step, above, below in zip(steps, ends[::2], ends[1::2], strict=True):
                high, low = next(found), next(found)
                # Ends that lie too low have left the quadratic, or noise has made them seem to.
                level = (high.value + low.value) / 2 > floor or attempt >= self.attempts / 2
                if not (high.is_finite and low.is_finite and level):
                    failed.append(step / tol.SHRINK)
                    continue
                taken, fall = (above.astype(float) - below) / 2, (low.gradient - high.gradient) / 2
                self._differences.append(Difference(self.x, taken, fall, high.gradient + fall))
                self._seen.append((above, high) if len(self._seen) % 2 else (below, low))
            if not (steps := failed):
                return True
        self.suspects = involved(steps[0], self.metric)
        return False

    def _curvature_error(self, noise: Matrix) -> float:
        if not (near := self._near_differences()):
            return math.inf
        return 0.0 if self.problem.exact else Regression(near, self.metric, noise).error()

    def _update_metric(self, noise: Matrix) -> tuple[Matrix, float, Vector, float]:
        """Fits the negative Hessian, and makes the metric of it.

        Returns it, its least eigenvalue relative to the last metric, the direction of that, and
        the error of such an eigenvalue.
        """
        fit = Regression(self._near_differences(), self.metric, noise)
        (values, vectors), error = np.linalg.eigh(fit.curvature), fit.eigenvalue_error
        # What noise could explain is not believed.
        shrunk = (np.abs(values) + error**2) / (1 + error**2)
        believed = np.maximum(shrunk, np.clip(1.5 * error, tol.DEFINITE, 0.7))
        back = self.metric @ fit.axes @ vectors
        self.metric = (back * believed) @ back.T
        return (back * values) @ back.T, values[0], fit.axes @ vectors[:, 0], error

    def _is_flat(self, hessian: Matrix, error: float) -> bool:
        """Whether there is a direction in which neither a score nor the gradient changes."""
        nulls = quadratic.null_directions(average(self._batches[-1][1]).information)
        values, vectors = np.linalg.eigh(nulls.T @ hessian @ nulls)
        flat = (nulls @ vectors)[:, np.abs(values) < tol.LEAST_CURVATURE + min(error, _SHARP)]
        if flat.size:
            self.suspects = np.asarray(involved(flat.T, self.metric).any(0))
        return bool(flat.size)

"""To the maximum and its curvature by trust-region steps on a response surface."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize import tolerances as tol
from smcjax._optimize.corrected import Corrected
from smcjax._optimize.design import Design, Local, survey
from smcjax._optimize.evaluation import CENTRES, Mask, Matrix, Vector
from smcjax._optimize.loop import Outcome
from smcjax._optimize.problem import Problem
from smcjax._optimize.verdict import involved, on_boundary

# The first trust radius, in radii of the stencil.
_FIRST_REACH = 2.0
# More work must gain at least this, or half of the log-likelihood's own error.
_LEAST_LOSS = 0.03
# The least relative error that values alone can reach in the standard errors at a fair price.
_CURVATURE_ERROR = 0.06
# A gradient is taken to cost as much as this many cheap runs.
_RUNS_PER_GRADIENT = 5
# The rounds that are needed near the maximum, and in a row for a direction to count as flat.
_FEWEST_ROUNDS = 4
# After this many rounds near the maximum, a direction that stays in doubt counts as flat.
_MOST_ROUNDS = 40
# A coordinate may be on a boundary with less than this share of the curvature that was expected.
_LOOSE = 0.6
# Values cannot resolve a smaller curvature than this in a logarithm or a logit.
_RESOLUTION = 0.38


class Surface:
    """The `Finish` that uses values alone.

    Args:
        design: It has no rounds yet.
        curvature_goal: The relative error to reach in the standard errors.
        refine: `(method, the variance of its values)` -> the method to end with.
        cost: `method` -> the number of cheap runs that one of its runs is worth, at least 1.
    """

    attempts = 6

    def __init__(
        self,
        design: Design | Corrected,
        curvature_goal: float,
        refine: Callable[[Any, float], Any] = lambda method, variance: method,
        cost: Callable[[Any], float] = lambda method: 1,
    ) -> None:
        self._design, self.x = design, design.problem.start
        self._metric: Matrix = np.eye(len(self.x))
        self.location_error = self.curvature_error = math.inf
        self.suspects: Mask = np.zeros(len(self.x), bool)
        self._held = self._bent = self._levelled = self.suspects
        # For each coordinate, where it last showed a curvature, and the stencil's width there.
        self._bent_at, self._bent_width = self.x, np.full(len(self.x), np.inf)
        self._refine, self._cost, self._refined = refine, cost, False
        self._curvature_goal = max(curvature_goal, _CURVATURE_ERROR)
        self._reach, self._at_reach, self._level = _FIRST_REACH, False, -math.inf
        self._rounds_near = self._rounds_flat = self._rounds_still = 0

    @property
    def problem(self) -> Problem:
        return self._design.problem

    @property
    def metric(self) -> Matrix | None:
        return self._metric if self._rounds_near else None

    @property
    def values(self) -> list[float]:
        return []

    @property
    def _is_patient(self) -> bool:
        return self._rounds_near < _MOST_ROUNDS and not self._design.is_spent

    def holding_suspects(self) -> None:
        """The other coordinates are finished already."""

    def propose(self) -> Vector | Outcome:
        design = self._design
        if design.is_empty and not design.add_round(self.x):
            return Outcome.BLOCKED
        if self._rounds_still:
            design.forget_beyond(self.x, self._held)
        local, noise = design.surface(self.x), design.noise
        sizes, ways = np.linalg.eigh(local.fit.curvature)
        errors, along = local.fit.curvature_errors(ways.T), local.back.T @ ways
        believed = np.maximum(sizes, errors.clip(tol.DEFINITE / 2, 1))
        self._metric, self._level = (along * believed) @ along.T, local.fit.value
        patient = self._is_patient
        definite = sizes > 1.5 * tol.DEFINITE + tol.SURE * errors * patient
        flat = ~definite & ((sizes + errors < 3 * tol.DEFINITE) | (not patient))

        slopes = ways.T @ local.fit.gradient
        variances = np.diag(ways.T @ local.fit.gradient_covariance @ ways)
        # Noise must not carry the estimate away along a flat direction.
        step, gain = self._step(
            along @ np.where(flat & (slopes**2 < tol.SURE**2 * variances), 0, slopes)
        )
        losses = variances / believed / 2  # What the error in the top is expected to cost.
        enough = max(_LEAST_LOSS, noise / math.sqrt(2 * tol.BATCH) / 2)
        still = gain < enough + losses[~flat].sum()
        self.location_error = math.sqrt(2 * (losses[~flat].sum() if still else gain) / len(step))
        self._rounds_near += gain < max(noise, 1) + losses.sum()
        self._rounds_still = self._rounds_still + 1 if still else 0
        self._rounds_flat = self._rounds_flat + 1 if flat.any() else 0

        outcome = self._verdict(local, ways[:, flat])
        design.reshape(local, self._metric)
        if self._rounds_near and design.stretch(self.suspects & ~self._levelled, self._bent):
            outcome = None
        precise = (definite | flat).all() and losses[definite].sum() < enough
        newly_flat = 0 < self._rounds_flat < _FEWEST_ROUNDS and not design.is_spent
        waited = self._rounds_near >= _FEWEST_ROUNDS and not newly_flat
        if outcome and self._rounds_still >= 2 and waited and (precise or not patient):
            self.x = self.x + step
            if outcome is Outcome.CONVERGED and self._held.any():
                self.suspects, outcome = self._held, Outcome.BOUNDARY
            return outcome
        if self._rounds_near > 2 * _MOST_ROUNDS:
            return Outcome.OUT_OF_STEPS
        longest = self._reach * max(design.radius, _FIRST_REACH)
        excess = float(np.linalg.norm(local.back @ step)) / longest
        self._at_reach = excess > 1
        if still and self._rounds_near > 1 and not self._refined:
            self._change_method()
        return step / max(excess, 1)

    def accept(self, step: Vector, attempt: int) -> bool:
        if not self._design.add_round(
            self.x + step, self._level - (tol.SURE + 1) * self._design.noise - 1
        ):
            self._reach = max(self._reach / tol.SHRINK, 1 / _FIRST_REACH)
            return False
        self.x = self.x + step
        self._reach *= 2 if self._at_reach and not attempt else 1
        self.problem.mark(self.x, self._design.level)
        return True

    def reject(self, step: Vector) -> Outcome | None:
        # The surface may have put the level too high, which fresh values here will show.
        if self._design.add_round(self.x):
            return None
        self.suspects = involved(step, self._metric)
        return Outcome.BLOCKED

    def _step(self, gradient: Vector) -> tuple[Vector, float]:
        """The step, and the gain that Newton's promises.

        While much is to gain, it is damped, or it would slide far along weak directions for little.
        """
        units = self._design.units(self.x)
        newton = quadratic.boxed_step(self._metric, gradient, tol.LONGEST_STEP * units)
        gain = quadratic.gain(self._metric, gradient, newton)
        damped = self._metric + np.diag(gain / units**2)
        return quadratic.boxed_step(damped, gradient, tol.LONGEST_STEP * units), gain

    def _change_method(self) -> None:
        design, here, self._refined = self._design, self.problem.at(self.x), True
        variance = (survey(here)[1] ** 2 + design.noise**2) / 2
        while (finer := self._refine(here.method, variance)) != here.method:
            here = here.replace(method=finer)
            self._level, self._rounds_near, self._rounds_still = design.restart(here), 1, 0
            variance = design.noise**2

    def _verdict(self, local: Local, flat: Matrix) -> Outcome | None:
        """How the search would end, given the `flat` directions. None if it is not yet precise."""
        fit, axes, back = local
        widths = np.linalg.norm(axes, axis=1)
        self.suspects = np.asarray(involved((axes @ flat).T, np.diag(widths**-2)).any(0))
        own, has_unit = back.T * widths[:, None], self.problem.has_unit
        bends = np.sum(own @ fit.curvature * own, 1)
        self._note_bends(bends, tol.SURE * fit.curvature_errors(own), widths)
        self._held = self.suspects & (bends < _LOOSE) & (has_unit | self._levelled)
        self._held |= on_boundary(self.problem, self._metric, _RESOLUTION)
        if self._held.sum() < flat.shape[1]:
            self._held, self.curvature_error = np.zeros_like(self._held), math.inf
            return Outcome.NOT_DEFINITE
        rest = ~self._held
        rows = np.zeros((rest.sum(), len(self.x)))
        rows[:, rest] = covariance = quadratic.inverse(self._metric[np.ix_(rest, rest)])
        errors = fit.curvature_errors(rows @ back.T) / np.diag(covariance) / 2
        self.curvature_error = float(errors.max(initial=0))
        runs = self._rounds_near * (CENTRES + 2.0 * len(self.x))
        runs *= self._cost(self.problem.method)
        goal = tol.eased(self._curvature_goal, runs / _RUNS_PER_GRADIENT)
        is_precise = self.curvature_error <= goal or not self._is_patient
        return Outcome.CONVERGED if is_precise else None

    def _note_bends(self, bends: Vector, margins: Vector, widths: Vector) -> None:
        """Finds the coordinates that have levelled off, as a user's own logarithm does.

        Such a one had a curvature elsewhere, and a far wider stencil shows none here.
        """
        # Flat where it seemed bent, it was only noise that bent it.
        refuted = (bends < _LOOSE) & (np.abs(self.x - self._bent_at) < self._bent_width)
        self._bent_width = np.where(refuted & (widths > self._bent_width), np.inf, self._bent_width)
        self._bent = bent = (bends - margins > _LOOSE) & (self._rounds_near > 0)
        self._bent_at = np.where(bent, self.x, self._bent_at)
        self._bent_width = np.where(bent, widths, self._bent_width)
        self._levelled = widths > tol.SHRINK * self._bent_width

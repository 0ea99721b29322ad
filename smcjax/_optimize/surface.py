"""To the maximum and its curvature by trust-region steps on a response surface."""

import math
from typing import Protocol

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize.design import Design, Local, survey
from smcjax._optimize.evaluation import (
    BATCH,
    CENTRES,
    Mask,
    Matrix,
    Setting,
    Vector,
)
from smcjax._optimize.loop import Backtracking, Outcome
from smcjax._optimize.stencil import inner_of

# The step. A curvature is relative to the one that the stencil was made for.
_BOX = 1.5  # The longest step, in units.
_FIRST_REACH, _LEAST_REACH = 2.0, 0.5  # The trust radius, in radii of the stencil,
_LEAST_RADIUS = 2.0  # which counts as at least this.
_DAMPING = 1.0  # A curvature in units, for each unit of log-likelihood that is still to gain.
_SLACK = 3  # The value may fall by so many times its noise, and by one more.
_FLOOR = 0.05  # The least curvature that is believed.

# When to stop. The search is near the maximum once a step promises less than the noise, or than 1.
_LEAST_LOSS = 0.03  # More work must gain this, and this share of the log-likelihood's own error:
_SHARE_OF_ERROR = 0.5  # on the way to a boundary, a quadratic promises half of what is there.
_STILL_ROUNDS = 2  # In a row, in which a step promises no more than that and noise.
_CURVATURE_ERROR = 0.06  # The least relative error to aim for in the standard errors.
_MANY_RUNS, _EASING = 150, 2  # Past so many cheap runs, that goal eases up to this factor.
_FEWEST_ROUNDS = 4  # Near the maximum; and in a row, for a direction to count as flat.
_MOST_ROUNDS = 40  # Near the maximum, before a direction that stays in doubt counts as flat.
_DEFINITE = 0.15  # A curvature is positive if it is above this,
_SURE = 2  # by so many of its errors.
_LOOSE = 0.6  # With less curvature of its own, a coordinate may be on a boundary.
_FAR_WIDER = 3  # A stencil is far wider than another if by this factor.
_LEAST_CURVATURE = 0.4  # With less in a logarithm or a logit, the boundary fits about as well.
_INVOLVED = 0.5  # A coordinate is blamed for a direction if it has this share of the largest part.


class Effort(Protocol):
    """Chooses the setting near the maximum."""

    def refine(self, setting: Setting, variance: float) -> Setting:
        """The setting to go on with, given the variance of a value under this one."""

    def cost(self, setting: Setting) -> float:
        """The number of cheap runs that one run is worth, at least 1."""


class Surface:
    """A `Solver` with the attributes of `Newton`.

    Args:
        design: It has no rounds yet.
        curvature_goal: The relative error to reach in the standard errors.
        effort: It may change the setting once, near the maximum.

    Attributes:
        held: The coordinates that lie on a boundary, and have no standard error.
    """

    line_search = Backtracking(attempts=6, factor=3)

    def __init__(self, design: Design, curvature_goal: float, effort: Effort) -> None:
        self.design, self.x = design, design.problem.start
        self.metric: Matrix = np.eye(len(self.x))
        self.location_error = self.curvature_error = math.inf
        self.suspects: Mask = np.zeros(len(self.x), bool)
        self.held: Mask = self.suspects
        # For each coordinate, where it last showed a curvature, and the stencil's width there.
        self._bent_at, self._bent_width = self.x, np.full(len(self.x), np.inf)
        self._bent = self._levelled = self.suspects
        self._effort, self._curvature_goal = effort, max(curvature_goal, _CURVATURE_ERROR)
        self._settled = False
        self._reach, self._at_reach, self._level = _FIRST_REACH, False, -math.inf
        self._rounds_near = self._rounds_flat = self._rounds_still = 0

    @property
    def values(self) -> list[float]:
        """None of its values is at the estimate itself."""
        return []

    def propose(self) -> Vector | Outcome:
        design = self.design
        if not design.rounds and not design.add_round(self.x):
            return Outcome.BLOCKED
        if self._rounds_still:
            design.forget_beyond(self.x, self.held)
        local, noise = design.surface(self.x), design.noise
        sizes, ways = np.linalg.eigh(local.fit.curvature)
        errors, along = local.fit.curvature_errors(ways.T), local.back.T @ ways
        believed = np.maximum(sizes, errors.clip(_FLOOR, 1))
        self.metric, self._level = (along * believed) @ along.T, local.fit.value
        patient = self._rounds_near < _MOST_ROUNDS
        definite = sizes > _DEFINITE + _SURE * errors * patient
        flat = ~definite & ((sizes + errors < 2 * _DEFINITE) | (not patient))

        slopes = ways.T @ local.fit.gradient
        variances = np.diag(ways.T @ local.fit.gradient_covariance @ ways)
        # Noise must not carry the estimate away along a flat direction.
        step, gain = self._step(
            along @ np.where(flat & (slopes**2 < _SURE**2 * variances), 0, slopes)
        )
        losses = variances / believed / 2  # What the error in the top is expected to cost.
        enough = max(_LEAST_LOSS, _SHARE_OF_ERROR * noise / math.sqrt(2 * BATCH))
        still = gain < enough + losses[~flat].sum()
        self.location_error = math.sqrt(2 * (losses[~flat].sum() if still else gain) / len(step))
        self._rounds_near += gain < max(noise, 1) + losses.sum()
        self._rounds_still = self._rounds_still + 1 if still else 0
        self._rounds_flat = self._rounds_flat + 1 if flat.any() else 0

        outcome = self._verdict(local, ways[:, flat])
        design.reshape(local, self.metric)
        if self._rounds_near and design.stretch(self.suspects & ~self._levelled, self._bent):
            outcome = None
        precise = (definite | flat).all() and losses[definite].sum() < enough
        waited = self._rounds_near >= _FEWEST_ROUNDS and not 0 < self._rounds_flat < _FEWEST_ROUNDS
        if outcome and self._rounds_still >= _STILL_ROUNDS and waited and (precise or not patient):
            self.x = self.x + step
            return outcome
        if self._rounds_near > 2 * _MOST_ROUNDS:
            return Outcome.OUT_OF_STEPS
        longest = self._reach * max(design.radius, _LEAST_RADIUS)
        excess = float(np.linalg.norm(local.back @ step)) / longest
        self._at_reach = excess > 1
        if still and self._rounds_near > 1:
            self._settle()
        return step / max(excess, 1)

    def accept(self, step: Vector, attempt: int) -> bool:
        if not self.design.add_round(self.x + step, self._level - _SLACK * self.design.noise - 1):
            self._reach = max(self._reach / self.line_search.factor, _LEAST_REACH)
            return False
        self.x = self.x + step
        self._reach *= 2 if self._at_reach and not attempt else 1
        self.design.problem.mark(self.x, self.design.rounds[-1].evaluation.value)
        return True

    def reject(self, step: Vector) -> Outcome | None:
        # The surface may have put the level too high, which fresh values here will show.
        if self.design.add_round(self.x):
            return None
        self.suspects = _involved(step * np.sqrt(np.diag(self.metric)))
        return Outcome.BLOCKED

    def _step(self, gradient: Vector) -> tuple[Vector, float]:
        """The step, and the gain that Newton's promises.

        While much is to gain, it is damped, or it would slide far along weak directions for little.
        """
        units = self.design.units(self.x)
        newton = quadratic.boxed_step(self.metric, gradient, _BOX * units)
        gain = quadratic.gain(self.metric, gradient, newton)
        damped = self.metric + np.diag(_DAMPING * gain / units**2)
        return quadratic.boxed_step(damped, gradient, _BOX * units), gain

    def _settle(self) -> None:
        """Changes to a finer setting if need be, once."""
        if self._settled:
            return
        design, self._settled = self.design, True
        here, inner = design.problem.at(self.x), inner_of(design.problem.setting)
        variance = (survey(here)[1] ** 2 + design.noise**2) / 2
        while (finer := self._effort.refine(inner, variance)) != inner:
            self._level, self._rounds_near = design.restart(here.replace(setting=finer)), 1
            self._rounds_still = 0
            inner, variance = finer, design.noise**2

    def _verdict(self, local: Local, flat: Matrix) -> Outcome | None:
        """How the search would end, given the `flat` directions. None if it is not yet precise."""
        fit, axes, back = local
        widths = np.linalg.norm(axes, axis=1)
        self.suspects = np.asarray(_involved((axes @ flat).T / widths).any(0))
        own, has_unit = back.T * widths[:, None], self.design.problem.has_unit
        bends = np.sum(own @ fit.curvature * own, 1)
        self._note_bends(bends, _SURE * fit.curvature_errors(own), widths)
        self.held = self.suspects & (bends < _LOOSE) & (has_unit | self._levelled)
        self.held |= has_unit & (np.diag(self.metric) < _LEAST_CURVATURE)
        if self.held.sum() < flat.shape[1]:
            self.held, self.curvature_error = np.zeros_like(self.held), math.inf
            return Outcome.NOT_DEFINITE
        rest = ~self.held
        rows = np.zeros((rest.sum(), len(self.x)))
        rows[:, rest] = covariance = quadratic.inverse(self.metric[np.ix_(rest, rest)])
        errors = fit.curvature_errors(rows @ back.T) / np.diag(covariance) / 2
        self.curvature_error = float(errors.max(initial=0))
        runs = self._rounds_near * (CENTRES + 2.0 * len(self.x))
        runs *= self._effort.cost(inner_of(self.design.problem.setting))
        goal = self._curvature_goal * float(np.clip(runs / _MANY_RUNS, 1, _EASING))
        is_precise = self.curvature_error <= goal or self._rounds_near >= _MOST_ROUNDS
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
        self._levelled = widths > _FAR_WIDER * self._bent_width


def _involved(parts: np.ndarray) -> Mask:
    return np.abs(parts) >= _INVOLVED * np.abs(parts).max(-1, keepdims=True)

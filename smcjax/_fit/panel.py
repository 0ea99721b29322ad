"""The search for a panel whose series have parameters of their own."""

import math

import numpy as np

from smcjax._core.progress import Progress
from smcjax._fit.objective import Objective
from smcjax._likelihood.blocks import Block
from smcjax._likelihood.likelihood import Likelihood
from smcjax._numerics.derivatives import GradientError
from smcjax._optimize.arrow import Chosen, Marks
from smcjax._optimize.evaluation import Vector, as_point
from smcjax._optimize.partitioned import PartitionedSearch
from smcjax._optimize.problem import FEW_COORDINATES
from smcjax._optimize.terms import Noise, Parts, Terms
from smcjax._plan.choice import MIX, Choice
from smcjax._plan.plan import in_brief, most_variance
from smcjax._plan.planner import GROWTH, MOST_NOISE, grown, needs_values, through_draws
from smcjax.filters._method import tuning_of

# The fault of a series whose filter has collapsed. Other faults are a `Status`.
COLLAPSED = -1


def has_blocks(likelihood: Likelihood, choice: Choice) -> bool:
    """Whether its series have parameters of their own, and a `PartitionedSearch` can find them."""
    if likelihood.members is None or needs_values(choice, choice.method):
        return False
    shared, _, places = likelihood.columns()
    return shared < places.shape[1] <= FEW_COORDINATES


class PanelObjective:
    """The series of `objective` as `Terms`, with the changes of method that `choice` leaves open.

    Attributes:
        method: The one in use.
        log: Each change of it, with its reason.
    """

    def __init__(self, objective: Objective, choice: Choice) -> None:
        likelihood = objective.likelihood
        self._blocks, self._key, self._choice = objective.compiled.blocks, objective.key, choice
        self.method, self.log = choice.method, list[tuple[str, str]]()
        if choice.may_mix and tuning_of(choice.method).open_gradient:
            self.method = choice.method._replace(gradient=MIX)
        shared, _, places = self._blocks.columns
        self.terms = Terms(
            self._evaluate, places, shared, likelihood.transform.bounded[places] & (places >= 0)
        )
        # Only what the series share is biased by the noise of them all.
        self._most_variance = most_variance(likelihood.length // (1 if shared else len(places)))

    def search(
        self, moving: Marks, bar: Progress, max_steps: float = math.inf, deadline: float = math.inf
    ) -> PartitionedSearch:
        return PartitionedSearch(self.terms, moving, self._refine, bar, max_steps, deadline)

    def _evaluate(self, free: Vector, stream: int, chosen: Chosen) -> Parts:
        count, width = self.terms.places.shape
        found = Parts(
            np.zeros(count),
            np.zeros((count, width)),
            np.zeros((count, width, width)),
            np.zeros(count, int),
        )
        for numbers, scores in self._scores(as_point(free), stream, chosen):
            rows = np.where(self.terms.places[numbers, None] >= 0, scores.rows, 0).astype(float)
            fault = np.where(
                scores.collapse.happened & (scores.status == 0), COLLAPSED, scores.status
            )
            with np.errstate(all="ignore"):
                own = scores.value, rows.sum(1), rows.swapaxes(1, 2) @ rows, fault
            for whole, part in zip(found, own, strict=True):
                whole[numbers] = part
        return found

    def _scores(self, point: Vector, stream: int, chosen: Chosen) -> list[Block]:
        try:
            blocks = self._blocks.scores(self.method, self._key, point, stream, chosen)
        except GradientError:
            if getattr(self.method, "gradient", None) != MIX:
                raise
            self.method = self.method._replace(gradient=None)
            return self._scores(point, stream, chosen)
        singular = np.zeros(len(chosen), bool)
        for numbers, each in blocks:
            singular[numbers] = each.singular & np.isfinite(each.value)
        if not singular.any() or (other := through_draws(self.method)) == self.method:
            return blocks
        # A scale that is lost in rounding at one trial point is no reason to change for good.
        if singular.all():
            self.method, reason = (
                other,
                "a draw has no density, so derivatives pass through the draws",
            )
            self.log.append((in_brief(other), reason))
        return blocks + self._blocks.scores(other, self._key, point, stream, singular)

    def _refine(self, noise: Noise | None) -> bool:
        if noise is not None:
            variance = noise.variance.sum() if self.terms.shared else np.median(noise.value) ** 2
            if (
                variance < self._most_variance
                and max(np.median(noise.own), noise.shared) < MOST_NOISE / GROWTH
            ):
                return False
        if not self._choice.may_grow or (larger := grown(self.method, GROWTH)) == self.method:
            return False
        self.method = larger
        self.log.append((in_brief(larger), "fewer particles were too noisy"))
        return True

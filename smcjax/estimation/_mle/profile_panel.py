"""The points of a profile, in a panel with many parameters for its series."""

import itertools

import numpy as np

from smcjax._core.progress import Progress
from smcjax._fit.objective import Objective
from smcjax._fit.panel import PanelObjective
from smcjax._fit.panel_result import panel_fit
from smcjax._likelihood.natural import start_of
from smcjax._optimize.evaluation import Vector
from smcjax._optimize.loop import ImpossibleStart, Outcome
from smcjax._optimize.partitioned import Settled
from smcjax._plan.choice import Choice
from smcjax._storage.checkpoint import CheckpointLike, open_journal, subfolder
from smcjax._storage.journal import Journal
from smcjax.estimation._mle.profile_points import ProfilePoint, walk


def panel_points(
    objective: Objective,
    choice: Choice,
    coordinate: int,
    level: float,
    max_steps: int,
    journal: Journal,
    checkpoint: CheckpointLike,
    bar: Progress,
) -> tuple[list[ProfilePoint], str]:
    """The points, and what was wrong with the maximum if anything was."""
    likelihood, panel, numbers = (
        objective.likelihood,
        PanelObjective(objective, choice),
        itertools.count(),
    )
    places = panel.terms.places

    def maximum(start: Vector, held: int, journal: Journal) -> Settled:
        found = panel.search((places >= 0) & (places != held), bar, max_steps).run(start, journal)
        if found.outcome is Outcome.INTERRUPTED:
            raise KeyboardInterrupt
        return found

    def point_at(guess: Vector, width: float) -> ProfilePoint | None:
        own = open_journal(subfolder(checkpoint, f"point-{next(numbers)}"), "profile", {})
        try:
            found = maximum(guess, coordinate, own)
        except ImpossibleStart:
            return None
        assert found.gradient is not None
        value, error = found.values[concerned].sum(), np.linalg.norm(found.errors[concerned])
        slope = found.gradient[coordinate], found.error / (2 * width)
        return ProfilePoint(guess[coordinate], value, float(error), *slope, found.free)

    top, covariances = maximum(start_of(likelihood.transform), -1, journal), None
    concerned = np.isfinite(top.values)
    row, column = np.argwhere(places == coordinate)[0]
    if top.axes is not None and not top.unknown[row, column]:
        shared = (np.arange(places.shape[1]) < top.axes.shared) | (np.arange(len(places)) == row)[
            :, None
        ]
        covariances = panel.terms.vector(top.axes.step(top.axes.basis[row, column] * shared))
    fit = panel_fit(likelihood, likelihood.columns(), choice, panel.method, top, ())
    bounded, exact = likelihood.transform.bounded, not top.errors.any()
    points = walk(point_at, top.free, covariances, bounded, exact, coordinate, level)
    sound = {"converged", "boundary", "undetermined"}.issuperset(
        fit.verdicts
    ) and not top.outcome.is_limit
    return points, "" if sound and points else fit.message

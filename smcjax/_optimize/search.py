"""A whole search: an ascent to near the maximum, a finish, and the verdict."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from smcjax._optimize import tolerances as tol
from smcjax._optimize.clock import OutOfTime
from smcjax._optimize.history import Degenerate, OutOfSteps
from smcjax._optimize.loop import Outcome, iterate
from smcjax._optimize.plateau import leave_plateau
from smcjax._optimize.problem import Problem
from smcjax._optimize.verdict import Finish, Maximum, best_so_far, conclude

# Ascends from the start of a problem, and gives the finish that is to go on from there.
Approach: TypeAlias = Callable[[Problem], Finish]

# When the steps run out, errors within this many times their goals still count as converged.
_GOOD_ENOUGH = 2.5


def maximize(problem: Problem, approach: Approach) -> Maximum:
    """Finds the maximum and the covariance there. A coordinate on a boundary is held there.

    At the deadline, or on `KeyboardInterrupt`, it returns the best point so far.
    """
    history, held = problem.history, np.zeros(len(problem.origin), bool)
    finish: Finish | None = None

    def reached() -> Problem:
        return (history.reached or problem) if finish is None else finish.problem.at(finish.x)

    def search() -> Outcome:
        nonlocal finish
        finish, restarts = approach(problem), 0
        while (outcome := iterate(finish)) in (Outcome.BOUNDARY, Outcome.NOT_DEFINITE):
            here = reached()
            better = leave_plateau(here, finish.suspects) if restarts < tol.MOST_RESTARTS else None
            if better is not None:
                finish, restarts = None, restarts + 1
                here.mark(*better)
                finish = approach(history.reached)
            elif outcome is Outcome.NOT_DEFINITE:
                break
            else:
                held[here.moving[finish.suspects]] = True
                if (rest := finish.holding_suspects()) is None:
                    return Outcome.CONVERGED
                finish = rest
        return outcome

    try:
        try:
            outcome = search()
        except Degenerate:
            outcome, finish = Outcome.DEGENERATE, None
        except OutOfSteps:
            errors = (finish.location_error, finish.curvature_error) if finish else (np.inf,)
            is_good = max(errors) <= _GOOD_ENOUGH * tol.LOCATION_ERROR
            outcome = Outcome.CONVERGED if is_good else Outcome.OUT_OF_STEPS
        return conclude(reached(), outcome, finish, held)
    except (KeyboardInterrupt, OutOfTime) as cause:
        return best_so_far(reached(), Outcome.of(cause), finish, held)

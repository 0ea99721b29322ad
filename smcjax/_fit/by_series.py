"""The searches of a panel that give each series its own verdict."""

import math
from typing import Any

import numpy as np

from smcjax._core.progress import Progress
from smcjax._core.types import PyTree
from smcjax._fit.objective import Objective
from smcjax._fit.panel import COLLAPSED, PanelObjective, has_blocks
from smcjax._fit.panel_result import PanelFit, panel_fit
from smcjax._fit.search import SearchOptions, search, search_identity
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.natural import start_of
from smcjax._likelihood.padding import padded
from smcjax._model.constraints import Simplex, narrowed
from smcjax._model.transform import ParameterTransform
from smcjax._numerics import prng
from smcjax._optimize.arrow import Axes
from smcjax._optimize.evaluation import SOUND
from smcjax._optimize.loop import ImpossibleStart, Outcome
from smcjax._optimize.partitioned import Settled
from smcjax._plan.choice import Choice, open_search
from smcjax._plan.plan import in_brief
from smcjax._plan.planner import needs_values
from smcjax._storage.checkpoint import has_entry, subfolder

_TOGETHER = (
    ("ascent", "quasi-Newton steps, with a metric and a step length for each series"),
    ("Newton steps", "the Hessian has a block for each series, which gives all standard errors"),
)


def search_by_series(
    objective: Objective,
    choice: Choice,
    options: SearchOptions,
    identity: dict[str, PyTree],
    bar: Progress,
) -> tuple[PanelFit, Outcome] | None:
    """The fit and its outcome, or None if the parameters must be found all together."""
    likelihood = objective.likelihood
    reason = needs_values(choice, choice.method) * likelihood.is_separable
    if not (reason or has_blocks(likelihood, choice)) or options.optimizer is not None:
        return None
    if has_entry(options.checkpoint, "by series") is False:
        return None
    layout = likelihood.columns()
    identity = (
        identity | search_identity(likelihood.transform, options, False) | {"by series": True}
    )
    journal, choice = open_search(options.checkpoint, "fit", identity, choice)
    method, log = choice.method, [(in_brief(choice.method), choice.reason)]
    if reason:
        log.append(("one series after another", f"each is fitted by its values, since {reason}"))
        found = _one_by_one(objective, choice, options, bar)
    else:
        terms = PanelObjective(objective, choice)
        solver = terms.search(layout.places >= 0, bar, options.max_steps, options.deadline)
        found = solver.run(start_of(likelihood.transform), journal)
        method, log = (
            terms.method,
            [*log, _TOGETHER[0], *terms.log, *_TOGETHER[1:] * (found.axes is not None)],
        )
    return panel_fit(likelihood, layout, choice, method, found, tuple(log)), found.outcome


def _one_by_one(
    objective: Objective, choice: Choice, options: SearchOptions, bar: Progress
) -> Settled:
    likelihood = objective.likelihood
    places, free = likelihood.columns().places, start_of(likelihood.transform)
    (count, width), outcome, steps, error = places.shape, Outcome.CONVERGED, 0, 0.0
    basis, unknown = np.zeros((count, width, width)), np.ones((count, width), bool)
    rows: list[Any] = [(Outcome.OUT_OF_TIME.value, math.nan, math.nan, 0)] * count
    for number in np.flatnonzero((places >= 0).any(1)).tolist():
        own = Objective(prng.fold_in(objective.key, number), _of_series(likelihood, number))
        saving = options._replace(checkpoint=subfolder(options.checkpoint, f"series-{number}"))
        pilot = choice.pilot and choice.pilot._replace(series=padded(own.likelihood.series))
        try:
            found = search(
                own, choice._replace(pilot=pilot), saving, own.identity(saving.checkpoint), bar
            )
        except ImpossibleStart as refusal:
            rows[number] = Outcome.BLOCKED.value, refusal.value, math.nan, 0
            continue
        fault = COLLAPSED if found.degeneracy != SOUND else found.status
        rows[number] = found.outcome.value, found.value, found.value_error, fault
        free[places[number, places[number] >= 0]], steps = found.free, steps + found.num_steps
        if found.covariance is not None and not found.outcome.is_limit:
            known = np.isfinite(np.diag(found.covariance))
            at, error = np.flatnonzero(places[number] >= 0)[known], max(error, found.error)
            basis[number][np.ix_(at, at)] = np.linalg.cholesky(
                found.covariance[np.ix_(known, known)]
            )
            unknown[number, at] = False
        if found.outcome.is_cut_short:
            outcome = found.outcome
            break
    outcomes, values, errors, faults = map(np.array, zip(*rows, strict=True))
    path: Any = [(steps, free, values.sum())]
    return Settled(
        outcome, outcomes, free, values, errors, faults, error, Axes(basis, 0), unknown, steps, path
    )


def _of_series(likelihood: Likelihood, number: int) -> Likelihood:
    """That of one series, in the free numbers of its own row."""
    whole, slots, start = likelihood.transform, [], 0
    params, series = likelihood.member(whole.params, number)
    for slot, leaf in zip(whole.slots, whole.estimated(params), strict=True):
        width, rule = math.prod(slot.free_shape[1:]), slot.constraint
        rule = narrowed(Simplex(), np.asarray(leaf)) if isinstance(rule, Simplex) else rule
        if len(moving := slot.moving[slot.moving // width == number] % width):
            slots.append(
                slot._replace(
                    constraint=rule, free_shape=slot.free_shape[1:], start=start, moving=moving
                )
            )
            start += len(moving)
    return Likelihood(likelihood.model, ParameterTransform(params, tuple(slots)), series)

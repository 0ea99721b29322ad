"""The search of a fit in which all parameters are found together."""

import functools
import math
import numbers
import time

from smcjax._core.checks import whole_number
from smcjax._core.progress import Progress
from smcjax._core.records import Settings
from smcjax._core.types import PyTree
from smcjax._fit.approach import Approach, Ascent
from smcjax._fit.constant import is_all_constant
from smcjax._fit.objective import Objective
from smcjax._likelihood.natural import MOST_PARAMETERS, start_of
from smcjax._model.transform import ParameterTransform
from smcjax._numerics.derivatives import GradientError
from smcjax._optimize.first_order import Stepper, default_optimizer, first_order_ascent
from smcjax._optimize.history import History
from smcjax._optimize.large import maximize_large
from smcjax._optimize.optax_step import Optimizer, check_optimizer
from smcjax._optimize.problem import FEW_COORDINATES
from smcjax._optimize.quasi_newton import quasi_newton_ascent
from smcjax._optimize.search import maximize
from smcjax._optimize.verdict import Maximum
from smcjax._plan.choice import Choice, has_network, open_search
from smcjax._plan.plan import in_brief
from smcjax._plan.planner import Planner
from smcjax._storage.checkpoint import CheckpointLike, has_entry

# A constant series seldom has a maximum. One that it has is found within this many steps.
_STEPS_IF_CONSTANT = 300


class SearchOptions(Settings):
    """The arguments of `fit` that steer its search, checked."""

    optimizer: Optimizer | None
    max_steps: int
    checkpoint: CheckpointLike
    deadline: float = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_steps", whole_number("max_steps", self.max_steps))
        check_optimizer(self.optimizer)


def deadline_after(max_seconds: float | None) -> float:
    """The `time.monotonic` at which a search that begins now must end."""
    if max_seconds is None:
        return math.inf
    if isinstance(max_seconds, bool) or not isinstance(max_seconds, numbers.Real):
        raise TypeError(f"max_seconds must be a number or None, but it is {max_seconds!r}.")
    if not float(max_seconds) > 0:
        raise ValueError(f"max_seconds must be positive, but it is {max_seconds}.")
    return time.monotonic() + float(max_seconds)


def search(
    objective: Objective,
    choice: Choice,
    options: SearchOptions,
    identity: dict[str, PyTree],
    bar: Progress,
) -> Maximum:
    """Maximises `objective`, without warnings. `identity` names its data for the checkpoint.

    On `KeyboardInterrupt` it saves the checkpoint and returns the best point so far, as
    `Outcome.INTERRUPTED`. The caller must then stop too. It does likewise at the deadline.

    Raises:
        ImpossibleStart: The log-likelihood or its gradient is not finite at the start.
    """
    likelihood, limit, optimizer = objective.likelihood, options.max_steps, options.optimizer
    transform = likelihood.transform
    if optimizer is not None and not choice.method.capabilities.differentiable:
        raise GradientError(
            f"optimizer= needs a gradient, and {in_brief(choice.method)} has none as it is set. "
            "Leave optimizer= out, and the fit uses the method's values alone."
        )
    reason = _why_first_order(transform, options)
    identity = identity | search_identity(transform, options, bool(reason))
    choice = choice._replace(staged=choice.staged and optimizer is None)
    journal, choice = open_search(options.checkpoint, "fit", identity, choice)
    if reason:
        stepper = Stepper(
            optimizer or default_optimizer(), transform, objective.on_device(), choice.method
        )
        found = maximize_large(stepper, start_of(transform), limit, journal, bar, options.deadline)
        found = found._replace(log=(("your optimizer" if optimizer else "Adam", reason),))
    else:
        if is_all_constant(likelihood.series):
            limit, choice = min(limit, _STEPS_IF_CONSTANT), choice._replace(may_grow=False)
        history = History(transform.size, limit, journal, bar, True, options.deadline)
        ascent: Ascent = quasi_newton_ascent
        if optimizer is not None:
            ascent = functools.partial(first_order_ascent, optimizer, transform)
        approach = Approach(Planner(choice, likelihood, history), likelihood, ascent)
        found = maximize(objective.problem(choice.method, history), approach)
        history.save(force=True)
    return found._replace(log=((in_brief(choice.method), choice.reason), *found.log))


def _why_first_order(transform: ParameterTransform, options: SearchOptions) -> str:
    """The reason for a search without (P, P) matrices, or nothing."""
    if transform.size > MOST_PARAMETERS:
        return f"{transform.size} parameters are too many for Newton's method"
    if transform.size <= FEW_COORDINATES:
        return ""
    if has_network(transform.params):
        return "the data do not determine the weights of a network, so Newton's method cannot serve"
    if options.optimizer is not None:
        return f"with more than {FEW_COORDINATES} parameters it makes the whole search"
    return "the checkpoint began with it" * bool(has_entry(options.checkpoint, "max_steps"))


def search_identity(
    transform: ParameterTransform, options: SearchOptions, first_order: bool
) -> dict[str, PyTree]:
    """A checkpoint's entries for a search. Only a `first_order` one depends on its budget."""
    rules = [(slot.name, slot.constraint, slot.moving) for slot in transform.slots]
    entries = {"params": transform.params, "constraints or fixed": rules}
    entries |= {"optimizer": options.optimizer}
    return entries | ({"max_steps": options.max_steps} if first_order else {})

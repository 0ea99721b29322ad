"""What a model's code shows about the methods that can serve it, without running it."""

import jax

from smcjax._core.jit import jit
from smcjax._core.records import Settings
from smcjax._core.trees import index, is_float
from smcjax._core.types import Params
from smcjax._model.data import Series, first_row, stack_steps
from smcjax._model.draws import order_of
from smcjax._model.errors import USER_ERRORS
from smcjax._model.model import Model
from smcjax._model.smoothness import jumps_in_state
from smcjax._model.step import StepModel
from smcjax._model.whitened import is_gaussian, noise_size, parts
from smcjax.dist._base import Distribution, has_density, support_bounds
from smcjax.dist._custom import Deterministic
from smcjax.dist._steps import Steps, has_kinks
from smcjax.dist._tilts import NotTiltable
from smcjax.filters.grid._filter import Grid
from smcjax.filters.grid._finite import finite_states
from smcjax.filters.kalman._filter import is_linear_gaussian
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._filter import EQUAL_COST_SIZE, tables_fit

# With fewer draws in a series, a hundred times the particles take less time than compiling tilts.
_FEWEST_DRAWS = 1000


class Traits(Settings):
    """What a model's code shows.

    Attributes:
        smooth: Whether the state has a continuous part, which the model never compares or rounds,
            and which moves no edge of the observation's support.
        simulated: Whether the transition has no density.
        grid: All the states, if they are few.
        dynamics: None if the model cannot be twisted, or is not worth the try.
        noiseless: Whether the state has no noise at all.
        draws: The random numbers of a transition, if all are Gaussian or can be tilted.
    """

    linear_gaussian: bool
    smooth: bool
    simulated: bool
    grid: Grid | None = None
    dynamics: Dynamics | None = None
    noiseless: bool = False
    draws: int = 0


def traits_of(model: Model, params: Params, series: Series) -> Traits:
    """Reads a model's traits by tracing it, once for each model and shape of a step's data."""
    traits = _of_step(model, params, first_row(series))
    fits = traits.dynamics is None or tables_fit(traits.dynamics, len(series))
    return traits if fits else traits._replace(dynamics=None)


def tilted_dynamics(model: Model, params: Params, series: Series) -> Dynamics | None:
    """Those for a `TwistedFilter` that was named, if it tilts the model's draws."""
    dynamics = _named(model, params, first_row(series)).dynamics
    return (
        dynamics if dynamics and dynamics.is_tilted and tables_fit(dynamics, len(series)) else None
    )


def worth_tilting(model: Model, params: Params, series: Series) -> Dynamics | None:
    """`tilted_dynamics` for a task that was given no method."""
    is_long = traits_of(model, params, series).draws * len(series) >= _FEWEST_DRAWS
    return tilted_dynamics(model, params, series) if is_long else None


@jit
def _named(model: Model, params: Params, series: Series) -> Traits:
    found, step = [], StepModel(model, params, index(stack_steps(series), 0))
    jax.eval_shape(lambda: found.append(_dynamics(step)))
    return Traits(False, False, False, dynamics=found[0])


@jit
def _of_step(model: Model, params: Params, series: Series) -> Traits:
    found = []
    # Nothing of the model is left in the program, not even what it prints.
    jax.eval_shape(lambda: found.append(_traits(model, params, series)))
    return found[0]


def _traits(model: Model, params: Params, series: Series) -> Traits:
    step = StepModel(model, params, index(stack_steps(series), 0))
    try:
        x = step.assimilate(step.draw(jax.random.key(0), None), None)
        edges = jax.tree.leaves(support_bounds(step.observation(x, x)))
        smooth = (
            any(map(is_float, jax.tree.leaves(x))) and not edges and not jumps_in_state(step, x)
        )
        simulated = not has_density(transition := step.prior(x))
        rough = any(isinstance(part, Steps) and has_kinks(part) for (part,) in parts(transition))
        states = finite_states(step, x)
    except TypeError:  # The filter itself will say what is wrong.
        return Traits(False, False, False)
    if is_linear_gaussian(step):
        return Traits(True, smooth, simulated)
    laws = parts(step.prior(None)) + parts(transition)
    if all(isinstance(part, Deterministic) for (part,) in laws):
        return Traits(False, smooth, simulated, noiseless=True)
    # Trying a twist takes long, and with kinks it seldom settles. For counts see `worth_tilting`.
    is_tried = is_gaussian(transition) or (not simulated and noise_size(transition) > 0)
    dynamics = _dynamics(step) if is_tried else None
    if dynamics and simulated:
        hopeful = dynamics.gaussian and not (rough and dynamics.point_size > EQUAL_COST_SIZE)
        dynamics = dynamics if hopeful else None
    grid, draws = None if states is None else Grid(states), 0 if is_tried else _draws(transition)
    return Traits(False, smooth, simulated, grid, dynamics, draws=draws)


def _draws(transition: Distribution) -> int:
    try:
        return sum(order_of(transition).sizes)
    except (NotTiltable, *USER_ERRORS):
        return 0


def _dynamics(step: StepModel) -> Dynamics | None:
    try:
        dynamics = Dynamics.of(step)
    except TypeError:
        return None
    return None if dynamics.has_edges else dynamics

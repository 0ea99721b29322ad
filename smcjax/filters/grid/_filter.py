"""The filter on a fixed set of points."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from smcjax._core.trees import PyTree, default_float, describe, index, is_float
from smcjax._core.types import Elements, Flag, Key, Particles, Scalar, State
from smcjax._model.model import holds_summary
from smcjax._model.step import (
    StepModel,
    check_density,
    conform,
    log_prior,
    observation_reads_previous,
)
from smcjax._numerics.derivatives import guard
from smcjax._numerics.weights import log_sum_exp, normalize
from smcjax.dist._base import has_sampler, support_bounds
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import Capabilities, Method, StepInfo, has_own_advance
from smcjax.filters._status import Status
from smcjax.filters.grid._cells import Cells, as_points, cells

_MOVING_SUPPORT = (
    "The support of the model's state moves with a parameter, and the gradient of a sum over fixed "
    "points cannot see that. Use noise without hard edges, or hold that parameter fixed."
)
# The share of the predicted probability that may go astray at one step.
_MASS_TOLERANCE = 0.02
# The prediction spills over the edge if its density outside is above this share of its peak.
_SPILL_DENSITY = 1e-3
# A normal density falls to this share of its peak with 0.7% of its mass still further out.
_EDGE_DENSITY = 0.05
# One point holds this much of a normal whose deviation is half the spacing: a 1% error.
_MOST_ON_A_POINT = 0.8


class Grid(Method):
    """Sums over fixed points: exact for a finite state space, quadrature for a continuous one.

    A step costs M² evaluations of the transition's density. The results are differentiable, the
    state is a `ParticleState`, and the key is not used. If the points are seen to miss part of
    the distribution, or to be too far apart for it, the status is `Status.OFF_GRID`.

    Attributes:
        points: M states, with the leading axis (M,) on every leaf. Integer elements are summed
            over. Float elements are integrated by the trapezoid rule: their spacing may be
            uneven, but the points must hold every combination of their values.

    Example:
        >>> import jax, numpy as np, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> grid = smc.Grid(np.linspace(300, 1800, 100))
        >>> round(float(smc.log_likelihood(key, model, params, ys, grid)), 1)
        -641.6
    """

    points: Particles

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", as_points(self.points))
        _ = self._cells

    @property
    def capabilities(self) -> Capabilities:
        """What this method can do."""
        return Capabilities(exact=not has_own_advance(self))

    @functools.cached_property
    def _cells(self) -> Cells:
        return cells(self.points)

    def _check_state(self, state: object) -> None:
        super()._check_state(state)
        size = len(self._cells.log_volumes)
        if not isinstance(state, ParticleState) or state.log_weights.shape != (size,):
            raise ValueError(
                f"state does not come from a Grid of {size} points. Continue with the method that "
                "made it."
            )

    def _noise(self, key: Key) -> None:
        return None

    def _advance(
        self, noise: None, step: StepModel, state: ParticleState | None
    ) -> tuple[ParticleState, StepInfo]:
        points = conform(self.points, None)
        log_volumes = jnp.asarray(self._cells.log_volumes, default_float())
        _check_states(step, index(points, 0), first=state is None)
        ahead, joint = _log_densities(step, state, points)
        log_weights, log_increment, _ = normalize(joint + log_volumes)
        unweighed, log_mass, _ = normalize(stop_gradient(ahead) + log_volumes)
        off_grid = self._is_off_grid(step, state, ahead, joint, log_weights, log_mass)
        # After a failure the filter goes on as if that observation were missing.
        unweighed = jnp.where(jnp.isfinite(log_mass), unweighed, -math.log(len(ahead)))
        log_weights = jnp.where(jnp.isfinite(log_increment), log_weights, unweighed)
        info = StepInfo.of(jnp.where(log_increment == -jnp.inf, -jnp.inf, log_increment))
        off_grid &= (info.status == Status.OK.value) | (log_mass == -jnp.inf)
        info = info._replace(status=jnp.where(off_grid, Status.OFF_GRID.value, info.status))
        return ParticleState(step.data.t, step.data.y, points, log_weights), info

    def _is_off_grid(self, step: StepModel, state: ParticleState | None, *found: Array) -> Flag:
        ahead, joint, log_weights, log_mass = stop_gradient(found)
        leaks = log_mass < -_MASS_TOLERANCE
        if not self._cells.axes:
            return leaks
        outside = _log_densities(step, state, conform(self._cells.outside, None))
        ahead_outside, joint_outside = (jnp.nanmax(stop_gradient(part)) for part in outside)
        # A diffuse prior may spill over the edges, as long as the posterior does not.
        spills = ahead_outside > ahead.max() + math.log(_SPILL_DENSITY)
        wrong = (leaks & ~spills) | (log_mass > _MASS_TOLERANCE)
        wrong |= joint_outside > joint.max() + math.log(_EDGE_DENSITY)
        for ranks in self._cells.axes:
            marginal = jax.ops.segment_sum(jnp.exp(log_weights), ranks, int(ranks.max()) + 1)
            wrong |= marginal.max() > _MOST_ON_A_POINT
        return wrong


def log_transitions(grid: Grid, step: StepModel) -> Float[Array, "M M"]:
    """The log-probability of a move from the row's point into the column's cell.

    If the observation reads `ctx.x_prev`, its log-density is included. So the law of x_(t-1) given
    x_t and the data is always a column of this, times the filter's weights at t - 1.
    """
    points = conform(grid.points, None)
    table = _for_pairs(functools.partial(_log_prior, step), points, points)
    if observation_reads_previous(step, index(points, 0)):
        table += _for_pairs(step.log_observation, points, points)
    return table + jnp.asarray(cells(grid.points).log_volumes, default_float())[None]


def _log_prior(step: StepModel, x: State, x_prev: State) -> Scalar:
    bounds = support_bounds(step.prior(x_prev))
    return guard(log_prior(step, x, x_prev, "Grid"), bounds, _MOVING_SUPPORT)


def _for_pairs(
    function: Callable[[State, State], Scalar], targets: Particles, sources: Particles
) -> Float[Array, "sources targets"]:
    """`function(x, x_prev)`, with a row for each source and a column for each target."""
    return jax.vmap(jax.vmap(function, (0, None)), (None, 0))(targets, sources)


def _log_densities(
    step: StepModel, state: ParticleState | None, targets: Particles
) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """log p(x_t | y_<t) and log p(x_t, y_t | y_<t) at each of `targets`."""
    if state is None:
        ahead = jax.vmap(lambda x: _log_prior(step, x, None))(targets)
    else:
        moves = _for_pairs(functools.partial(_log_prior, step), targets, state.particles)
        pairs = _times(state.log_weights[:, None], moves)
        ahead = log_sum_exp(pairs)
        if observation_reads_previous(step, index(targets, 0)):
            fits = _for_pairs(step.log_observation, targets, state.particles)
            return ahead, log_sum_exp(_times(pairs, fits))
    return ahead, _times(ahead, jax.vmap(lambda x: step.log_observation(x, None))(targets))


def _times(log_chance: Elements, log_factor: Elements) -> Elements:
    """A product in logs. The model need not make sense at a point that cannot be reached."""
    return jnp.where(log_chance == -jnp.inf, -jnp.inf, log_chance + log_factor)


def _check_states(step: StepModel, point: PyTree, *, first: bool) -> None:
    """Raises unless the model's states have a density, and look like `point`."""
    if holds_summary(step.model):
        raise TypeError(
            "Grid cannot serve a model whose state holds a Kalman filter. Use a ParticleFilter."
        )
    x_prev = None if first else point
    prior = step.prior(x_prev)
    check_density(prior, x_prev, "Grid")
    if not has_sampler(prior):
        return
    draw = jax.eval_shape(prior.sample, jax.random.key(0))
    forms = [jax.tree.map(lambda a: (a.shape, is_float(a)), tree) for tree in (draw, point)]
    if forms[0] != forms[1]:
        raise TypeError(
            f"The model's states are like {describe(draw)}, but each of Grid's points is like "
            f"{describe(point)}. Give integers for a discrete state, floats for a continuous one."
        )

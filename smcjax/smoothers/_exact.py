"""The backward pass after an exact filter."""

from typing import TypeAlias, cast

import jax
import jax.numpy as jnp

from smcjax._core.memory import check_fits, size_of
from smcjax._core.trees import PyTree, index, select, take
from smcjax._core.types import Index, Integer, Key, Particles
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.weights import log_sum_exp
from smcjax.filters._cloud import cloud_of
from smcjax.filters._method import FilterState, StepInfo, sample_states
from smcjax.filters._scan import Scanned
from smcjax.filters.grid._filter import Grid, log_transitions
from smcjax.smoothers import _kernel, _paths
from smcjax.smoothers._base import Smoother
from smcjax.smoothers._fixed_lag import FixedLag
from smcjax.smoothers._paths import History
from smcjax.smoothers._problem import Problem, Rows

# The smoothing distribution as a filter's state, and whatever else the next step back needs.
Belief: TypeAlias = tuple[PyTree, PyTree]


class ExactPass:
    """One method's recursions, over the filter's stacked `states`."""

    def __init__(self, problem: Problem, states: PyTree) -> None:
        self.problem, self.states = problem, states

    def begin(self, t: Index) -> Belief:
        """The belief at t, if no later observation is seen."""
        return index(self.states, t), None

    def retreat(self, t: Index, later: Belief) -> Belief:
        """The belief at t, from that at t + 1."""
        raise NotImplementedError

    def paths(self, num_paths: int, smoothed: PyTree) -> PyTree:
        """Draws (T, num_paths, ...), given the stacked smoothing distributions."""
        raise NotImplementedError


class GridPass(ExactPass):
    """Reweighs the points (Kitagawa, 1987)."""

    def retreat(self, t: Index, later: Belief) -> Belief:
        state = index(self.states, t)
        before = state.log_weights[:, None]
        moves = log_transitions(cast(Grid, self.problem.method), self.problem.step(t + 1))
        pairs = jnp.where(before == -jnp.inf, -jnp.inf, before + moves)
        ahead = log_sum_exp(pairs)
        ratios = jnp.where(ahead == -jnp.inf, -jnp.inf, later[0].log_weights - ahead)
        log_weights = log_sum_exp(pairs + ratios[None], axis=1)
        total = log_sum_exp(log_weights)
        # Nothing passes back through a step at which the filter failed.
        log_weights = jnp.where(total == -jnp.inf, state.log_weights, log_weights - total)
        return state._replace(log_weights=log_weights), None

    def paths(self, num_paths: int, smoothed: PyTree) -> PyTree:
        def begin(key: Key) -> Particles:
            cloud = cloud_of(index(self.states, -1))
            return take(cloud.particles, _paths.draw_ends(key, cloud, num_paths))

        def step(key: Key, t: Integer, xs: Particles) -> tuple[Particles, Rows]:
            cloud = cloud_of(index(self.states, t))
            log_link = _kernel.link(self.problem.step(t + 1), index(xs, 0), "Grid")
            return take(cloud.particles, _kernel.draw_exactly(key, log_link, cloud, xs)[0]), {}

        history = History(self.problem.key, self.problem.step, cloud_of(self.states), None)
        return _paths.walk_back(history, begin, step, lambda xs: {"paths": xs})["paths"]


def smooth_exactly(
    problem: Problem, smoother: Smoother | None, kind: type[ExactPass]
) -> tuple[Scanned, dict[str, PyTree]]:
    """As `run_smoother`. Of `smoother`, only a lag and a number of paths matter."""
    steps, num_paths = len(problem.series), getattr(smoother, "num_paths", None)
    shapes, _ = problem.first_step()
    drawn = jax.eval_shape(
        lambda state: sample_states(state, prng.split(problem.key)[0], 1), shapes
    )
    check_fits(
        steps * (size_of(shapes) + (num_paths or 0) * size_of(drawn)),
        f"Smoothing {steps} steps exactly",
        "Use fewer points or paths, or a shorter series.",
    )

    def record(
        _: None, step: StepModel, previous: object, state: FilterState, info: StepInfo
    ) -> tuple[None, FilterState]:
        return None, state

    scanned = problem.filter(record)
    last = problem.last_step
    backward, times = kind(problem, scanned.outputs), jnp.arange(steps, dtype=jnp.int32)

    @jax.checkpoint
    def retreat(later: Belief, t: Integer) -> tuple[Belief, FilterState]:
        # Steps past the end change nothing.
        belief = select(t < last, backward.retreat(jnp.minimum(t, steps - 2), later), later)
        return belief, belief[0]

    def at_lag(t: Integer, lag: int) -> FilterState:
        end = backward.begin(jnp.minimum(t + lag, steps - 1))
        return jax.lax.scan(retreat, end, t + times[:lag], reverse=True)[0][0]

    if isinstance(smoother, FixedLag) and smoother.lag < steps - 1:
        smoothed = jax.lax.map(lambda t: at_lag(t, smoother.lag), times)
    else:
        _, smoothed = jax.lax.scan(retreat, backward.begin(last), times, reverse=True)
    rows = jax.lax.map(problem.summarize, smoothed)
    if num_paths is not None:
        rows["paths"] = backward.paths(num_paths, smoothed)
    return scanned, rows

"""What the smoothers that draw paths share: stored clouds, and a walk back through them."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.memory import check_fits, size_of
from smcjax._core.trees import default_float, leading_size, select
from smcjax._core.types import Index, Integer, Key, Particles, Scalar
from smcjax._model.data import PaddedData
from smcjax._model.model import Cloud, cloud_moments
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax.filters._cloud import ParticleState, cloud_of
from smcjax.filters._method import StepInfo
from smcjax.filters._scan import Scanned
from smcjax.filters._status import Status
from smcjax.resampling._schemes import resample, systematic
from smcjax.smoothers._problem import Problem, Rows, ancestors_are_a_pool

# The bytes that are stored beside each particle.
_WEIGHT_AND_ANCESTOR = 8

# Where the paths are at one step: their states, and perhaps their particles' slots.
Ends = TypeVar("Ends")


class History(NamedTuple):
    """The arguments of `Smoother.draw_paths`, and whether the weights alone drew the ancestors."""

    key: Key
    step_at: Callable[[Index], StepModel]
    clouds: Cloud
    ancestors: Int[Array, "T N"] | None
    ancestors_are_a_pool: bool = False

    @property
    def num_steps(self) -> int:
        return len(self.clouds.log_weights)


def store_clouds(problem: Problem, num_paths: int | None) -> tuple[Scanned, History]:
    """The filter's pass, whose outputs hold its "ess", and what it stored."""
    state, _ = problem.first_step()
    size, steps = len(state.log_weights), len(problem.series)
    each = size_of(state.particles) // size
    check_fits(
        steps * (size * (each + _WEIGHT_AND_ANCESTOR) + (num_paths or size) * each),
        f"Smoothing {steps} steps with {size} particles",
        "Use fewer particles, or smoothers.FixedLag or smoothers.additive, which store no history.",
    )

    def record(
        _: None, step: StepModel, previous: object, state: ParticleState, info: StepInfo
    ) -> tuple[None, Rows]:
        return None, {"cloud": cloud_of(state), "ancestors": info.ancestors, "ess": info.ess}

    scanned = problem.filter(record)
    stored = scanned.outputs["cloud"], scanned.outputs["ancestors"]
    return scanned, History(
        problem.key, problem.step, *stored, ancestors_are_a_pool(problem.method)
    )


def draw_ends(key: Key, cloud: Cloud, num_paths: int | None) -> Int[Array, " M"]:
    """The particle at which each path ends."""
    return resample(systematic, key, cloud.log_weights, num_paths or len(cloud.log_weights))


def walk_back(
    history: History,
    begin: Callable[[Key], Ends],
    step: Callable[[Key, Integer, Ends], tuple[Ends, Rows]],
    describe: Callable[[Ends], Rows],
) -> Rows:
    """The rows of all steps. `begin(key)` gives the ends at T - 1, and `describe(ends)` their rows.

    `step(key, t, ends)` takes the ends from t + 1 to t. Its rows are NaN or 0 at the last step.
    """
    steps = history.num_steps
    times = jnp.arange(steps, dtype=jnp.int32)
    keys = prng.fold_in(history.key, jnp.arange(steps + 1))

    def blank(rows: Rows) -> Rows:
        values = {"status": Status.OK.value, "acceptance_rate": jnp.nan}
        return {name: jnp.asarray(values[name], row.dtype) for name, row in rows.items()}

    # The spare step, to t = -1, is thrown away. It saves copying the paths to add one row.
    def retreat(ends: Ends, t: Integer) -> tuple[Ends, tuple[Rows, Rows]]:
        before, rows = step(keys[t], jnp.maximum(t - 1, 0), ends)
        if isinstance(data := history.step_at(t).data, PaddedData):
            # On padding the filter has stood still, so the paths do too.
            before, rows = select(data.real, (before, rows), (ends, blank(rows)))
        return before, (describe(ends), rows)

    described: Rows
    rows: Rows
    _, (described, rows) = jax.lax.scan(retreat, begin(keys[steps]), times, reverse=True)
    return described | jax.tree.map(lambda row, last: jnp.append(row[1:], last), rows, blank(rows))


def describe_paths(problem: Problem, xs: Particles) -> Rows:
    """One step's rows, from equally weighted states."""
    count = leading_size(xs)
    equal = jnp.full(count, -math.log(count), default_float())
    rows = problem.summarize(ParticleState(problem.data.t[0], None, xs, equal))
    return rows | {"paths": cloud_moments(problem.model, xs)[0]}


def distinct(slots: Int[Array, " M"], weights: Float[Array, " M"] | float, size: int) -> Scalar:
    """The effective number of the `size` particles on which paths of these weights lie."""
    shares = jnp.zeros(size, default_float()).at[slots].add(weights, mode="promise_in_bounds")
    return shares.sum() ** 2 / (shares**2).sum()

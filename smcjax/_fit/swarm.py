"""One pass of iterated filtering: a swarm of parameters wanders through the series."""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from smcjax._core.records import Record
from smcjax._core.trees import take
from smcjax._core.types import Flag, Key, Params, PyTree, Scalar
from smcjax._model.data import Series, is_real, stack_steps
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._model.transform import Free, ParameterTransform
from smcjax._numerics import prng
from smcjax._numerics.weights import weighted_mean
from smcjax.filters._method import StepInfo, sample_states
from smcjax.filters._scan import scan_filter
from smcjax.filters.particle._carrier import CarriedState, Carrier
from smcjax.filters.particle._filter import ParticleFilter


class Walk(Record):
    """What a `Carrier` takes as parameters during one pass."""

    transform: ParameterTransform
    swarm: Float[Array, "N P"]
    steps: Float[Array, " P"]

    def draw_free(self, key: Key) -> Free:
        pick_key, key = prng.split(key)
        return self.perturb(
            key, take(self.swarm, jax.random.randint(pick_key, (), 0, len(self.swarm)))
        )

    def perturb(self, key: Key, free: Free) -> Free:
        return free + self.steps * prng.normal(key, free.shape)

    def from_free(self, free: Free) -> Params:
        return self.transform.from_free(free)


class Pass(NamedTuple):
    """The swarm at the end, its mean over time, the log-likelihood, and whether NaN was met."""

    swarm: Float[Array, "N P"]
    estimate: Free
    log_likelihood: Scalar
    saw_nan: Flag


def swarm_pass(key: Key, model: Model, walk: Walk, series: Series, method: ParticleFilter) -> Pass:
    def record(
        _: None, step: StepModel, previous: object, state: CarriedState, info: StepInfo
    ) -> PyTree:
        return None, (weighted_mean(state.log_weights, state.particles.free), state.saw_nan)

    run_key, draw_key = prng.split(key)
    scanned = scan_filter(run_key, model, walk, series, Carrier(method, wander=True), record)
    swarm = sample_states(scanned.state, draw_key, len(walk.swarm)).free
    means, saw_nan = scanned.outputs
    # The swarm's last place leans towards the last observations. Its average does not.
    return Pass(
        swarm,
        means.mean(0, where=is_real(stack_steps(series))[:, None]),
        scanned.log_likelihood,
        saw_nan.any(),
    )

"""A few numbers that show what a model computes, so that a checkpoint notices an edit to it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.jit import jit
from smcjax._core.trees import default_float, index
from smcjax._core.types import Data, Key, Params, State
from smcjax._model.data import Series, StepData, stack_steps
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._storage.journal import Probe
from smcjax.dist._base import has_sampler
from smcjax.dist._substeps import drawing_plainly

# So many steps, spread over the series, are tried. Stored checkpoints depend on this.
_STEPS = 8
# So many draws are made at each step that is tried. Stored checkpoints depend on this.
_PATHS = 4


def model_identity(model: Model, params: Params, series: Series) -> dict[str, object]:
    """A checkpoint's entries for a model: itself, and the sizes of some draws and log-densities."""
    steps = np.unique(np.linspace(0, len(series) - 1, _STEPS).astype(np.int32))
    return {"model": model, "model results": Probe(lambda: _results(model, params, series, steps))}


@jit
def _results(
    model: Model, params: Params, series: Series, steps: Data
) -> Float[Array, "paths numbers"]:
    chosen = index(stack_steps(series), steps)

    def path(key: Key) -> Float[Array, " numbers"]:
        def advance(x_prev: State, data: StepData) -> tuple[State, Float[Array, " 2"]]:
            step = StepModel(model, params, data)
            x = step.draw(prng.fold_in(key, data.t), x_prev)
            size = sum(jnp.abs(leaf.astype(default_float())).sum() for leaf in jax.tree.leaves(x))
            return step.assimilate(x, x_prev), jnp.stack([size, step.log_observation(x, x_prev)])

        if not has_sampler(StepModel(model, params, index(chosen, 0)).prior(None)):
            return jnp.zeros(0)
        x, first = advance(None, index(chosen, 0))
        if not has_sampler(StepModel(model, params, index(chosen, 0)).prior(x)):
            return first
        # Every step starts from x_0, so that chaotic dynamics cannot magnify rounding.
        rest = jax.vmap(lambda data: advance(x, data)[1])(index(chosen, slice(1, None)))
        return jnp.concatenate([first, rest.ravel()])

    with drawing_plainly():
        return jax.vmap(path)(prng.split(jax.random.key(0), _PATHS))

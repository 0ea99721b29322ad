"""A few numbers that show what a model computes, so that a checkpoint notices an edit to it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax import _random
from smcjax._jit import jit
from smcjax._journal import Probe
from smcjax._model.data import Series, frames
from smcjax._model.model import Model
from smcjax._model.stage import Stage
from smcjax._trees import PyTree, default_float, index

_STEPS, _PATHS = 8, 4


def model_identity(model: Model, params: PyTree, series: Series) -> dict[str, Any]:
    """A checkpoint's entries for a model: itself, and the sizes of some draws and log-densities."""
    steps = np.unique(np.linspace(0, len(series) - 1, _STEPS).astype(np.int32))
    return {"model": model, "model results": Probe(lambda: _results(model, params, series, steps))}


@jit
def _results(model: Model, params: PyTree, series: Series, steps: Any) -> jax.Array:
    chosen = index(frames(series), steps)

    def path(key: jax.Array) -> jax.Array:
        def advance(x_prev: PyTree, frame: PyTree) -> tuple[PyTree, jax.Array]:
            stage = Stage(model, params, frame)
            x = stage.draw(_random.fold_in(key, frame.t), x_prev)
            size = sum(jnp.abs(leaf.astype(default_float())).sum() for leaf in jax.tree.leaves(x))
            return stage.assimilate(x, x_prev), jnp.stack([size, stage.log_observation(x, x_prev)])

        if not Stage(model, params, index(chosen, 0)).prior(None)._has_sampler:
            return jnp.zeros(0)
        x, first = advance(None, index(chosen, 0))
        if not Stage(model, params, index(chosen, 0)).prior(x)._has_sampler:
            return first
        # Every step starts from x_0, so that chaotic dynamics cannot magnify rounding.
        rest = jax.vmap(lambda frame: advance(x, frame)[1])(index(chosen, slice(1, None)))
        return jnp.concatenate([first, rest.ravel()])

    return jax.vmap(path)(_random.split(jax.random.key(0), _PATHS))

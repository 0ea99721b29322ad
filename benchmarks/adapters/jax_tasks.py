"""Turn a function of a key and parameters into a task, in the same way for every JAX library."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.adapters import Task
from benchmarks.problems.base import Array, Params

Estimator = Callable[[Array, Params], Any]

jax.block_until_ready(jax.jit(jnp.sin)(0.0))  # start the backend outside anyone's first call


def compiled(function: Estimator, params: Params, keys: str | None = None) -> Task:
    """Jit the whole call. The parameters stay arguments, so they are not folded away."""
    jitted = jax.jit(lambda seed, p: function(jax.random.key(seed, impl=keys), p))
    on_device = jax.device_put(params)
    return lambda seed: jitted(seed, on_device)


def replicated(function: Estimator, replicates: int | None) -> Estimator:
    """Run independent copies under `vmap`, if any are asked for."""
    if replicates is None:
        return function
    return lambda key, p: jax.vmap(function, (0, None))(jax.random.split(key, replicates), p)


def with_gradient(function: Estimator, forward: bool = False) -> Estimator:
    """Return the value and the gradient as one vector, by reverse or forward mode."""

    def both(key: Array, p: Params) -> Array:
        if forward:
            grads, value = jax.jacfwd(lambda q: (function(key, q),) * 2, has_aux=True)(p)
        else:
            value, grads = jax.value_and_grad(function, argnums=1)(key, p)
        return jnp.concatenate([jnp.ravel(leaf) for leaf in [value, *jax.tree.leaves(grads)]])

    return both


def unconstrain(p: Params) -> Params:
    """Map the volatility model's parameters to the scale on which the peers optimise."""
    return {"mu": p["mu"], "phi": jnp.arctanh(p["phi"]), "sigma": jnp.log(p["sigma"])}


def constrain(z: Params) -> Params:
    """Undo `unconstrain`."""
    return {"mu": z["mu"], "phi": jnp.tanh(z["phi"]), "sigma": jnp.exp(z["sigma"])}

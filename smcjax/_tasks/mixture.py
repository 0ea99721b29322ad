"""Results under random effects: mixtures of those at the points of a quadrature rule."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.trees import PyTree, default_float, is_float, take
from smcjax._core.types import Key
from smcjax._model.effects import RandomEffects, given_model
from smcjax._model.model import plain_state
from smcjax._numerics import prng
from smcjax._numerics.weights import normalize, weighted_mean, weighted_moments, weighted_quantiles
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import FilterState, sample_states
from smcjax.filters._quadrature import Nodes
from smcjax.resampling._schemes import resample, systematic

# A mixture's quantiles come from those of its parts at these normal scores.
_SCORES = np.linspace(-3.5, 3.5, 57)
# A mixture's last state has about so many particles.
_PARTICLES = 4096
# A mixture has at least so many paths.
_FEWEST_PATHS = 256


def part_levels(levels: Float[Array, " Q"] | None) -> Float[Array, " K"] | None:
    """Those to ask of each part, for a mixture's quantiles at `levels`."""
    grid = [math.erfc(-score / 2**0.5) / 2 for score in _SCORES]
    return None if levels is None else jnp.asarray(grid, default_float())


def mixed_rows(
    parts: PyTree, nodes: Nodes, log_terms: Float[Array, "M T"], levels: Float[Array, " Q"] | None
) -> dict[str, PyTree]:
    """The `mean`, `variance`, `quantiles` and `ess` of stacked results, under those log-weights."""

    def of_step(
        log_terms: Array, mean: PyTree, variance: PyTree, quantiles: PyTree, ess: Array
    ) -> PyTree:
        log_weights = normalize(log_terms)[0]
        mean, spread = weighted_moments(log_weights, {"effects": nodes.effects, "state": mean})
        within = weighted_mean(log_weights, variance)
        spread["state"] = jax.tree.map(jnp.add, spread["state"], within)
        rows = {"mean": mean, "variance": spread, "quantiles": None, "ess": None}
        if ess is not None:
            weights = jnp.exp(log_weights)
            rows["ess"] = 1 / jnp.where(weights > 0, weights**2 / ess, 0).sum()
        if levels is not None:
            cells = np.log(np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum())
            pooled = (log_weights[:, None] + cells.astype(log_weights.dtype)[None]).ravel()
            values = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), quantiles)
            rows["quantiles"] = {
                "effects": _quantiles(log_weights, nodes.effects, levels),
                "state": _quantiles(pooled, values, levels),
            }
        return rows

    given = log_terms, parts.mean, parts.variance, parts.quantiles, parts.ess
    return jax.lax.map(lambda row: of_step(*row), jax.tree.map(lambda a: a.swapaxes(0, 1), given))


def _quantiles(
    log_weights: Float[Array, " N"], values: PyTree, levels: Float[Array, " Q"]
) -> PyTree:
    """Floats are interpolated, since each point of a rule stands for the cell around it."""
    weights = jnp.exp(log_weights)

    def of_column(column: Array) -> Array:
        order = jnp.argsort(jnp.where(weights > 0, column, jnp.inf))
        last = jnp.minimum(jnp.arange(len(order)), (weights > 0).sum() - 1)
        return jnp.interp(
            levels, jnp.cumsum(weights[order]) - weights[order] / 2, column[order[last]]
        )

    def of_leaf(leaf: Array) -> Array:
        if not is_float(leaf):
            return weighted_quantiles(log_weights, leaf, levels)
        found = jax.vmap(of_column, 1, 1)(leaf.reshape(len(leaf), -1))
        return found.reshape(len(levels), *leaf.shape[1:])

    return jax.tree.map(of_leaf, values)


def mixed_state(
    key: Key, model: RandomEffects, states: FilterState, nodes: Nodes, log_terms: Float[Array, " M"]
) -> ParticleState:
    """Particles of the model that holds the effects in its state, from the stacked `states`."""
    count = len(log_terms)
    each = max(_PARTICLES // count, 1)

    def draws(key: Key, state: FilterState) -> PyTree:
        xs, keys = sample_states(state, key, each), prng.split(prng.fold_in(key, 1), each)
        return jax.vmap(lambda key, x: plain_state(given_model(model), key, x))(keys, xs)

    xs = jax.vmap(draws)(prng.split(key, count), states)
    owners = jnp.arange(count * each) // each
    particles = {
        "effects": take(nodes.effects, owners),
        "state": jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), xs),
    }
    # A point that the model fails at must leave no NaN behind.
    alive = take(log_terms, owners) > -jnp.inf
    particles = take(particles, jnp.where(alive, jnp.arange(count * each), jnp.argmax(alive)))
    t, y = take((states.t, states.y), jnp.int32(0))
    return ParticleState(t, y, particles, normalize(take(log_terms, owners))[0])


def mixed_paths(key: Key, paths: PyTree, nodes: Nodes, log_terms: Float[Array, " M"]) -> PyTree:
    """Equally weighted paths, from the parts', which have the leading axes (M, T, paths)."""
    steps, each = jax.tree.leaves(paths)[0].shape[1:3]
    count = max(each, _FEWEST_PATHS) if each == 1 else each
    owners = resample(systematic, key, normalize(log_terms)[0], count)
    # A part's neighbouring paths are relatives, so its few are taken from all over.
    places = jax.random.permutation(prng.fold_in(key, 1), count) % each
    return {
        "effects": jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf[owners], (steps, count, *leaf.shape[1:])),
            nodes.effects,
        ),
        "state": jax.tree.map(lambda leaf: leaf[owners, :, places].swapaxes(0, 1), paths),
    }

"""Filtering with observations that can only be simulated."""

import functools

import jax
import numpy as np

from smcjax._core.checks import whole_number
from smcjax._core.trees import PyTree, describe, is_traced, zeros_like
from smcjax._core.types import Data, Key, Params, State
from smcjax._model.data import as_series
from smcjax._model.errors import user_distribution
from smcjax._model.model import Context, Model, check_model, plain_model
from smcjax.dist import Distribution, Normal
from smcjax.dist._base import has_sampler
from smcjax.dist._chain import Chain


def likelihood_free(model: Model, bandwidth: PyTree) -> Model:
    """`model` for a `ParticleFilter`, when its observation can be drawn but has no density.

    Each particle draws an observation, and is weighed by a normal kernel around it (Stordal,
    2008, section 4.6). The likelihood and its gradient are therefore biased: they belong to the
    model with normal noise of deviation `bandwidth` added to y. The bias is of order bandwidth²,
    and the Monte Carlo error grows as the bandwidth shrinks. `kernel_bandwidth` balances the two.

    Means, variances, forecasts and simulations are those of `model`'s own state and observation.
    A particle is `{"state": x, "y": its draw}`.

    Args:
        model: Any model whose observation can be drawn from, such as a `dist.Simulator`.
        bandwidth: One positive number, or a pytree of them shaped like an observation.
    """
    check_model(model, "likelihood_free(model, bandwidth)")
    if plain_model(model) is not model:
        raise TypeError("likelihood_free needs a model whose particles are its plain states.")
    if is_traced(bandwidth):
        raise TypeError("bandwidth cannot be traced. Choose it outside jit, vmap and grad.")
    widths = jax.tree.map(
        lambda leaf: np.array(leaf, float), bandwidth, is_leaf=lambda part: type(part) is list
    )
    leaves = jax.tree.leaves(widths)
    if not leaves or not all(((leaf > 0) & np.isfinite(leaf)).all() for leaf in leaves):
        raise ValueError(f"bandwidth must be positive and finite, but it is {bandwidth}.")
    return LikelihoodFree(
        functools.partial(_initial, model),
        functools.partial(_transition, model),
        functools.partial(_kernel, widths),
        constraints=model.constraints,
        start=model.start,
        _inner=model,
    )


def kernel_bandwidth(ys: Data, num_particles: int) -> PyTree:
    """A bandwidth for `likelihood_free`: s (4 / ((q + 2) N))^(1 / (q + 4)).

    The rate balances bias against Monte Carlo error for N particles and observations of q
    elements. The constant is the best for normal data of spread s. Here s is each element's
    spread over the series, which is wider than a one-step prediction: for a series with a trend,
    pass its differences.

    Returns:
        NumPy arrays shaped like one observation.
    """
    series = as_series(ys, task="kernel_bandwidth").ys
    size = sum(leaf[0].size for leaf in jax.tree.leaves(series))
    factor = (4 / (size + 2) / whole_number("num_particles", num_particles)) ** (1 / (size + 4))

    def of_leaf(leaf: Data) -> np.ndarray:
        values = np.asarray(leaf, float)
        if (np.isfinite(values).sum(0) < 2).any() or not np.all(np.nanstd(values, 0) > 0):
            raise ValueError("Every element of ys must vary. Otherwise choose a bandwidth by hand.")
        low, high = np.nanquantile(values, [0.25, 0.75], axis=0)
        # Quartiles guard against heavy tails. Those of a normal are 1.349 deviations apart.
        robust = np.where(high > low, (high - low) / 1.349, np.inf)
        return factor * np.minimum(np.nanstd(values, 0), robust)

    return jax.tree.map(of_leaf, series)


class LikelihoodFree(Model):
    """Each particle carries the observation that it drew."""

    _inner: Model

    def _moments(self, x: State) -> tuple[PyTree, PyTree]:
        return x["state"], None

    def _plain(self) -> Model:
        return self._inner

    def _plain_state(self, key: Key, x: State) -> PyTree:
        return x["state"]


def _initial(model: Model, p: Params, ctx: Context) -> Chain:
    prior = user_distribution("The inner model's initial", model.initial, p, ctx)
    return _with_draw(model, prior, p, None, ctx)


def _transition(model: Model, p: Params, x: State, ctx: Context) -> Chain:
    prior = user_distribution("The inner model's transition", model.transition, p, x["state"], ctx)
    return _with_draw(model, prior, p, x["state"], ctx)


def _with_draw(model: Model, prior: Distribution, p: Params, x_prev: State, ctx: Context) -> Chain:
    def observation(x: State) -> Distribution:
        own = ctx._replace(x_prev=zeros_like(x) if x_prev is None else x_prev)
        law = user_distribution("The inner model's observation", model.observation, p, x, own)
        if not has_sampler(law):
            raise TypeError(
                "likelihood_free must draw observations, but the model's is a dist.LogDensity. "
                "A model with a density can be filtered as it is."
            )
        return law

    return Chain(prior, observation, ("state", "y"))


def _kernel(widths: PyTree, p: Params, x: State, ctx: Context) -> PyTree:
    def around(width: np.ndarray, part: PyTree) -> PyTree:
        for leaf in jax.tree.leaves(part):
            np.broadcast_to(width, leaf.shape)
        return jax.tree.map(lambda leaf: Normal(leaf, width), part)

    try:
        return jax.tree.map(around, widths, x["y"])
    except ValueError:
        raise ValueError(
            f"bandwidth is {describe(widths)}, but an observation is {describe(x['y'])}. Give one "
            "number, or one for each element"
        ) from None

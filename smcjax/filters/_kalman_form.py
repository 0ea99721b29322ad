"""Reads the matrices of a linear-Gaussian model off its functions.

States and observations are vectors here, in the order of `jax.flatten_util.ravel_pytree`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from smcjax._linalg import cholesky
from smcjax._model.stage import Stage, conform
from smcjax._trees import PyTree, default_float, describe, is_float, zeros_like
from smcjax.dist._base import Distribution, nan_unless
from smcjax.dist._compose import Independent
from smcjax.dist._custom import Deterministic
from smcjax.dist._normal import MultivariateNormal, Normal
from smcjax.filters._kalman_affine import AFFINE, degrees

_KALMAN = "Kalman needs a linear-Gaussian model, but the model's {}"
_MEND = "Use a ParticleFilter, or Grid for a state with few dimensions."


class Linear(NamedTuple):
    """The law of `matrix @ x + offset + noise`.

    `noise` is a covariance (n, n), or only its diagonal (n,) if the elements are independent.
    """

    matrix: jax.Array
    offset: jax.Array
    noise: jax.Array

    @property
    def covariance(self) -> jax.Array:
        return as_matrix(self.noise)


def as_matrix(noise: jax.Array) -> jax.Array:
    return jnp.diag(noise) if noise.ndim == 1 else noise


def flatten(tree: PyTree) -> jax.Array:
    """All the elements of `tree`, in one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def normal_moments(law: Distribution, subject: str) -> tuple[PyTree, jax.Array]:
    """The mean, shaped like a draw, and the `noise` of a normal law. `subject` opens the error."""
    if isinstance(law, Independent):
        means, noises = zip(*(normal_moments(part, subject) for part in law.parts), strict=True)
        if all(noise.ndim == 1 for noise in noises):
            return law.structure.unflatten(means), jnp.concatenate(noises)
        return law.structure.unflatten(means), jax.scipy.linalg.block_diag(*map(as_matrix, noises))
    if isinstance(law, Normal):
        scale = jnp.broadcast_to(nan_unless(law.scale >= 0, law.scale), law._shape)
        mean, noise = jnp.broadcast_to(law.loc, law._shape), scale.ravel() ** 2
    elif isinstance(law, MultivariateNormal):
        valid = ~jnp.isnan(cholesky(jax.lax.stop_gradient(law.cov))).any()
        mean, noise = law.loc, nan_unless(valid, (law.cov + law.cov.T) / 2)
    elif isinstance(law, Deterministic):
        mean, noise = law.value, jnp.zeros(flatten(law.value).shape)
        if not all(map(is_float, jax.tree.leaves(mean))):
            raise TypeError(f"{subject} holds integers, {describe(mean)}. Make them floats.")
    else:
        raise TypeError(
            f"{subject} is a {type(law).__name__}, and not a dist.Normal, MultivariateNormal or "
            f"Deterministic. {_MEND}"
        )
    return jax.tree.map(lambda a: a.astype(default_float()), mean), noise.astype(default_float())


def read_linear(law: Callable[[PyTree], Distribution], like: PyTree, subject: str) -> Linear:
    """The form of `law(x)` for `x` shaped like `like`. Raises unless it is linear-Gaussian."""
    origin, unravel = ravel_pytree(zeros_like(like))

    def moments(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean, noise = normal_moments(law(unravel(x)), subject)
        return flatten(mean), noise

    of_mean, of_noise = degrees(moments, origin)
    if of_mean > AFFINE:
        raise TypeError(f"{subject} has a mean that is not linear in the state. {_MEND}")
    if of_noise:
        raise TypeError(f"{subject} has a variance that depends on the state. {_MEND}")
    return Linear(jax.jacfwd(lambda x: moments(x)[0])(origin), *moments(origin))


def initial_form(stage: Stage) -> tuple[PyTree, jax.Array]:
    """The mean of x_0, shaped like a state, and its covariance (d, d)."""
    mean, noise = normal_moments(stage.prior(None), _KALMAN.format("initial"))
    return mean, as_matrix(noise)


def transition_form(stage: Stage, like: PyTree) -> Linear:
    """x_t given x_(t-1), for states shaped like `like`."""
    subject = _KALMAN.format("transition")

    def law(x_prev: PyTree) -> Distribution:
        prior = stage.prior(x_prev)
        conform(normal_moments(prior, subject)[0], x_prev)
        return prior

    return read_linear(law, like, subject)


def observation_form(stage: Stage, like: PyTree, *, joint: bool = False) -> Linear:
    """y_t given x_t, with `ctx.x_prev` zero; or, if `joint`, given (x_t, x_(t-1)) end to end."""

    def law(states: tuple[PyTree, PyTree]) -> Distribution:
        observation = stage.observation(*states)
        stage.check_observation(observation)
        return observation

    return read_linear(law, (like, like if joint else None), _KALMAN.format("observation"))


def reads_previous(stage: Stage, like: PyTree) -> bool:
    """Whether the observation depends on `ctx.x_prev`."""
    subject = _KALMAN.format("observation")
    found = degrees(lambda x_prev: normal_moments(stage.observation(like, x_prev), subject), like)
    return any(jax.tree.leaves(found))

"""A flat distribution, for the parts of a first state of which nothing is known."""

import math

import jax
import jax.numpy as jnp

from smcjax._core.types import Scalar
from smcjax.dist._base import Distribution, draw_shape
from smcjax.dist._custom import Deterministic
from smcjax.dist._normal import Normal


class Diffuse(Normal):
    """A `Normal` so wide that it stands for the limit of infinite width.

    A filter adds the logarithm of each scale to its first increment. The sum then has a limit, the
    diffuse log-likelihood of Durbin and Koopman (2012, section 7.2.2), whatever the scale.
    """


def _is_diffuse(node: object) -> bool:
    return isinstance(node, Diffuse)


def _diffuse_parts(law: Distribution) -> list[Diffuse]:
    return list(filter(_is_diffuse, jax.tree.leaves(law, _is_diffuse)))


def count_diffuse(law: Distribution) -> int:
    """The number of elements that are diffuse."""
    return sum(math.prod(draw_shape(part)) for part in _diffuse_parts(law))


def log_width(law: Distribution) -> Scalar | None:
    """The sum of the logarithms of their scales, or None if there are none."""
    terms = [jnp.log(jnp.broadcast_to(p.scale, draw_shape(p))).sum() for p in _diffuse_parts(law)]
    return sum(terms[1:], terms[0]) if terms else None


def centred(law: Distribution) -> Distribution:
    """`law` with those elements at their means, since a flat distribution has no draws."""

    def at_mean(node: object) -> object:
        if not isinstance(node, Diffuse):
            return node
        return Deterministic(jnp.broadcast_to(node.loc, draw_shape(node)))

    return jax.tree.map(at_mean, law, is_leaf=_is_diffuse) if _diffuse_parts(law) else law

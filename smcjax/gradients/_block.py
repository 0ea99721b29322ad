"""Fisher's identity, with a backward kernel over a block of candidate parents."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from smcjax import _random
from smcjax._checks import fraction, whole_number
from smcjax._derivatives import attach, guard
from smcjax._memory import check_fits, size_of
from smcjax._model.model import Cloud
from smcjax._model.stage import Stage
from smcjax._trees import PyTree, is_float, take
from smcjax.dist._base import Distribution
from smcjax.gradients._estimator import Estimator

_NO_DENSITY = (
    "gradients.{} needs the density of the model's transition, but that is a dist.Simulator. "
    "Leave gradient= out, or pass gradients.Pathwise()."
)
_MOVING_SUPPORT = (
    "The support of the model's transition moves with what is being differentiated, where "
    "Fisher's identity fails. Leave gradient= out, or pass gradients.Pathwise()."
)


class _Fisher(Estimator):
    """What `Block` and `Marginal` share."""

    @property
    def _share(self) -> float:
        return 0.0

    def _rows(self, num_particles: int) -> int:
        raise NotImplementedError

    def _is_pathwise(self, prior: Distribution, x: PyTree, first: bool) -> bool:
        if prior._is_singular(x) is True:
            return True
        if first:
            return bool(self._share) or not is_regular(prior)
        if not prior._has_density:
            raise TypeError(_NO_DENSITY.format(type(self).__name__))
        return False

    def _backward(
        self, key: jax.Array, stage: Stage, starts: Cloud, particles: PyTree, observes: bool
    ) -> tuple[PyTree, jax.Array]:
        count = len(starts.log_weights)
        check_fits(
            2 * self._rows(count) * size_of(starts.log_weights),
            f"gradients.{type(self).__name__}, with {self._rows(count):,} candidate parents for "
            f"each of {count:,} particles,",
            "Pass gradient=gradients.Block(4), whose memory is linear in num_particles.",
        )
        slots, places = _blocks(key, count, self._rows(count))
        filled = jnp.minimum(slots, count - 1)
        log_weights = take(starts.log_weights, filled)
        if slots.size > count:
            log_weights = jnp.where(slots < count, log_weights, -jnp.inf)
        parents, children = take((starts.particles, particles), filled)

        def of_parent(x_prev: PyTree, block: PyTree) -> tuple[PyTree, jax.Array]:
            return jax.vmap(self._pair(stage, x_prev, observes))(block)

        of_blocks = jax.vmap(jax.vmap(of_parent, (0, None)), 1, 2)
        # Axes: parent, child, block. The long axis is last, where a CPU vectorises.
        moving, log_pairs = of_blocks(parents, children)
        log_pairs = log_pairs + log_weights[:, None, :]
        peak = _over_parents(jnp.maximum, jnp.max, stop_gradient(log_pairs))
        # The `where` drops the derivative of an impossible pair, which may be NaN.
        chances = jnp.exp(jnp.where(log_pairs == -jnp.inf, -jnp.inf, log_pairs - peak))
        total = _over_parents(jnp.add, jnp.sum, chances)
        total = jnp.where(total == 0, 1, total)
        if self._share:
            backward = stop_gradient(chances / total)

            def with_velocity(x: jax.Array, pairs: jax.Array) -> jax.Array:
                if not is_float(x):
                    return x
                share = backward.reshape(backward.shape + (1,) * (x.ndim - 1))
                velocity = _over_parents(jnp.add, jnp.sum, pairs * share)
                return attach(x, take(velocity.reshape(-1, *x.shape[1:]), places))

            particles = jax.tree.map(with_velocity, particles, moving)
        return particles, take(jnp.log(total).ravel(), places)

    def _pair(self, stage: Stage, x_prev: PyTree, observes: bool) -> Any:
        """For one parent: child -> (the child with this parent's velocity, their log-density)."""
        prior = stage.prior(x_prev)
        at_rest = stage.prior(stop_gradient(x_prev)) if self._share else None

        def of_child(x: PyTree) -> tuple[PyTree, jax.Array]:
            if at_rest is None:
                log_density = prior.log_prob(x)
            else:
                x, log_density = prior._blend(at_rest, self._share, x)
            if observes:
                log_density = log_density + stage.log_observation(x, x_prev)
            log_density = guard(log_density, prior._support_bounds(), _MOVING_SUPPORT)
            return x if self._share else None, log_density

        return of_child


def _over_parents(combine: Any, reduce: Any, terms: jax.Array) -> jax.Array:
    """Reduces the leading axis.

    A short one is unrolled, which fuses better. A long one is moved last, because XLA in JAX 0.10
    can get a sum of products wrong when a long axis follows the one that is summed.
    """
    if len(terms) <= 8:
        return functools.reduce(combine, list(terms))
    return reduce(jnp.moveaxis(terms, 0, -1).reshape(-1, len(terms)), 1).reshape(terms.shape[1:])


def is_regular(prior: Distribution) -> bool:
    """Whether `prior` has a density on a support that is sure not to move."""
    return prior._has_density and prior._support_bounds() is None


def _blocks(key: jax.Array, count: int, rows: int) -> tuple[jax.Array, jax.Array]:
    """The slots as a table whose columns are the blocks, and each slot's place in it, flattened.

    Neighbouring slots are siblings, so each row is rotated by its own random offset. Slots from
    `count` on are padding.
    """
    width = -(-count // rows)
    offsets = (_random.blocks(key, (rows, 1))[0] % jnp.uint32(width)).astype(jnp.int32)
    row_starts = width * jnp.arange(rows, dtype=jnp.int32)[:, None]

    def rotated(by: jax.Array) -> jax.Array:
        columns = jnp.arange(width, dtype=jnp.int32)[None, :] + by
        return row_starts + jnp.where(columns >= width, columns - width, columns)

    return rotated(offsets), rotated(width - offsets).ravel()[:count]


class Block(_Fisher):
    """Fisher's identity, with each particle's score averaged over a block of candidate parents.

    Consistent, at a cost linear in the number of particles. It needs a transition density. Where a
    part of the state has no noise it differentiates through the draws, as `Pathwise` does. It
    gives a proposal's own parameters no gradient: train those with `Pathwise(0.0)`.

    Attributes:
        size: The number of candidates. 1 is the path estimator of Poyiadjis, Doucet and Singh
            (2011), and the number of particles is `Marginal`.
        pathwise: 0 holds the particles fixed. Above 0, normal and log-normal draws move with the
            parameters, and pass on this share of their parents' motion. Every value is consistent.
            About 0.8 is much better for smooth dynamics with little noise, and much worse for
            strongly nonlinear ones. Second derivatives always use 0.
    """

    size: int = 4
    pathwise: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", whole_number("size", self.size))
        object.__setattr__(self, "pathwise", fraction("pathwise", self.pathwise))

    @property
    def _share(self) -> float:
        return self.pathwise

    def _rows(self, num_particles: int) -> int:
        return min(self.size, num_particles)

    def _for_curvature(self) -> Estimator:
        return self._replace(pathwise=0.0)


class Marginal(_Fisher):
    """Fisher's identity over all N candidate parents: little variance, but N² time and memory.

    In all else it is `Block`. Reference: Poyiadjis, Doucet and Singh (2011).
    """

    def _rows(self, num_particles: int) -> int:
        return num_particles


class Automatic(Block):
    """The default: `Block` where Fisher's identity holds, otherwise `Pathwise`."""

    def _is_pathwise(self, prior: Distribution, x: PyTree, first: bool) -> bool:
        return not is_regular(prior) or super()._is_pathwise(prior, x, first)

"""Fisher's identity, with a backward kernel over a block of candidate parents."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Shaped

from smcjax._core.checks import fraction, whole_number
from smcjax._core.memory import check_fits, size_of
from smcjax._core.trees import is_float
from smcjax._core.types import Key, LogWeights, Particles, Scalar, State
from smcjax._model.model import Cloud
from smcjax._model.step import StepModel
from smcjax._numerics.derivatives import attach, guard
from smcjax.dist._base import (
    Distribution,
    blend_derivative,
    has_density,
    is_singular,
    support_bounds,
)
from smcjax.gradients._base import Estimator
from smcjax.gradients._slots import Blocks, over_rows

_NO_DENSITY = (
    "gradients.{} needs the density of the model's transition, but that is a dist.Simulator "
    "or a dist.Steps. Leave gradient= out, or pass gradients.Pathwise()."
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

    def _is_pathwise(self, prior: Distribution, x: State, first: bool) -> bool:
        if is_singular(prior, x) is True:
            return True
        if first:
            return bool(self._share) or not is_regular(prior)
        if not has_density(prior):
            raise TypeError(_NO_DENSITY.format(type(self).__name__))
        return False

    def _backward(
        self, key: Key, step: StepModel, starts: Cloud, particles: Particles, observes: bool
    ) -> tuple[Particles, LogWeights]:
        count = len(starts.log_weights)
        check_fits(
            2 * self._rows(count) * size_of(starts.log_weights),
            f"gradients.{type(self).__name__}, with {self._rows(count):,} candidate parents for "
            f"each of {count:,} particles,",
            "Pass gradient=gradients.Block(4), whose memory is linear in num_particles.",
        )
        blocks = Blocks.draw(key, count, self._rows(count))
        parents, children = jax.tree.map(blocks.lay_out, (starts.particles, particles))
        of_blocks = jax.vmap(functools.partial(self._pair, step, observes))
        # Axes: parent, child, block. The long axis is last, where a CPU vectorises.
        moving, log_pairs = jax.vmap(jax.vmap(of_blocks, (None, 0)), (0, None))(parents, children)
        log_pairs = log_pairs + blocks.lay_out(starts.log_weights, -jnp.inf)[:, None, :]
        peak = over_rows(jnp.maximum, jnp.max, stop_gradient(log_pairs))
        # The `where` drops the derivative of an impossible pair, which may be NaN.
        chances = jnp.exp(jnp.where(log_pairs == -jnp.inf, -jnp.inf, log_pairs - peak))
        total = over_rows(jnp.add, jnp.sum, chances)
        total = jnp.where(total == 0, 1, total)
        if self._share:

            def with_velocity(x: Shaped[Array, "N ..."], pairs: Array) -> Shaped[Array, "N ..."]:
                if not is_float(x):
                    return x
                backward = stop_gradient(chances / total)
                backward = backward.reshape(backward.shape + (1,) * (x.ndim - 1))
                return attach(x, blocks.read(over_rows(jnp.add, jnp.sum, pairs * backward)))

            particles = jax.tree.map(with_velocity, particles, moving)
        return particles, blocks.read(jnp.log(total))

    def _pair(
        self, step: StepModel, observes: bool, x_prev: State, x: State
    ) -> tuple[State, Scalar]:
        """The child `x` with the velocity that this parent gives it, and their log-density."""
        prior = step.prior(x_prev)
        if self._share:
            x, log_density = blend_derivative(
                prior, step.prior(stop_gradient(x_prev)), self._share, x
            )
        else:
            log_density = prior.log_prob(x)
        if observes:
            log_density = log_density + step.log_observation(x, x_prev)
        log_density = guard(log_density, support_bounds(prior), _MOVING_SUPPORT)
        return x if self._share else None, log_density


def is_regular(prior: Distribution) -> bool:
    """Whether `prior` has a density on a support that is sure not to move."""
    return has_density(prior) and support_bounds(prior) is None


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

    def __repr__(self) -> str:
        return f"{Block(self.size, self.pathwise)!r} or Pathwise()"

    def _is_pathwise(self, prior: Distribution, x: State, first: bool) -> bool:
        return not is_regular(prior) or super()._is_pathwise(prior, x, first)

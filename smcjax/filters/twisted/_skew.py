"""For a scalar state: what the quadratic twist leaves out, as a polynomial of degree four.

Most of the weights' variance comes from the smoother's skew. To first order, the remainder of the
twist at one step is the remainder of log g plus the mean of the next remainder. Hermite polynomials
have such means in closed form, so one more backward pass finds them all.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smcjax._core.types import Scalar, State
from smcjax._model.step import StepModel
from smcjax._numerics.linalg import dot, matvec, product
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Expansion, Reference, cubature, over_steps
from smcjax.filters.twisted._tables import Twist

_DEGREE = 4
# The polynomial is used within this many of the marginal's standard deviations.
_REACH = 3.0
# The correction shifts a draw by at most this many of its standard deviations.
_MOST_SHIFT = 1.5
# The correction scales a draw's variance by at most this factor.
_MOST_SCALING = 2.0
# A draw is bent by a hyperbola, which is a parabola within this distance of zero.
_KNEE = 2.0


class Skew(NamedTuple):
    """How one step's draw is bent, given where it would land on average.

    Attributes:
        place: That mean, in the marginal's standard deviations, is `place[0] + place[1] * landing`.
        pulls: Row n has the coefficients of a polynomial in the place. It gives the mean of the
            remainder's derivative of order n + 1 in the draw.
    """

    place: Float[Array, " 2"]
    pulls: Float[Array, "3 4"]

    def bend(self, landing: Scalar, z: Scalar) -> tuple[Scalar, Scalar]:
        """A rising function of the standard normal `z`, and the log of its slope."""
        at = jnp.clip(self.place[0] + self.place[1] * landing, -_REACH, _REACH)
        first, second, third = (
            sum(self.pulls[n, power] * at**power for power in range(_DEGREE - n)) for n in range(3)
        )
        scale = jax.lax.rsqrt(jnp.clip(1 - second, 1 / _MOST_SCALING, _MOST_SCALING))
        shift = jnp.clip(first * scale**2, -_MOST_SHIFT, _MOST_SHIFT)
        # The limit keeps the slope above a fifth.
        curve = jnp.clip(third * scale**3 / 6 * 2 * _KNEE, -0.8, 0.8)
        distance = jnp.sqrt(_KNEE**2 + z**2)
        bent = z + curve * (distance - math.hypot(_KNEE, 1))
        return shift + scale * bent, jnp.log(scale * (1 + curve * z / distance))


def _hermite(variance: Scalar) -> Float[Array, "5 5"]:
    """Row n has the coefficients of E He_n(x + noise), if that noise has 1 - `variance`."""
    zero, one = jnp.zeros_like(variance), jnp.ones_like(variance)
    return jnp.array(
        [
            [one, zero, zero, zero, zero],
            [zero, one, zero, zero, zero],
            [-variance, zero, one, zero, zero],
            [zero, -3 * variance, zero, one, zero],
            [3 * variance**2, zero, -6 * variance, zero, one],
        ]
    )


def skews(
    dynamics: Dynamics, steps: StepModel, reference: Reference, expansion: Expansion, twists: Twist
) -> Skew:
    """Each step's `Skew`, stacked."""
    points, weights = cubature(1)
    nodes, orders = points[:, 0], range(_DEGREE + 1)
    values = np.polynomial.hermite_e.hermevander(nodes, _DEGREE).T
    projection = (values * weights / [[math.factorial(n)] for n in orders]).astype(nodes.dtype)
    projection[0] = 0

    def of_step(
        step: StepModel,
        x_prev: State,
        x: State,
        noise: jax.Array,
        widths: jax.Array,
        own: Expansion,
        twist: Twist,
    ) -> tuple:
        """What is left at this step's nodes, and what this step adds at the last one's."""
        (before, width), loading, centre = widths, own.loading[0], dynamics.point(x, x_prev)

        def misfit(offset: Scalar) -> Scalar:
            log_g = dynamics.log_observation(step, centre + offset, x, x_prev)
            return log_g - offset * (own.gradient[0] - own.curvature[0, 0] * offset / 2)

        def landing(offset: Scalar) -> Scalar:
            start = (
                None
                if x_prev is None
                else dynamics.state(dynamics.coordinates(x_prev) + offset, x_prev)
            )
            return (dynamics.point(dynamics.draw(step, start, noise, x), start) - centre)[0]

        def ahead(landing: jax.Array) -> jax.Array:
            return landing * (twist.pull[0] - twist.stiffness[0, 0] * landing / 2)

        unit = jnp.where(width > 0, 1 / width, 0)
        place = unit * jnp.stack([dot(loading, twist.shift), 1 + dot(loading, twist.gain[:, 0])])
        along = loading[0] if twist.basis is None else dot(loading, twist.basis[:, 0])
        ratio = jnp.clip(unit * along * twist.root[0, 0], -1, 1)
        means = _hermite(1 - ratio**2)
        landings = jax.vmap(landing)(before * nodes)
        at = jnp.clip(place[0] + place[1] * landings, -_REACH, _REACH)
        carried = product(jnp.stack([at**power for power in orders], 1), means.T)
        curved = ahead(landings) - ahead(own.slope[0, 0] * before * nodes + own.defect[0])
        misfits = jax.vmap(misfit)(width * nodes)
        to_hermite = jnp.asarray(projection)
        found = (
            matvec(to_hermite, misfits - misfits[2]),
            matvec(to_hermite, curved),
            product(to_hermite, carried),
        )
        return jax.tree.map(
            lambda part: jnp.where(jnp.isfinite(part), part, 0), (found, place, ratio, means)
        )

    widths = reference.spread[:, 0, 0]
    widths = jnp.stack([jnp.roll(widths, 1), widths], 1)
    rows, places, ratios, means = over_steps(
        of_step, steps, reference.path, reference.noise, widths, expansion, twists
    )

    def retreat(later: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        misfit, curved, carried = row
        # A larger remainder is beyond a first-order correction, and must not grow without end.
        remainder = jnp.clip(misfit + later, -1, 1)
        return curved + matvec(carried, remainder), remainder

    remainders = jax.lax.scan(retreat, jnp.zeros_like(rows[0][0]), rows, reverse=True)[1]

    def pulls(remainder: jax.Array, ratio: Scalar, means: jax.Array) -> jax.Array:
        polynomial = matvec(means.T, remainder)
        found = []
        for _ in range(3):
            polynomial = ratio * jnp.append(
                polynomial[1:] * jnp.arange(1, _DEGREE + 1, dtype=ratio.dtype), 0
            )
            found.append(polynomial[:_DEGREE])
        return jnp.stack(found)

    return Skew(places, jax.vmap(pulls)(remainders, ratios, means))

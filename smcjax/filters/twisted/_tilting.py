"""The proposal for counts and gamma noise: each draw is tilted in view of those before it.

The tables are those of the model's smooth stand-in. A particle begins with the landing ℓ that the
reference's noise would give it, and each draw moves that by how far it falls from the stand-in's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from smcjax._core.trees import as_float, index, prepend
from smcjax._core.types import Index, Key, PyTree, Scalar, State
from smcjax._model.draws import order_of, walk_draws
from smcjax._model.step import StepModel, conform
from smcjax._model.whitened import parts
from smcjax._numerics import prng
from smcjax._numerics.derivatives import attach
from smcjax._numerics.linalg import dot, matvec, product, whiten
from smcjax.dist._base import Distribution, draw_shape, is_failed_draw
from smcjax.dist._normal import GAUSSIAN, colour
from smcjax.dist._steps import Steps, guard_jumps
from smcjax.dist._tilts import Aim, stand_in, tilted_draw
from smcjax.filters.twisted._expansion import Expansion, Reference, map_rows
from smcjax.filters.twisted._reference import root_of
from smcjax.filters.twisted._tables import Twist, inverse_root

# A draw moves the landing as if it fell at most so many standard deviations from the stand-in's.
_FURTHEST = 20.0


class Tilts(NamedTuple):
    """A row for each of a step's k random elements.

    Its noise should be `offset - gain · ℓ`. It then adds `loading` times its excess over the
    reference's `noise` to ℓ.
    """

    noise: Float[Array, " k"]
    offset: Float[Array, " k"]
    gain: Float[Array, "k D"]
    loading: Float[Array, "k D"]


def tilts_of(steps: StepModel, reference: Reference, expansion: Expansion, twists: Twist) -> Tilts:
    """Every step's, stacked."""
    _, size, count = expansion.loading.shape

    def carried(own: Expansion, twist: Twist) -> tuple[Array, Array]:
        slope = jnp.pad(own.slope, ((0, 0), (0, size - own.slope.shape[1])))
        pull = twist.pull - matvec(twist.stiffness, own.defect)
        return matvec(slope.T, pull), product(slope.T, product(twist.stiffness, slope))

    def of_step(firsts: np.ndarray, row: tuple[Expansion, Array, Array, Array]) -> Tilts:
        own, noise, linear, quadratic = row
        linear, quadratic, loading = linear + own.gradient, quadratic + own.curvature, own.loading.T
        starts, draws = np.unique(
            np.append(firsts, np.arange(len(firsts), count)), return_inverse=True
        )

        def still_to_come(each: Array) -> Array:
            return jax.lax.cumsum(each, reverse=True)[starts]

        # For each draw, the table before it and the later ones have added their noise.
        spread = still_to_come(loading[:, :, None] * loading[:, None, :])
        drift = still_to_come(loading * noise[:, None])

        def blurred(spread: Array, drift: Array) -> tuple[Array, Array]:
            """A root R of `spread`, and Rᵀ (I + `quadratic` `spread`)⁻¹ times the table."""
            table, root = (
                jnp.column_stack([linear + matvec(quadratic, drift), quadratic]),
                root_of(spread),
            )
            narrowing = inverse_root(product(root.T, product(quadratic, root)))
            return root, product(narrowing, product(product(root, narrowing).T, table))

        roots, tables = index(jax.vmap(blurred)(spread, drift), draws)
        found = jax.vmap(lambda a, root, b: matvec(b.T, whiten(root, a)))(loading, roots, tables)
        found = jnp.where(jnp.isfinite(found).all(), found, 0)
        return Tilts(noise, found[:, 0], found[:, 1:], loading)

    later = jax.vmap(carried)(expansion, twists)
    later = jax.tree.map(lambda a: jnp.concatenate([a[1:], jnp.zeros_like(a[:1])]), later)
    rows, first = (expansion, reference.noise, *later), steps._replace(data=index(steps.data, 0))
    initial, transition = (
        order_of(first.prior(x)).firsts for x in (None, index(reference.path, 0))
    )
    if np.array_equal(initial, transition):
        return map_rows(lambda row: of_step(initial, row), rows, 4 * count * size**2)
    rest = map_rows(
        lambda row: of_step(transition, row), index(rows, slice(1, None)), 4 * count * size**2
    )
    return prepend(of_step(initial, index(rows, 0)), rest)


def tilted_state(
    key: Key, step: StepModel, prior: Distribution, x_prev: State, tilts: Tilts, landing: Array
) -> tuple[State, Scalar]:
    """One state, and log(prior density / proposal density) there. No tilt has a derivative."""

    def drawer(before: Any, law: Any, rows: Tilts, number: Index) -> tuple[Any, PyTree]:
        (landing, log_weight), own_key = before, prng.nth_key(base, number)
        aim = rows.offset - matvec(rows.gain, landing)
        aim = jnp.where(jnp.isfinite(aim), aim, 0)
        # Each element's own variance, which is no less than that given the others.
        variance = jnp.clip(1 - (rows.gain * rows.loading).sum(1), 1e-6, 1)
        if isinstance(law, GAUSSIAN):
            scale = jnp.sqrt(variance)
            z = prng.normal(own_key, aim.shape)
            noise = aim + scale * z
            value, excess = colour(law, noise), noise - rows.noise
            own = dot(z - noise, z + noise) / 2 + jnp.log(scale).sum()
        else:
            shape = draw_shape(law)
            wanted = Aim(*(each.reshape(shape) for each in (aim, 1 - variance, rows.noise)))
            value, own, score = tilted_draw(law, wanted, own_key, step.pathwise)
            own += attach(jnp.zeros_like(own), jnp.asarray(score, own.dtype))
            own = jnp.where(is_failed_draw(law, value), jnp.nan, own)
            centre, slope = stand_in(law, rows.noise.reshape(shape))
            excess = jnp.where(slope > 0, (as_float(value) - centre) / slope, 0).ravel()
            excess = jnp.clip(excess, -_FURTHEST, _FURTHEST)
        moved = landing + matvec(rows.loading.T, stop_gradient(excess))
        return (moved, log_weight + own.astype(log_weight.dtype)), value

    base, start = prng.fold_in(key, 0), (stop_gradient(landing), jnp.zeros((), landing.dtype))
    (_, log_weight), x = walk_draws(prior, drawer, start, stop_gradient(tilts), whole=True)
    for (part,) in parts(prior) if step.pathwise else ():
        log_weight = (
            guard_jumps(part, log_weight, log_weight) if isinstance(part, Steps) else log_weight
        )
    return conform(x, x_prev), log_weight

"""The particle step, with a proposal and a look-ahead that read the tables."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from smcjax._core.types import Key, Scalar, State
from smcjax._model.step import StepModel
from smcjax._model.whitened import Whitened, other_parts
from smcjax._numerics import prng
from smcjax._numerics.derivatives import attach, frozen
from smcjax._numerics.linalg import dot, matvec, total
from smcjax.dist._base import Distribution, is_failed_draw
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import Method, StepInfo
from smcjax.filters.particle._step import Keys, StepRules, blank_cloud, particle_step
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Reference, expand, following, points_of
from smcjax.filters.twisted._skew import Skew, skews
from smcjax.filters.twisted._tables import Twist, backward
from smcjax.filters.twisted._terms import predictive_terms
from smcjax.filters.twisted._tilting import Tilts, tilted_state, tilts_of
from smcjax.gradients._base import Estimator
from smcjax.gradients._pathwise import Pathwise
from smcjax.proposals._base import FirstStage, Proposal, draw

_MOST_IN_BULK = 2**21
# Counts and gamma noise have longer tails than their stand-in, so its curvatures are cut to this.
_TEMPERED = 0.85


class Row(NamedTuple):
    """What one step reads: the reference's state, point and noise, and the twist with its skew."""

    state: State
    centre: Float[Array, " D"]
    noise: Float[Array, " k"]
    twist: Twist
    skew: Skew | None
    tilts: Tilts | None


def tables(
    dynamics: Dynamics, steps: StepModel, reference: Reference, differentiated: bool
) -> tuple[Row, Float[Array, " T"] | None]:
    """Every step's `Row`, stacked, and the `predictive_terms` if a fit may need their scores.

    Derivatives pass through the twists, but not the reference.
    """

    def rows() -> tuple[Row, Float[Array, " T"] | None]:
        expansion, terms = expand(dynamics, steps, reference, final=True)[0], None
        if differentiated and dynamics.point_size > 1 and not dynamics.is_tilted:
            terms, means = predictive_terms(dynamics, steps, reference, expansion)
            expansion = following(means, dynamics, steps, reference, expansion)
        if dynamics.is_tilted:
            expansion = expansion._replace(curvature=_TEMPERED * expansion.curvature)
        twists, skew, tilts = backward(expansion, reference.noise)[0], None, None
        if dynamics.is_tilted:
            tilts = tilts_of(steps, reference, expansion, twists)
            twists = twists._replace(stiffness=_TEMPERED * twists.stiffness)
        elif dynamics.point_size == 1:
            skew = frozen(lambda: skews(dynamics, steps, reference, expansion, twists))
        centres = points_of(dynamics, reference.path)
        return Row(reference.path, centres, reference.noise, twists, skew, tilts), terms

    return frozen(rows) if dynamics.is_tilted else rows()


class TwistedStep(Method):
    """The method that the scan runs. Its noise is a step's `Keys`, its `Row` and its draws.

    Its weights are those of the filtering distribution, although its particles come from near the
    smoother. So they are uneven, and only the look-ahead evens them out.
    """

    dynamics: Dynamics
    num_particles: int
    ess_threshold: float
    estimator: Estimator | None = None

    def noise_of(self, keys: Keys, rows: Row) -> tuple[Keys, Row, Array | None]:
        """That of all steps. If their normal draws are few, they are made before the loop."""
        few = len(rows.noise) * self.num_particles * self.dynamics.noise_size <= _MOST_IN_BULK
        few = few and not self.dynamics.is_tilted
        return keys, rows, jax.vmap(self._normals)(keys.propose) if few else None

    @property
    def _blank(self) -> Callable[[StepModel, State], ParticleState] | None:
        is_pathwise = self.estimator is None or isinstance(self.estimator, Pathwise)
        return functools.partial(blank_cloud, self.num_particles) if is_pathwise else None

    def _advance(
        self, noise: tuple[Keys, Row, Array | None], step: StepModel, state: ParticleState | None
    ) -> tuple[ParticleState, StepInfo]:
        keys, row, normals = noise
        half = self._normals(keys.propose) if normals is None else normals

        def antithetic(key: Key, count: int) -> tuple[Key, Float[Array, "N k"]]:
            """Each particle's key for its other noise, and its normal noise, in opposite pairs."""
            return prng.particle_keys(key, count), jnp.concatenate([half, -half])[:count]

        proposal = _Proposal(self.dynamics, row)
        rules = StepRules(
            self.num_particles,
            self.ess_threshold,
            initial_proposal=proposal,
            proposal=proposal,
            lookahead=_Lookahead(self.dynamics, row),
            estimator=self.estimator,
            particle_noise=antithetic,
            ess_looks_ahead=True,
        )
        return particle_step(rules, keys, step, state)

    def _normals(self, key: Key) -> Float[Array, "pairs k"]:
        count = self.num_particles
        keys = prng.nth_key(key, count + jnp.arange((count + 1) // 2))
        return jax.vmap(lambda key: prng.normal(key, (self.dynamics.noise_size,)))(keys)


def _landing(dynamics: Dynamics, row: Row, x: State, x_prev: State) -> Float[Array, " D"]:
    """The offset from the reference of `x`, which the reference's noise leads to from `x_prev`.

    It comes from the real transition. The linearised one gives a hundred times the variance on
    strongly curved dynamics.
    """
    offset = dynamics.point(x, x_prev) - row.centre
    return jnp.where(jnp.isfinite(offset), offset, 0)


class _Lookahead(FirstStage):
    dynamics: Dynamics
    row: Row

    def log_weight(self, step: StepModel, x_prev: State) -> Scalar:
        row = stop_gradient(self.row)
        x = self.dynamics.draw(step, x_prev, row.noise, row.state)
        landing = _landing(self.dynamics, row, x, x_prev)
        return dot(landing, row.twist.pull - matvec(row.twist.stiffness, landing) / 2)


class _Proposal(Proposal):
    dynamics: Dynamics
    row: Row

    def propose(
        self, key: jax.Array, step: StepModel, prior: Distribution, x_prev: State
    ) -> tuple[State, Scalar]:
        (key, z), row, twist = key, self.row, self.row.twist
        if row.tilts is not None:
            x = self.dynamics.draw(step, x_prev, row.noise, row.state)
            landing = _landing(self.dynamics, row, x, x_prev)
            return tilted_state(key, step, prior, x_prev, row.tilts, landing)
        others, log_weight = draw(other_parts(prior), key, step.pathwise)
        whitened = Whitened(step, prior, x_prev, others)
        landing = _landing(self.dynamics, row, whitened.state(row.noise), x_prev)
        inside, log_slope = twist.inside(z), jnp.zeros(1, z.dtype)
        if row.skew is not None:
            inside, log_slope = row.skew.bend(landing[0], inside)
        offset = twist.with_inside(z, matvec(twist.root, inside))
        noise = (row.noise + twist.shift) + matvec(twist.gain, landing) + offset
        x, score = whitened.draw(noise, key, step.pathwise)
        log_weight += attach(jnp.zeros_like(log_weight), score)
        log_ratio = (
            dot(z - noise, z + noise) / 2
            + total(jnp.log(jnp.diagonal(twist.root)))
            + total(log_slope)
        )
        return x, jnp.where(is_failed_draw(prior, x), jnp.nan, log_weight + log_ratio)

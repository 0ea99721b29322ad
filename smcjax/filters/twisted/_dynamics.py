"""A model as a map from standard normal noise to states, in flat coordinates."""

import dataclasses
import itertools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smcjax._core.trees import PyTree, default_float, is_float, select, zeros_like
from smcjax._core.types import Flag
from smcjax._model.data import PaddedData
from smcjax._model.draws import as_floats, order_of, smooth_draw, walk_draws
from smcjax._model.errors import USER_ERRORS
from smcjax._model.model import holds_summary
from smcjax._model.smoothness import jumps_in_state
from smcjax._model.step import StepModel, check_sampler, observation_reads_previous
from smcjax._model.whitened import Whitened, is_gaussian, noise_size, parts
from smcjax._numerics.affine import AFFINE, degrees
from smcjax._numerics.dependence import reads
from smcjax.dist._base import Distribution, has_density, observed_log_prob, support_bounds
from smcjax.dist._custom import Deterministic
from smcjax.dist._normal import LogNormal
from smcjax.dist._tilts import NotTiltable, for_any_state

# A count's coordinate grows as this power of it, which about evens out the effect of its noise,
_POWER = 0.25
# once it is well above this.
_FEW = 3.0
# The stand-in's observation sees no count below this, or below this share of the reference's.
_LEAST_COUNT, _LEAST_SHARE = 1e-3, 0.1


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """How a model's states and noise are laid out as vectors.

    A state has d coordinates: its float elements, or their logarithms where the transition is
    log-normal. A point has D: those of x_t, then those of x_(t-1) if the observation reads it.

    Attributes:
        in_logs: For each leaf of a state, whether its coordinates are logarithms.
        joint: Whether a point holds two states.
        point_size: The number D.
        noise_size: The number k of standard normal draws in a step. A step may use fewer.
        gaussian: Whether those are all the noise there is.
        smooth: Whether the model never compares or rounds a float of the state.
        has_edges: Whether the observation's support moves with the state.
        affine: Whether all noise is Gaussian, and each state is affine in it and in the last.
        counts: None unless draws are tilted. Then a path is that of the model's smooth stand-in,
            which has floats for its integers, and this says which leaves are read as counts.
        all_tilted: Whether draws are tilted, and none of the transition's is Gaussian.
    """

    in_logs: tuple[bool, ...]
    joint: bool
    point_size: int
    noise_size: int
    gaussian: bool
    smooth: bool
    has_edges: bool
    affine: bool = False
    counts: tuple[bool, ...] | None = None
    all_tilted: bool = False

    @classmethod
    def of(cls, step: StepModel) -> Self:
        """Reads the model at its first step. Raises unless the model can be twisted."""
        if holds_summary(step.model):
            raise TypeError(
                "TwistedFilter cannot serve a model whose state holds a Kalman filter. Use a "
                "ParticleFilter."
            )
        initial = step.prior(None)
        x = step.draw(jax.random.key(0), None)
        transition = step.prior(x)
        check_sampler(transition, x)
        step.draw(jax.random.key(0), x)
        joint = observation_reads_previous(step, x)
        if (tilted := cls._tilted(step, x, joint)) is not None:
            return tilted
        _check_has_noise(initial, transition, x)
        in_logs = [
            isinstance(part, LogNormal)
            for part, own in parts(transition, x)
            for _ in jax.tree.leaves(own)
        ]
        size = max(noise_size(initial), noise_size(transition))
        floats = sum(leaf.size for leaf in jax.tree.leaves(x) if is_float(leaf))
        found = cls(
            tuple(in_logs),
            joint,
            floats * (1 + joint),
            size,
            is_gaussian(initial) and is_gaussian(transition),
            not jumps_in_state(step, x),
            reads(lambda x: support_bounds(step.observation(x, x)), x),
        )
        if any(in_logs) or not found.gaussian:
            return found

        def both(varied: tuple[jax.Array, jax.Array]) -> PyTree:
            x_prev = found.state(varied[0], x)
            return [
                found.coordinates(found.draw(step, given, varied[1], x)) for given in (None, x_prev)
            ]

        origin = found.coordinates(x), jnp.zeros(size, default_float())
        return dataclasses.replace(found, affine=max(degrees(both, origin)) <= AFFINE)

    @classmethod
    def _tilted(cls, step: StepModel, x: PyTree, joint: bool) -> Self | None:
        """None unless half the noise can be tilted, the rest is Gaussian, and floats can stand in.

        Gaussian noise is better drawn from the twist itself, which derivatives pass through, if it
        is most of the noise or stands apart from the counts.
        """
        leaves, floats = jax.tree.leaves(x), as_floats(x)
        if is_gaussian(prior := step.prior(x)) or (noise_size(prior) and has_density(prior)):
            return None
        try:
            initial, transition = order_of(step.prior(None)), order_of(prior)
            normals = sum(itertools.compress(*transition))
            if not sum(transition.sizes) or 2 * normals > sum(transition.sizes):
                return None
            size = sum(leaf.size for leaf in jax.tree.leaves(floats) if is_float(leaf))
            found = cls(
                (False,) * len(leaves),
                joint,
                size * (1 + joint),
                max(sum(initial.sizes), sum(transition.sizes)),
                gaussian=False,
                smooth=not jumps_in_state(step, x),
                has_edges=reads(lambda x: support_bounds(step.observation(x, x)), x),
                counts=tuple(not (is_float(leaf) and normals) for leaf in leaves),
                all_tilted=not normals,
            )
            still, point = jnp.zeros(found.noise_size, default_float()), found.point(x, x)
            jax.eval_shape(lambda: found.linearized(step, floats, floats, still))
            jax.eval_shape(
                jax.grad(lambda at: found.log_observation(step, at, floats, floats)), point
            )
        except (NotTiltable, *USER_ERRORS):  # A count may serve as an index, for one.
            return None
        return found

    @property
    def is_tilted(self) -> bool:
        return self.counts is not None

    def as_path(self, x: PyTree) -> PyTree:
        """States as a reference holds them."""
        return as_floats(x) if self.is_tilted else x

    def has_few(self, x: PyTree) -> Flag:
        """Whether some count of a reference's state is too small for a faithful stand-in."""
        pairs = zip(jax.tree.leaves(x), self._counts, strict=True)
        few = [(jnp.abs(leaf) < _FEW).any() for leaf, count in pairs if count and is_float(leaf)]
        return jnp.asarray(few).any()

    @property
    def is_pathwise(self) -> bool:
        """Whether derivatives pass through all draws, so that a few particles give a gradient."""
        return self.smooth and self.gaussian

    def coordinates(self, x: PyTree) -> Float[Array, " d"]:
        """Those of the state `x`."""
        each = zip(jax.tree.leaves(self.as_path(x)), self.in_logs, self._counts, strict=True)
        return jnp.concatenate(
            [
                jnp.ravel(_compressed(leaf) if count else jnp.log(leaf) if logs else leaf)
                for leaf, logs, count in each
                if is_float(leaf)
            ]
        )

    @property
    def _counts(self) -> tuple[bool, ...]:
        return self.counts or (False,) * len(self.in_logs)

    def state(self, coordinates: Float[Array, " d"], like: PyTree) -> PyTree:
        """The state with these coordinates, and the integers of `like`."""
        (leaves, structure), used = jax.tree.flatten(like), 0
        for place, leaf in enumerate(leaves):
            if is_float(leaf):
                part = coordinates[used : used + leaf.size].reshape(leaf.shape)
                if self._counts[place]:
                    part = jnp.where((part < 0) & (leaf >= 0), 0, _expanded(part))
                leaves[place] = jnp.exp(part) if self.in_logs[place] else part
                used += leaf.size
        return jax.tree.unflatten(structure, leaves)

    def mean_state(self, x: PyTree, variances: Float[Array, " d"]) -> PyTree:
        """The mean of the states whose coordinates lie about those of `x` with these variances."""
        if not self.is_tilted:
            return x
        at = self.coordinates(x)
        return self.state(at + self._convexity(at, x) * variances, x)

    def mean_point(self, at: Float[Array, " D"], variances: Array, like: PyTree) -> Array:
        """The mean of points with these variances, if their mean state has the point `at`."""
        return at - self._convexity(at, like) * variances if self.is_tilted else at

    def _convexity(self, at: Array, like: PyTree) -> Array:
        """Half of each element's second derivative in its coordinate, over its first."""
        pairs = zip(jax.tree.leaves(like), self._counts, strict=True)
        counts = np.concatenate([np.full(a.size, count) for a, count in pairs if is_float(a)])
        return (
            jnp.sign(at) / (1 + jnp.abs(at)) * (np.resize(counts, len(at)) * (1 / _POWER - 1) / 2)
        )

    def point(self, x: PyTree, x_prev: PyTree) -> Float[Array, " D"]:
        """The point of a step from `x_prev`, which is None at the first."""
        own = self.coordinates(x)
        if not self.joint:
            return own
        before = jnp.zeros_like(own) if x_prev is None else self.coordinates(x_prev)
        return jnp.concatenate([own, before])

    def draw(
        self, step: StepModel, x_prev: PyTree, noise: Float[Array, " k"], others: PyTree
    ) -> PyTree:
        """The state that `noise` leads to. Parts with other noise are taken from `others`."""
        prior = step.prior(x_prev := self.as_path(x_prev))
        if self.is_tilted:
            x = as_floats(walk_draws(prior, smooth_draw, None, noise, whole=False)[1])
        else:
            x = Whitened(step, prior, x_prev, others).state(noise)
        # With no data to hold it, a path could run off to infinity on padding.
        if x_prev is not None and isinstance(step.data, PaddedData):
            return select(step.data.real, x, x_prev)
        return x

    def linearized(
        self, step: StepModel, x_prev: PyTree, x: PyTree, noise: Float[Array, " k"]
    ) -> tuple[Float[Array, "D d"], Float[Array, "D k"], Float[Array, " D"]]:
        """The next point's slopes in the last state and in `noise`, and its offset from `x`."""

        def landing(before: Array, noise: Array) -> tuple[Array, Array]:
            start = None if x_prev is None else self.state(before, x_prev)
            return (self.point(self.draw(step, start, noise, x), start),) * 2

        before = self.coordinates(x if x_prev is None else x_prev)
        differentiate = jax.jacrev if len(noise) > 2 * self.point_size else jax.jacfwd
        (slope, loading), point = differentiate(landing, (0, 1), has_aux=True)(before, noise)
        return slope, loading, point - self.point(x, x_prev)

    def log_observation(
        self, step: StepModel, point: Float[Array, " D"], x: PyTree, x_prev: PyTree
    ) -> Float[Array, ""]:
        """log g at `point`, with the integers of `x` and `x_prev`."""
        if self.joint:
            x_prev = self.state(point[len(point) // 2 :], x_prev)
            x_prev = select(step.data.t > 0, x_prev, zeros_like(x_prev))
        if not self.is_tilted:
            return step.log_observation(self.state(point, x), x_prev)

        def inside(leaf: Array, own: Array, count: bool) -> Array:
            if not (count and is_float(leaf)):
                return leaf
            return jnp.where(own < 0, leaf, jnp.maximum(leaf, _LEAST_SHARE * own) + _LEAST_COUNT)

        counts = jax.tree.unflatten(jax.tree.structure(x), self._counts)
        law = step.observation(jax.tree.map(inside, self.state(point, x), x, counts), x_prev)
        found = observed_log_prob(for_any_state(law), step.data.y, step.data.observed)
        return jnp.asarray(found, default_float())


def _compressed(count: Array) -> Array:
    sign = jnp.where(count < 0, -1, 1).astype(count.dtype)
    return sign * ((1 + sign * count / _FEW) ** _POWER - 1)


def _expanded(coordinate: Array) -> Array:
    sign = jnp.where(coordinate < 0, -1, 1).astype(coordinate.dtype)
    return sign * _FEW * ((1 + sign * coordinate) ** round(1 / _POWER) - 1)


def _check_has_noise(initial: Distribution, transition: Distribution, x: PyTree) -> None:
    noiseless = all(isinstance(part, Deterministic) for (part,) in parts(transition))
    if noise_size(transition) or (noiseless and noise_size(initial)):
        return
    name, law = ("initial", initial) if noiseless else ("transition", transition)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(x)]
    found, used = [], 0
    for part, own in parts(law, x):
        kind = type(getattr(part, "other", part)).__name__
        found.append(f"{kind} for x{paths[used]}" if part is not law else kind)
        used += len(jax.tree.leaves(own))
    raise TypeError(
        "TwistedFilter guides Gaussian, binomial, Poisson and gamma noise, also in a dist.Steps of "
        "fixed length. Counts must work as floats too, so they cannot be indices, nor be mixed "
        f"with draws of another kind. The model's {name} has none that it can guide: it is a "
        f"{', and a '.join(found)}. Use a ParticleFilter, or Grid for a finite state space."
    )

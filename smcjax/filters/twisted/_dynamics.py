"""A model as a map from standard normal noise to states, in flat coordinates."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax._core.trees import PyTree, default_float, is_float, select, zeros_like
from smcjax._model.data import PaddedData
from smcjax._model.model import holds_summary
from smcjax._model.smoothness import jumps_in_state
from smcjax._model.step import StepModel, check_sampler, observation_reads_previous
from smcjax._model.whitened import Whitened, is_gaussian, noise_size, parts
from smcjax._numerics.affine import AFFINE, degrees
from smcjax._numerics.dependence import reads
from smcjax.dist._base import Distribution, support_bounds
from smcjax.dist._custom import Deterministic
from smcjax.dist._normal import LogNormal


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
    """

    in_logs: tuple[bool, ...]
    joint: bool
    point_size: int
    noise_size: int
    gaussian: bool
    smooth: bool
    has_edges: bool
    affine: bool = False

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
        _check_has_noise(initial, transition, x)
        in_logs = [
            isinstance(part, LogNormal)
            for part, own in parts(transition, x)
            for _ in jax.tree.leaves(own)
        ]
        size = max(noise_size(initial), noise_size(transition))
        joint = observation_reads_previous(step, x)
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

    @property
    def is_pathwise(self) -> bool:
        """Whether derivatives pass through all draws, so that a few particles give a gradient."""
        return self.smooth and self.gaussian

    def coordinates(self, x: PyTree) -> Float[Array, " d"]:
        """Those of the state `x`."""
        pairs = zip(jax.tree.leaves(x), self.in_logs, strict=True)
        return jnp.concatenate(
            [jnp.ravel(jnp.log(leaf) if logs else leaf) for leaf, logs in pairs if is_float(leaf)]
        )

    def state(self, coordinates: Float[Array, " d"], like: PyTree) -> PyTree:
        """The state with these coordinates, and the integers of `like`."""
        leaves, structure = jax.tree.flatten(like)
        used = 0
        for place, (leaf, logs) in enumerate(zip(leaves, self.in_logs, strict=True)):
            if is_float(leaf):
                part = coordinates[used : used + leaf.size].reshape(leaf.shape)
                leaves[place], used = jnp.exp(part) if logs else part, used + leaf.size
        return jax.tree.unflatten(structure, leaves)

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
        x = Whitened(step, step.prior(x_prev), x_prev, others).state(noise)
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
        return step.log_observation(self.state(point, x), x_prev)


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
        f"TwistedFilter guides Normal, LogNormal and MultivariateNormal noise, also in a "
        f"dist.Steps of fixed length, but the model's {name} has none: it is a "
        f"{', and a '.join(found)}. Use a ParticleFilter, or Grid for a finite state space."
    )

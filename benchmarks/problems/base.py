"""The form in which a model is written once for every library.

`xp` is `numpy` or `jax.numpy`, `p` the parameters and `u` the step's inputs. A state has its
components on the first axis, so the same code serves one particle, shaped `state_shape`, and a
cloud, shaped `(*state_shape, N)`.
"""

import math
from types import ModuleType
from typing import Any

Array = Any
Params = dict[str, Array]
Normal = tuple[Array, Array]  # location and scale

LOG_2PI = math.log(2 * math.pi)


def log_normal(xp: ModuleType, value: Array, loc: Array, scale: Array) -> Array:
    """Return the normal log-density, element by element."""
    return -0.5 * ((value - loc) / scale) ** 2 - (xp.log(scale) + 0.5 * LOG_2PI)


class StateSpace:
    """A model driven by standard normal noise.

    Most models define the three normal laws; others override what is derived from them.
    """

    state_shape: tuple[int, ...] = ()
    noise_shape: tuple[int, ...] = ()
    stationary = False  # if so, a transition before the first observation changes nothing

    def initial(self, xp: ModuleType, p: Params) -> Normal:
        """Return the law of the first state."""
        raise NotImplementedError

    def transition(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        """Return the law of the next state."""
        raise NotImplementedError

    def observation(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        """Return the law of the observation."""
        raise NotImplementedError

    def start(self, xp: ModuleType, p: Params, noise: Array) -> Array:
        """Turn noise into a first state."""
        loc, scale = self.initial(xp, p)
        return (loc + scale * noise.T).T

    def advance(self, xp: ModuleType, p: Params, x: Array, noise: Array, u: Array) -> Array:
        """Turn noise into the next state."""
        loc, scale = self.transition(xp, p, x, u)
        return loc + scale * noise

    def start_or_advance(
        self, xp: ModuleType, p: Params, x: Array, noise: Array, u: Array, first: Array
    ) -> Array:
        """Take a step in a library that makes a transition before the first observation too."""
        moved = self.advance(xp, p, x, noise, u)
        return moved if self.stationary else xp.where(first, self.start(xp, p, noise), moved)

    def log_observation(self, xp: ModuleType, p: Params, x: Array, y: Array, u: Array) -> Array:
        """Return the observation's log-density."""
        loc, scale = self.observation(xp, p, x, u)
        parts = log_normal(xp, y, loc.T, scale)
        return parts.sum(-1) if y.ndim else parts

"""The models as samplers of one particle from one key, which is what smcx and cuthbert take."""

from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.problems import sir
from benchmarks.problems.base import Array, Params
from benchmarks.problems.catalogue import MODELS


class Keyed:
    """A model driven by normal noise."""

    def __init__(self, name: str, p: Params) -> None:
        self.model, self.p = MODELS[name], p

    def start(self, key: Array) -> Array:
        """Draw the state that the first observation sees."""
        return self.model.start(jnp, self.p, self._noise(key))

    def advance(self, key: Array, x: Array, u: Array) -> Array:
        """Draw the next state."""
        return self.model.advance(jnp, self.p, x, self._noise(key), u)

    def before_start(self, key: Array) -> Array:
        """Draw a state from which `start_or_advance` leads to the first."""
        return self.start(key)

    def start_or_advance(self, key: Array, x: Array, u: Array, first: Array) -> Array:
        """Draw the next state, or the first."""
        return self.model.start_or_advance(jnp, self.p, x, self._noise(key), u, first)

    def log_observation(self, x: Array, y: Array, u: Array) -> Array:
        """Return the observation's log-density."""
        return self.model.log_observation(jnp, self.p, x, y, u)

    def _noise(self, key: Array) -> Array:
        return jax.random.normal(key, self.model.noise_shape)


class KeyedSir(Keyed):
    """The SIR model, on `jax.random.binomial`."""

    def __init__(self, p: Params) -> None:
        self.p = p

    def start(self, key: Array) -> Array:
        return self.advance(key, self.before_start(key), None)

    def advance(self, key: Array, x: Array, u: Array) -> Array:
        def substep(x: Array, key: Array) -> tuple[Array, None]:
            return sir.substep(jnp, self.p, x, partial(jax.random.binomial, key)), None

        return jax.lax.scan(substep, x, jax.random.split(key, sir.SUBSTEPS))[0]

    def before_start(self, key: Array) -> Array:
        return jnp.asarray(sir.START)

    def start_or_advance(self, key: Array, x: Array, u: Array, first: Array) -> Array:
        return self.advance(key, x, u)

    def log_observation(self, x: Array, y: Array, u: Array) -> Array:
        return sir.log_observation(jnp, self.p, x, y, jax.lax.lgamma)


def keyed(name: str, p: Params) -> Keyed:
    """Return the named model at parameters `p`."""
    return KeyedSir(p) if name == "sir" else Keyed(name, p)

"""Models with a scalar state."""

import math
from types import ModuleType

from benchmarks.problems.base import LOG_2PI, Array, Normal, Params, StateSpace


class Volatility(StateSpace):
    """Stochastic volatility: the log-variance is a stationary autoregression."""

    stationary = True

    def initial(self, xp: ModuleType, p: Params) -> Normal:
        return p["mu"], p["sigma"] / xp.sqrt(1 - p["phi"] ** 2)

    def transition(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        return p["mu"] + p["phi"] * (x - p["mu"]), p["sigma"]

    def observation(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        return xp.zeros_like(x), xp.exp(x / 2)

    def log_observation(self, xp: ModuleType, p: Params, x: Array, y: Array, u: Array) -> Array:
        return -0.5 * (LOG_2PI + x + y * y * xp.exp(-x))  # spares the peers a logarithm


class RegressionVolatility(Volatility):
    """Volatility with seven regressors: four in the transition, three in the observation."""

    stationary = False
    log_observation = StateSpace.log_observation

    def transition(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        loc, scale = super().transition(xp, p, x, u)
        return loc + sum(p[f"b{i}"] * u[i] for i in range(4)), scale

    def observation(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        loc, scale = super().observation(xp, p, x, u)
        return loc + sum(p[f"b{i}"] * u[i] for i in range(4, 7)), scale


class NetworkVolatility(Volatility):
    """Volatility whose drift is corrected by a network with two hidden layers. One particle."""

    stationary = False

    def transition(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        loc, scale = super().transition(xp, p, x, u)
        hidden = xp.tanh(p["w2"] @ xp.tanh(p["w1"] * x + p["b1"]) + p["b2"])
        return loc + p["w3"] @ hidden + p["b3"], scale


class LocalLevel(StateSpace):
    """A random walk with variance Q, observed with variance H."""

    def initial(self, xp: ModuleType, p: Params) -> Normal:
        return 0.0, math.sqrt(1e7)

    def transition(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        return x, xp.sqrt(p["Q"])

    def observation(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        return x, xp.sqrt(p["H"])


class PoissonRegression(StateSpace):
    """Zeger's model: counts whose log-rate is a regression plus an autoregression."""

    def initial(self, xp: ModuleType, p: Params) -> Normal:
        return 0.0, p["sigma"] / xp.sqrt(1 - p["rho"] ** 2)

    def transition(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        return p["rho"] * x, p["sigma"]

    def log_rate(self, p: Params, x: Array, u: Array) -> Array:
        """Return the logarithm of the expected count."""
        return p["beta"] @ u + x

    def log_observation(self, xp: ModuleType, p: Params, x: Array, y: Array, u: Array) -> Array:
        log_rate = self.log_rate(p, x, u)
        return y * log_rate - xp.exp(log_rate) - math.lgamma(y + 1)


class Growth(StateSpace):
    """The nonlinear growth model of Gordon, Salmond and Smith. The input is the time."""

    def initial(self, xp: ModuleType, p: Params) -> Normal:
        return 0.0, 2.0

    def transition(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        return p["a"] * x + p["b"] * x / (1 + x * x) + 8 * xp.cos(1.2 * u), p["state_scale"]

    def observation(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        return x * x / 20, p["noise_scale"]

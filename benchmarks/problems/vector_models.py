"""Models with a vector state."""

from types import ModuleType

import numpy as np

from benchmarks.problems.base import Array, Normal, Params, StateSpace


class Tracking(StateSpace):
    """Nearly constant velocity in the plane, seen in range and bearing. x = (east, north, v)."""

    state_shape = noise_shape = (4,)
    covariance = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))  # of the noise, over q²

    def initial(self, xp: ModuleType, p: Params) -> Normal:
        return xp.asarray([200.0, 100.0, 1.0, 0.5]), xp.asarray([1.0, 1.0, 0.2, 0.2])

    def drift(self, xp: ModuleType, x: Array) -> Array:
        """Return the mean of the next state."""
        return xp.stack([x[0] + x[2], x[1] + x[3], x[2], x[3]])

    def advance(self, xp: ModuleType, p: Params, x: Array, noise: Array, u: Array) -> Array:
        return self.drift(xp, x) + p["q"] * xp.asarray(np.linalg.cholesky(self.covariance)) @ noise

    def observation(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        loc = xp.stack([xp.sqrt(x[0] ** 2 + x[1] ** 2), xp.arctan2(x[1], x[0])])
        return loc, xp.stack([p["range_scale"], p["bearing_scale"]])


class Lorenz96(StateSpace):
    """Forty variables, one Runge-Kutta step per observation, every second variable observed."""

    state_shape = noise_shape = (40,)
    dt = 0.01

    def initial(self, xp: ModuleType, p: Params) -> Normal:
        return 2 + 4 * xp.sin(1.3 * xp.arange(40.0)), 0.2

    def transition(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        def slope(z: Array) -> Array:
            return (xp.roll(z, -1, 0) - xp.roll(z, 2, 0)) * xp.roll(z, 1, 0) - z + p["forcing"]

        k1 = slope(x)
        k2 = slope(x + self.dt / 2 * k1)
        k3 = slope(x + self.dt / 2 * k2)
        k4 = slope(x + self.dt * k3)
        return x + self.dt / 6 * (k1 + 2 * (k2 + k3) + k4), p["state_scale"]

    def observation(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        return x[::2], p["noise_scale"]


class Speech(StateSpace):
    """A time-varying autoregression in noise, Rao-Blackwellised by hand.

    A particle holds the four coefficients, the log-scale of the excitation, and the Kalman
    prediction of the last four samples: a mean, and the upper triangle of a covariance.
    The input is the previous observation.
    """

    order = 4
    pairs = tuple(zip(*(index.tolist() for index in np.triu_indices(order)), strict=True))
    noise_shape = (order + 1,)
    state_shape = (2 * order + 1 + len(pairs),)

    def start(self, xp: ModuleType, p: Params, noise: Array) -> Array:
        zero = xp.zeros_like(noise[0])
        cov = [zero + (i == j) for i, j in self.pairs]
        return xp.stack([*(0.3 * noise[:-1]), 0.3 * noise[-1] - 1, *[zero] * self.order, *cov])

    def advance(self, xp: ModuleType, p: Params, x: Array, noise: Array, u: Array) -> Array:
        lags = range(self.order)
        a = [x[i] + p["coefficient_step"] * noise[i] for i in lags]
        log_scale = x[self.order] + p["scale_step"] * noise[-1]
        mean, cov = self._updated(p, x, u)
        cross = [sum(a[k] * cov[k, j] for k in lags) for j in lags]
        first_row = [sum(a[k] * cross[k] for k in lags) + xp.exp(2 * log_scale), *cross[:-1]]
        next_cov = [first_row[j] if i == 0 else cov[i - 1, j - 1] for i, j in self.pairs]
        return xp.stack([*a, log_scale, sum(a[k] * mean[k] for k in lags), *mean[:-1], *next_cov])

    def observation(self, xp: ModuleType, p: Params, x: Array, u: Array) -> Normal:
        return x[self.order + 1], xp.sqrt(x[2 * self.order + 1] + p["noise_scale"] ** 2)

    def _updated(self, p: Params, x: Array, y: Array) -> tuple[list, dict]:
        """Condition a particle's prediction on its observation."""
        mean = [x[self.order + 1 + i] for i in range(self.order)]
        cov = {pair: x[2 * self.order + 1 + k] for k, pair in enumerate(self.pairs)}
        gain = [cov[0, i] / (cov[0, 0] + p["noise_scale"] ** 2) for i in range(self.order)]
        upper = {(i, j): cov[i, j] - gain[i] * cov[0, j] for i, j in self.pairs}
        lower = {(j, i): value for (i, j), value in upper.items()}
        return [m + g * (y - mean[0]) for m, g in zip(mean, gain, strict=True)], upper | lower

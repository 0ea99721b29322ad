"""The binomial SIR model of influenza in a boarding school. Each library brings its sampler."""

from collections.abc import Callable
from types import ModuleType

from benchmarks.problems.base import Array, Params

START = (762.0, 1.0, 0.0)  # susceptible, infected and in bed, a day before the first count
SUBSTEPS = 12
PARAMS = {"infection": 3.57235, "confinement": 1.94169, "recovery": 512 / 1540, "seen": 0.984544}


def substep(
    xp: ModuleType, p: Params, x: Array, binomial: Callable[[Array, Array], Array]
) -> Array:
    """Advance a twelfth of a day, drawing all three flows before any is applied."""
    one = xp.ones_like(x[1])
    force = p["infection"] * x[1] / sum(START)
    rates = xp.stack([force, p["confinement"] * one, p["recovery"] * one])
    out = binomial(x, -xp.expm1(-rates / SUBSTEPS))
    return x + xp.stack([-out[0], out[0] - out[1], out[1] - out[2]])


def log_observation(
    xp: ModuleType, p: Params, x: Array, y: Array, lgamma: Callable[[Array], Array]
) -> Array:
    """Return the Poisson log-probability of the count."""
    rate = p["seen"] * x[2] + 1e-6
    return y * xp.log(rate) - rate - lgamma(y + 1)

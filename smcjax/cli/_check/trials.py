"""Each method against exact answers, and three tasks against the clock."""

import functools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import smcjax as smc
from smcjax._core.platform import FORCING
from smcjax._core.types import Key
from smcjax.cli._check.problems import Problem, counts, linear, volatility

_RUNS, _PARTICLES, _SERIES = 16, 4096, 64
# A fit may end so far below the maximum.
_GAP = 0.25


class Finding(NamedTuple):
    """The `error` of a `quantity`, and its `limit`. One that could not be computed is NaN."""

    subject: str
    quantity: str
    error: float
    limit: float
    fault: str = ""

    @property
    def is_right(self) -> bool:
        return bool(abs(self.error) <= self.limit)


def _finding(subject: str, quantity: str, error: Callable[[], float], limit: float) -> Finding:
    try:
        return Finding(subject, quantity, float(error()), limit)
    except Exception as fault:  # Whatever a new device does, the rest is still worth knowing.
        return Finding(subject, quantity, np.nan, limit, f"{type(fault).__name__}: {fault}")


def methods() -> dict[str, tuple[Problem, smc.Method, float, float]]:
    """Each with a problem, and limits for its log-likelihood and, in standard errors, gradient."""
    # No normal density of y exceeds that whose deviation is |y|.
    bounded = smc.AcceptReject(_PARTICLES // 4, log_bound=lambda p, y, ctx: -jnp.log(4.13 * abs(y)))
    return {
        "Kalman": (linear(), smc.Kalman(), 0.001, 0.001),
        "Grid": (volatility(), smc.Grid(np.linspace(-8, 8, 121)), 0.001, 0.001),
        "ParticleFilter": (volatility(), smc.ParticleFilter(_PARTICLES), 0.2, 0.2),
        "ParticleFilter, counts": (counts(), smc.ParticleFilter(_PARTICLES), 0.1, 0.2),
        "TwistedFilter": (volatility(), smc.TwistedFilter(), 0.05, 0.05),
        "AcceptReject": (volatility(), bounded, 0.4, 0.2),
    }


def of_method(key: Key, name: str) -> Iterator[Finding]:
    problem, method, value_limit, gradient_limit = methods()[name]
    model, ys, exact, params = problem
    top, information = problem.summit()

    @functools.cache
    def runs() -> tuple[np.ndarray, Any]:
        def value(params: jax.Array, key: Key) -> jax.Array:
            return smc.log_likelihood(key, model, params, ys, method)

        def both(key: Key) -> Any:
            point = jnp.asarray(params)
            if method.capabilities.differentiable:
                return jax.value_and_grad(value)(point, key)
            return value(point, key), None

        return jax.device_get(jax.jit(jax.vmap(both))(jax.random.split(key, _RUNS)))

    def of_value() -> float:
        return special.logsumexp(runs()[0].astype(float), b=1 / _RUNS) - exact(params)

    def of_gradient() -> float:
        error = runs()[1].mean(0) - problem.gradient(params)
        return np.sqrt(error @ np.linalg.solve(information, error))

    def of_fit() -> float:
        return _gap(problem, top, smc.fit(key, model, params + 0.5, ys, method, progress=False))

    yield _finding(name, "log-likelihood", of_value, value_limit)
    if method.capabilities.differentiable:
        yield _finding(name, "gradient", of_gradient, gradient_limit)
    yield _finding(name, "fit", of_fit, _GAP)


def _gap(problem: Problem, top: float, fit: smc.FitResult) -> float:
    return top - problem.exact(np.asarray(fit.params, float))


def _filter(key: Key) -> Any:
    model, ys, _, params = volatility()
    return smc.filter(key, model, params, ys, smc.ParticleFilter(2**18))


def _panel_fit(key: Key) -> Any:
    model, ys, _, params = volatility(_SERIES)
    return smc.fit(key, model, params + 0.5, smc.Panel(list(ys.T)), progress=False)


def _posterior(key: Key) -> Any:
    model, ys = volatility()[:2]
    return smc.posterior(key, model, smc.dist.Normal(np.zeros(2), 0.5), ys, progress=False)


def _posterior_error(found: Any) -> float:
    """The largest of a mean, in standard deviations."""
    axes = np.meshgrid(np.linspace(-2.5, 2.5, 26), np.linspace(-1.7, 1, 19))
    points = np.stack(axes, -1).reshape(-1, 2)
    weights = special.softmax([volatility().exact(p) - 2 * p @ p for p in points])
    mean = weights @ points
    return max(abs(np.mean(found.samples, 0) - mean) / np.sqrt(weights @ (points - mean) ** 2))


# name: (the task, the error of its result, and its limit)
TASKS: dict[str, tuple[Callable[[Key], Any], Callable[[Any], float], float]] = {
    "Filter, 262,144 particles": (
        _filter,
        lambda found: float(found.log_likelihood) - volatility().exact(volatility().params),
        0.1,
    ),
    f"Fit, {_SERIES} series": (
        _panel_fit,
        lambda found: _gap(volatility(_SERIES), volatility(_SERIES).summit()[0], found),
        _GAP,
    ),
    "Posterior": (_posterior, _posterior_error, 0.15),
}


def of_task(key: Key, name: str) -> tuple[Finding, float]:
    """Its error, and the seconds of a second call."""
    (task, error, limit), seconds = TASKS[name], np.nan

    def timed() -> float:
        nonlocal seconds
        jax.block_until_ready(task(key))
        began = time.perf_counter()
        found = jax.block_until_ready(task(key))
        seconds = time.perf_counter() - began
        return error(found)

    return _finding(name, "result", timed, limit), seconds


def seconds_on_cpu(seed: int) -> dict[str, float]:
    """Those of each task, in a process that sees only the CPU. Empty if it fails."""
    settings = {"JAX_PLATFORMS": "cpu", FORCING: "0"}
    command = [sys.executable, "-m", __name__, str(seed)]
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=False)
    return {} if done.returncode else json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    print(json.dumps({name: of_task(jax.random.key(int(sys.argv[1])), name)[1] for name in TASKS}))

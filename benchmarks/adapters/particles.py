"""particles: Feynman-Kac models in plain NumPy, which skips its slower distribution objects."""

import math
from importlib import metadata

import numpy as np
import particles

from benchmarks.adapters import Task, describe
from benchmarks.problems import Problem, sir
from benchmarks.problems.base import log_normal
from benchmarks.problems.catalogue import MODELS


def versions() -> str:
    """Name the versions in use."""
    return describe(f"particles {metadata.version('particles')}", "numpy", "numba")


def likelihood(problem: Problem, n: int, threshold: float = 1.0) -> Task:
    """Estimate the log-likelihood."""
    return lambda seed: _filter(problem, n, threshold, seed, history=False).logLt


def smoothing(problem: Problem, n: int) -> Task:
    """Sample backward with one Metropolis step, as its manual recommends."""

    def means(seed: int) -> np.ndarray:
        history = _filter(problem, n, 1.0, seed, history=True).hist
        return np.mean(history.backward_sampling_mcmc(n), axis=1)

    return means


def _filter(problem: Problem, n: int, threshold: float, seed: int, history: bool) -> particles.SMC:
    np.random.seed(seed)  # its resampling draws from the global generator
    model = (_Sir if problem.model == "sir" else _NormalNoise)(problem, seed)
    always = math.inf  # at 1, it would skip a step whose weights are equal
    run = particles.SMC(
        model,
        n,
        ESSrmin=threshold if threshold < 1 else always,
        store_history=history,
        collect="off",
    )
    run.run()
    return run


class _Bootstrap(particles.FeynmanKac):
    """What the models share. particles keeps one particle per row, hence their transposes."""

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(len(problem.ys))
        self.problem, self.p = problem, problem.params
        self.rng = np.random.Generator(np.random.SFC64(seed))  # NumPy's fastest


class _NormalNoise(_Bootstrap):
    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        self.model = MODELS[problem.model]

    def M0(self, N: int) -> np.ndarray:
        return self.model.start(np, self.p, self._noise(N)).T

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        x, u = np.ascontiguousarray(xp.T), self.problem.input_at(t)
        return self.model.advance(np, self.p, x, self._noise(len(xp)), u).T

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        y, u = self.problem.ys[t], self.problem.input_at(t)
        return self.model.log_observation(np, self.p, x.T, y, u)

    def logpt(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return log_normal(np, x, *self.model.transition(np, self.p, xp, self.problem.input_at(t)))

    def _noise(self, count: int) -> np.ndarray:
        return self.rng.standard_normal((*self.model.noise_shape, count))


class _Sir(_Bootstrap):
    def M0(self, N: int) -> np.ndarray:
        return self.M(0, np.tile(np.array(sir.START, int), (N, 1)))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        x = xp.T
        for _ in range(sir.SUBSTEPS):
            x = sir.substep(np, self.p, x, self.rng.binomial)
        return x.T

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return sir.log_observation(np, self.p, x.T, self.problem.ys[t], math.lgamma)

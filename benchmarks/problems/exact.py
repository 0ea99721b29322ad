"""Exact answers for a scalar state, by float64 quadrature that shares no code with smcjax."""

import hashlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import SCRATCH
from benchmarks.problems import Problem
from benchmarks.problems.base import log_normal
from benchmarks.problems.catalogue import MODELS

# Evenly spaced: for smooth densities the error then falls faster than any power of the spacing.
GRIDS = {
    "volatility": np.linspace(-9, 7, 401),
    "local level": np.linspace(0, 2200, 221),
    "poisson regression": np.linspace(-6, 6, 101),
    "growth": np.linspace(-36, 36, 1201),
}


def log_likelihood(problem: Problem) -> float:
    """Return the log-likelihood."""
    return float(sum(increment for increment, _ in _filter(problem)))


def smoothed_means(problem: Problem) -> np.ndarray:
    """Return the mean of each state given all observations, for a model without inputs."""
    grid = GRIDS[problem.model]
    kernel = _kernel(problem, grid, None)
    *earlier, smoothed = [filtered for _, filtered in _filter(problem)]
    means = [smoothed @ grid]
    for filtered in reversed(earlier):
        smoothed = filtered * (kernel @ (smoothed / np.maximum(filtered @ kernel, 1e-300)))
        means.append(smoothed @ grid)
    return np.array(means[::-1])


def score_and_information(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the score and the observed information in `problem.vector()`, cached on disk."""
    sources = [path.read_text() for path in sorted(Path(__file__).parent.glob("*.py"))]
    digest = hashlib.sha256(json.dumps([problem.to_json(), sources]).encode()).hexdigest()
    path = SCRATCH / "exact" / f"{digest[:16]}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path.with_suffix(".part.npy"), np.vstack(_differentiate(problem)))
        path.with_suffix(".part.npy").replace(path)
    stacked = np.load(path)
    return stacked[0], stacked[1:]


def _differentiate(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Take central differences."""
    theta = problem.vector()
    h = 1e-4 * np.maximum(np.abs(theta), 1)
    steps, centre = np.diag(h), log_likelihood(problem)

    def rises(step: np.ndarray) -> np.ndarray:
        return np.array([log_likelihood(problem.at(theta + s * step)) - centre for s in (1, -1)])

    up, down = np.transpose([rises(step) for step in steps])
    bend = np.diag(up + down)
    for i, j in itertools.combinations(range(len(theta)), 2):
        bend[i, j] = bend[j, i] = (rises(steps[i] + steps[j]).sum() - bend[i, i] - bend[j, j]) / 2
    return (up - down) / (2 * h), -bend / np.outer(h, h)


def _filter(problem: Problem) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each step's log-likelihood increment and filtered masses."""
    model, grid, p = MODELS[problem.model], GRIDS[problem.model], problem.params
    fixed_kernel = _kernel(problem, grid, None) if problem.inputs is None else None
    mass = np.exp(log_normal(np, grid, *model.initial(np, p))) * (grid[1] - grid[0])
    for t, y in enumerate(problem.ys):
        u = problem.input_at(t)
        if t and fixed_kernel is not None:
            mass = mass @ fixed_kernel
        elif t:
            live = mass > 1e-18
            mass = mass[live] @ _kernel(problem, grid[live], u)
        mass = mass * np.exp(model.log_observation(np, p, grid, y, u))
        total = mass.sum()
        mass = mass / total
        yield np.log(total), mass


def _kernel(problem: Problem, sources: np.ndarray, u: np.ndarray | None) -> np.ndarray:
    """Return the mass that moves from each source to each grid point."""
    grid = GRIDS[problem.model]
    loc, scale = MODELS[problem.model].transition(np, problem.params, sources[:, None], u)
    log_density = np.maximum(log_normal(np, grid, loc, scale), -200)  # no slow subnormal numbers
    return np.exp(log_density) * (grid[1] - grid[0])

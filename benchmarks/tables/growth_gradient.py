"""The default gradient's error on the growth model, over several series and sizes."""

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import smcjax as smc
from benchmarks.harness import report


def run(quick: bool) -> None:
    """Print the table."""
    sizes, count, seeds = ((256,), 8, 1) if quick else ((1024, 4096, 16_384), 100, 8)
    model = smc.models.growth()
    point, unravel = ravel_pytree(jax.tree.map(np.float32, model.start()))
    grid, key = smc.Grid(np.linspace(-36, 36, 501)), jax.random.key(0)

    def value(point, key, ys, method):
        return smc.log_likelihood(key, model, unravel(point), ys, method)

    both = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0, None, None)))
    exact_score = jax.jit(jax.jacfwd(value))
    rows = []
    for seed in range(seeds):
        _, ys = smc.simulate(jax.random.key(seed), model, model.start(), 200)
        score = exact_score(point, key, ys, grid)
        ahead = [exact_score(point + 1e-3 * unit, key, ys, grid) for unit in np.eye(len(point))]
        information = (score - np.array(ahead)) / 1e-3
        errors, spreads = [], []
        for size in sizes:
            keys = jax.random.split(jax.random.key(100), count * sizes[0] // size)
            values, scores = both(point, keys, ys, smc.ParticleFilter(size, ess_threshold=1))
            misses = np.asarray(scores - score)
            errors.append((misses * np.linalg.solve(information, misses.T).T).sum(1).mean())
            spreads.append(np.std(values))
        rows.append([str(seed), spreads[0], *errors])
    rows.append(["Median", *np.median([row[1:] for row in rows], axis=0)])
    report.table(
        f"The default gradient's error on simulated series of 200 steps. The least N has {count} "
        "keys, and the others proportionally fewer.",
        ["Series", f"Log-likelihood's spread, N = {sizes[0]:,}", *(f"N = {n:,}" for n in sizes)],
        rows,
    )

"""The samplers of counts against `jax.random`'s, with one key per particle inside a scan."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import report
from benchmarks.problems import sir
from smcjax import dist

STEPS = 14
POISSON = (lambda key, rate: dist.Poisson(rate).sample(key), jax.random.poisson)
BINOMIAL = (lambda key, n, p: dist.Binomial(n, p).sample(key), jax.random.binomial)
HEADER = ["smcjax, ns", "jax.random, ns", "Ratio"]


def run(quick: bool) -> None:
    """Print the tables."""
    means = [1.0, 100.0] if quick else [1e-8, 0.01, 1.0, 5.0, 15.0, 31.0, 33.0, 1e3, 1e6, 1e9]
    rows, epidemics = [], []
    for n in (1_000,) if quick else (1_000, 10_000):
        keys = jax.random.split(jax.random.key(0), (STEPS, n))
        poissons, binomials = ([_scanned(f) for f in pair] for pair in (POISSON, BINOMIAL))
        for mean in means:
            rate = jnp.full(keys.shape, mean)
            trials = jnp.full(keys.shape, min(max(763, math.ceil(4 * mean)), 2e9), float)
            rows.append(
                [
                    f"{n:,}",
                    f"{mean:g}",
                    *_race(poissons, keys.size, keys, rate)[:3],
                    *_race(binomials, keys.size, keys, trials, rate / trials)[:3],
                ]
            )
        draws = 3 * sir.SUBSTEPS * keys.size
        epidemics.append([f"{n:,}", *_race([_epidemic(f) for f in BINOMIAL], draws, keys)])
    report.table(
        "Time per draw, in float32. The binomial has 763 trials, or more for large means.",
        ["N", "Mean", *(f"{name}: {h}" for name in ("Poisson", "Binomial") for h in HEADER)],
        rows,
    )
    report.table(
        "Time per draw when simulating the SIR model, and seconds for the first call.",
        ["N", *HEADER, "smcjax, first call", "jax.random, first call"],
        epidemics,
    )


def _scanned(sample):
    return jax.jit(lambda *columns: jax.lax.map(lambda row: jax.vmap(sample)(*row), columns))


def _epidemic(sample):
    def substep(x, key):
        return sir.substep(jnp, sir.PARAMS, x, lambda n, p: sample(key, n, p).astype(x.dtype)), None

    def day(x, key):
        return jax.lax.scan(substep, x, jax.random.split(key, sir.SUBSTEPS))[0]

    def simulate(keys):
        start = jnp.tile(jnp.array(sir.START), (keys.shape[1], 1))
        return jax.lax.scan(lambda x, row: (jax.vmap(day)(x, row), None), start, keys)[0]

    return jax.jit(simulate)


def _race(functions, draws, *arguments):
    """Each function's nanoseconds per draw, their ratio, and each one's first call in seconds."""
    times = np.zeros((6, len(functions)))
    for turn, which in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(functions[which](*arguments))
        times[turn, which] = time.perf_counter() - start
    ours, theirs = np.median(times[1:], axis=0) / draws * 1e9
    return [ours, theirs, theirs / ours, *times[0]]

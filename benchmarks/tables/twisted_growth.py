"""The twisted filter's error, time and memory as the state and the series grow."""

import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as smc
from benchmarks.harness import report
from tests.support import twisting

TWISTED, PLAIN = smc.TwistedFilter(), smc.ParticleFilter(1024)
SIZES = [(1, 100), (10, 100), (50, 100), (100, 100), (1, 1000), (10, 1000), (50, 1000), (100, 1000)]


def run(quick: bool) -> None:
    """Print the table."""
    rows, count = [], 2 if quick else 26
    for size, length in SIZES[:1] if quick else SIZES:
        case, keys = twisting.counts(size, length), jax.random.split(jax.random.key(0), count)
        params, row = jnp.asarray(case.params), [str(size), f"{length:,}"]
        for method in (TWISTED, PLAIN):

            def value(key, params, case=case, method=method):
                return smc.log_likelihood(key, case.model, params, case.ys, method)

            compiled, values, seconds = jax.jit(value).lower(keys[0], params).compile(), [], []
            for key in keys if length <= 100 else keys[: count // 6 + 1]:
                start = time.perf_counter()
                values.append(float(compiled(key, params)))
                seconds.append(time.perf_counter() - start)
            row += [
                np.mean((np.array(values) - case.exact(case.params)) ** 2),
                statistics.median(seconds),
            ]
            row += [compiled.memory_analysis().temp_size_in_bytes / 1e6] * (method is TWISTED)
        rows.append(row)
    report.table(
        f"The log-likelihood of autoregressions of counts, over {count} keys, or a sixth as many "
        "at T = 1,000. Memory is the compiled program's working memory.",
        [
            "Dimensions",
            "T",
            "Twisted: squared error",
            "seconds",
            "MB",
            "Plain: squared error",
            "seconds",
        ],
        rows,
    )

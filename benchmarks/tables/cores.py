"""What replicates, starts and chains gain from a CPU's other cores."""

import statistics
import time
import warnings
from unittest import mock

import jax

import smcjax as smc
from benchmarks.harness import report
from smcjax._core import cores


def run(quick: bool) -> None:
    """Print the table."""
    warnings.simplefilter("ignore", smc.FilterWarning)
    key, model, ys = jax.random.key(0), smc.models.stochastic_volatility(), smc.datasets.wti()
    start, method, draws = model.start(ys), smc.ParticleFilter(1024), 10 if quick else 200
    prior = start | {"sigma": smc.dist.LogNormal(-2.0, 0.3)}
    tasks = {
        "`replicate`, 64 runs": lambda: smc.batch.replicate(
            key, model, start, ys, method, num_replicates=64
        ),
        "`fit`": lambda: smc.fit(key, model, start, ys).params,
        "`multistart`, 4 starts": lambda: (
            smc.batch.multistart(key, model, start, ys, starts=4).best.params
        ),
        f"`pmmh`, 4 chains of {draws} draws": lambda: smc.estimation.pmmh(
            key, model, prior, ys, method, num_samples=draws, num_warmup=0
        ),
        f"`particle_gibbs`, 4 chains of {4 * draws} draws": lambda: smc.estimation.particle_gibbs(
            key, model, prior, ys, smc.ParticleFilter(256), num_samples=4 * draws, num_warmup=0
        ),
    }
    rows, every = [], cores.num_cores()
    for name, task in tasks.items():
        seconds: dict[int, list[float]] = {1: [], every: []}
        for _ in range(2 if quick or "chains" in name else 6):
            for count, times in seconds.items():
                with mock.patch.object(cores, "num_cores", return_value=count):
                    began = time.perf_counter()
                    jax.block_until_ready(task())
                    times.append(time.perf_counter() - began)
        one, several = (statistics.median(seconds[count][1:]) for count in (1, every))
        rows.append([name, one, several, one / several])
    report.table(
        "Stochastic volatility on the oil prices, in seconds for a later call. With one thread, "
        "XLA still shares its larger operations among the cores.",
        ["", "One thread", f"{every} threads, the default", "Gain"],
        rows,
    )

"""Effective draws per second: `posterior` beside NumPyro and stochvol."""

import statistics
import time

import jax

from benchmarks.adapters import numpyro, r
from benchmarks.harness import Unavailable, report
from benchmarks.problems import posteriors

# For each run it prints the seconds and the least effective sample size.
STOCHVOL = """
for (i in 1:3) {{
  seconds <- system.time(m <- svsample(d$y, draws = {draws}, burnin = 1000, priormu = c(0, 10),
    priorphi = c(20, 1.5), priorsigma = 1, quiet = TRUE, keeptime = "last"))[3]
  cat(seconds, min(coda::effectiveSize(para(m)[, 1:3])), "\\n")
}}
"""


def run(quick: bool) -> None:
    """Print the table."""
    cases = {
        "Volatility": (posteriors.volatility(), numpyro.volatility),
        "Polio": (posteriors.polio(), numpyro.regression),
        "Epilepsy": (posteriors.epilepsy(), numpyro.epilepsy),
    }
    rows, draws = [], 100 if quick else 1000
    for name, (case, model) in cases.items():
        nuts = numpyro.sampler(model, case, draws)
        samplers = {
            f"`posterior`, ess={ess:,}": lambda key, c=case, ess=ess: c.run(key, ess=ess).ess
            for ess in (draws, 4 * draws)
        }
        samplers["NumPyro"] = lambda key, nuts=nuts: nuts(key)[1]
        runs = {label: [] for label in samplers}
        for seed in range(4):
            for label, sampler in samplers.items():
                began, ess = time.perf_counter(), float(sampler(jax.random.key(seed)))
                runs[label].append((time.perf_counter() - began, ess))
        # The larger sample reuses the programs of the smaller.
        runs[list(runs)[1]][0] = float("nan"), float("nan")
        if name == "Volatility":
            try:
                script = STOCHVOL.format(draws=20 * draws)
                runs["stochvol"] = [(float("nan"),) * 2, *r.run("stochvol", script, {"y": case.ys})]
            except Unavailable as error:
                report.remark(f"No stochvol: {error}.")
        for label, (first, *later) in runs.items():
            rate = statistics.median(ess / seconds for seconds, ess in later)
            rows.append([f"{name}: {label}", *first, statistics.median(s for s, _ in later), rate])
    report.table(
        "The least effective sample size over the parameters, with warm-up counted. A first run "
        "compiles, and later ones are the median of three. NumPyro runs NUTS on all states, in 4 "
        f"chains of 1,000 + {draws:,} draws, one after another. stochvol has one chain of 1,000 + "
        f"{20 * draws:,} draws.",
        ["", "First: seconds", "its draws", "Later: seconds", "draws a second"],
        rows,
    )

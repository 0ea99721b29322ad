"""Fits the cases that are named by the smcjax on the path, and prints a line of JSON for each."""

import json
import sys
import warnings

import jax

import smcjax as smc
from benchmarks.corpus import linear, nonlinear, vector

CASES = linear.CASES | nonlinear.CASES


def fits(name: str, keys: int) -> list[dict]:
    """From every start with so many keys, or with one if no particles are needed."""
    case, found = CASES[name](), []
    for start in case.starts:
        for _ in range(keys if name in nonlinear.CASES else 1):
            key = jax.random.key(len(found))
            try:
                fit = case.fit(key, case.model, start, case.ys, inputs=case.inputs)
            except ValueError as error:
                found.append({"converged": False, "steps": 0, "message": str(error)})
                continue
            numbers = {"params": vector(fit.params), "errors": vector(fit.standard_errors)}
            ending = {
                "converged": bool(fit.converged),
                "steps": fit.num_steps,
                "message": fit.message,
            }
            found.append(ending | {part: list(values) for part, values in numbers.items()})
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.FilterWarning)
    for name in sys.argv[2:]:
        print(json.dumps([name, fits(name, int(sys.argv[1]))]), flush=True)
        jax.clear_caches()

"""How many programs `multistart` runs, with an accelerator's choices forced."""

import os
from unittest import mock

import jax

import smcjax as smc
from benchmarks.harness import report
from smcjax._core.platform import FORCING
from smcjax._core.programs import Program


def run(quick: bool) -> None:
    """Print the table."""
    cases = {
        "Nile": (smc.models.local_level(), smc.datasets.nile(), None),
        "Oil": (
            smc.models.stochastic_volatility(),
            smc.datasets.wti()[:300],
            smc.TwistedFilter(32),
        ),
    }
    key, count, rows, calls = jax.random.key(0), 3 if quick else 32, [], []
    original = Program.__call__

    def counted(program: Program, arrays: list[jax.Array]) -> object:
        found = original(program, arrays)
        calls.extend(jax.tree.leaves(found)[:1])
        return found

    with (
        mock.patch.dict(os.environ, {FORCING: "1"}),
        mock.patch.object(Program, "__call__", counted),
    ):
        for name, (model, ys, method) in cases.items():
            found = smc.batch.multistart(key, model, model.start(ys), ys, method, starts=count)
            together, alone = len(calls), []
            for number, fit in enumerate(found.fits):
                start = jax.tree.map(lambda path: path[0], fit.trace.params)
                calls.clear()
                smc.fit(jax.random.fold_in(key, number), model, start, ys, method)
                alone.append(len(calls))
            calls.clear()
            rows.append([name, together, max(alone), together / max(alone), sum(alone)])
    report.table(
        f"Calls of compiled programs for {count} starts.",
        ["", "multistart", "The slowest start alone", "Ratio", "One by one"],
        rows,
    )

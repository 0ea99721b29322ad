"""Fits that are killed at random moments and resumed."""

import signal
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import report
from tests.support.processes import launch, results


def run(quick: bool) -> None:
    """Print the table."""
    kills, generator = 2 if quick else 20, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder, saved = Path(name), Path(name) / "fit"
        whole = results(folder, ["fit"])["fit"]
        # The delay spans a step and a save, and a save follows every step.
        steps = np.sort(generator.integers(1, whole["num_steps"] - 4, kills)).tolist()
        deaths = [(0, step, generator.uniform(0, 0.03)) for step in steps]
        ends = [launch(folder, ["fit"], checkpoint=saved, die=death)[0] for death in deaths]
        resumed = results(folder, ["fit"], checkpoint=saved)["fit"]
    killed = sum(end.code == -signal.SIGKILL for end in ends)
    if killed < kills or resumed != whole:
        report.fault(f"{killed} of {kills} kills landed; the fits gave {whole} and {resumed}.")
    report.table(
        "One fit, killed with SIGKILL at random moments and started again each time.",
        ["Gradients in the fit", "Kills", "Estimates and errors equal to the last bit"],
        [[str(whole["num_steps"]), str(killed), "yes" if resumed == whole else "no"]],
    )

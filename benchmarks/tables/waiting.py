"""How long a user waits: for a first fit, after an edit, and in a second process."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import REPOSITORY, environments, report
from benchmarks.waits import MODELS

TIMED = {"first": "First fit", "smooth": "First `smooth`", "later": "Later fits"}
TIMED |= {"later smooth": "Later `smooth`"}
CHANGES = {"same": "A new `Model`", "numbers": "Other numbers", "held": "Others held"}


def _process(source: Path, *arguments: str, cache: str | None = None) -> dict:
    inherited = environments.clean_environ()
    environ = {k: v for k, v in inherited.items() if not k.startswith(("JAX_", "SMCJAX_CACHE"))}
    environ |= {"PYTHONPATH": str(REPOSITORY)} | ({"SMCJAX_CACHE": cache} if cache else {})
    command = [sys.executable, "-m", "benchmarks.waits", *arguments]
    return json.loads(subprocess.check_output(command, cwd=source, env=environ))


def run(quick: bool) -> None:
    """Print the tables."""
    release, times, changes = environments.release(environments.LAST_RELEASE), [], []
    for name in ["Kalman"] if quick else MODELS:
        tasks, edit = list(TIMED)[1:], ["edit"] * (name == "Ricker")
        theirs = _process(release, name, *tasks)
        ours = _process(REPOSITORY, name, *tasks, *CHANGES, *edit)
        with tempfile.TemporaryDirectory() as folder:
            second = [_process(REPOSITORY, name, cache=folder) for _ in range(2)][1]["first"]
        pairs = [(ours[task]["seconds"], theirs[task]["seconds"]) for task in TIMED]
        times.append([name, *(f"{report.number(a)} ({a / b:.2f})" for a, b in pairs)])
        cells = (f"{report.number(ours[k]['seconds'])} ({ours[k]['compiled']})" for k in CHANGES)
        changes.append([name, *cells, second["since imports"]])
        for seconds in (ours[task]["seconds"] for task in edit):
            report.remark(
                f"After an edit to the Ricker model's observation, a fit took {seconds:.1f} s: "
                f"{seconds / theirs['first']['seconds']:.2f} of the release's first."
            )
    report.table(
        "Seconds in a cold process, and in brackets their ratio to the last release's.",
        ["", *TIMED.values()],
        times,
    )
    report.table(
        "Seconds for a fit after a change, and in brackets the programs that it compiled. The "
        "second process has `SMCJAX_CACHE` set, and is timed from the end of its imports.",
        ["", *CHANGES.values(), "A second process"],
        changes,
    )
    if not quick:
        found = _process(REPOSITORY, "Volatility", "window")["window"]
        memory = found["memory"]
        report.remark(
            f"100 refits of the volatility model, from 500 to 1,000 steps, compiled for "
            f"{found['lengths']} lengths. The peak memory was {memory[0]:.0f} MiB after the first, "
            f"{memory[64]:.0f} after the 65th and {memory[-1]:.0f} after the last. A fit with the "
            f"most padding took {found['padding']:.2f} times as long as one with none."
        )

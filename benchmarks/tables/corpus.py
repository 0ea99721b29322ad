"""Default fits with known answers, by this smcjax and by the last release."""

import json
import os
import subprocess
import sys
import tempfile
from typing import NamedTuple

import numpy as np

from benchmarks.corpus import Case
from benchmarks.corpus.fits import CASES
from benchmarks.harness import REPOSITORY, Unavailable, environments, report

# A fit has converged wrongly if it is this far below the maximum.
MOST_GAP = 0.25
# A fit has also converged wrongly if a standard error is off by this factor.
MOST_FACTOR = 1.5


class Verdict(NamedTuple):
    right: int
    wrong: int
    failed: int
    gap: float
    factor: float
    steps: int


def judge(case: Case, fits: list[dict]) -> Verdict:
    """Counts the fits by their ending. The gap is the worst of all, the factor of the converged."""
    top, errors = case.maximum
    gaps = np.array([top - case.value(fit["params"]) if fit["steps"] else np.inf for fit in fits])
    converged = np.array([fit["converged"] for fit in fits])
    order = np.sort if case.exchangeable else np.asarray
    ratios = [order(fit["errors"]) / order(errors) if fit["converged"] else 1 for fit in fits]
    factors = np.array([np.max(np.maximum(ratio, 1 / ratio)) for ratio in ratios])
    # Standard errors that were withheld are not wrong.
    wrong = converged & (~(gaps <= MOST_GAP) | (factors > MOST_FACTOR) | (not case.proper))
    counts = (int(flags.sum()) for flags in (converged & ~wrong, wrong, ~converged))
    factor = factors[converged].max() if converged.any() else np.nan
    return Verdict(*counts, max(gaps.max(), 0), factor, sum(fit["steps"] for fit in fits))


def _fits(names: list[str], keys: int) -> list[dict[str, list[dict]]]:
    """Those of this smcjax and of the release. No time is measured, so they run side by side."""
    jobs = []
    for source in (REPOSITORY, environments.release(environments.LAST_RELEASE)):
        out = tempfile.TemporaryFile("w+")  # noqa: SIM115
        command = [sys.executable, "-m", "benchmarks.corpus.fits", str(keys), *names]
        environ = os.environ | {"PYTHONPATH": str(REPOSITORY)}
        jobs.append((subprocess.Popen(command, stdout=out, cwd=source, env=environ), out))
    found = []
    for job, out in jobs:
        with out:
            if job.wait():
                raise subprocess.CalledProcessError(job.returncode, job.args)
            out.seek(0)
            found.append(dict(map(json.loads, out)))
    return found


def run(quick: bool) -> None:
    """Print the table."""
    cases = {}
    for name in ["Nile", "Great tits, Ricker"] if quick else CASES:
        try:
            cases[name] = CASES[name]()
        except Unavailable as error:
            report.remark(f"{name} was skipped: {error}.")
    sides = _fits(list(cases), 1 if quick else 2)
    verdicts = {name: [judge(case, side[name]) for side in sides] for name, case in cases.items()}
    totals = [Verdict(*np.sum(side, 0)) for side in zip(*verdicts.values(), strict=True)]

    def counts(verdict: Verdict) -> str:
        return " / ".join(
            f"{count:.0f}" for count in (verdict.right, verdict.failed, verdict.wrong)
        )

    rows = []
    for name, (ours, released) in verdicts.items():
        off = report.MISSING if np.isnan(ours.factor) else f"{ours.factor - 1:.0%}"
        row = [
            counts(ours),
            f"{ours.gap:.3f}",
            off,
            f"{ours.steps:,}",
            counts(released),
            f"{released.steps:,}",
        ]
        rows.append([name if cases[name].proper else f"{name} (no proper maximum)", *row])
    ours, released = totals
    rows.append(
        [
            "**All**",
            counts(ours),
            "",
            "",
            f"{ours.steps:,.0f}",
            counts(released),
            f"{released.steps:,.0f}",
        ]
    )
    if ours.wrong or ours.right < released.right or ours.steps > released.steps:
        report.fault("A fit has converged wrongly, or the release does better.")
    report.table(
        "Fits that converged rightly / failed and said so / converged wrongly.",
        [
            "",
            "Fits",
            "Worst gap",
            "Worst standard error",
            "Evaluations",
            "Release: fits",
            "evaluations",
        ],
        rows,
    )

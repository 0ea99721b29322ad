"""TMB, in an R process. `Rscript` must be on the PATH, with the package TMB and a C++ compiler."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.adapters import Task
from benchmarks.harness import Unavailable
from benchmarks.problems import Problem

_VERSIONS = "cat(format(packageVersion('TMB')), paste0('(R ', getRversion(), ')'))"


def versions() -> str:
    """Name the versions in use."""
    found = shutil.which("Rscript") and subprocess.run(
        ["Rscript", "-e", _VERSIONS], capture_output=True, text=True, check=False
    )
    if not found or found.returncode:
        raise ImportError("it needs R with TMB on the PATH, such as conda-forge's r-tmb")
    return f"TMB {found.stdout}"


def fit(problem: Problem) -> Task:
    """Fit the volatility model, with standard errors. The first call compiles its C++."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(Path(__file__).with_suffix(".cpp"), folder)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = ["Rscript", Path(__file__).with_suffix(".R")]
        r = subprocess.Popen(command, cwd=folder, text=True, **pipes)
        if "ready\n" not in iter(r.stdout.readline, ""):
            raise RuntimeError("TMB could not compile the model")
    request = " ".join(map(str, [*problem.vector(), *problem.ys]))

    def estimate(seed: int) -> list[float]:
        print(request, file=r.stdin, flush=True)
        return [float(word) for word in r.stdout.readline().split()[:3]]

    return estimate


def seasonal_counts(ys, period: int) -> list[float]:
    """Return level_sd, its standard error and the log-likelihood. See tmb_counts.R."""
    try:
        versions()
    except ImportError as error:
        raise Unavailable(f"TMB is missing: {error}") from None
    command = ["Rscript", Path(__file__).with_name("tmb_counts.R")]
    request = " ".join(map(str, [period, *ys]))
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            command, cwd=folder, input=request, text=True, capture_output=True, check=True
        )
    return [float(word) for word in done.stdout.split()[-3:]]

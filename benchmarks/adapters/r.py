"""Runs a script that needs an R package. `Rscript` must be on the PATH."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import Unavailable, workers


def run(package: str, script: str, table: dict[str, np.ndarray]) -> list[list[float]]:
    """The numbers in each line that `script` prints. It finds the columns of `table` in `d`."""
    version = f"cat(format(packageVersion('{package}')))"
    found = shutil.which("Rscript") and _rscript(version, check=False)
    if not found or found.returncode:
        raise Unavailable(f"it needs R with {package} on the PATH, as from conda-forge")
    workers.versions[package] = f"{package} {found.stdout}"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        rows = np.column_stack(list(table.values()))
        np.savetxt(path, rows, delimiter=",", header=",".join(table), comments="")
        done = _rscript(f"library({package}); d <- read.csv('{path}'); {script}", check=True)
    return [list(map(float, line.split())) for line in done.stdout.splitlines()]


def _rscript(code: str, check: bool) -> subprocess.CompletedProcess:
    return subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=check)

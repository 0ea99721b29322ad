"""The practical limit: a C loop for the volatility model, compiled when this is imported."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.adapters import Task
from benchmarks.problems import Problem

FLAGS = ("-O3", "-march=native", "-ffast-math", "-fopenmp-simd")  # fast-math: vector exp and log

with tempfile.TemporaryDirectory() as _folder:
    _source, _built = Path(__file__).with_suffix(".c"), f"{_folder}/c_loop.so"
    subprocess.run(["gcc", *FLAGS, "-shared", "-fPIC", _source, "-o", _built, "-lm"], check=True)
    _filter = ctypes.CDLL(_built).log_likelihood
_filter.restype = ctypes.c_double
_series = np.ctypeslib.ndpointer(np.float32)
_filter.argtypes = [ctypes.c_uint64, _series, *[ctypes.c_int] * 2, *[ctypes.c_float] * 3]


def versions() -> str:
    """Name the compiler and its flags."""
    version = subprocess.check_output(["gcc", "-dumpversion"], text=True).strip()
    return f"C loop (gcc {version}, `{' '.join(FLAGS)}`)"


def likelihood(problem: Problem, n: int) -> Task:
    """Estimate the volatility model's log-likelihood."""
    ys = problem.ys.astype(np.float32)
    params = [float(problem.params[name]) for name in ("mu", "phi", "sigma")]
    return lambda seed: _filter(seed, ys, len(ys), n, *params)

"""Every model by name, and the problems that the tables pose."""

import csv
import os
import wave
from pathlib import Path

import numpy as np

from benchmarks.harness import REPOSITORY, Unavailable
from benchmarks.problems import Problem, scalar_models, sir, vector_models
from benchmarks.problems.base import StateSpace

MODELS: dict[str, StateSpace] = {
    "volatility": scalar_models.Volatility(),
    "regression volatility": scalar_models.RegressionVolatility(),
    "network volatility": scalar_models.NetworkVolatility(),
    "local level": scalar_models.LocalLevel(),
    "poisson regression": scalar_models.PoissonRegression(),
    "growth": scalar_models.Growth(),
    "tracking": vector_models.Tracking(),
    "lorenz96": vector_models.Lorenz96(),
    "speech": vector_models.Speech(),
}

_VOLATILITY = {"mu": -0.9193, "phi": 0.97413, "sigma": 0.1715}  # fitted to pound/dollar


def pound_dollar() -> Problem:
    """Stochastic volatility on 945 daily returns, at the maximum."""
    return Problem("volatility", _VOLATILITY, column("pound_dollar.csv", "ret_demeaned"))


def nile() -> Problem:
    """The local level model on the Nile's flow, at the maximum."""
    return Problem("local level", {"H": 15099.0, "Q": 1469.0}, column("nile.csv", "volume"))


def polio() -> Problem:
    """Monthly polio counts with a trend and two harmonics, at the maximum."""
    ys = column("polio.csv", "cases")
    t = np.arange(1, len(ys) + 1)
    waves = [f(2 * np.pi * t / period) for period in (12, 6) for f in (np.cos, np.sin)]
    params = {"beta": np.array([0.238, -3.746, 0.161, -0.48, 0.414, -0.011])}
    params |= {"rho": 0.661, "sigma": 0.523}
    return Problem("poisson regression", params, ys, np.stack([t**0, t / 1000, *waves], axis=1))


def influenza() -> Problem:
    """The SIR model on 14 daily counts of boys in bed."""
    return Problem("sir", sir.PARAMS, column("bsflu.csv", "B"))


def speech() -> Problem:
    """2,000 samples of speech, scaled to unit power, in white noise 6.1 dB below it."""
    with wave.open(str(reference_file("speech_arctic_a0007.wav"))) as recording:
        recording.setpos(16_000)
        clean = np.frombuffer(recording.readframes(2_000), "<i2").astype(float)
    noise_scale = 10 ** (-6.1 / 20)
    ys = clean / clean.std() + np.random.default_rng(0).normal(0, noise_scale, len(clean))
    params = {"coefficient_step": 0.01, "scale_step": 0.05, "noise_scale": noise_scale}
    return Problem("speech", params, ys, np.concatenate([[0.0], ys[:-1]]))


def growth() -> Problem:
    """200 simulated steps of the growth model."""
    params = {"a": 0.5, "b": 25.0, "state_scale": 3.16, "noise_scale": 1.0}
    return _simulate("growth", params, 200, np.arange(200.0))


def tracking() -> Problem:
    """200 simulated steps of the tracking model."""
    return _simulate("tracking", {"q": 0.1, "range_scale": 2.0, "bearing_scale": 0.01}, 200)


def lorenz96() -> Problem:
    """100 simulated steps of Lorenz-96, observed weakly enough for a bootstrap filter."""
    return _simulate("lorenz96", {"forcing": 8.0, "state_scale": 0.03, "noise_scale": 4.0}, 100)


def volatility(steps: int) -> Problem:
    """A simulated volatility series of any length."""
    return _simulate("volatility", _VOLATILITY, steps)


def regression_volatility(steps: int) -> Problem:
    """A simulated series with ten scalar parameters."""
    inputs = np.random.default_rng(1).standard_normal((steps, 7))
    params = _VOLATILITY | {f"b{i}": 0.03 for i in range(7)}
    return _simulate("regression volatility", params, steps, inputs)


def network_volatility(steps: int) -> Problem:
    """A simulated series with 10,000 parameters."""
    rng, width = np.random.default_rng(1), 98
    shapes = {"w1": width, "b1": width, "w2": (width, width), "b2": width, "w3": width, "b3": ()}
    weights = {name: rng.normal(0, 0.03, shape) for name, shape in shapes.items()}
    return _simulate("network volatility", _VOLATILITY | weights, steps)


def _simulate(name: str, params: dict, steps: int, inputs: np.ndarray | None = None) -> Problem:
    model, rng = MODELS[name], np.random.default_rng(0)
    x, ys = model.start(np, params, rng.standard_normal(model.noise_shape)), []
    for t in range(steps):
        u = None if inputs is None else inputs[t]
        if t:
            x = model.advance(np, params, x, rng.standard_normal(model.noise_shape), u)
        ys.append(rng.normal(*model.observation(np, params, x, u)))
    return Problem(name, params, np.array(ys), inputs)


def reference_file(name: str) -> Path:
    folder = os.environ.get("SMCJAX_REFERENCE_DATA") or REPOSITORY.parent / "shared" / "data"
    if not (path := Path(folder, name)).is_file():
        raise Unavailable(f"{name} was not found; set SMCJAX_REFERENCE_DATA to its folder")
    return path


def column(name: str, heading: str, kind: type = float) -> np.ndarray:
    """One column of a file of reference data."""
    with reference_file(name).open(newline="") as file:
        return np.array([kind(row[heading]) for row in csv.DictReader(file)])

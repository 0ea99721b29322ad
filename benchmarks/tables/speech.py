"""Speech enhancement: the gain in signal-to-noise ratio at each lag, with and without moves."""

import wave

import jax
import numpy as np

import smcjax as smc
from benchmarks.harness import report
from benchmarks.problems import catalogue

LAGS = (0, 10, 20, 30, 40)
INPUTS = (-0.61, 6.10)  # signal-to-noise ratios, in decibels
MOVE_LAG = 5


def run(quick: bool) -> None:
    """Print the table."""
    samples, n, runs = (200, 50, 2) if quick else (2_000, 500, 5)
    with wave.open(str(catalogue.reference_file("speech_arctic_a0007.wav"))) as recording:
        recording.setpos(16_000)
        clean = np.frombuffer(recording.readframes(samples), "<i2").astype(float)
    rows = []
    for decibels in INPUTS:
        for move in (None, smc.moves.Metropolis(lag=MOVE_LAG)):
            method = smc.ParticleFilter(n, move=move)
            gains = np.array([_gains(clean, decibels, method, seed) for seed in range(runs)])
            error = gains.std(0, ddof=1).max() / runs**0.5
            cells = [f"{gain:.2f}" for gain in (*gains.mean(0), error)]
            rows.append([f"{decibels:.2f}", "yes" if move else "no", *cells])
    report.table(
        f"The gain in decibels on {samples:,} samples of speech in white noise, by `models.speech` "
        f"of order 4 with N = {n}, averaged over {runs} draws of the noise and the filter. The "
        f"parameters are `start(ys)`, and the move is `Metropolis(lag={MOVE_LAG})`.",
        ["Input, dB", "Moves", *(f"Lag {lag}" for lag in LAGS), "Largest standard error"],
        rows,
    )


def _gains(clean: np.ndarray, decibels: float, method: smc.Method, seed: int) -> list[float]:
    noise = np.random.default_rng(seed).normal(size=len(clean))
    noise *= np.sqrt(np.mean(clean**2) / np.mean(noise**2)) * 10 ** (-decibels / 20)
    model, ys = smc.models.speech(lag=max(LAGS)), clean + noise
    out = smc.filter(jax.random.key(seed), model, model.start(ys), ys, method)
    signal = np.asarray(out.mean["signal"])

    def gain(lag: int) -> float:
        end = len(clean) - lag
        error = signal[lag:, lag] - clean[:end]
        return 10 * np.log10(np.mean(noise[:end] ** 2) / np.mean(error**2))

    return [gain(lag) for lag in LAGS]

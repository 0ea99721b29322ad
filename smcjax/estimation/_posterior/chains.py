"""Markov chains that step together, and share what they learn in warm-up.

With a gradient they make Hamiltonian moves (Neal, 2011). Every evaluation has fresh random numbers,
and a chain keeps the estimate that it was accepted with, so the moves are exact (Andrieu and
Roberts, 2009). Without one they take turns at a random walk and at independent draws.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from smcjax.estimation._bayes.chains import mixing
from smcjax.estimation._bayes.kernel import wanted_acceptance
from smcjax.estimation._posterior.density import Found
from smcjax.estimation._posterior.flow import Points
from smcjax.estimation._posterior.funnel import FUNNEL_ADVICE
from smcjax.estimation._posterior.mixture import Mixture
from smcjax.estimation._posterior.run import Draws, Run
from smcjax.filters._status import Status

# The iterations of warm-up between two updates of the metric. The last only tunes the step.
_WINDOWS = 10, 10, 15, 25, 40, 60, 25
# In so many of the windows each chain has its own step size, and one that lags far is replaced.
_EARLY_WINDOWS = 4
# A random walk takes this many times the iterations.
_SLOWER = 6
# The share of Hamiltonian moves to accept: at first, and after each run that diverged.
_ACCEPTANCES = 0.8, 0.95
_MOST_LEAPS = 128
# An error in the energy above this is a divergence, of which this share of the moves may have one.
_DIVERGENCE, _MOST_DIVERGENT = 100.0, 0.001
# The most iterations of all chains together, for each effective draw that is asked for.
_MOST_ITERATIONS = 20
_WORST_R_HAT = 1.02
# Beyond this R-hat, with enough draws, the chains lie apart and will not meet.
_APART = 1.5
# With more parameters the metric is diagonal.
_MOST_DENSE = 200


class Chains:
    """Chains from `starts`, with an `independent` proposal if they are to use no gradient."""

    def __init__(
        self, run: Run, starts: Points, names: list[str], independent: Mixture | None
    ) -> None:
        self._run, self._names, self._independent = run, names, independent
        self._smooth = independent is None
        self._x, self._here = starts, run.density(starts, self._smooth)
        self._steps, self._time = np.full(len(starts), 0.5 / starts.shape[1] ** 0.25), 1.0
        self._root: Any = sparse.diags(starts.std(0) + 1e-6)
        self._iterations = self._divergences = 0
        self._counts, self._has_neck = np.zeros(len(Status)), False

    def draws(self) -> Draws:
        """The draws after warm-up, which have a `fault` if the chains have not mixed."""
        run = self._run
        if self._smooth:
            self._fit_metric(self._x[None], self._here.gradient[None], early=True)
        for acceptance in _ACCEPTANCES:
            windows = _WINDOWS if acceptance == _ACCEPTANCES[0] else _WINDOWS[-2:]
            for number, length in enumerate(windows, len(_WINDOWS) - len(windows)):
                self._warm_up(number, length * (1 if self._smooth else _SLOWER), acceptance)
            found = self._sample(hasty=acceptance != _ACCEPTANCES[-1])
            if not self._has_diverged:
                break
        kind = "Hamiltonian Monte Carlo" if self._smooth else "Metropolis-Hastings"
        sizes = f"{found.chains} chains of {len(found.points) // found.chains:,} draws"
        run.log.append((kind, f"{sizes} are worth {found.ess:,.0f}"))
        return found

    @property
    def _has_diverged(self) -> bool:
        allowed = 0 if self._has_neck else _MOST_DIVERGENT * self._iterations * len(self._x)
        return self._divergences > allowed

    def _warm_up(self, number: int, length: int, acceptance: float) -> None:
        run, early, points, slopes, steps = self._run, number < _EARLY_WINDOWS, [], [], []
        run.density.stage = {"stage": "warm-up", "window": number + 1}
        run.best = run.best or Draws(
            self._x,
            self._here.natural,
            np.full(len(self._x), 1 / len(self._x)),
            0,
            "warm-up had not ended",
        )
        if number >= _EARLY_WINDOWS - 1 and run.sharpen(self._x):
            self._here = run.density(self._x, self._smooth)
        wanted = wanted_acceptance(math.sqrt(run.variance)) * (
            acceptance / wanted_acceptance(0) if self._smooth else 1
        )
        for turn in range(length):
            misses = self._iterate(most_leaps=2 ** (number + 2), independent=False) - wanted
            self._steps = self._steps * np.exp(
                2 * misses if early else misses.mean() * 3 / math.sqrt(turn + 4)
            )
            points.append(self._x)
            slopes.append(self._here.gradient)
            steps.append(self._steps)
        if early:
            total = self._here.total
            lagging = ~(total > np.median(total) - 10 * (2 + math.sqrt(self._x.shape[1])))
            donors = np.where(lagging, np.argsort(total)[len(total) // 2], np.arange(len(total)))
            self._x, self._here = self._x[donors], Found(*(part[donors] for part in self._here))
            points, slopes = [each[donors] for each in points], [each[donors] for each in slopes]
        self._steps = np.full(len(self._x), np.exp(np.median(np.log(steps[length // 2 :]))))
        if number < len(_WINDOWS) - 1:
            self._fit_metric(
                np.array(points[length // 3 :]), np.array(slopes[length // 3 :]), early
            )

    def _fit_metric(self, points: np.ndarray, slopes: np.ndarray, early: bool) -> None:
        """The geometric mean of the draws' covariance and the inverse of the gradients'.

        For a normal posterior that is its covariance, wherever the draws lie.
        """
        # Later, chains in different modes must not stretch it.
        axes, size = (0, 1) if early else (0,), points.shape[2]
        x = (points - points.mean(axes, keepdims=True)).reshape(-1, size)
        scales = x.std(0) + 1e-12
        if self._smooth:
            g = np.nan_to_num(
                slopes - slopes.mean(axes, keepdims=True), posinf=0, neginf=0
            ).reshape(-1, size)
            scales = np.sqrt(scales / np.maximum(g.std(0), 1e-3 / scales))
        self._root = sparse.diags(scales)
        if size <= _MOST_DENSE and len(x) > 3 * size:
            ridge = 1e-3 * size / len(x) * np.eye(size)
            covariance = (x / scales).T @ (x / scales) / len(x) + ridge
            if self._smooth:
                root = _power((g * scales).T @ (g * scales) / len(g) + ridge, 0.5)
                inverse = np.linalg.inv(root)
                covariance = inverse @ _power(root @ covariance @ root, 0.5) @ inverse
            self._root, scales = scales[:, None] * _power(covariance, 0.5), np.ones(size)
            x = np.linalg.solve(self._root, x.T).T
        # A quarter of a turn in the widest direction leads to an independent point.
        self._time = math.pi / 2 * (1.0 if early else max(1.0, float((x / scales).std(0).max())))

    def _iterate(self, most_leaps: int, independent: bool) -> np.ndarray:
        """One move of each chain. Returns the chances that they had."""
        run, here, (count, size) = self._run, self._here, self._x.shape
        steps, momentum = (
            self._steps[:, None] * run.rng.uniform(0.8, 1.2),
            run.rng.normal(size=(count, size)),
        )
        if self._independent is not None and independent:
            x = self._independent.sample(run.rng, count)
            there, balance = (
                run.density(x),
                self._independent.log_density(self._x) - self._independent.log_density(x),
            )
        elif self._independent is not None:
            x = self._x + steps * (self._root @ momentum.T).T
            there, balance = run.density(x), np.zeros(count)
        else:
            leaps = math.ceil(self._time * run.rng.uniform(0.4, 1.4) / np.median(steps))
            x, there, balance = self._x, here, (momentum**2).sum(1) / 2
            for _ in range(min(leaps, most_leaps, _MOST_LEAPS)):
                momentum = momentum + steps / 2 * self._force(there)
                x = x + steps * (self._root @ momentum.T).T
                there = run.density(x, gradient=True)
                momentum = momentum + steps / 2 * self._force(there)
            balance -= (momentum**2).sum(1) / 2
            # Where the model is impossible there is a wall, which is no fault of the step.
            is_wall = (there.log_likelihood == -np.inf) & (balance > -_DIVERGENCE)
            self._divergences += int(
                (~(there.total - here.total + balance > -_DIVERGENCE) & ~is_wall).sum()
            )
        chances = np.nan_to_num(np.exp(np.minimum(there.total - here.total + balance, 0)))
        accepted = run.rng.random(count) < chances
        self._x = np.where(accepted[:, None], x, self._x)
        self._here = Found(
            *(np.where(accepted, new.T, old.T).T for new, old in zip(there, here, strict=True))
        )
        self._iterations += 1
        self._counts += np.bincount(
            np.where(there.total > -np.inf, self._here.status, there.status), minlength=len(Status)
        )
        return chances

    def _force(self, at: Found) -> Points:
        """Any force keeps the moves exact, so one that is not finite counts as zero."""
        return (self._root.T @ np.where(np.isfinite(at.gradient), at.gradient, 0).T).T

    def _sample(self, hasty: bool) -> Draws:
        """If `hasty`, it gives up as soon as the chains have diverged."""
        run, count, points = self._run, len(self._x), list[Points]()
        self._iterations, self._divergences, self._counts = 0, 0, 0 * self._counts
        most = _MOST_ITERATIONS * max(run.ess, 400) * (1 if self._smooth else _SLOWER) // count
        length, totals = max(run.ess // count, 50), []
        while True:
            while len(points) < length:
                self._iterate(_MOST_LEAPS, independent=len(points) % 2 == 1)
                points.append(self._x)
                totals.append(self._here.total)
            equal = np.full(count * length, 1 / (count * length))
            self._has_neck = self._has_neck or run.has_neck(
                np.vstack(points), np.ravel(totals), equal
            )
            found, r_hat, least = self._judged(np.array(points).swapaxes(0, 1))
            run.best, run.density.stage = found, {"stage": "sampling", "ess": round(found.ess)}
            is_enough = least >= run.ess or (found.ess >= run.ess and length >= most / 2)
            is_slow = self._has_neck and (self._has_diverged or least * most < run.ess * length)
            is_stuck = (r_hat > _APART and length >= most / 5) or (is_slow and length >= most / 20)
            is_hopeless = (hasty and self._has_diverged) or is_stuck
            if (is_enough and r_hat <= _WORST_R_HAT) or is_hopeless or length >= most:
                return found
            length = min(math.ceil(length * np.clip(1.1 * run.ess / least, 1.2, 2)), most)

    def _judged(self, chains: np.ndarray) -> tuple[Draws, float, float]:
        """The draws (C, S, P), the worst R-hat, and the least size of a centre or a spread."""
        columns = chains.transpose(2, 0, 1)
        centres = np.array([mixing(each) for each in columns])
        spreads = np.array([mixing(np.abs(each - np.median(each))) for each in columns])
        r_hats, ess, total = (
            np.maximum(centres[:, 0], spreads[:, 0]),
            centres[:, 1].min(),
            chains[..., 0].size,
        )
        fault = ""
        if r_hats.max() > _WORST_R_HAT:
            fault = (
                f"the chains disagree, with an R-hat of {r_hats.max():.2f} for "
                f"{self._names[r_hats.argmax()]}. If it has several modes, keep the prior to one, "
                "or try smcjax.estimation.temper. If the data say little about it, narrow its prior"
            )
        if self._has_diverged and r_hats.max() < _APART:
            fault = (
                f"{self._divergences:,} of {total:,} moves diverged, so a narrow part of the "
                f"posterior, such as a funnel's neck, may be missed. {FUNNEL_ADVICE}"
            )
        elif self._has_neck and (ess < self._run.ess or not self._smooth) and r_hats.max() < _APART:
            slowest = self._names[centres[:, 1].argmin()]
            fault = (
                f"{slowest} runs along a funnel, whose neck the chains may miss. {FUNNEL_ADVICE}"
            )
        points, weights = chains.reshape(total, -1), np.full(total, 1 / total)
        found = Draws(
            points, points, weights, ess, fault, failures=self._counts / total, chains=len(chains)
        )
        return found, r_hats.max(), min(ess, spreads[:, 1].min())


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values[-1]) ** power) @ vectors.T

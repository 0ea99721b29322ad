"""Pictures of estimation: the way to an estimate, and the likelihood around it."""

from typing import Any

import numpy as np

from smcjax._core.types import Data
from smcjax._fit.result import FitResult, FitTrace
from smcjax.batch._multistart import MultiStart
from smcjax.estimation._augmented.iterated import IteratedFilteringResult
from smcjax.estimation._bayes.chains import ByChain, by_chain
from smcjax.estimation._bayes.posterior import named_columns, varying_columns
from smcjax.estimation._mle.profile import ProfileResult
from smcjax.estimation._mle.recursive import RecursiveResult
from smcjax.plot._panels import (
    Parts,
    Where,
    check_result,
    check_single,
    choose_parts,
    legend,
    panels,
    returned,
)

Traced = FitResult | IteratedFilteringResult | RecursiveResult | MultiStart | ByChain
# What the horizontal axis of a trace counts.
_COUNTS = (
    (IteratedFilteringResult, "pass"),
    (RecursiveResult, "observation"),
    (ByChain, "draw"),
    (object, "step"),
)


def trace(result: Traced, *, parts: Parts = None, ax: Where = None) -> Any:
    """Draws the log-likelihood and each estimated parameter over a run, a panel for each.

    There is a line for each start of `multistart`, and for each chain of a sampler.

    Args:
        result: That of `fit`, `iterated_filtering`, `recursive_mle`, `multistart`, `pmmh` or
            `particle_gibbs`.
        parts: The panels to draw: "log_likelihood", names as in the result's table, or positions.
            By default all.
        ax: The axes to draw on, one for each panel. By default those of a new figure.

    Returns:
        The `Axes`, or an array of them for several panels.
    """
    makers = "fit, iterated_filtering, recursive_mle, multistart, pmmh or particle_gibbs"
    check_result("trace", result, Traced, makers)
    runs = _runs(result)
    names = choose_parts(list(runs[0][1]), parts)
    across = len(names) if len(names) < 4 else 2 if len(names) == 4 else 3
    axes = panels(ax, len(names), across=across)
    for panel, name in zip(axes, names, strict=True):
        for steps, table in runs:
            marker = "." if len(steps) < 40 else None
            panel.plot(steps, table[name], marker=marker, linewidth=1 if len(steps) < 300 else 0.5)
        panel.set_ylabel(name)
        panel.locator_params(axis="x", integer=True)
    for panel in axes[-across:]:
        panel.set_xlabel(next(label for kind, label in _COUNTS if isinstance(result, kind)))
    return returned(axes)


def _runs(result: Traced) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """The steps and the columns of each line."""
    if isinstance(result, MultiStart):
        return [_path(fit.trace) for fit in result.fits if fit is not None]
    if not isinstance(result, ByChain):
        return [_path(result.trace)]
    check_single("trace", result.log_weights, 1)
    table: dict[str, Data] = varying_columns(result.samples)
    if hasattr(result, "log_likelihoods"):
        table = {"log_likelihood": result.log_likelihoods} | table
    chains = np.stack([by_chain(result, column) for column in table.values()], axis=1)
    return [(np.arange(rows.shape[1]), dict(zip(table, rows, strict=True))) for rows in chains]


def _path(path: FitTrace) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    check_single("trace", path.log_likelihood, 1)
    table = {"log_likelihood": np.asarray(path.log_likelihood)} | named_columns(path.params)
    return np.asarray(path.step), table


def profile(result: ProfileResult, *, ax: Where = None) -> Any:
    """Draws a profile log-likelihood, the height that cuts off its interval, and the interval.

    The points have bars of two Monte Carlo standard errors.

    Args:
        result: That of `estimation.profile`.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The `Axes`.
    """
    check_result("profile", result, ProfileResult, "estimation.profile")
    check_single("profile", result.estimate, 0)
    (panel,) = panels(ax, 1, figsize=(6, 3.4))
    values, bars = np.asarray(result.values), 2 * np.asarray(result.log_likelihood_errors)
    (curve,) = panel.plot(values, np.asarray(result.smoothed), label="profile")
    color = curve.get_color()
    panel.errorbar(values, np.asarray(result.log_likelihoods), bars, fmt=".", color=color)
    panel.axhline(float(result.cutoff), color="0.45", linestyle="--", linewidth=1, label="cutoff")
    panel.axvline(float(result.estimate), color=color, linewidth=0.6)
    # An open interval runs to the edge of the picture.
    limits = panel.get_xlim()
    ends = np.clip([float(result.lower), float(result.upper)], *limits)
    name = f"{100 * result.level:g}% interval"
    panel.axvspan(*ends, color=color, alpha=0.15, linewidth=0, label=name)
    panel.set(xlim=limits, xlabel=result.parameter, ylabel="log-likelihood")
    panel.ticklabel_format(axis="y", useOffset=False)
    legend(panel)
    return panel

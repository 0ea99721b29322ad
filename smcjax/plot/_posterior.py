"""The picture of a posterior."""

from typing import Any

import numpy as np

from smcjax.estimation._bayes.posterior import Posterior, varying_columns
from smcjax.plot._panels import (
    Parts,
    Where,
    check_result,
    check_single,
    choose_parts,
    panels,
    returned,
)

# The axes leave out this share of the draws at each end, lest a long tail flatten the rest.
_CLIPPED = 0.002
_BINS = 30
# The dots in a pair's panel, at the most.
_MOST_DOTS = 1500
# With more parameters, only their marginals are drawn by default.
_MOST_PAIRED = 6


def posterior(
    result: Posterior, *, parts: Parts = None, pairs: bool | None = None, ax: Where = None
) -> Any:
    """Draws each parameter's marginal distribution, and below those the draws of each pair.

    Args:
        result: That of `posterior`, or of a Bayesian estimator.
        parts: The parameters to draw, by their names in its table or by position. By default all
            that are not held.
        pairs: Whether to draw the pairs. By default, for up to six parameters.
        ax: The axes to draw on: K × K for the pairs of K parameters, and else K. By default those
            of a new figure.

    Returns:
        The `Axes`, or a flat array of them. Those above the diagonal are hidden.
    """
    check_result("posterior", result, Posterior, "posterior or another Bayesian estimator")
    check_single("posterior", result.log_weights, 1)
    table, weights = varying_columns(result.samples), np.exp(np.asarray(result.log_weights, float))
    names = choose_parts(list(table), parts)
    count = len(names)
    if pairs := count <= _MOST_PAIRED if pairs is None else pairs:
        axes = panels(ax, count**2, across=count, figsize=(1.2 + 1.7 * count,) * 2, sharex="col")
    else:
        axes = panels(ax, count, across=min(count, 4), sharex=False)
    dots = np.random.default_rng(0).choice(len(weights), _MOST_DOTS, p=weights / weights.sum())
    ends = {
        name: np.quantile(
            table[name], [_CLIPPED, 1 - _CLIPPED], weights=weights, method="inverted_cdf"
        )
        for name in names
    }
    for row, name in enumerate(names):
        own = axes[row * (count + 1) if pairs else row]
        own.hist(table[name], bins=_BINS, range=tuple(ends[name]), density=True, weights=weights)
        own.set(yticks=[], xlabel=name if row == count - 1 or not pairs else "")
        for column, other in enumerate(names if pairs else ()):
            panel = axes[row * count + column]
            panel.set_visible(column <= row)
            if column < row:
                panel.plot(table[other][dots], table[name][dots], ".", markersize=2, alpha=0.3)
                panel.set(xlim=ends[other], ylim=ends[name])
                panel.set(xlabel=other * (row == count - 1), ylabel=name * (column == 0))
    return returned(axes)

"""What the Bayesian estimators return."""

from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Shaped

from smcjax._core.records import Record, brief, columns, dataframe
from smcjax._core.trees import is_traced
from smcjax._core.types import Integer, Params, PyTree, Scalar, State
from smcjax._likelihood.uncertain import Uncertain
from smcjax._likelihood.varying import Varying
from smcjax.filters._status import Status

_MOST_ROWS = 30  # Of a printed table.
_CANDIDATES = 64  # For the most central draw.
NAN_ADVICE = (
    "They were given zero weight, which is right only if such values are impossible. Give each "
    "parameter a prior that stays inside its range, such as dist.LogNormal for a scale."
)

# One element of the parameters, in each draw.
Column: TypeAlias = Shaped[np.ndarray, " S"]


def named_columns(tree: PyTree) -> dict[str, Column]:
    """A column for each element of the parameters, which have one leading axis."""
    numbers = jax.tree.map(lambda a: a if isinstance(a, jax.Array | np.ndarray) else None, tree)
    return {name or "params": column for name, column in columns("", numbers).items()}


def varying_columns(tree: PyTree) -> dict[str, Column]:
    """The columns that are not held at one value, or all of them if none varies."""
    table = named_columns(tree)
    return {name: column for name, column in table.items() if (column != column[0]).any()} or table


class Posterior(Record, Uncertain):
    """Weighted draws of the parameters. It prints as a table of means and quantiles.

    Attributes:
        samples: Shaped like the parameters, with a leading axis (S,) on every leaf.
        log_weights: Their normalised log-weights, (S,).
    """

    samples: Params
    log_weights: Float[Array, " S"]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each draw: its parameters, and its `log_weight`."""
        return dataframe(named_columns(self.samples) | {"log_weight": np.asarray(self.log_weights)})

    def to_arviz(self) -> Any:
        """The draws for ArviZ: an `InferenceData`, or from ArviZ 1.0 on a `DataTree`.

        Weighted draws are resampled into one chain, whose R-hat and effective sample size mean
        nothing. Parameters that were held are left out, since a constant has no R-hat.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ. Run `pip install arviz`.") from error
        groups: Any = self._arviz_groups()
        return (
            arviz.from_dict(**groups) if arviz.__version__[:2] == "0." else arviz.from_dict(groups)
        )

    def _arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        draws = {
            jax.tree_util.keystr(path, simple=True, separator=".") or "params": np.asarray(leaf)
            for path, leaf in jax.tree.leaves_with_path(self.samples)
            if isinstance(leaf, jax.Array | np.ndarray)
        }
        varying = {name: leaf for name, leaf in draws.items() if (leaf != leaf[:1]).any()} or draws
        return {"posterior": {name: self._as_chains(leaf) for name, leaf in varying.items()}}

    def _as_chains(self, values: ArrayLike) -> np.ndarray:
        """`values`, a row for each draw, as equally weighted ones with axes (chains, draws)."""
        chosen = self._resampled(len(self.log_weights), 0.5)
        return np.asarray(values)[None, np.random.default_rng(0).permutation(chosen)]

    def _resampled(self, count: int, offset: float) -> np.ndarray:
        """The numbers of `count` draws, by systematic resampling."""
        if np.ndim(self.log_weights) != 1:
            raise ValueError("This takes one posterior. Index a batch of them first.")
        ends = np.cumsum(np.exp(np.asarray(self.log_weights, float)))
        return np.searchsorted(ends, (np.arange(count) + offset) / count * ends[-1])

    def _rows_at(self, numbers: np.ndarray) -> Varying:
        leaves, structure = jax.tree.flatten(self.samples)
        places = tuple(k for k, a in enumerate(leaves) if isinstance(a, jax.Array | np.ndarray))
        for place in places:
            leaves[place] = np.asarray(leaves[place])[numbers]
        return Varying(jax.tree.unflatten(structure, leaves), places)

    def _centre(self) -> Params:
        # A mean could break a constraint, or lie between two modes.
        some = self._rows_at(self._resampled(_CANDIDATES, 0.5))
        table = np.array(list(varying_columns(some.params).values()), float)
        distances = np.abs(table.argsort(1).argsort(1) - _CANDIDATES / 2).sum(0)
        return some.row(int(distances.argmin()))

    def _draws(self, rng: np.random.Generator, count: int) -> Varying:
        return self._rows_at(self._resampled(count, rng.random()))

    def _checks(self, column: Column) -> dict[str, str]:
        """Further cells of a parameter's row, by their headings."""
        return {}

    def _totals(self) -> dict[str, object]:
        """The rows under the parameters."""
        return {}

    def _rows(self) -> list[tuple[str, ...]]:
        if is_traced(self) or getattr(self.log_weights, "ndim", 0) != 1:
            return super()._rows()
        weights = np.exp(np.asarray(self.log_weights, float))
        weights /= weights.sum()
        table = varying_columns(self.samples)
        rows: list[tuple[str, ...]] = []
        for name, column in list(table.items())[:_MOST_ROWS]:
            cells = _summary(column.astype(float), weights) | self._checks(column)
            rows += [("", *cells)] * (not rows) + [(name, *cells.values())]
        if len(table) > _MOST_ROWS:
            rows.append((f"and {len(table) - _MOST_ROWS} more",))
        return rows + [(name, brief(value)) for name, value in self._totals().items()]


def _summary(column: Column, weights: Column) -> dict[str, str]:
    column, weights = column[weights != 0], weights[weights != 0]
    mean, order = weights @ column, np.argsort(column)
    ends = column[order][
        np.searchsorted(np.cumsum(weights[order]), [0.025, 0.5, 0.975]) % len(order)
    ]
    values = mean, np.sqrt(weights @ (column - mean) ** 2), *ends
    headings = "mean", "sd", "2.5%", "50%", "97.5%"
    return {heading: f"{value:.5g}" for heading, value in zip(headings, values, strict=True)}


class SequentialPosterior(Posterior):
    """The posterior after one pass over a series of T steps, and the estimates along the way.

    Attributes:
        samples: The last step's draws, shaped like the parameters with a leading axis (S,).
        log_weights: Their normalised log-weights, (S,).
        mean: E[x_t | y_≤t], averaged over the parameters, with a leading axis (T,).
        variance: The variance of each element of the state, likewise.
        params_mean: The mean of the parameters given y_≤t, with a leading axis (T,).
        params_variance: The variance of each of their elements, likewise. It is 0 if held.
        ess: The effective number of draws after each step, (T,).
        log_likelihood: The sum of the increments: an estimate of the log-evidence, unless a
            window, a floor or artificial evolution makes the estimator forget.
        log_likelihood_increments: log p(y_t | y_<t), averaged over the parameters, (T,).
        status: The `Status` of the first step that failed for every draw, or `Status.OK`.
        failed_at: That step, or -1.
    """

    mean: State
    variance: State
    params_mean: Params
    params_variance: Params
    ess: Float[Array, " T"]
    log_likelihood: Scalar
    log_likelihood_increments: Float[Array, " T"]
    status: Integer
    failed_at: Integer

    def _totals(self) -> dict[str, object]:
        return {
            "log_likelihood": self.log_likelihood,
            "ess": f"{float(self.ess[-1]):.0f}",
            "status": Status(int(self.status)).name,
        }


def failure_advice(status: Integer) -> str:
    """Why a step failed for every value of the parameters, and what to try."""
    if int(status) == Status.NAN:
        return (
            "the model gave NaN for every value of the parameters that was still in play. Look for "
            "a parameter outside its range, or the log or root of a negative number."
        )
    if int(status) == Status.IMPOSSIBLE:
        return (
            "no value of the parameters could explain the observation, so it was skipped. Look "
            "for an outlier or a wrong unit there, and try other parameters or more particles."
        )
    return f"a filter reported {Status(int(status)).name}. Run smcjax.filter to see what to try."

"""What a fit returns, on the scale of the user's parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._jit import jit
from smcjax._model.space import Space
from smcjax._records import Record, columns, dataframe, static_field
from smcjax._trees import PyTree, default_float, is_traced
from smcjax.estimation._maximize import Maximum
from smcjax.estimation._oracle import MOST_PARAMETERS
from smcjax.estimation._polish import Outcome
from smcjax.filters._method import Method
from smcjax.filters._status import _ADVICE, Status

_MOST_ROWS = 40


class FitTrace(Record):
    """The S points that a fit moved through. The last is the estimate.

    Attributes:
        step: The number of gradients computed on arrival at each, (S,).
        log_likelihood: The log-likelihood there, with its Monte Carlo noise, (S,).
        params: Shaped like the parameters with a leading axis (S,), and None for a fixed leaf.
            None altogether for more than 64 parameters.
    """

    step: jax.Array
    log_likelihood: jax.Array
    params: PyTree

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each point."""
        table = {"step": np.asarray(self.step), "log_likelihood": np.asarray(self.log_likelihood)}
        return dataframe(table | columns("params", self.params))


class FitResult(Record):
    """What `fit` found. It prints as a table of estimates.

    Attributes:
        params: The estimates, shaped like the start.
        standard_errors: Likewise, from the observed information. Zero for a fixed parameter, and
            NaN where there is none; `message` then says why.
        covariance: That of the estimates, (K, K), in the order of `names`. None for more than 64
            parameters.
        log_likelihood: The log-likelihood at `params`.
        log_likelihood_error: Its Monte Carlo standard error. Zero for an exact method.
        converged: Whether `params` is a proper maximum, found to well within a standard error.
        num_steps: The number of gradients computed.
        trace: The way there, as a `FitTrace`.
        method: The method used in the end, with the choices that `fit` made.
        message: How the fit ended, and what to try if it did not converge.
        names: The K elements of `params` that were estimated, in the order of its leaves.
    """

    params: PyTree
    standard_errors: PyTree
    covariance: jax.Array | None
    log_likelihood: jax.Array
    log_likelihood_error: jax.Array
    converged: bool
    num_steps: int
    trace: FitTrace
    method: Method = static_field()
    message: str = static_field()
    names: tuple[str, ...] = static_field()

    def _table(self) -> dict[str, tuple[float, float]]:
        estimates, errors = (_elements(tree) for tree in (self.params, self.standard_errors))
        return {name: (estimates[name], errors[name]) for name in estimates}

    def _rows(self) -> list[tuple[str, ...]]:
        if is_traced(self) or np.shape(self.log_likelihood) != () or self.log_likelihood is None:
            return super()._rows()
        rows: list[tuple[str, ...]] = [("", "estimate", "standard error")]
        table, estimated = self._table(), set(self.names)
        for name, (value, error) in list(table.items())[:_MOST_ROWS]:
            shown = "none" if np.isnan(error) else f"{error:.3g}"
            rows.append((name, f"{value:.6g}", shown if name in estimated else "fixed"))
        if len(table) > _MOST_ROWS:
            rows.append((f"and {len(table) - _MOST_ROWS} more",))
        error = float(self.log_likelihood_error)
        noise = f"± {error:.2g} (Monte Carlo)" if error else ""
        return [*rows, ("log-likelihood", f"{float(self.log_likelihood):.3f}", noise)]

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  {self.message}"

    def _repr_html_(self) -> str:
        import html

        return f"{super()._repr_html_()}<p>{html.escape(self.message)}</p>"

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the `estimate` and `standard_error` of each parameter."""
        table = self._table()
        estimates, errors = np.array(list(table.values()), float).T
        return dataframe({"estimate": estimates, "standard_error": errors}, list(table))


def _is_real(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | float | int):
        return False
    return bool(jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.number))


def _elements(tree: PyTree) -> dict[str, float]:
    numbers = jax.tree.map(lambda leaf: leaf if _is_real(leaf) else None, tree)
    table = columns("", numbers, leading_axes=0)
    return {name if name[:1] not in "[" else f"params{name}": float(v) for name, v in table.items()}


def _estimated(space: Space, free: jax.Array) -> list[jax.Array]:
    leaves = jax.tree.leaves(space.from_free(free))
    return [leaves[slot.leaf] for slot in space.slots]


@jit
def _natural(space: Space, free: jax.Array) -> tuple[list[jax.Array], Any]:
    """The estimated leaves, and for few parameters their derivatives."""
    few = space.size <= MOST_PARAMETERS
    return _estimated(space, free), jax.jacfwd(_estimated, 1)(space, free) if few else None


@jit
def _to_free(space: Space) -> jax.Array:
    return space.to_free(space.params)


def start_of(space: Space) -> np.ndarray:
    """The free vector of the start."""
    return np.asarray(_to_free(space), np.float64)


def natural(space: Space, free: np.ndarray) -> tuple[list[jax.Array], Any]:
    return _natural(space, np.asarray(free, default_float()))


def with_leaves(space: Space, estimated: list[Any], other: Any = lambda leaf: leaf) -> PyTree:
    """A tree like `params` of the `estimated` leaves, and `other(leaf)` for the rest."""
    leaves, structure = jax.tree.flatten(space.params)
    given = {slot.leaf: leaf for slot, leaf in zip(space.slots, estimated, strict=True)}
    return jax.tree.unflatten(
        structure, [given[i] if i in given else other(leaf) for i, leaf in enumerate(leaves)]
    )


def element_names(space: Space) -> tuple[list[str], np.ndarray]:
    """The name of each element of the estimated leaves, and which of them are not fixed."""
    leaves = jax.tree.leaves(space.params)
    own = [leaves[slot.leaf] for slot in space.slots]
    moves = [
        np.isin(np.arange(np.size(leaf)), slot.moving) | (not slot.constraint._elementwise)
        for slot, leaf in zip(space.slots, own, strict=True)
    ]
    return list(_elements(with_leaves(space, own, lambda _: None))), np.concatenate(moves)


def _array(value: Any) -> jax.Array:
    return jax.device_put(np.asarray(value, default_float()))


def fit_result(space: Space, found: Maximum) -> FitResult:
    """The result of a search, carried to the natural scale by the delta method."""
    leaves, derivatives = natural(space, found.free)
    names, moves = element_names(space)
    errors, covariance, suspects = np.where(moves, np.nan, 0), None, []
    if derivatives is not None:
        jacobian = np.concatenate([np.reshape(d, (-1, space.size)) for d in derivatives])
        jacobian = jacobian.astype(float)
        blamed = _touched(space, jacobian, found.suspects) & moves
        suspects = [name for name, flag in zip(names, blamed, strict=True) if flag]
        free = np.full((space.size,) * 2, np.nan) if found.covariance is None else found.covariance
        unknown = _touched(space, jacobian, np.isnan(np.diag(free))) & moves
        whole = jacobian @ np.nan_to_num(free) @ jacobian.T
        whole[unknown] = whole[:, unknown] = np.nan
        errors, covariance = np.sqrt(np.diag(whole).clip(0)), _array(whole[np.ix_(moves, moves)])
    parts = np.split(errors, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return FitResult(
        params=with_leaves(space, leaves),
        standard_errors=with_leaves(
            space,
            [_array(part.reshape(leaf.shape)) for part, leaf in zip(parts, leaves, strict=True)],
            lambda leaf: _array(np.zeros(np.shape(leaf))) if _is_real(leaf) else leaf,
        ),
        covariance=covariance,
        log_likelihood=_array(found.value),
        log_likelihood_error=_array(found.value_error),
        converged=found.outcome is Outcome.CONVERGED and not found.status,
        num_steps=found.num_steps,
        trace=_trace(space, found.path),
        method=found.method,
        message=_message(found, ", ".join(suspects), space.size),
        names=tuple(name for name, flag in zip(names, moves, strict=True) if flag),
    )


def _touched(space: Space, jacobian: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The elements that the free `coordinates` stand for."""
    leaves, flags, row = jax.tree.leaves(space.params), [], 0
    for slot in space.slots:
        own = coordinates[slot.start : slot.start + len(slot.moving)]
        size = np.size(leaves[slot.leaf])
        if slot.constraint._elementwise:
            flags.append(np.isin(np.arange(size), slot.moving[own]))
        else:
            flags.append((jacobian[row : row + size, coordinates] != 0).any(1))
        row += size
    return np.concatenate(flags)


def _trace(space: Space, path: list[tuple[int, Any, float]]) -> FitTrace:
    steps, points, values = zip(*path, strict=True)
    params = None
    if space.size <= MOST_PARAMETERS:
        rows = [natural(space, point)[0] for point in points]
        stacked = [_array(np.stack(column)) for column in zip(*rows, strict=True)]
        params = with_leaves(space, stacked, lambda _: None)
    return FitTrace(jax.device_put(np.asarray(steps, np.int32)), _array(values), params)


def _message(found: Maximum, suspects: str, size: int) -> str:
    outcome, steps = found.outcome, found.num_steps
    if found.status:
        advice = _ADVICE[Status(found.status)]
        return f"Not converged: the filter fails at the estimates, where {advice}"
    if outcome is Outcome.CONVERGED:
        if size > MOST_PARAMETERS:
            return (
                f"The log-likelihood stopped rising after {steps} steps. Standard errors are not "
                f"computed for more than {MOST_PARAMETERS} parameters, and there are {size}."
            )
        noise = f", to a Monte Carlo error of {found.error:.2f} standard errors"
        return f"Converged in {steps} steps{noise if found.error else ''}."
    if outcome is Outcome.BOUNDARY:
        return (
            f"Not converged: the log-likelihood is highest on the boundary of the range of "
            f"{suspects}, or so flat that the boundary fits as well. No standard error holds there, "
            "and the others take that value as known. Hold it with fixed=, simplify the model, or "
            "try another start."
        )
    if outcome is Outcome.NOT_DEFINITE:
        return (
            f"Not converged: the Hessian is not negative definite, so there are no standard errors. "
            f"The data do not determine {suspects} here. Look for a parameter that is unused or "
            "that another can stand in for, and hold it with fixed=; or try another start."
        )
    if outcome is Outcome.BLOCKED:
        return (
            "Not converged: the fit is stuck next to parameters at which the log-likelihood or its "
            f"gradient is not finite{f', along {suspects}' if suspects else ''}. Give their ranges "
            "in constraints=, or try more particles or smaller steps."
        )
    if np.isfinite(found.error) and found.error:
        doubt = f" The curvature in {suspects} is lost in noise, as on a boundary." * bool(suspects)
        return (
            f"Not converged in {steps} steps: the estimates are uncertain by about "
            f"{found.error:.2g} standard errors.{doubt} Use more particles, or raise max_steps."
        )
    return (
        f"Not converged in {steps} steps: the maximum was not reached. Raise max_steps, or call fit "
        "again from these params. With an optimizer of your own, try another learning rate."
    )

"""The log-likelihood of a series or a panel, as a function of the free vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from smcjax._core.records import Record, static_field
from smcjax._core.trees import index
from smcjax._core.types import Flag, Integer, Key, Params, PyTree, Scalar
from smcjax._likelihood.padding import Panel
from smcjax._likelihood.spread import Layout, spread
from smcjax._likelihood.varying import Varying
from smcjax._model.data import Series, extent
from smcjax._model.model import Model
from smcjax._model.probe import model_identity
from smcjax._model.transform import Free, ParameterTransform
from smcjax._numerics import prng
from smcjax._numerics.weights import accurate_sum
from smcjax.filters._collapse import Collapse
from smcjax.filters._method import Method, run_method, with_plain_derivatives
from smcjax.filters._scan import scan_filter


class Terms(NamedTuple):
    """One run of a filter. In a panel, all but `value` have a leading axis for the series."""

    value: Scalar
    increments: Float[Array, "*series T"]
    status: Int[Array, "*series"]
    failed_at: Int[Array, "*series"]
    collapse: Collapse


class Scores(NamedTuple):
    """A run with derivatives. In a panel, all but `value` have a leading axis for the series.

    Attributes:
        rows: They sum to the gradient: one for each step, or one in all.
        singular: Whether they are wrong because a draw had no density.
    """

    value: Scalar
    rows: Float[Array, "*series rows P"]
    singular: Bool[Array, "*series"]
    status: Int[Array, "*series"]
    collapse: Collapse


class Members(Record):
    """The series of a panel: their lengths, their devices, and the leaves with a row for each.

    A run estimates the whole from `size` of them, which it draws at random unless that is all.
    """

    lengths: Int[np.ndarray, " S"]
    layout: Layout
    per_series: tuple[int, ...] = static_field()
    size: int = static_field()


class Likelihood(Record):
    """Every estimator evaluates this. Its methods that take a key can be traced.

    Attributes:
        transform: It maps the free vector to the parameters. A search starts at its `params`.
        series: With the leading axis (T,), or if there are `members` (S, T), padded.
    """

    model: Model
    transform: ParameterTransform
    series: Series
    members: Members | None = None

    def run(self, method: Method, key: Key, free: Free) -> Terms:
        """One estimate. Its derivatives are those of the method's gradient estimator."""

        def terms(method: Method, key: Key, params: Params, series: Series) -> tuple[Terms, Any]:
            found = scan_filter(key, self.model, params, series, method)
            rest = found.increments, found.status, found.failed_at, found.collapse
            return Terms(found.log_likelihood, *rest), found.singular

        def of_series(method: Method, key: Key, number: Integer | int, series: Series) -> Terms:
            return run_method(method, terms, key, self._params(free, number), series)

        return self._summed(of_series, method, key, free)

    def runs(self, method: Method, keys: Key, points: Float[Array, "N P"]) -> Terms:
        """`run` at each of `points` with its own key, side by side."""
        return jax.vmap(lambda key, free: self.run(method, key, free))(keys, points)

    def gradient(self, method: Method, key: Key, free: Free, signed: Flag | bool = False) -> Scores:
        """As one row, whose cost does not grow with P. If `signed`, each term has a random sign."""

        def total(free: Free) -> tuple[Scalar, Terms]:
            found = self.run(method, key, free)
            terms = found.increments
            signs = jax.random.rademacher(prng.stream(key, prng.Stream.PILOT), terms.shape)
            return jnp.where(signed, jnp.sum(signs.astype(terms.dtype) * terms), found.value), found

        gradient, found = jax.grad(total, has_aux=True)(free)
        return Scores(found.value, gradient[None], jnp.asarray(False), found.status, found.collapse)

    def scores(self, method: Method, key: Key, free: Free) -> Scores:
        """Each step's score, from one forward pass."""

        def of_series(method: Method, key: Key, number: Integer | int, series: Series) -> Scores:
            def scores_in(params_at: Callable[[Array], Params], point: Array) -> Scores:
                return _step_scores(key, self.model, params_at, point, series, method)

            def own(free: Free) -> tuple[Array, Callable[[Array], list[Array]]]:
                return ravel_pytree(self.transform.estimated(self._params(free, number)))

            if self.members is None or len(own(free)[0]) >= self.transform.size:
                return scores_in(lambda free: self._params(free, number), free)
            # A series carries derivatives only in the numbers that it sees.
            (point, unravel), like = own(free), self._params(free, number)
            transform = self.transform._replace(params=like)
            found = scores_in(lambda point: transform.with_leaves(unravel(point)), point)
            chain = jax.jacfwd(lambda free: own(free)[0])(free)
            rows = jnp.where(chain.any(1)[None], found.rows, 0)
            return found._replace(rows=jnp.matmul(rows, chain, precision="highest"))

        return self._summed(of_series, method, key, free)

    @property
    def time_axes(self) -> int:
        """The leading axes of `series` that count observations."""
        return 1 if self.members is None else 2

    @property
    def length(self) -> int:
        """The number of time steps, over all series."""
        return len(self.series) if self.members is None else int(self.members.lengths.sum())

    @property
    def extent(self) -> str:
        """The size of the data, in words."""
        return extent(self.series, self.members and self.members.lengths)

    def member(self, params: Params, number: int | None = None) -> tuple[Params, Series]:
        """`params` as the model sees them in one series, by default the longest, and that one."""
        if self.members is None:
            return params, self.series
        number = int(np.argmax(self.members.lengths)) if number is None else number
        return Varying(params, self.members.per_series).row(number), index(self.series, number)

    def identity(self) -> dict[str, PyTree]:
        """The model and the data, as a checkpoint's entries."""
        entries = model_identity(self.model, *self.member(self.transform.params, 0))
        entries |= vars(self.series)
        if (members := self.members) is not None:
            entries |= {"ys": (self.series.ys, members.lengths), "per_series": members.per_series}
        return entries

    def _params(self, free: Free, number: Integer | int) -> Params:
        params = self.transform.from_free(free)
        return (
            params if self.members is None else Varying(params, self.members.per_series).row(number)
        )

    def _summed(self, task: Callable[..., Any], method: Method, key: Key, free: Free) -> Any:
        """`task(method, key, number, series)`. For a panel it is stacked, and its value summed."""
        if (members := self.members) is None:
            return task(method, key, 0, self.series)
        panel, count = Panel(self.series, members.lengths), len(members.lengths)
        chosen = jnp.arange(count)
        if members.size < count:
            chosen = jax.random.permutation(prng.fold_in(key, count), count)[: members.size]

        def run(place: Integer) -> Any:
            number = chosen[place]
            return task(method, prng.fold_in(key, number), number, panel.padded(number))

        like = key, self.model, self._params(free, 0), panel.padded(0), method
        found = spread(run, members.size, members.layout, like)
        return found._replace(value=count / members.size * accurate_sum(found.value))


def _step_scores(
    key: Key,
    model: Model,
    params_at: Callable[[Free], Params],
    point: Free,
    series: Series,
    method: Method,
) -> Scores:
    # The search handles a singular draw, which saves compiling the fallback into every fit.
    plain = with_plain_derivatives(method)

    def run(point: Free) -> tuple[Float[Array, " T"], PyTree]:
        found = scan_filter(key, model, params_at(point), series, plain)
        singular = jnp.asarray(False if found.singular is None else found.singular)
        return found.increments, (found.log_likelihood, singular, found.status, found.collapse)

    rows, (value, *faults) = jax.jacfwd(run, has_aux=True)(point)
    return Scores(value, rows, *faults)

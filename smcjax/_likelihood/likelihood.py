"""The log-likelihood of a series or a panel, as a function of the free vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from smcjax._core.records import Record
from smcjax._core.trees import index
from smcjax._core.types import Flag, Key, Params, PyTree, Scalar
from smcjax._likelihood.columns import Columns, columns_of
from smcjax._likelihood.members import Members
from smcjax._model.data import Series
from smcjax._model.effects import RandomEffects, filtered_model
from smcjax._model.model import Model
from smcjax._model.panel import extent_of, lengths_of, stacked_rows
from smcjax._model.probe import model_identity
from smcjax._model.transform import Free, ParameterTransform
from smcjax._numerics import prng
from smcjax._numerics.weights import accurate_sum
from smcjax.filters._collapse import Collapse
from smcjax.filters._method import Method, run_method, with_plain_derivatives
from smcjax.filters._scan import scan_filter


class Terms(NamedTuple):
    """One run of a filter. In a panel, the last three have a leading axis for the series."""

    value: Scalar
    increments: Float[Array, " terms"]
    status: Int[Array, "*series"]
    failed_at: Int[Array, "*series"]
    collapse: Collapse


class Scores(NamedTuple):
    """A run with derivatives. In a panel, the last three have a leading axis for the series.

    Attributes:
        rows: They sum to the gradient: one for each step, or one in all.
        singular: Whether they are wrong because a draw had no density.
    """

    value: Scalar
    rows: Float[Array, "rows P"]
    singular: Bool[Array, "*series"]
    status: Int[Array, "*series"]
    collapse: Collapse


class Likelihood(Record):
    """Every estimator evaluates this. Its methods that take a key can be traced.

    Attributes:
        transform: It maps the free vector to the parameters. A search starts at its `params`.
        series: The data. If there are `members`, their steps lie in it one series after another.
    """

    model: Model
    transform: ParameterTransform
    series: Series
    members: Members | None = None

    def run(self, method: Method, key: Key, free: Free, plain: bool = False) -> Terms:
        """One estimate. Its derivatives are those of the method's gradient estimator.

        If `plain`, reverse mode gives them however few they are, and a singular draw spoils them.
        """

        def terms(method: Method, key: Key, params: Params, series: Series) -> tuple[Terms, Any]:
            found = scan_filter(key, self.model, params, series, method)
            rest = found.increments, found.status, found.failed_at, found.collapse
            return Terms(found.log_likelihood, *rest), found.singular

        def of_series(key: Key, params: Params, series: Series) -> Terms:
            if plain:
                return terms(with_plain_derivatives(method), key, params, series)[0]
            return run_method(method, terms, key, params, series)

        params = self.transform.from_free(free)
        if (members := self.members) is None:
            return of_series(key, params, self.series)
        some = members if members.size == len(members.panel) else members.sample(key)
        found = some.run(of_series, key, self.model, params, method)
        pairs = zip(members.groups, found, strict=True)
        value = sum(
            len(all_.numbers) / len(own.value) * accurate_sum(own.value) for all_, own in pairs
        )
        increments = jnp.concatenate([own.increments.ravel() for own in found])
        rest = some.in_order([own._replace(increments=None) for own in found])
        return rest._replace(value=value, increments=increments)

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
        """Each step's score, from one forward pass over one series. For a panel see `Blocks`."""
        return step_scores(key, self.model, self.transform.from_free, free, self.series, method)

    @property
    def length(self) -> int:
        """The number of time steps, over all series."""
        return len(self.series)

    @property
    def extent(self) -> str:
        """The size of the data, in words."""
        return extent_of(self.series if self.members is None else self.members.panel)

    @property
    def is_separable(self) -> bool:
        """Whether it is a panel's, whose series share no free number."""
        return self.members is not None and not self.columns().shared

    @property
    def search_size(self) -> int:
        """The free numbers that one search must find together."""
        return self.columns().places.shape[1] if self.is_separable else self.transform.size

    def columns(self) -> Columns:
        """Those of a panel."""
        assert self.members is not None
        return columns_of(self.transform, self.members.per_series, len(self.members.panel))

    @property
    def is_plain(self) -> bool:
        """Whether a run is one pass of the filter."""
        return self.members is None and not self.is_mixed

    @property
    def is_mixed(self) -> bool:
        """Whether a run integrates over random effects."""
        return isinstance(self.model, RandomEffects)

    def member(self, params: Params, number: int | None = None) -> tuple[Params, Series]:
        """`params` as the model sees them in one series, by default the longest, and that one."""
        return (
            (params, self.series) if self.members is None else self.members.member(params, number)
        )

    def filtered(self, params: Params) -> tuple[Model, Params, Series]:
        """What a method has to filter in the longest series, for a plan to choose by."""
        params, series = self.member(params)
        return *filtered_model(self.model, params, series), series

    def identity(self, params: Params) -> dict[str, PyTree]:
        """The model and the data, as a checkpoint's entries. The model is tried at `params`."""
        if (members := self.members) is None:
            return model_identity(self.model, params, self.series) | vars(self.series)
        panel = members.panel
        whole = stacked_rows(panel, np.arange(len(panel)))
        entries = model_identity(self.model, members.member(params, 0)[0], index(whole, 0))
        own = {"ys": (whole.ys, lengths_of(panel)), "per_series": members.per_series}
        return entries | vars(whole) | own


def step_scores(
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

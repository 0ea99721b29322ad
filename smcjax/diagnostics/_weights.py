"""How healthy a particle filter's weights and genealogy are."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from smcjax._core.jit import jit
from smcjax._core.labels import table_index
from smcjax._core.records import columns, dataframe
from smcjax._core.trees import take
from smcjax._core.types import Ancestors, Data, DataFrame, Integer, Key, Params
from smcjax._model.data import Series, from_series
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._numerics.derivatives import guard
from smcjax._plan.defaults import Need
from smcjax._tasks.arguments import prepare
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import Method, StepInfo
from smcjax.filters._scan import report, scan_filter
from smcjax.filters._status import WithStatus

_NO_GRADIENT = "Weight diagnostics have no gradient. Differentiate smcjax.filter or log_likelihood."
_COLUMNS = (
    "ess",
    "coefficient_of_variation",
    "max_weight",
    "distinct_parents",
    "distinct_ancestors",
    "resampled",
)


class WeightDiagnostics(WithStatus):
    """The cloud after each step. All but `status` and `failed_at` have the shape (T,).

    Attributes:
        ess: The effective sample size, 1 / Σ w².
        coefficient_of_variation: That of the weights, √(N / ess - 1).
        max_weight: The largest normalised weight.
        distinct_parents: How many particles of the step before have offspring.
        distinct_ancestors: How many particles of the first step have descendants.
        resampled: Whether the step began by resampling.
        status: The `Status` of the first step that failed, or `Status.OK`.
        failed_at: That step, or -1.
    """

    ess: Float[Array, " T"]
    coefficient_of_variation: Float[Array, " T"]
    max_weight: Float[Array, " T"]
    distinct_parents: Int[Array, " T"]
    distinct_ancestors: Int[Array, " T"]
    resampled: Bool[Array, " T"]
    status: Integer
    failed_at: Integer

    def to_dataframe(self, index: Data = None) -> DataFrame:
        """A pandas DataFrame with a row for each step, labelled by `index` or else as the data."""
        table: dict[str, Data] = {}
        for name in _COLUMNS:
            table |= columns(name, getattr(self, name))
        return dataframe(table, table_index(self, index))


def weights(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
) -> WeightDiagnostics:
    """Describes the weights and ancestors of `filter`'s run for the same arguments.

    No particles are stored.

    Returns:
        A `WeightDiagnostics`.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> out = smc.diagnostics.weights(key, model, params, ys, smc.ParticleFilter(500))
        >>> int(out.distinct_ancestors[0]), bool(out.distinct_ancestors[-1] < 50)
        (500, True)
    """
    model, series, method = prepare(
        "weights", Need.ANCESTORS, key, model, params, ys, method, inputs, mask
    )
    result = _weights(key, model, params, series, method)
    report(result, model, params, series)
    return from_series(result, series)


def _count(slots: Ancestors) -> Integer:
    return jnp.zeros(len(slots), jnp.int32).at[slots].set(1).sum(dtype=jnp.int32)


@jit
def _weights(
    key: Key, model: Model, params: Params, series: Series, method: Method
) -> WeightDiagnostics:
    def record(
        roots: Ancestors, step: StepModel, previous: object, state: ParticleState, info: StepInfo
    ) -> tuple[Ancestors, tuple[Array, ...]]:
        if info.ancestors is None:
            raise TypeError(f"{type(method).__name__} has no particles. Use a ParticleFilter.")
        shares = jnp.exp(state.log_weights)
        slots = jnp.arange(len(shares), dtype=jnp.int32)
        roots = slots if previous is None else take(roots, info.ancestors)
        parents = slots if previous is None else info.ancestors
        sizes = info.ess, shares.std() / shares.mean(), shares.max()
        return roots, (*sizes, _count(parents), _count(roots), info.resampled)

    scanned = scan_filter(key, model, params, series, method, record)
    result = WeightDiagnostics(*scanned.outputs, scanned.status, scanned.failed_at)  # type: ignore[call-arg]
    return guard(result, scanned.log_likelihood, _NO_GRADIENT)

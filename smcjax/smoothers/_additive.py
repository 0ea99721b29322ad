"""On-line smoothing of sums over time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from smcjax._core.checks import whole_number
from smcjax._core.jit import jit
from smcjax._core.labels import labelled, labels_of, recent
from smcjax._core.records import Record
from smcjax._core.trees import PyTree, default_float, index, take, zeros_like
from smcjax._core.types import Ancestors, Data, Integer, Key, Observation, Params, Scalar, State
from smcjax._model.data import Series, from_series
from smcjax._model.errors import call_user
from smcjax._model.model import Cloud, Context, Model, check_function, seen_moments
from smcjax._model.step import StepModel, context_of
from smcjax._numerics import prng
from smcjax._numerics.derivatives import guard
from smcjax._numerics.weights import normalize, weighted_mean
from smcjax._plan.defaults import Need
from smcjax._tasks.arguments import prepare
from smcjax.filters._cloud import ParticleState, cloud_of
from smcjax.filters._collapse import Collapse
from smcjax.filters._method import FilterState, Method, StepInfo, check_state
from smcjax.filters._scan import report, scan_filter
from smcjax.filters._status import WithStatus
from smcjax.smoothers import _kernel
from smcjax.smoothers._problem import parents_of, with_points, without_gradient

_NO_GRADIENT = "smoothers.additive has no gradient. Differentiate filter or log_likelihood."
_NAME = "smoothers.additive with move="


class AdditiveState(Record):
    """All that `additive` needs to go on.

    Attributes:
        filter: The method's state.
        total: The estimate of the sum so far.
        excess: For each particle, the expected sum given that particle, less `total`.
    """

    filter: ParticleState
    total: PyTree
    excess: PyTree


class AdditiveResult(WithStatus):
    """What `additive` found.

    Attributes:
        total: E[Σ_t h_t | all of ys], shaped like a result of the function h.
        log_likelihood: That of the observations of this call.
        status: The `Status` of the first step that failed, or `Status.OK`.
        failed_at: That step, or -1.
        state: What to pass as `state=` with further observations.
    """

    total: PyTree
    log_likelihood: Scalar
    status: Integer
    failed_at: Integer
    state: AdditiveState


def additive(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    function: Callable[[Params, State, Observation, Context], PyTree],
    inputs: Data = None,
    mask: Data = None,
    state: AdditiveState | None = None,
    num_candidates: int = 3,
) -> AdditiveResult:
    """Computes E[Σ_t h(x_(t-1), x_t) | ys] in one forward pass, storing nothing of the past.

    Each particle averages the sums of its parent and of a few other candidates, weighed by how well
    they lead to it. This is PaRIS (Olsson and Westerborn, 2017) with a Markov kernel in place of
    rejection (Dau and Chopin, 2023). It costs O(N) a step, and its variance grows only as T.

    With `Grid` it is exact, and with `move=` it weighs all pairs of particles. If the transition
    has no density, each particle has only its parent, and the variance grows as T².

    The arguments are those of `filter`, and:

    Args:
        function: `(p, x, y, ctx)` -> any pytree, the term h of one step for one particle.
            `ctx.x_prev` is the previous state. It is zero at t = 0, as is `y` where it is missing.
        state: The `state` of an earlier result, whose sum then goes on over `ys`.
        num_candidates: How many candidates each particle draws beside its parent.

    Returns:
        An `AdditiveResult`.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> def level(p, x, y, ctx):
        ...     return x / len(ys)
        >>> method = smc.ParticleFilter(500)
        >>> out = smc.smoothers.additive(key, model, params, ys, method, function=level)
        >>> round(float(out.total), -2)  # The mean level of the century
        900.0
    """
    before = getattr(state, "filter", None)
    model, series, method = prepare(
        "additive", Need.ANCESTORS, key, model, params, ys, method, inputs, mask, before
    )
    check_function("function", function, "p", "x", "y", "ctx")
    model = with_points(model, method)
    if state is not None:
        if not isinstance(state, AdditiveState):
            raise TypeError("state must be the `state` of an earlier result of smoothers.additive.")
        check_state(method, state.filter)
    count = whole_number("num_candidates", num_candidates)
    result, collapse = _additive(
        key, model, params, series, method, state, function=function, count=count
    )
    report(result, model, params, series, before, collapse)
    after = labelled(result.state.filter, recent(labels_of(series), labels_of(before)))
    result = result._replace(state=result.state._replace(filter=after))
    return from_series(result, series, steps=False)


@jit
def _additive(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    method: Method,
    state: AdditiveState | None,
    *,
    function: Callable[[Params, State, Observation, Context], PyTree],
    count: int,
) -> tuple[AdditiveResult, Collapse]:
    own_key = prng.stream(key, prng.Stream.SMOOTH)

    def record(
        carry: PyTree,
        step: StepModel,
        previous: ParticleState | None,
        state: FilterState,
        info: StepInfo,
    ) -> tuple[tuple[PyTree, PyTree], None]:
        if not isinstance(state, ParticleState):
            raise TypeError(
                f"smoothers.additive needs points to sum over, and {type(method).__name__} has "
                "none. Use a ParticleFilter or a Grid."
            )

        def term(x: State, x_prev: State) -> PyTree:
            x, x_prev = seen_moments(model, x)[0], seen_moments(model, x_prev)[0]
            ctx = context_of(step, x_prev=x_prev)
            value = call_user("function", function, params, x, step.data.y, ctx)
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, default_float()), value)

        if previous is None:
            sums = jax.vmap(term)(state.particles, zeros_like(state.particles))
            total = zeros_like(index(sums, 0))
        else:
            total, excess = carry
            key = prng.fold_in(own_key, step.data.t)
            parents = parents_of(state, info)
            sums = _extend(key, step, cloud_of(previous), excess, state, parents, term, count)
        # The common part is kept apart, so that small terms are not lost beside a long sum.
        gain = weighted_mean(state.log_weights, sums)
        excess = jax.tree.map(lambda each, mean: each - mean[None], sums, gain)
        return (jax.tree.map(jnp.add, total, gain), excess), None

    start = (None, None) if state is None else (state.filter, (state.total, state.excess))
    plain = without_gradient(method)
    scanned = scan_filter(key, model, params, series, plain, record, *start)
    after = AdditiveState(scanned.state, *scanned.carry)
    result = AdditiveResult(
        after.total, scanned.log_likelihood, scanned.status, scanned.failed_at, after
    )
    return guard(result, (result.total, result.log_likelihood), _NO_GRADIENT), scanned.collapse


def _extend(
    key: Key,
    step: StepModel,
    before: Cloud,
    sums: PyTree,
    state: ParticleState,
    parents: Ancestors | None,
    term: Callable[[PyTree, PyTree], PyTree],
    count: int,
) -> PyTree:
    """The sums of the particles of `state`, from `sums`, those of the cloud `before`."""
    xs, size = state.particles, len(state.log_weights)

    def through(x: State, source: tuple[State, PyTree]) -> PyTree:
        x_prev, own = source
        return jax.tree.map(jnp.add, own, term(x, x_prev))

    sources = before.particles, sums
    log_link = _kernel.link(step, index(xs, 0), _NAME)
    if parents is None:

        def over_all(x: State) -> PyTree:
            log_chances, log_total = _kernel.log_backward(log_link, before, x)
            log_chances = jnp.where(log_total == -jnp.inf, before.log_weights, log_chances)
            return weighted_mean(log_chances, jax.vmap(through, (None, 0))(x, sources))

        return jax.lax.map(over_all, xs, batch_size=_kernel.batch_size(size, size))
    if not _kernel.describe_transition(step, xs)[0]:
        return jax.vmap(through)(xs, take(sources, parents))

    def over_few(x: State, slots: Int[Array, " candidates"]) -> PyTree:
        chosen = take(sources, slots)
        log_chances, log_total, _ = normalize(jax.vmap(log_link, (None, 0))(x, chosen[0]))
        parent_only = jnp.where(jnp.arange(count + 1) == 0, 0.0, -jnp.inf)
        log_chances = jnp.where(log_total == -jnp.inf, parent_only, log_chances)
        return weighted_mean(log_chances, jax.vmap(through, (None, 0))(x, chosen))

    pool_key, pick_key = prng.split(key)
    others, _ = _kernel.pick(
        _kernel.make_pool(pool_key, before.log_weights), pick_key, size * count
    )
    slots = jnp.concatenate([parents[:, None], others.reshape(size, count)], axis=1)
    return jax.vmap(over_few)(xs, slots)

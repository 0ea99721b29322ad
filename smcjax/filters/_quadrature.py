"""The integral over a series' random effects, with a filter at each point of a quadrature rule.

The effects are written as a function of a standard normal vector z. The rule is moved and scaled to
the posterior of z, by matching moments (Naylor and Smith, 1982). That needs only the filter's
values, and they may be noisy.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from smcjax._core.trees import PyTree, default_float, index, is_float, take
from smcjax._core.types import Flag, Integer, Key, Matrix, Params, Vector
from smcjax._model.data import Series, stack_steps
from smcjax._model.effects import RandomEffects, given_model, law_of, merged, named_points
from smcjax._model.model import Model
from smcjax._model.step import StepModel, conform
from smcjax._numerics import linalg, prng
from smcjax._numerics.derivatives import attach, frozen
from smcjax._numerics.lattice import normal_rule
from smcjax._numerics.weights import log_sum_exp, normalize
from smcjax.dist._base import Distribution
from smcjax.dist._quantiles import at_normals, count_coordinates
from smcjax.filters._collapse import Collapse
from smcjax.filters._method import Scanned

# (key, model, params, series) -> a filter's pass
Scan: TypeAlias = Callable[[Key, Model, Params, Series], Scanned]

# The points for one coordinate. Each further one multiplies them by `_MORE_POINTS`.
_FEWEST_POINTS = 16
_MORE_POINTS = 4
_MOST_POINTS = 1024
# A step in the integrand, as from a discrete effect, takes this many times the points.
_FOR_STEPS = 8
# A round narrows the rule two or three times over, or moves it by about three of its deviations.
_MOST_ROUNDS = 24
# The powers to which a round may raise weights that rest on too few points.
_POWERS = 3.0 ** -np.arange(16)
# The rule has settled only if the mean lies within this many of its deviations.
_NEAR = 2.0
# A round keeps at least this share of the last covariance.
_LEAST_KEPT = 1e-3
# A point this many deviations out, both in the rule and in the prior, is left out unseen.
_FAR = 6.0
# Beyond this many of the rule's deviations, a point at which the model fails counts as impossible.
_TAIL = 4.0
# With fewer effective points than this, the integral has collapsed.
_FEWEST_EFFECTIVE = 1.5


class Nodes(NamedTuple):
    """The M points of a rule.

    Attributes:
        effects: With the leading axis (M,).
        log_weights: With them, the sum of the likelihoods estimates their mean under the prior.
        keys: One for the filter at each.
        offsets: From the rule's centre, in its deviations.
        log_volumes: The weights of the `offsets`, for an integral over them.
    """

    effects: PyTree
    log_weights: Float[Array, " M"]
    keys: Key
    offsets: Float[Array, "M d"]
    log_volumes: Float[Array, " M"]

    @property
    def in_tail(self) -> Bool[Array, " M"]:
        return (self.offsets**2).sum(1) > _TAIL**2 + self.offsets.shape[1]

    def weighed(self, values: Float[Array, "M T"]) -> Float[Array, "M T"]:
        """The log-weights plus the log-likelihoods `values`."""
        ignored = (self.in_tail[:, None] & jnp.isnan(values)) | (values == -jnp.inf)
        ignored |= self.log_weights[:, None] == -jnp.inf
        return jnp.where(ignored, -jnp.inf, self.log_weights[:, None] + values)


class _Place(NamedTuple):
    centre: Vector
    root: Matrix
    rounds: Integer
    settled: Flag


def num_nodes(model: RandomEffects, first: StepModel) -> int:
    """The number of points in the rule. `first` is the first step."""
    law = law_of(model, first)
    size, draw = count_coordinates(law), jax.eval_shape(law.sample, jax.random.key(0))
    leaves = jax.tree.leaves(draw)
    smooth = all(map(is_float, leaves)) and size == sum(leaf.size for leaf in leaves)
    count = _FEWEST_POINTS * _MORE_POINTS ** max(size - 1, 0) * (1 if smooth else _FOR_STEPS)
    return named_points(model) or min(count, _MOST_POINTS)


def adapted_nodes(
    key: Key,
    model: RandomEffects,
    params: Params,
    series: Series,
    scan: Scan,
    times: int = 1,
    widened: bool = False,
) -> Nodes:
    """A rule with so many `times` the usual points. If `widened`, it serves every step's posterior.

    It shares no random number with the rounds that place it, so the integral stays unbiased.
    """
    first = StepModel(model, params, index(stack_steps(series), 0))
    count, size = num_nodes(model, first), count_coordinates(law_of(model, first))
    identity = jnp.eye(size, dtype=default_float())

    def one_round(place: _Place) -> _Place:
        own_key = prng.fold_in(key, place.rounds + 1)
        nodes = _nodes(own_key, law_of(model, first), count, place.centre, place.root)
        values = at_nodes(scan, nodes, model, params, series).log_likelihood
        return _moved(place, nodes, nodes.weighed(values[:, None])[:, 0])

    def search() -> _Place:
        start = _Place(jnp.zeros(size, identity.dtype), identity, jnp.int32(0), jnp.asarray(False))
        if not size:
            return start
        return jax.lax.while_loop(
            lambda place: ~place.settled & (place.rounds < _MOST_ROUNDS), one_round, start
        )

    centre, root, *_ = frozen(search)
    if widened and size:
        # Halfway to the prior on the log scale, as far as the further points allow.
        halfway = jnp.exp(-jnp.log(jnp.diagonal(root)).mean() / 2)
        root *= jnp.clip(halfway, 1, times ** (1 / size))
    return _nodes(prng.fold_in(key, 0), law_of(model, first), count * times, centre, root)


def _nodes(key: Key, law: Distribution, count: int, centre: Vector, root: Matrix) -> Nodes:
    shift_key, draw_key, filter_key = prng.split(key, 3)
    size = len(centre)
    offsets, log_volumes = normal_rule(shift_key, count, size)
    z = centre[None] + linalg.matmul(offsets, root.T)
    squares = (z**2).sum(1)
    log_weights = log_volumes + jnp.log(jnp.diagonal(root)).sum()
    log_weights -= (squares + size * math.log(2 * math.pi)) / 2
    # The model may overflow out there, and a reverse-mode derivative would carry the NaN back.
    far = jnp.minimum((offsets**2).sum(1), squares - (centre**2).sum()) > _FAR**2 + 2 * size
    z = jnp.where(far[:, None], centre[None], z)
    draw = functools.partial(at_normals, law)
    effects, scores = jax.vmap(draw)(z, prng.particle_keys(draw_key, count))
    log_weights = jnp.where(far, -jnp.inf, attach(log_weights, scores))
    keys = prng.split(filter_key, count)
    return Nodes(conform(effects, None), log_weights, keys, offsets, log_volumes)


def _moved(place: _Place, nodes: Nodes, log_terms: Float[Array, " M"]) -> _Place:
    """The rule at the moments that `log_terms` give, or at those of a power of them."""
    offsets, (count, size) = nodes.offsets, nodes.offsets.shape
    own = nodes.log_volumes - (offsets**2).sum(1) / 2
    powers = _POWERS.astype(own.dtype)[:, None]
    peak = jnp.where(jnp.isnan(log_terms), -jnp.inf, log_terms).max()
    tempered = (1 - powers) * own[None] + powers * (log_terms - peak)[None]
    log_weights, _, ess = jax.vmap(normalize)(jnp.where(jnp.isnan(tempered), -jnp.inf, tempered))
    enough = ess >= 0.9 * min(max(math.sqrt(count), size**2), count / 4)
    weights = jnp.exp(log_weights[jnp.argmax(enough.at[-1].set(True))])
    mean = linalg.matmul(weights, offsets)
    centred = (offsets - mean[None]) * jnp.sqrt(weights)[:, None]
    covariance = linalg.matmul(centred.T, centred) + _LEAST_KEPT * jnp.eye(size, dtype=own.dtype)
    centre = place.centre + linalg.matvec(place.root, mean)
    root = linalg.product(place.root, linalg.cholesky(covariance))
    usable = jnp.isfinite(peak) & jnp.isfinite(root).all()
    settled = ~usable | (enough[0] & (jnp.abs(mean).max() < _NEAR))
    centre, root = jnp.where(usable, centre, place.centre), jnp.where(usable, root, place.root)
    return _Place(centre, root, place.rounds + 1, settled)


def at_nodes(
    task: Callable[..., PyTree], nodes: Nodes, model: RandomEffects, params: Params, series: Series
) -> PyTree:
    """`task(key, model, params, series)` given the effects at each point, stacked."""

    def one(key: Key, effects: PyTree) -> PyTree:
        return task(key, given_model(model), merged(params, effects), series)

    return jax.vmap(one)(nodes.keys, nodes.effects)


def telling_node(log_terms: Float[Array, " M"]) -> Integer:
    """The one whose status is the integral's: a failure that counts, or else the heaviest."""
    return jnp.argmax(jnp.where(jnp.isnan(log_terms), jnp.inf, log_terms))


def with_rule_collapse(collapse: Collapse, log_terms: Float[Array, " M"]) -> Collapse:
    """A filter's `collapse`, or else that of the rule."""
    ess = normalize(log_terms)[2]
    lost = (ess > 0) & (ess < _FEWEST_EFFECTIVE) & ~collapse.happened
    return collapse._replace(
        happened=collapse.happened | lost, count=jnp.where(lost, 0, collapse.count)
    )


def increments_of(log_terms: Float[Array, "M T"]) -> Float[Array, " T"]:
    """log p(y_t | y_<t), from the `Nodes.weighed` log-likelihoods up to each step."""
    totals = log_sum_exp(log_terms)
    before = jnp.pad(totals[:-1], (1, 0))
    return jnp.where(before == -jnp.inf, 0, totals - before)


def integrated(
    key: Key, model: RandomEffects, params: Params, series: Series, scan: Scan
) -> Scanned:
    """The pass of `scan`, with no state. The rule suits the increments' sum, not each of them."""
    nodes = adapted_nodes(key, model, params, series, scan)
    runs: Scanned = at_nodes(scan, nodes, model, params, series)._replace(state=None)
    log_terms = nodes.weighed(runs.log_likelihood[:, None])[:, 0]
    total, found = log_sum_exp(log_terms), take(runs, telling_node(log_terms))
    return found._replace(
        log_likelihood=jnp.where(total == -jnp.inf, -jnp.inf, total),
        increments=increments_of(nodes.weighed(jnp.cumsum(runs.increments, 1))),
        singular=None if runs.singular is None else runs.singular.any(),
        collapse=with_rule_collapse(found.collapse, log_terms),
    )

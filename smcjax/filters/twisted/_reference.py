"""The search for the Gaussian approximation to the smoother: Newton rounds with a line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smcjax._core.trees import PyTree, default_float, index, prepend, select
from smcjax._model.data import is_real
from smcjax._model.step import StepModel
from smcjax._numerics import linalg
from smcjax._numerics.linalg import matvec, product
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import (
    Expansion,
    Reference,
    cubature,
    expand,
    expected_fits,
    over_observations,
)
from smcjax.filters.twisted._tables import Twist, backward

# A round moves an exponential link by about one unit, and float32 spans under 200 of them.
_MOST_ROUNDS = 40
# The line search multiplies a step by this.
_SHRINK = 0.25
# The line search shortens a step at most this many times.
_MOST_SHRINKS = 12
# The rounds have settled when they promise less than this rise, and a little for each number.
_SETTLED = 0.02
# Each number of the path adds this to the rise that counts as none.
_SETTLED_EACH = 1e-4
# After this many updates, a covariance moves only halfway, lest it swing between two values.
_UNDAMPED = 3
# Concavity is probed at these distances from the reference, in its standard deviations.
_PROBES = np.sort(np.append(0, np.outer([-1, 1], 2 ** np.arange(8))))
# A value that lies below a chord by less than this share of its size is put down to rounding.
_SAG = 1e-3
# Further below the centre a density may level off, as rounding makes it, but not rise again.
_DEPTH = 50.0


class _Search(NamedTuple):
    reference: Reference
    covariance: Float[Array, "T D D"]
    rounds: jax.Array
    updates: jax.Array
    done: jax.Array
    sound: jax.Array


def find_reference(
    dynamics: Dynamics, steps: StepModel, path: PyTree
) -> tuple[Reference, Bool[Array, ""]]:
    """The reference that rounds from `path` end at, and whether they settled on a concave fit.

    They raise the log-density of the noise plus the mean of log g over the marginals. `path` need
    not obey the dynamics: the first round steers real steps along it.
    """
    length, size = len(steps.data.t), dynamics.point_size
    blank = jnp.zeros((length, size, size), default_float())
    start = Reference(path, jnp.zeros((length, dynamics.noise_size), default_float()), blank)
    enough = _SETTLED + _SETTLED_EACH * is_real(steps.data).sum(dtype=blank.dtype) * min(
        size, dynamics.noise_size
    )

    def one_round(search: _Search) -> _Search:
        old = search.reference
        expansion, concave = expand(dynamics, steps, old, final=False)
        twists, rise = backward(expansion, old.noise)
        new, share = _line_search(dynamics, steps, old, twists)
        # Far from the top a covariance can be wide enough to overflow, so it waits for a full step.
        update = (share == 1) | (search.updates > 0) | (rise < enough)
        weight = jnp.where(update, jnp.where(search.updates < _UNDAMPED, 1, 0.5), 0).astype(
            blank.dtype
        )
        covariance = search.covariance + weight * (
            _covariances(expansion, twists) - search.covariance
        )
        settled = (rise < enough) & (search.updates > 0)
        stuck = (share == 0) & (search.rounds > 0) & ((search.updates > 1) | ~update)
        new = new._replace(spread=jax.vmap(root_of)(covariance))
        return _Search(
            new,
            covariance,
            search.rounds + 1,
            search.updates + update.astype(jnp.int32),
            settled | stuck,
            settled & (concave | dynamics.is_tilted),
        )

    zero, no = jnp.int32(0), jnp.asarray(False)
    search = jax.lax.while_loop(
        lambda search: ~search.done & (search.rounds < _MOST_ROUNDS),
        one_round,
        _Search(start, blank, zero, zero, no, no),
    )
    return search.reference, search.sound


def _line_search(
    dynamics: Dynamics, steps: StepModel, old: Reference, twists: Twist
) -> tuple[Reference, jax.Array]:
    """The reference after the longest share of the step that does not lower the objective."""

    def attempt(share: jax.Array) -> tuple[Reference, jax.Array]:
        new = _follow(dynamics, steps, old, twists, share)
        terms = expected_fits(dynamics, steps, new) - (new.noise**2).sum(1) / 2
        return new, terms

    def next_attempt(search: tuple) -> tuple:
        count, _, best, base, _ = search
        # The first attempt takes none of the step, which sets the mark to pass.
        share = jnp.where(count == 0, 0, _SHRINK ** (count - 1).astype(base.dtype))
        new, terms = attempt(share)
        usable = jnp.isfinite(new.noise).all()
        slack = 4 * jnp.finfo(base.dtype).eps * jnp.abs(base).sum()
        better = (count > 0) & jnp.isfinite(terms).all() & ~((terms - base).sum() < -slack)
        best = select(usable & (better | (count == 0)), new, best)
        return (
            count + 1,
            better,
            best,
            jnp.where(count == 0, terms, base),
            jnp.where(better, share, 0),
        )

    zeros = jnp.zeros_like(old.noise[:, 0])
    *_, best, _, share = jax.lax.while_loop(
        lambda search: ~search[1] & (search[0] <= _MOST_SHRINKS),
        next_attempt,
        (jnp.int32(0), jnp.asarray(False), old, zeros, zeros[0]),
    )
    return best, share


def _follow(
    dynamics: Dynamics, steps: StepModel, old: Reference, twists: Twist, share: jax.Array
) -> Reference:
    """The path of the real model under the twisted means, which steer it along the old one."""

    def advance(before: tuple[PyTree, PyTree], row: tuple) -> tuple:
        (x_prev, old_prev), (data, x, noise, shift, gain) = before, row
        step = steps._replace(data=data)
        landing = dynamics.point(dynamics.draw(step, x_prev, noise, x), x_prev)
        noise = noise + shift + matvec(gain, landing - dynamics.point(x, old_prev))
        new = dynamics.draw(step, x_prev, noise, x)
        return (new, x), (new, noise)

    rows = steps.data, old.path, old.noise, share * twists.shift, twists.gain
    before, first = advance((None, None), index(rows, 0))
    path, noise = prepend(first, jax.lax.scan(advance, before, index(rows, slice(1, None)))[1])
    return Reference(path, noise, old.spread)


def _covariances(expansion: Expansion, twists: Twist) -> Float[Array, "T D D"]:
    """That of each point, under the expansion and given all the data."""
    width = expansion.slope.shape[2]

    def of_step(slope: jax.Array, loading: jax.Array, twist: Twist) -> tuple[jax.Array, jax.Array]:
        closed = slope + product(product(loading, twist.gain), slope)
        fresh = product(
            loading if twist.basis is None else product(loading, twist.basis), twist.root
        )
        return closed, product(fresh, fresh.T)

    def advance(before: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        closed, fresh = row
        covariance = product(closed, product(before, closed.T)) + fresh
        return covariance[:width, :width], covariance

    rows = jax.vmap(of_step)(expansion.slope, expansion.loading, twists)
    return jax.lax.scan(advance, jnp.zeros((width, width), rows[0].dtype), rows)[1]


def root_of(covariance: Float[Array, "D D"]) -> Float[Array, "D D"]:
    """A root of a covariance that may be singular, or zero if it is not finite."""
    if len(covariance) == 1:
        factor = jnp.sqrt(covariance)
    else:
        variances = jnp.diagonal(covariance)
        padded = (covariance + covariance.T) / 2 + jnp.diag(
            jnp.where(variances > 0, 1e-4 * variances, 1)
        )
        factor = (linalg.cholesky if len(padded) <= linalg.SMALL else jnp.linalg.cholesky)(padded)
        factor = jnp.where(variances[:, None] > 0, factor, 0)
    return jnp.where(jnp.isfinite(factor).all(), factor, 0)


def looks_concave(dynamics: Dynamics, steps: StepModel, reference: Reference) -> Bool[Array, ""]:
    """Whether log g is concave along a line through each point, far into the tails."""
    size = reference.spread.shape[1]
    ways = cubature(size)[0] if size > 1 else np.ones((1, 1), default_float())

    def along(
        log_g: Callable[[jax.Array], jax.Array], spread: jax.Array, way: jax.Array
    ) -> jax.Array:
        way = matvec(spread, way)
        probes = _PROBES.astype(way.dtype)
        # Values and not derivatives, which underflow to zero long before the values fail.
        values = jax.vmap(lambda far: log_g(far * way))(probes)
        # An overflow far out is no evidence.
        values = jnp.where(jnp.isfinite(values), values, jnp.nan)
        share = (probes[1:-1] - probes[:-2]) / (probes[2:] - probes[:-2])
        chords = (1 - share) * values[:-2] + share * values[2:]
        middle, outer = values[1:-1], jnp.where(probes[1:-1] < 0, values[:-2], values[2:])
        sags = chords - middle > _SAG * (1 + jnp.abs(chords) + jnp.abs(middle))
        return sags & ((outer > middle) | (outer > values[len(probes) // 2] - _DEPTH))

    each = jnp.asarray(ways)[steps.data.t % len(ways)]
    return ~over_observations(along, dynamics, steps, reference, each, numbers=size**2).any()

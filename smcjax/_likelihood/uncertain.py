"""Results that stand for a distribution of the parameters, and tasks that average over it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy import special

from smcjax._core.records import Record, static_field
from smcjax._core.trees import PyTree, is_traced
from smcjax._core.types import Integer, Key, Params, Scalar
from smcjax._core.warnings import warn
from smcjax._likelihood.members import BySeries, Members
from smcjax._likelihood.sample import Sample
from smcjax._likelihood.spread import Layout, layout_of, spread
from smcjax._likelihood.varying import Varying
from smcjax._model.data import Series
from smcjax._model.model import Model
from smcjax._numerics import prng
from smcjax.filters._method import Method

# The draws of the parameters for an exact filter, and for one with particles.
_DRAWS = 512, 256
# A fit's draws must lie in the likelihood region of this level.
_REGION = 0.999
# It is told if more than this share of a fit's draws is left out, or of a posterior's.
_MOST_LOST = 1 / 3, 0.01
# In a panel, about so many runs go side by side.
_SIDE_BY_SIDE = 64


class Uncertain:
    """The base of `FitResult` and `Posterior`."""

    __slots__ = ()

    def _centre(self) -> Params:
        """Usual parameters, for a plan to choose by."""
        raise NotImplementedError

    def _draws(self, rng: np.random.Generator, count: int) -> Varying:
        """So many equally weighted draws."""
        raise NotImplementedError

    def _approximated(self) -> int:
        """If the draws come from a normal approximation, the free numbers in a series. Else 0."""
        return 0


class Draws(Record):
    """Draws of the parameters, as one series sees them.

    Attributes:
        most_drop: How far a draw's log-likelihood may lie below those of the best.
        layout: None in a panel, whose series are already spread over the devices.
    """

    params: Varying
    most_drop: float
    layout: Layout | None
    side_by_side: int = static_field(default=1)


def sample_in(result: Uncertain) -> Sample | None:
    """What `result` has kept of its data, if anything."""
    return getattr(result, "_sample", None)


def centre_of(task: str, key: Key, given: Params) -> Params:
    """`given` if it is parameters, and the middle of it if it is `Uncertain`."""
    if not isinstance(given, Uncertain):
        return given
    if is_traced((key, given)):
        raise TypeError(
            f"{task} cannot draw from a {type(given).__name__} under jax.jit, vmap or grad. Call "
            "it directly, or give it parameters."
        )
    return given._centre()


def draws_of(key: Key, given: Uncertain, method: Method, members: Members | None) -> PyTree:
    """The `Draws` for a series, or for a panel what gives each series its own."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())
    params, size = given._draws(rng, _DRAWS[not method.capabilities.exact]), given._approximated()
    most_drop = float(special.chdtri(size, 1 - _REGION) / 2) if size else math.inf
    if members is None:
        return Draws(params, most_drop, layout_of(None, None))
    leaves, structure = jax.tree.flatten(params.params)
    for place in set(members.per_series) & set(params.leaves):
        leaves[place] = np.swapaxes(leaves[place], 0, 1)
    params = params._replace(params=jax.tree.unflatten(structure, leaves))
    draws = Draws(params, most_drop, None, max(_SIDE_BY_SIDE // len(members.panel), 1))
    return BySeries(draws, members.per_series)


class Averaged(NamedTuple):
    """The results of a run at each of M draws, stacked, and which of them count."""

    parts: PyTree
    kept: Bool[Array, " M"]
    log_likelihood: Scalar

    @property
    def log_weights(self) -> Float[Array, " M"]:
        """Normalised ones. If no draw counts, all do, so that their failure shows."""
        kept = self.kept | ~self.kept.any()
        return jnp.where(kept, -jnp.log(kept.sum()), -jnp.inf)

    @property
    def usual(self) -> Integer:
        """A draw that counts, if any does."""
        return jnp.argmax(self.kept).astype(jnp.int32)


def at_draws(
    run: Callable[[Key, Params], tuple[PyTree, Scalar]],
    key: Key,
    model: Model,
    draws: Draws,
    series: Series,
    method: Method,
) -> Averaged:
    """`run(key, params)` at each draw. It returns a result and a log-likelihood, or NaN."""
    count = draws.params.num_rows

    def one(number: Integer, params: Varying) -> tuple[PyTree, Scalar]:
        return run(prng.fold_in(key, number), params.row(number))

    if draws.layout is None:
        parts, values = jax.lax.map(
            lambda number: one(number, draws.params),
            jnp.arange(count, dtype=jnp.int32),
            batch_size=math.gcd(count, 2 ** int(math.log2(draws.side_by_side))),
        )
    else:
        # A run may keep the state of every step.
        layout = draws.layout._replace(memory=draws.layout.memory / max(len(series) / 8, 1))
        like = key, model, draws.params.row(0), series, method
        parts, values = spread(one, count, layout, like, draws.params)
    finite = jnp.isfinite(values)
    # The very best may owe its place to a filter's noise.
    best = jnp.nanquantile(jnp.where(finite, values, jnp.nan), 0.9)
    kept = finite & (values >= best - draws.most_drop)
    return Averaged(parts, kept, jnp.where(kept, values, 0).sum() / kept.sum())


def report_lost(given: Params, share: PyTree) -> None:
    """Warns if a large `share` of the draws from `given` was left out, in any series."""
    if not isinstance(given, Uncertain):
        return
    share, is_exact = np.max(share), not given._approximated()
    if not _MOST_LOST[is_exact] < share < 1:
        return
    if is_exact:
        warn(
            f"The filter failed at {share:.0%} of the posterior's draws, which were left out. "
            "Check that these are its model and its data, or use more particles."
        )
    else:
        warn(
            f"The data rule out {share:.0%} of the draws from the fit's normal approximation, "
            "which were left out. The approximation is poor, and so are the intervals: pass the "
            "result of smcjax.posterior instead, or hold a weak parameter with fixed=."
        )

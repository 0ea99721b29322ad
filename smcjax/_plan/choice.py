"""What a fit decides before it searches: its method, and what it may yet change about it."""

from typing import NamedTuple

import jax

from smcjax._core.jit import detached
from smcjax._core.records import Later
from smcjax._core.types import Key, Params
from smcjax._likelihood.likelihood import Likelihood
from smcjax._numerics.derivatives import GradientError
from smcjax._optimize.problem import FEW_COORDINATES
from smcjax._plan.defaults import NOISELESS, PLAIN, as_named, at_each_point, is_open, leaving_open
from smcjax._plan.pilot import Pilot
from smcjax._plan.plan import in_brief, most_variance
from smcjax._plan.traits import tilted_dynamics, traits_of, worth_tilting
from smcjax._storage.checkpoint import CheckpointLike, has_entry, open_journal
from smcjax._storage.journal import Journal
from smcjax.filters._method import Method, tuning_of
from smcjax.filters.twisted._counts import as_built, tilting
from smcjax.filters.twisted._filter import TwistedFilter
from smcjax.gradients._block import Automatic

# The gradient estimator that is tried first, if the model is smooth.
MIX = Automatic(pathwise=0.8)


class AnyParticles(Method):
    """As `method=`, it asks for a `ParticleFilter` and leaves its size open."""


class Choice(NamedTuple):
    """The method that a search starts with, and what a `Planner` may change about it.

    Attributes:
        requested: The user's `method=`, by which a checkpoint knows the run.
        may_mix: Whether the gradient estimator is open, and the model allows the pathwise mix.
        may_grow: Whether the number of particles is open.
        pilot: The one that chose `method`, if one did.
        settled: Whether it need not be asked again near the maximum.
        staged: Whether a plain filter is fitted by its values, since the transition has no density.
        may_tilt: Whether those values may come from tilted draws.
    """

    requested: Method | None
    method: Method
    reason: str = "it was named"
    may_mix: bool = False
    may_grow: bool = False
    pilot: Pilot | None = None
    settled: bool = True
    staged: bool = False
    may_tilt: bool = False


def choose(key: Key, likelihood: Likelihood, requested: Method | None) -> Choice:
    """Settles what the user's `method=` leaves open. Each task that maximises calls it once."""
    if requested is not None and is_open(requested):
        return choose(key, likelihood, None)._replace(requested=as_named(requested))
    named = None if isinstance(requested, AnyParticles) else requested
    choice, size = Choice(named, named or PLAIN, may_grow=named is None), likelihood.search_size
    if not choice.method.capabilities.differentiable and size > FEW_COORDINATES:
        raise GradientError(
            f"{in_brief(choice.method)} has no gradient, and values alone can fit at most "
            f"{FEW_COORDINATES} parameters. Hold some with fixed=, or use another method."
        )
    if type(choice.method) is TwistedFilter:
        call = likelihood.filtered(likelihood.transform.params)
        if traits_of(*call).dynamics is None and (found := tilted_dynamics(*call)):
            return choice._replace(method=tilting(choice.method)) if found.all_tilted else choice
    if not tuning_of(choice.method).open_gradient:
        return choice
    model, params, series = likelihood.filtered(likelihood.transform.params)
    pilot = Pilot.of(key, model, params, series)
    # The values that a regression needs grow as the square of the parameters.
    staged = pilot.traits.simulated and size <= FEW_COORDINATES
    choice = choice._replace(
        may_mix=pilot.traits.smooth, staged=staged and tuning_of(choice.method).carries_swarm
    )
    if requested is not None:
        return choice
    pilot = pilot._replace(fitted=likelihood if likelihood.is_plain else None)
    choice = choice._replace(pilot=pilot, **pilot.choose(params, gradient=True)._asdict())
    if likelihood.is_plain and choice.staged and worth_tilting(model, params, series):
        return choice._replace(may_tilt=True, reason="it serves until the counts prove large")
    if not likelihood.is_mixed:
        return choice
    reason = f"given the random effects, which quadrature integrates out, {choice.reason}"
    return choice._replace(method=at_each_point(choice.method), reason=reason)


def open_search(
    checkpoint: CheckpointLike, task: str, identity: dict[str, object], choice: Choice
) -> tuple[Journal, Choice]:
    """A search's journal, and its choice. A run that began without a pilot or stages goes on so."""
    if choice.pilot is not None and has_entry(checkpoint, "pilot") is False:
        method, reason = choice.requested or PLAIN, "the checkpoint began with it"
        choice = choice._replace(method=method, reason=reason, pilot=None, settled=True)
    if choice.staged and has_entry(checkpoint, "stages") is False:
        choice = choice._replace(staged=False)
    if choice.may_tilt and has_entry(checkpoint, "tilts") is False:
        choice = choice._replace(may_tilt=False)
    entries = {"method": choice.requested, "pilot": choice.pilot is not None or None}
    entries |= {"stages": choice.staged or None, "tilts": choice.may_tilt or None}
    return open_journal(checkpoint, task, identity | entries), choice


def has_network(params: Params) -> bool:
    """Whether `params` holds layers of Equinox or of Flax, whose weights no data determine."""

    def is_layer(node: object) -> bool:
        is_flax = isinstance(node, dict) and getattr(node.get("kernel"), "ndim", 0) > 1
        return is_flax or type(node).__module__.startswith(("equinox.nn", "flax."))

    return any(map(is_layer, jax.tree.leaves(params, is_leaf=is_layer)))


def method_for_filtering(
    likelihood: Likelihood, choice: Choice, last: Method, params: Params | None
) -> Method | Later:
    """The method of a result: the `last`, if it was named, and else one that suits the `params`."""
    if choice.pilot is None:
        return as_built(last)
    if likelihood.is_mixed or last == NOISELESS:
        return leaving_open(PLAIN)
    if tuning_of(last).carries_swarm:
        return last if choice.pilot.traits.dynamics is None else leaving_open(last)  # type: ignore[arg-type]
    method = leaving_open(PLAIN._replace(gradient=MIX if choice.may_mix else None))
    if params is None:
        return method
    # Half the limit, since a few runs measure a variance only roughly.
    params, series = likelihood.member(params)
    limit = most_variance(likelihood.length) / 2 * len(series) / likelihood.length
    pilot = choice.pilot._replace(model=detached(choice.pilot.model), fitted=None)

    def sized() -> Method:
        limits = PLAIN.num_particles, tuning_of(PLAIN).most_particles
        return method._replace(num_particles=pilot.plain_particles(params, limit, *limits))

    # Sizing it would take as long as the fit, and most results are never asked for it.
    return Later(sized)

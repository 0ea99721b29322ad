"""The twisted filter as a plan takes it for counts and gamma noise.

Trial runs would take ten times as long as the plain filter that a small town then needs. So it
twists if the counts are mostly large, and a search from an extended Kalman filter settles.
"""

import dataclasses

import jax

from smcjax._core.trees import select
from smcjax._core.types import Flag, Key
from smcjax._model.step import StepModel
from smcjax._numerics.control import or_zeros
from smcjax._numerics.derivatives import any_in_batch, frozen, gated
from smcjax.filters._method import Loop, Method, Scanned, Tuning
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import (
    TwistedFilter,
    dynamics_of,
    is_vetted,
    own_keys,
    search_for,
)
from smcjax.filters.twisted._start import particle_path, share_with_few

# Tilts help if at most this share of the steps have a count near zero.
_MOST_WITH_FEW = 0.4
# The filter that shows how large the counts are.
_SCOUT = ParticleFilter(32)


class TiltedFilter(TwistedFilter):
    """Unless it is `_vetted`, it may give the results of a plain filter with as many particles."""

    _: dataclasses.KW_ONLY
    # Beside tilted draws resampling costs nothing, and more of it takes a fifth off the variance.
    ess_threshold: float = 0.9

    @property
    def _on_line(self) -> ParticleFilter:
        return ParticleFilter(self.num_particles)

    @property
    def _tuning(self) -> Tuning:
        return Tuning(most_particles=4096, one_core=True)

    def _scan(self, key: Key, steps: StepModel, loop: Loop) -> Scanned:
        dynamics = dynamics_of(steps)

        def search() -> tuple[Reference, Flag]:
            return frozen(lambda: search_for(key, steps, None, dynamics))

        def twisted(reference: Reference) -> Scanned:
            return self._twisted(key, steps, loop, dynamics, reference)[0]()

        if self._vetted:
            return twisted(self._reference or search()[0])
        large = frozen(lambda: has_large_counts(own_keys(key)[0], steps, dynamics))
        reference, settled = or_zeros(any_in_batch(large), search)
        helps = large & settled
        found = or_zeros(any_in_batch(helps), lambda: gated(helps, lambda: twisted(reference)))
        return jax.lax.cond(
            any_in_batch(~helps),
            lambda: select(helps, found, self._plain(key, steps, loop)),
            lambda: found,
        )


def has_large_counts(key: Key, steps: StepModel, dynamics: Dynamics) -> Flag:
    """Whether a few plain particles find them so at most steps."""
    path = particle_path(key, steps, dynamics, _SCOUT).outputs
    return share_with_few(steps, dynamics, path) <= _MOST_WITH_FEW


def tilting(method: TwistedFilter) -> TiltedFilter:
    """`method` for a whole task, on a model whose draws it is known to tilt."""
    found = TiltedFilter(method.num_particles, ess_threshold=method.ess_threshold)
    return found._replace(_vetted=True)


def as_built(method: Method) -> Method:
    """`method` as a user would build it, if it is a twisted filter that a plan has chosen."""
    if not (
        isinstance(method, TwistedFilter) and (is_vetted(method) or type(method) is TiltedFilter)
    ):
        return method
    return TwistedFilter(method.num_particles, ess_threshold=method.ess_threshold)

"""The method of a task that was given none. It rests on the model's traits, so `jit` can use it."""

import enum
from typing import cast

from smcjax._core.records import Settings
from smcjax._core.trees import leading_size
from smcjax._core.types import Params
from smcjax._model.data import Series
from smcjax._model.effects import RandomEffects, filtered_model
from smcjax._model.model import Model
from smcjax._plan.traits import traits_of, worth_tilting
from smcjax.filters._cloud import move_memory
from smcjax.filters._method import FilterState, Method, cloud_size
from smcjax.filters.kalman._filter import Kalman, KalmanState
from smcjax.filters.kalman._sampled import SampledKalman, SampledState
from smcjax.filters.particle._filter import ParticleFilter, chooser_of
from smcjax.filters.twisted._counts import TiltedFilter
from smcjax.filters.twisted._filter import TwistedFilter
from smcjax.gradients._pathwise import Pathwise

PLAIN = ParticleFilter(1024)
# A state without noise has one path.
NOISELESS = ParticleFilter(1, ess_threshold=0, gradient=Pathwise())
# That of a fit, whose runs each search for a reference in the time of a hundred particles.
TILTED = TiltedFilter(256)._replace(_vetted=True)
# At least so many points of a rule for random effects have weight.
_SHARERS = 4
# A twisted filter at each of many draws has this many times fewer particles.
_POOLED = 8
# Its search is a fit's, so that one program serves both.
_TWISTED = TwistedFilter()._replace(_trackers=TwistedFilter().num_particles)


class Need(enum.Enum):
    """What a task needs of its method. `MOMENTS` is `FILTERING`, if no user sees its states.

    So is `MIXTURE`, if the task integrates over random effects, as it does for the first two.
    """

    LIKELIHOOD = enum.auto()
    PATHS = enum.auto()
    MIXTURE = enum.auto()
    MOMENTS = enum.auto()
    FILTERING = enum.auto()
    ANCESTORS = enum.auto()


class Default(Settings):
    """In a `ParticleFilter`, it lets each task take the method that it would if given none."""

    def __call__(
        self,
        method: Method,
        model: Model,
        params: Params,
        series: Series,
        state: FilterState | None,
    ) -> Method:
        """The method for one step of a stream."""
        return method_for(Need.FILTERING, method, model, params, series, state)


def leaving_open(method: ParticleFilter) -> ParticleFilter:
    """`method` as a result reports it, for a user to pass on: it gives way to a better one."""
    return method._replace(_chooser=Default())


def is_open(method: Method | None) -> bool:
    """Whether the user has left the choice to the task."""
    return method is None or chooser_of(method) is not None


def as_named(method: Method | None) -> Method | None:
    """`method` as if the user had built it."""
    return method._replace(_chooser=None) if method is not None and is_open(method) else method


def at_each_point(method: Method) -> Method:
    """A default method for the points of a rule for random effects, which share out its work."""
    if not (count := getattr(method, "num_particles", 0)):
        return method
    fallback = getattr(method, "_fallback", 0) // _SHARERS
    return method._replace(
        num_particles=max(count // _SHARERS, 1), **{"_fallback": fallback} if fallback else {}
    )


def at_each_draw(method: Method) -> Method:
    """A default method for the draws of the parameters, whose paths are pooled."""
    if not isinstance(method, TwistedFilter):
        return method  # A small plain filter is biased, however many are pooled.
    return method._replace(num_particles=method.num_particles // _POOLED)


def method_for(
    need: Need,
    method: Method | None,
    model: Model,
    params: Params,
    series: Series,
    state: object = None,
) -> Method:
    """The user's `method`, or if it `is_open` the best one that can go on from `state`."""
    if method is not None and not is_open(method):
        return method
    plain = cast(ParticleFilter, as_named(method) or PLAIN)
    if isinstance(model, RandomEffects) and need in (Need.LIKELIHOOD, Need.PATHS, Need.MIXTURE):
        model, params = filtered_model(model, params, series)
        if traits_of(model, params, series).noiseless:
            return NOISELESS
        return at_each_point(method_for(need, None, model, params, series))
    need = Need.FILTERING if need is Need.MIXTURE else need
    if isinstance(state, KalmanState):
        return Kalman()
    if method is None and cloud_size(state) and move_memory(state) is None:  # type: ignore[arg-type]
        plain = ParticleFilter(cloud_size(state))
    if need is Need.ANCESTORS:
        return plain
    traits = traits_of(model, params, series)
    if traits.linear_gaussian and (state is None or isinstance(state, SampledState)):
        # Whoever passes a `ParticleFilter` may go on to read its particles.
        sampled = need is Need.FILTERING and (method is not None or state is not None)
        return SampledKalman(plain.num_particles) if sampled else Kalman()
    if traits.grid is not None and cloud_size(state) in (0, leading_size(traits.grid.points)):
        return traits.grid
    if traits.noiseless and need is Need.LIKELIHOOD:
        return NOISELESS
    if need in (Need.LIKELIHOOD, Need.PATHS) and worth_tilting(model, params, series):
        return TiltedFilter(plain.num_particles)
    if traits.dynamics is None or need in (Need.FILTERING, Need.MOMENTS):
        return plain
    if need is Need.LIKELIHOOD and traits.dynamics.is_pathwise:
        return _TWISTED._replace(_fallback=plain.num_particles)
    return _TWISTED._replace(num_particles=PLAIN.num_particles)

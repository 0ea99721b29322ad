"""The pilot that chooses a method when the user names none.

It counts operations and never reads a clock, so one key always gives one choice.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcjax._core.jit import ahead, brief_jit
from smcjax._core.lockstep import side_by_side
from smcjax._core.types import Key, Params, Scalar
from smcjax._likelihood.compiled import TRACKER, Compiled, reference_for
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.natural import start_of
from smcjax._likelihood.padding import padded
from smcjax._model.data import Series
from smcjax._model.errors import USER_ERRORS
from smcjax._model.model import Model
from smcjax._numerics import prng
from smcjax._optimize.evaluation import as_point
from smcjax._plan.defaults import NOISELESS, PLAIN
from smcjax._plan.plan import enough_particles
from smcjax._plan.traits import Traits, tilted_dynamics, traits_of
from smcjax._plan.twisting import counts_are_large, prepare_trials, run_trials, trial_value
from smcjax.filters._method import Method
from smcjax.filters.kalman._filter import Kalman
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import TWISTED, relative_cost
from smcjax.filters.twisted._trials import RUNS

# With a larger variance the plain filter's gradient is of no use.
_HOPELESS_VARIANCE = 4.0
# No evaluation of a search has this number.
_PILOT_STREAM = -1
# With so few parameters, trial runs take the fit's own program, although it carries derivatives.
_FEW_PARAMETERS = 16


class Verdict(NamedTuple):
    """A pilot's method, its reason, and whether that holds at other parameters too."""

    method: Method
    reason: str
    settled: bool = True


class Pilot(NamedTuple):
    """A model and its data, to be tried at some parameters.

    Attributes:
        fitted: The likelihood of that series which a fit is about to evaluate, if there is one.
    """

    key: Key
    model: Model
    series: Series
    traits: Traits
    fitted: Likelihood | None = None

    @classmethod
    def of(cls, key: Key, model: Model, params: Params, series: Series) -> "Pilot":
        series = padded(series)
        return cls(key, model, series, traits_of(model, params, series))

    def choose(self, params: Params, *, gradient: bool, grid: bool = True) -> Verdict:
        """`Kalman()`, `NOISELESS`, `TWISTED` or `PLAIN`, or if it is allowed a `grid`."""
        dynamics = self.traits.dynamics
        if self.traits.linear_gaussian:
            return Verdict(Kalman(), "the model is linear and Gaussian, so this is exact")
        if self.traits.noiseless:
            return Verdict(NOISELESS, "the state has no noise, so one particle is exact")
        if grid and self.traits.grid is not None:
            return Verdict(self.traits.grid, "the states are few, so summing over all is exact")
        if dynamics is None:
            return Verdict(PLAIN, "no exact or twisted filter suits the model")
        # Where derivatives cannot pass through all draws, 64 particles give a noisy gradient.
        if (
            gradient
            and not dynamics.is_pathwise
            and self._plain_variance(params) < _HOPELESS_VARIANCE
        ):
            return Verdict(PLAIN, "some draws are discrete, and its values are precise enough")
        search = self.key, _PILOT_STREAM, self.model, params, self.series, TRACKER
        # Each program is traced while those before it compile.
        blank, _ = ahead(reference_for, *search)
        twisted, call = self._twisted_value(params, blank), self._call(params)
        if not dynamics.affine:
            prepare_trials(call, blank, dynamics, PLAIN)
        reference, trusted = reference_for(*search)
        if trusted:
            return Verdict(TWISTED, "a Gaussian approximation fits the whole series, and guides it")
        trials = run_trials(call, reference, dynamics, PLAIN, functools.partial(twisted, reference))
        method = PLAIN if trials.favour_plain(relative_cost(dynamics)) else TWISTED
        return Verdict(method, "in trial runs it had the least error for its cost", False)

    def has_large_counts(self, params: Params) -> bool:
        """Whether tilts may be expected to help, for a model that is `worth_tilting`."""
        dynamics = tilted_dynamics(self.model, params, self.series)
        return dynamics is not None and bool(counts_are_large(*self._call(params), dynamics))

    def plain_particles(self, params: Params, variance: float, fewest: int, most: int) -> int:
        """So many in that range bring the plain filter's variance to `variance`."""
        wanted = PLAIN.num_particles * self._plain_variance(params) / variance
        return enough_particles(fewest, wanted / fewest, most)

    def _call(self, params: Params) -> tuple[Key, Model, Params, Series]:
        """The first arguments of a trial run."""
        return _trial_key(self.key), self.model, params, self.series

    def _plain_variance(self, params: Params) -> float:
        call = self._call(params)
        values = side_by_side(lambda number: float(trial_value(*call, number, PLAIN, None)), RUNS)
        return float(np.var(values, ddof=1)) if np.isfinite(values).all() else math.inf

    def _twisted_value(
        self, params: Params, blank: Reference
    ) -> Callable[[Reference, int], Scalar]:
        """A numbered run of `TWISTED`. It is the fit's own, if that saves compiling one."""
        call, fitted = self._call(params), self.fitted
        if fitted is not None and fitted.transform.size <= _FEW_PARAMETERS:
            transform = fitted.transform._replace(params=params)
            compiled = Compiled(fitted._replace(transform=transform))
            free = as_point(start_of(transform))
            with contextlib.suppress(*USER_ERRORS, NotImplementedError):
                compiled.prepare_scores(call[0], free, blank)
                return lambda reference, number: (
                    compiled.derivatives(TWISTED, call[0], free, number, reference=reference).value
                )
        return lambda reference, number: trial_value(*call, number, TWISTED, reference)


@brief_jit
def _trial_key(key: Key) -> Key:
    return prng.stream(key, prng.Stream.PILOT)

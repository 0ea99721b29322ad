"""The twisted filter's settings, and its passes over a series."""

import dataclasses
from collections.abc import Callable
from typing import NoReturn, Self

import jax

from smcjax._core.checks import fraction, whole_number
from smcjax._core.memory import available, check_fits
from smcjax._core.trees import default_float, index, select
from smcjax._core.types import Flag, Key, PyTree
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.derivatives import any_in_batch, as_constants, frozen, gated
from smcjax.filters._method import (
    Capabilities,
    Loop,
    Method,
    Run,
    Scanned,
    Tuning,
    check_on_line,
)
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.particle._step import keys_of
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._reference import find_reference
from smcjax.filters.twisted._start import gaussian_path, search
from smcjax.filters.twisted._step import TwistedStep, tables
from smcjax.filters.twisted._terms import shared_out
from smcjax.filters.twisted._trials import Trials, run_trials
from smcjax.gradients._base import Estimator
from smcjax.gradients._block import Automatic
from smcjax.gradients._pathwise import Pathwise
from smcjax.gradients._rule import with_fallback, with_gradient
from smcjax.resampling._schemes import MOST_SAMPLES

# The matrices that are held for each step, at the least.
_MATRICES = 6
# Up to this many coordinates, 64 twisted particles take no longer than 1,024 plain ones.
EQUAL_COST_SIZE = 4


class TwistedFilter(Method):
    """A particle filter that proposes from the whole series, with nothing to tune.

    It derives a Gaussian approximation to the smoother from the model, draws the model's Gaussian
    noise from that, and corrects by weights. The likelihood estimate is unbiased, exact for a
    linear-Gaussian model, and usually hundreds of times more precise than a `ParticleFilter`'s,
    as is its gradient. It serves states of a hundred dimensions.

    It guides the `Normal`, `LogNormal` and `MultivariateNormal` parts of the state, singular ones
    too, and such draws in a `dist.Steps` or a `models.diffusion`. Other parts are drawn as they
    are. If all draws are `Binomial`, `Poisson`, `NegativeBinomial`, `EulerMultinomial`, `Gamma` or
    `GammaNoise`, it tilts each within its family; with a `dist.Steps`, up to half may be Gaussian.
    The observation may be anything with a density.

    Unless the dynamics are linear and the observation's log-density is concave, or all counts are
    large, separate trial runs show whether the approximation helps. If it does not, the results
    are those of `ParticleFilter(num_particles)` for the same key. It warns if both are poor.

    It needs all the data, so it serves `log_likelihood`, `fit`, `profile`, `smooth`, `pmmh`,
    `temper`, and the replicates and fits of `batch`, but not `filter` or `step`.

    References: Durbin and Koopman (1997); Guarniero, Johansen and Lee (2017); Vihola, Helske and
    Franks (2020).

    Attributes:
        num_particles: The number N of particles.
        ess_threshold: Resample when the effective sample size, with the data to come in view, is
            below this share of the cloud.

    Example:
        >>> import jax, smcjax as smc
        >>> model, ys = smc.models.local_level(), smc.datasets.nile()
        >>> arguments = jax.random.key(0), model, model.start(ys), ys
        >>> twisted = smc.log_likelihood(*arguments, smc.TwistedFilter())
        >>> bool(abs(twisted - smc.log_likelihood(*arguments, smc.Kalman())) < 0.01)
        True
    """

    num_particles: int = 64
    _: dataclasses.KW_ONLY
    ess_threshold: float = 0.5
    # Whether the steps carry derivatives.
    _differentiated: bool = dataclasses.field(default=False, init=False)
    # Whether a pilot has chosen this filter for a whole task. No trials are then run.
    _vetted: bool = dataclasses.field(default=False, init=False)
    # The particles of the plain filter to fall back on, if not as many. A run then has no state.
    _fallback: int = dataclasses.field(default=0, init=False)
    # The particles of the filter that finds where the search starts, if not as many.
    _trackers: int = dataclasses.field(default=0, init=False)
    # Within one trace, the result of a search that another program has made.
    _reference: Reference | None = dataclasses.field(default=None, init=False, compare=False)

    def __post_init__(self) -> None:
        count = whole_number("num_particles", self.num_particles)
        if count > MOST_SAMPLES:
            raise ValueError(f"A cloud can hold at most {MOST_SAMPLES} particles, not {count}.")
        threshold = fraction("ess_threshold", self.ess_threshold)
        vars(self).update(num_particles=count, ess_threshold=threshold)

    @property
    def capabilities(self) -> Capabilities:
        """What this method can do."""
        return Capabilities(on_line=False)

    @property
    def _tuning(self) -> Tuning:
        return Tuning(most_particles=1024, small_steps=True)

    @property
    def _on_line(self) -> ParticleFilter:
        return ParticleFilter(
            self._fallback or self.num_particles, ess_threshold=self.ess_threshold
        )

    def _check_state(self, state: object) -> None:
        check_on_line(self)

    def _advance(self, noise: PyTree, step: StepModel, state: object) -> NoReturn:
        check_on_line(self)
        raise AssertionError

    def _scan(self, key: Key, steps: StepModel, loop: Loop) -> Scanned:
        dynamics = dynamics_of(steps)
        if dynamics.has_edges:
            return self._plain(key, steps, loop)
        if self._reference is None:
            search_key = jax.random.fold_in(own_keys(key)[0], 0)
            reference, trusted = frozen(
                lambda: search_for(search_key, steps, tracker_of(self), dynamics)
            )
        else:
            reference, trusted = self._reference, jax.numpy.asarray(True)
        twisted, trials = self._twisted(key, steps, loop, dynamics, reference)
        if self._vetted:
            return twisted()

        def by_trial() -> Flag:
            return ~trusted & trials().favour_plain(trial_cost(self, dynamics))

        fall_back = frozen(lambda: jax.lax.cond(any_in_batch(~trusted), by_trial, lambda: ~trusted))
        found = gated(~fall_back, twisted)
        return jax.lax.cond(
            any_in_batch(fall_back),
            lambda: select(fall_back, self._plain(key, steps, loop), found),
            lambda: found,
        )

    def _plain(self, key: Key, steps: StepModel, loop: Loop) -> Scanned:
        def run(estimator: Estimator | None) -> Scanned:
            return loop(self._on_line._replace(_rule=estimator), keys_of(key, steps))

        return self._with_estimator(run, Automatic())

    def _twisted(
        self, key: Key, steps: StepModel, loop: Loop, dynamics: Dynamics, reference: Reference
    ) -> tuple[Callable[[], Scanned], Callable[[], Trials]]:
        """The twisted pass and the trial runs, which share their tables."""
        rows, terms = tables(dynamics, steps, reference, self._differentiated)
        method = TwistedStep(dynamics, self.num_particles, self.ess_threshold)

        def run(estimator: Estimator | None) -> Scanned:
            noise = method.noise_of(keys_of(key, steps), rows)
            return loop(method._replace(estimator=estimator), noise)

        def twisted() -> Scanned:
            found = self._with_estimator(run, Pathwise() if dynamics.smooth else Automatic())
            if terms is None:
                return found
            return found._replace(increments=shared_out(found.increments, terms, steps))

        def trials() -> Trials:
            return run_trials(own_keys(key)[1], steps, reference, rows, method, self._on_line)

        return twisted, trials

    def _with_estimator(
        self, run: Callable[[Estimator | None], Scanned], estimator: Estimator
    ) -> Scanned:
        def flagged(estimator: Estimator) -> tuple[Scanned, jax.Array | None]:
            scanned = run(estimator)
            return scanned._replace(singular=None), scanned.singular

        found = with_fallback(flagged, estimator) if self._differentiated else run(None)
        return found._replace(state=None) if self._fallback else found

    def _run(self, run: Run, *operands: PyTree) -> PyTree:
        def with_rule(rule: Estimator | None, *operands: PyTree) -> tuple[PyTree, Flag | None]:
            return run(self._replace(_differentiated=rule is not None), *operands)

        return with_gradient(with_rule, Pathwise(), operands)

    def _with_plain_derivatives(self) -> Self:
        return self._replace(_differentiated=True)


# The default filter, as a pilot hands it on.
TWISTED = TwistedFilter()._replace(_vetted=True)


def dynamics_of(steps: StepModel) -> Dynamics:
    return Dynamics.of(steps._replace(data=index(steps.data, 0)))


def own_keys(key: Key) -> tuple[Key, Key]:
    """In a run with `key`, the search folds 0 into the first. The second is that of the trials."""
    own = prng.stream(key, prng.Stream.TWIST)
    return own, jax.random.fold_in(own, 1)


def tracker_of(method: TwistedFilter) -> ParticleFilter:
    """The filter that finds where the search starts."""
    plain = method._on_line
    return plain._replace(num_particles=method._trackers or plain.num_particles)


def search_for(
    key: Key, steps: StepModel, tracker: ParticleFilter | None, dynamics: Dynamics | None = None
) -> tuple[Reference, Flag]:
    """The reference, and whether it is known to fit. With no `tracker`, whether it has settled."""
    dynamics = dynamics or dynamics_of(steps)
    _check_tables_fit(dynamics, steps)
    if tracker is None:
        return find_reference(dynamics, steps, gaussian_path(steps, dynamics).outputs)
    return search(key, steps, dynamics, tracker)


def guided(method: Method, reference: Reference | None, length: int) -> Method:
    """Within one trace, `method` with a `reference` that may go on past the series' `length`."""
    if reference is None:
        return method
    return method._replace(_reference=as_constants(index(reference, slice(length))))


def trial_cost(method: TwistedFilter, dynamics: Dynamics) -> float:
    """How many times as long its run takes as that of the filter which it falls back on."""
    return relative_cost(dynamics) if method._fallback else 1.0


def is_vetted(method: object) -> bool:
    """Whether `method` is a twisted filter that a pilot has chosen."""
    return isinstance(method, TwistedFilter) and method._vetted


def relative_cost(dynamics: Dynamics) -> float:
    """How many times as long 64 twisted particles take as 1,024 plain ones, at least 1."""
    return max(1.0, dynamics.point_size / EQUAL_COST_SIZE)


def _table_bytes(dynamics: Dynamics, length: int) -> int:
    size = dynamics.point_size
    return _MATRICES * length * size * max(size, dynamics.noise_size) * default_float().itemsize


def tables_fit(dynamics: Dynamics, length: int) -> bool:
    """Whether a device can hold the tables for so many steps."""
    return _table_bytes(dynamics, length) <= available()


def _check_tables_fit(dynamics: Dynamics, steps: StepModel) -> None:
    length, size = len(steps.data.t), dynamics.point_size
    check_fits(
        _table_bytes(dynamics, length),
        f"TwistedFilter's tables, for {length:,} steps of a state with {size:,} elements,",
        "Use a ParticleFilter, whose memory does not grow with the series.",
    )

"""The accept-reject filter."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp

from smcjax._core.checks import whole_number
from smcjax._core.trees import PyTree, default_float, take
from smcjax._core.types import Data, Key, Observation, Params, State
from smcjax._model.model import Cloud, Context, Law, LogBound, check_function
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.control import branch
from smcjax._numerics.derivatives import GradientError, guard
from smcjax.filters._cloud import ParticleState, cloud_of, move_memory
from smcjax.filters._method import Capabilities, Method, Run, StepInfo
from smcjax.filters.accept_reject._envelopes import Envelope, FromFunction, FromPrior, Volatility
from smcjax.filters.accept_reject._loop import Draws, rejection_draws
from smcjax.filters.particle._step import StepRules, particle_step, step_keys
from smcjax.resampling._schemes import MOST_SAMPLES, resample, systematic

_NO_GRADIENT = (
    "AcceptReject has no gradient, since its draws jump as the parameters change. Differentiate "
    "or fit with a ParticleFilter."
)


class AcceptReject(Method):
    """A filter without weights: each step draws exactly from the mixture that its parents imply.

    That mixture is Σ_j f(x | x_j) g(y | x), for the transition f and the observation g. The state
    is a `ParticleState` with equal weights, and results report the `acceptance_rate`. The
    likelihood estimate is unbiased unless `stratified`. It has no gradient.

    A density above its bound gives `Status.BOUND_VIOLATED`, and a loop that runs out of trials
    `Status.BUDGET_EXHAUSTED`. Both make the log-likelihood NaN. Such a step, and one whose
    observation is not complete, is taken by weighing and resampling, which needs no bound.

    Reference: Künsch (2005).

    Attributes:
        num_particles: The number N of particles.
        log_bound: `(p, y, ctx)` -> a bound on log g(y | x) over all x, for a complete `y`.
        proposal: `(p, x_prev, y, ctx)` -> a pair: a distribution q to draw from in place of f, and
            a bound on log(f g / q) over all x. Parents are then chosen in proportion to their
            bounds (the auxiliary index). The first step still uses `log_bound`.
        stratified: Whether each round of trials covers the parents evenly, rather than at random.
            The means vary less, but the draws are not independent, and the likelihood has a bias
            of order 1/N.
        max_trials: The budget of a step, in trials for each particle.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> def log_bound(p, y, ctx):
        ...     return smc.dist.Normal(0.0, p["observation_variance"] ** 0.5).log_prob(0.0)
        >>> state, info = smc.AcceptReject(1000, log_bound).init(key, model, params, ys[0])
        >>> round(float(state.particles.mean()), -2), bool(info.acceptance_rate < 0.1)
        (1100.0, True)
    """

    num_particles: int
    log_bound: LogBound | None = None
    _: dataclasses.KW_ONLY
    proposal: (
        Callable[[Params, State, Observation, Context], tuple[Law, Data]] | Envelope | None
    ) = None
    stratified: bool = False
    max_trials: int = 10_000

    def __post_init__(self) -> None:
        for name in ("num_particles", "max_trials"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        if self.num_particles >= MOST_SAMPLES:
            raise ValueError(f"num_particles must be below {MOST_SAMPLES}. Use fewer.")
        if isinstance(self.proposal, Envelope):
            return
        if self.log_bound is None:
            raise TypeError(
                "AcceptReject needs log_bound=, a function (p, y, ctx) that bounds the "
                "observation's log-density over all states. For normal noise of scale s, that is "
                "`lambda p, y, ctx: dist.Normal(0.0, s).log_prob(0.0)`."
            )
        check_function("log_bound", self.log_bound, "p", "y", "ctx")
        if self.proposal is not None:
            check_function("proposal", self.proposal, "p", "x_prev", "y", "ctx")

    @property
    def capabilities(self) -> Capabilities:
        """What this method can do."""
        return Capabilities(differentiable=False)

    @classmethod
    def for_volatility(
        cls, num_particles: int, *, stratified: bool = False, max_trials: int = 10_000
    ) -> Self:
        """The filter for stochastic volatility, which works out its own proposal and bounds.

        The state x must be a scalar `Normal`, seen through `Normal(mean, c * exp(x / 2))`, as in
        `models.stochastic_volatility`. Each parent's transition is shifted to where its bound is
        least. Unlike a bound on the likelihood alone, this one stays finite at a return of zero.
        """
        return cls(
            num_particles, proposal=Volatility(), stratified=stratified, max_trials=max_trials
        )

    def _envelope(self, first: bool) -> Envelope:
        if isinstance(self.proposal, Envelope):
            return self.proposal
        if self.proposal is not None and not first:
            return FromFunction(self.proposal)
        assert self.log_bound is not None
        return FromPrior(self.log_bound)

    def _check_state(self, state: object) -> None:
        super()._check_state(state)
        count = self.num_particles
        plain = state if isinstance(state, ParticleState) and move_memory(state) is None else None
        if plain is None or plain.log_weights.shape != (count,):
            raise ValueError(
                f"state does not come from a filter like this one, with {count} particles. "
                "Continue with the method that made it."
            )

    def _advance(
        self, noise: Key, step: StepModel, state: ParticleState | None
    ) -> tuple[ParticleState, StepInfo]:
        first, count = state is None, self.num_particles
        equal = jnp.full(count, -math.log(count), default_float())
        parents = Cloud(None, equal) if state is None else cloud_of(state)
        step = step._replace(cloud=None if first else parents)
        loop_key, other_key = prng.split(noise)
        exact = rejection_draws(
            self._envelope(first),
            loop_key,
            step,
            parents,
            stratified=self.stratified,
            max_trials=self.max_trials,
        )

        def by_weighing() -> Draws:
            weighed = _weighed_draws(other_key, step, state, count)
            return weighed._replace(
                log_increment=jnp.where(
                    step.data.complete, exact.log_increment, weighed.log_increment
                ),
                status=jnp.where(step.data.complete, exact.status, weighed.status),
                acceptance_rate=jnp.where(step.data.complete, exact.acceptance_rate, jnp.nan),
            )

        draws = branch(~step.data.complete | (exact.status != 0), by_weighing, lambda: exact)
        info = StepInfo(
            draws.log_increment,
            jnp.full((), count, default_float()),
            jnp.asarray(not first),
            draws.status,
            draws.ancestors,
            draws.acceptance_rate,
        )
        return ParticleState(step.data.t, step.data.y, draws.particles, equal), info

    def _run(self, run: Run, *operands: PyTree) -> PyTree:
        # The outputs are watched too, for what the model's functions close over.
        outputs, _ = run(self, *operands)
        return guard(outputs, (outputs, operands), _NO_GRADIENT)

    def _with_plain_derivatives(self) -> Self:
        raise GradientError(_NO_GRADIENT)


def _weighed_draws(key: Key, step: StepModel, state: ParticleState | None, count: int) -> Draws:
    """The bootstrap filter's step from equal weights, and then its resampling."""
    keys = step_keys(key)
    after, info = particle_step(StepRules(count, ess_threshold=0), keys, step, state)
    chosen = resample(systematic, keys.select, after.log_weights, count)
    no_rate = jnp.full((), jnp.nan, default_float())
    particles = take(after.particles, chosen)
    return Draws(particles, chosen, info.log_likelihood_increment, info.status, no_rate)

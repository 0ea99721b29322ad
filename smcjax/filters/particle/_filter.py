"""The particle filter's settings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax

from smcjax._core.checks import fraction, in_smcjax, whole_number
from smcjax._core.trees import PyTree
from smcjax._model.data import Series
from smcjax._model.model import Model, check_function
from smcjax._model.step import StepModel
from smcjax._numerics.derivatives import guard
from smcjax.filters._cloud import ParticleState, as_cloud, move_memory
from smcjax.filters._method import Capabilities, Method, Run, StepInfo, Tuning
from smcjax.filters.particle._step import Keys, StepRules, blank_cloud, particle_step, step_keys
from smcjax.gradients._base import Estimator, replaces_resampling
from smcjax.gradients._block import Automatic, Block, Marginal
from smcjax.gradients._rule import with_gradient
from smcjax.moves._base import Move
from smcjax.proposals._base import FirstStage, Proposal, UserFirstStage, UserProposal
from smcjax.resampling._schemes import MOST_SAMPLES, Resampler, systematic

_MOVES = (
    "A filter with move= has no consistent gradient. Leave move= out to differentiate or fit, or "
    "use smcjax.estimation.iterated_filtering or pmmh."
)


class ParticleFilter(Method):
    """The particle filter. Each step selects, moves, proposes and weighs; its state is a cloud.

    The likelihood estimate (not its logarithm) is unbiased, unless a plug-in says otherwise.

    Attributes:
        num_particles: The number N of particles.
        resampler: A function from `resampling`, or one like them.
        ess_threshold: Resample when the effective sample size is below this share of the cloud. 0
            never resamples, and 1 always does. A limit c on the weights' coefficient of variation
            is a threshold of 1 / (1 + c²).
        proposal: One from `proposals`, or `(p, x_prev, y, ctx)` -> the distribution to draw x_t
            from. By default the transition, which also replaces a function of your own wherever
            `y` is partly missing.
        initial_proposal: For the first step, one from `proposals` or `(p, y, ctx)` -> a
            distribution. A `proposal` from `proposals` serves that step too.
        lookahead: `proposals.Lookahead()`, or `(p, x_prev, y, ctx)` -> a guess at
            log p(y | x_prev), which makes this the auxiliary filter of Pitt and Shephard (1999).
        move: One from `moves`, applied after each resampling.
        offspring: Each of the N selected particles has this many offspring, so the cloud holds
            `N * offspring` (Douc and Moulines, 2008).
        gradient: One from `gradients`. By default a consistent one is chosen for the model.
        quasi_random: Whether to select and draw by scrambled Sobol points, with the particles in
            order along a Hilbert curve (Gerber and Chopin, 2015). The error then falls faster with
            N, the more so the smaller the state. It resamples at every step, unless
            `ess_threshold` is 0. A power of two is the best N.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> method = smc.ParticleFilter(1000, resampler=smc.resampling.stratified)
        >>> bool(abs(smc.log_likelihood(key, model, params, ys, method) + 641.6) < 2)
        True
    """

    num_particles: int
    _: dataclasses.KW_ONLY
    resampler: Resampler = systematic
    ess_threshold: float = 0.5
    proposal: Proposal | Callable[..., Any] | None = None
    initial_proposal: Proposal | Callable[..., Any] | None = None
    lookahead: FirstStage | Callable[..., Any] | None = None
    move: Move | None = None
    offspring: int = 1
    gradient: Estimator | None = None
    quasi_random: bool = False
    # The estimator whose derivatives the steps carry. None while only values are wanted.
    _rule: Estimator | None = dataclasses.field(default=None, init=False)
    # In the `method` of a result: what finds the filter that takes this one's place.
    _chooser: Callable[..., Method] | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        for name in ("num_particles", "offspring"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        object.__setattr__(self, "ess_threshold", fraction("ess_threshold", self.ess_threshold))
        if self._size > MOST_SAMPLES and self._size > MOST_SAMPLES * self._num_shards:
            raise ValueError(
                f"A cloud can hold at most {MOST_SAMPLES} particles, not {self._size}. "
                "Use fewer, average several runs, or share it among devices: batch.ShardedFilter."
            )
        if isinstance(self.resampler, str):
            raise TypeError("resampler must be a function, such as smcjax.resampling.systematic.")
        check_function("resampler", self.resampler, "key", "log_weights", "num_samples")
        self._check_plugin("proposal", Proposal, "proposals.Laplace()", "p", "x_prev", "y", "ctx")
        self._check_plugin("initial_proposal", Proposal, "proposals.Laplace()", "p", "y", "ctx")
        self._check_plugin(
            "lookahead", FirstStage, "proposals.Lookahead()", "p", "x_prev", "y", "ctx"
        )
        self._check_plugin("move", Move, "moves.Regularize()")
        self._check_plugin("gradient", Estimator, "gradients.Block()")
        self._check_quasi_random()
        selective = [name for name in ("lookahead", "move") if getattr(self, name) is not None]
        selective += ["offspring"] * (self.offspring > 1)
        if selective and self.ess_threshold == 0:
            raise ValueError(
                f"{selective[0]}= acts when the filter resamples, and ess_threshold=0 never does. "
                "Raise ess_threshold."
            )
        if selective and replaces_resampling(self.gradient):
            raise ValueError(
                f"gradients.{type(self.gradient).__name__} replaces resampling, so it cannot be "
                f"combined with {selective[0]}=. Leave one of them out."
            )

    @property
    def capabilities(self) -> Capabilities:
        """What this method can do."""
        return Capabilities(differentiable=self.move is None)

    @property
    def _tuning(self) -> Tuning:
        return Tuning(
            16384,
            self.gradient is None and self.move is None,
            type(self) is ParticleFilter and self.move is None and self.ess_threshold > 0,
        )

    def _check_quasi_random(self) -> None:
        if not isinstance(self.quasi_random, bool):
            raise TypeError(f"quasi_random must be True or False, but it is {self.quasi_random!r}.")
        for own in (self.proposal, self.initial_proposal) if self.quasi_random else ():
            if isinstance(own, Proposal) and not in_smcjax(type(own).propose):
                raise ValueError(
                    f"{type(own).__name__} draws from a key, so it cannot use quasi-random points. "
                    "Pass a function that returns the distribution, or leave quasi_random out."
                )

    def _check_plugin(self, name: str, kind: type, example: str, *arguments: str) -> None:
        value = getattr(self, name)
        if value is None or isinstance(value, kind):
            return
        if not arguments or isinstance(value, type) or not callable(value):
            own = f", or a function ({', '.join(arguments)})" if arguments else ""
            raise TypeError(f"{name} must be like smcjax.{example}{own}, but it is {value!r}.")
        check_function(name, value, *arguments)

    @property
    def _size(self) -> int:
        return self.num_particles * self.offspring

    @property
    def _estimator(self) -> Estimator:
        return Automatic() if self.gradient is None else self.gradient

    def _check_state(self, state: Any) -> None:
        super()._check_state(state)
        fits = isinstance(state, ParticleState) and state.log_weights.shape == (self._size,)
        if not fits or (move_memory(state) is None) != (self.move is None):
            raise ValueError(
                f"state does not come from a filter like this one, with {self._size} particles and "
                f"move={self.move!r}. Continue with the method that made it."
            )

    def _serving(self, model: Model, params: PyTree, given: Series, state: Any) -> Method:
        if self._chooser is None:
            return self
        series = jax.tree.map(lambda leaf: leaf[None], given)
        return self._chooser(self, model, params, series, state)

    @property
    def _blank(self) -> Callable[[StepModel, PyTree], ParticleState] | None:
        parts = self.proposal, self.initial_proposal, self.lookahead, self.move, self._rule
        plain = type(self) is ParticleFilter and all(part is None for part in parts)
        if (
            not plain
            or self.quasi_random
            or self.offspring > 1
            or replaces_resampling(self.gradient)
        ):
            return None
        return functools.partial(blank_cloud, self.num_particles)

    def _noise(self, key: jax.Array) -> Keys:
        return step_keys(key)

    def _advance(self, noise: Keys, step: StepModel, state: Any) -> tuple[ParticleState, StepInfo]:
        return particle_step(rules_of(self), noise, step, state)

    def _run(self, run: Run, *operands: PyTree) -> PyTree:
        operands = tuple(map(as_cloud, operands))
        if self.move is not None:
            outputs, _ = run(self, *operands)
            return guard(outputs, outputs, _MOVES)
        if self._rule is not None:
            return run(self, *operands)[0]

        def with_rule(rule: Estimator | None, *operands: PyTree) -> Any:
            return run(self._replace(_rule=rule), *operands)

        def unguided(*operands: PyTree) -> PyTree:
            return run(self._replace(proposal=None, initial_proposal=None), *operands)[0]

        own = callable(self.proposal) or callable(self.initial_proposal)
        untrained = own and isinstance(self._estimator, Block | Marginal)
        return with_gradient(with_rule, self._estimator, operands, unguided if untrained else None)

    def _with_plain_derivatives(self) -> Self:
        if self.move is not None:
            raise ValueError(_MOVES)
        return self._replace(_rule=self._estimator)


def chooser_of(method: Method) -> Callable[..., Method] | None:
    return method._chooser if isinstance(method, ParticleFilter) else None


def rules_of(method: ParticleFilter) -> StepRules:
    """What `method` tells the particle step, with a user's plain functions made plug-ins."""
    first, later, lookahead = method.initial_proposal, method.proposal, method.lookahead
    if first is None and isinstance(later, Proposal):
        first = later
    return StepRules(
        method.num_particles,
        1.0 if method.quasi_random and method.ess_threshold else method.ess_threshold,
        method.resampler,
        first if isinstance(first, Proposal | None) else UserProposal(first),
        later if isinstance(later, Proposal | None) else UserProposal(later),
        lookahead if isinstance(lookahead, FirstStage | None) else UserFirstStage(lookahead),
        method.move,
        method.offspring,
        method.gradient if replaces_resampling(method.gradient) else None,
        method._rule,
        quasi_random=method.quasi_random,
    )

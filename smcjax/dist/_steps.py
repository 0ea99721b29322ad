"""A transition made of sub-steps, whose draws the library sees."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr
from jaxtyping import Float

from smcjax._core.checks import whole_number
from smcjax._core.trees import default_float, describe, has_nan, is_float, is_traced
from smcjax._core.types import Flag, Index, Key, PyTree, Scalar, State
from smcjax._numerics.dependence import jumps_after, uses_any
from smcjax._numerics.derivatives import guard
from smcjax._numerics.forward_mode import call_in_any_mode
from smcjax.dist._base import (
    Distribution,
)
from smcjax.dist._custom import Simulator
from smcjax.dist._substeps import (
    Layout,
    Step,
    can_be_held,
    conformed,
    failure,
    lay_out,
    take_step,
    walk,
)

_JUMPS = (
    "The step of a dist.Steps or a diffusion compares or rounds a random number that also depends "
    "directly on what is being differentiated, so a gradient would miss the jump. Give the event "
    "its own draw (such as dist.Bernoulli), or write a floor as jnp.maximum. smcjax.fit serves "
    "the model as it is."
)


class Steps(Simulator):
    """The state after `num_steps` sub-steps, each of which may make several draws.

    It has no density, but unlike a `Simulator` it shows its draws. A continuous one is
    differentiated along its path, and a discrete one through its log-probability, so any mix has
    a consistent gradient. The proposals guide the Gaussian ones, and `TwistedFilter` counts and
    gamma noise too. A draw with invalid parameters, such as a negative rate, fails the filter at
    that step.

    A continuous draw that is later compared or rounded is differentiated through its density. If
    a parameter also reaches that comparison directly, a gradient is refused, and `fit` does
    without. A floor or a ceiling, such as `jnp.maximum(x, 0)`, is no such jump.

    Args:
        step: `(draw, x, i)` -> the next x, for i = 0, ..., `num_steps` - 1. `draw(distribution)`
            gives a value, on which later draws may depend.
        x: The state before the first sub-step, any pytree. A plain number, such as an
            accumulator's 0, takes the type and shape that `step` gives it.
        num_steps: A whole number. It may come from `ctx.inputs`, but then nothing is guided, and
            at most 32 numbers can be differentiated outside `fit`. For intervals of unequal length
            it is better to keep it fixed, and to read the sub-steps' length from `ctx.inputs`.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> from smcjax import dist
        >>> def step(draw, x, i):
        ...     died = draw(dist.Binomial(x["alive"], probs=-jnp.expm1(-0.5 / 10)))
        ...     return {"alive": x["alive"] - died, "deaths": x["deaths"] + died}
        >>> x = dist.Steps(step, {"alive": 100, "deaths": 0}, 10).sample(jax.random.key(0))
        >>> int(x["alive"] + x["deaths"])
        100
    """

    _statics = ("_arguments", "continuous")

    def __init__(self, step: Step, x: State, num_steps: Index) -> None:
        if not callable(step):
            raise TypeError(
                "Steps takes a function first, as in Steps(lambda draw, x, i: ..., x, 12)."
            )
        if not is_traced(num_steps):
            num_steps = whole_number("Steps' num_steps", num_steps, 0)
        elif jnp.ndim(num_steps) or is_float(num_steps):
            raise TypeError(
                f"Steps' num_steps must be one integer, but it is {describe(num_steps)}. Convert "
                "it, as in jnp.ceil(interval / longest).astype(int)."
            )
        self._arguments: Callable[[], tuple[Step, State, Index]] = lambda: (step, x, num_steps)
        self.continuous = False

    def __repr__(self) -> str:
        return "Steps()"

    def sample(self, key: Key) -> State:
        """One draw: the state after the last sub-step."""
        return self._run(key, None, None)[0]

    def log_prob(self, value: PyTree) -> Scalar:
        """Raises, since the state after several sub-steps has no density that can be computed."""
        raise TypeError("A dist.Steps has no density. Use a distribution that has one.")

    def _remade(self, fresh: Callable[[], Self]) -> Self:
        return assembled(type(self), lambda: fresh()._arguments(), self.continuous)

    def _failed(self, value: State) -> Flag:
        counts = [leaf for leaf in jax.tree.leaves(value) if not is_float(leaf)]
        flags = [(leaf == failure(leaf)).any() for leaf in counts if leaf.dtype != bool]
        return functools.reduce(jnp.logical_or, flags, has_nan(value))

    def _pathwise_sample(self, key: Key) -> tuple[PyTree, Scalar | float]:
        reaching, watched = self._jumps(frozenset())
        if reaching:
            watched = self._jumps(reaching)[1]
        x, score = self._run(key, None, reaching)
        return x, guard(score, watched, _JUMPS)

    @functools.cached_property
    def _layout(self) -> Layout:
        found: list[Layout] = []
        jax.eval_shape(lambda: found.append(lay_out(*self._arguments())))
        return found[0]

    def _run(
        self, key: Key, noise: Float[Array, " k"] | None, held: frozenset[int] | None
    ) -> tuple[State, Scalar]:
        """The last state, and unless `held` is None the score of the draws that do not move.

        Args:
            key: For all draws but those that `noise` serves.
            noise: The standard normals behind all Gaussian draws, if they are given.
            held: The numbers of the continuous draws to differentiate through their densities.
        """
        layout = self._layout

        def run(given: PyTree) -> tuple[State, Scalar]:
            return walk(*self._arguments(), layout, given[0], given[1], held)

        return call_in_any_mode(run, (key, noise))

    def _jumps(self, held: frozenset[int]) -> tuple[frozenset[int], list[Array]]:
        """The continuous draws that reach a jump, and the traced floats that reach it too."""
        if self.continuous or not any(map(is_float, jax.tree.leaves(self._layout.draws))):
            return frozenset(), []
        return jumps_after(self._outline(held))

    def _outline(self, held: frozenset[int]) -> ClosedJaxpr:
        """The arithmetic of some sub-steps, with one argument in the place of each sampler."""
        layout = self._layout

        def outline(markers: list[Scalar]) -> State:
            def stand_in(number: int, part: Distribution) -> PyTree:
                moves = number not in held or not can_be_held(part)
                # One that keeps its parameters in a closure shows them only in a draw.
                leaves = jax.tree.leaves(part) or jax.tree.leaves(part.sample(jax.random.key(0)))
                causes = [a.sum() for a in leaves if moves and is_float(a)]
                cause = sum((a.astype(default_float()) for a in causes), markers[number])
                return jax.tree.map(
                    lambda a: jnp.full(a.shape, cause if is_float(a) else 0, a.dtype),
                    layout.draws[number],
                )

            def advance(x: State, i: Array) -> tuple[State, None]:
                return conformed(layout.state, take_step(step, x, i, stand_in)), None

            step, x, _ = self._arguments()
            return jax.lax.scan(
                advance, conformed(layout.state, x), jnp.arange(2, dtype=jnp.int32)
            )[0]

        return jax.make_jaxpr(outline)([jnp.zeros((), default_float())] * len(layout.draws))


def assembled(kind: type, arguments: Callable[[], PyTree], continuous: bool) -> PyTree:
    steps: Steps = object.__new__(kind)
    vars(steps).update(_arguments=arguments, continuous=continuous)
    return steps


# The rest of the library asks a `Steps` through these.


def check_steps(distribution: Distribution) -> None:
    """Traces the sub-steps of any `Steps` in `distribution`, so that their mistakes show now."""
    for part in jax.tree.leaves(distribution, lambda part: isinstance(part, Steps)):
        if isinstance(part, Steps):
            normals_of(part)


def taken_apart(steps: Steps) -> tuple[Step, State, Index, Layout]:
    """Its arguments, and what one sub-step shows."""
    return *steps._arguments(), steps._layout


def promised_continuous(steps: Steps) -> Steps:
    """`steps`, whose comparisons are trusted to make no jump."""
    return assembled(Steps, steps._arguments, True)


def normals_of(steps: Steps) -> int:
    """The number of standard normals that can be given to `of_noise`."""
    return steps._layout.width * (steps._layout.length or 0)


def has_kinks(steps: Steps) -> bool:
    """Whether the sub-steps have a floor, a ceiling or a choice."""
    return uses_any(steps._outline(frozenset()), {"max", "min", "clamp", "lt", "le", "gt", "ge"})


def is_all_gaussian(steps: Steps) -> bool:
    return steps._layout.gaussian and steps._layout.length is not None


def of_noise(
    steps: Steps, noise: Float[Array, " k"], key: Key, pathwise: bool
) -> tuple[State, Scalar]:
    """The state that these normals lead to, and if `pathwise` the score of the other draws."""
    x, score = steps._run(key, noise, frozenset() if pathwise else None)
    return x, guard_jumps(steps, score, noise) if pathwise else score


def guard_jumps(steps: Steps, score: Scalar, moving: PyTree) -> Scalar:
    """`score`, which refuses a derivative if a draw reaches a jump, and it or `moving` has one."""
    reaching, watched = steps._jumps(frozenset())
    return guard(score, [*watched, moving] if reaching else [], _JUMPS)

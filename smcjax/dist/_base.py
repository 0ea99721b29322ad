"""What every distribution offers to users, and the private rules that the filters rely on."""

from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax._core.checks import in_smcjax
from smcjax._core.records import brief
from smcjax._core.trees import (
    PyTree,
    as_float,
    describe,
    has_nan,
    is_float,
    is_traced,
    shapes_of,
)
from smcjax._core.types import Data, Elements, Flag, Key, Scalar
from smcjax._numerics.linalg import total

# The names of a distribution's arrays, and its other attributes with their values.
_Structure: TypeAlias = tuple[tuple[str, ...], tuple[tuple[str, object], ...]]


def _holds_arrays(value: object) -> bool:
    """A plain integer does not count, since it may be a size."""
    kinds = jax.Array | np.ndarray | np.generic | float
    return any(isinstance(leaf, kinds) for leaf in jax.tree.leaves(value))


class Restriction(NamedTuple):
    """Which elements of a value meet one condition of a support, as in "Gamma gives only ..."."""

    holds: Elements
    family: str
    values: str


class Distribution:
    """The base of the distributions: an immutable pytree with `sample` and `log_prob`.

    A subclass sets its parameters as attributes, and defines those two methods. It then serves as
    a model's initial, transition or observation, and as a proposal. Gradients pass through its
    draws where they are smooth, and through its density otherwise. As in a `LogDensity`,
    `log_prob` may return one entry for each element, and the missing ones are then left out.

    Where `log_prob` compares its value with a parameter, the density is taken to jump, and a
    gradient that this would spoil is refused. The class attribute `continuous_density = True`
    promises that it does not.
    """

    # The attributes that hold arrays, and those that hold anything else.
    _arrays: ClassVar[tuple[str, ...]] = ()
    _statics: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(self: Distribution) -> tuple[list[PyTree], _Structure]:
            arrays, statics = self._attributes()
            held = tuple((name, getattr(self, name)) for name in statics)
            return [getattr(self, name) for name in arrays], (arrays, held)

        def unflatten(structure: _Structure, values: Iterable[PyTree]) -> Distribution:
            self, (arrays, held) = object.__new__(cls), structure
            vars(self).update((*zip(arrays, values, strict=True), *held))
            if not in_smcjax(cls):
                # JAX may put anything in the place of an array, so it cannot be sorted out again.
                vars(self)["_sorted_attributes"] = arrays, tuple(name for name, _ in held)
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _attributes(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """`_arrays` and `_statics`. Those of a user's class are told by their values."""
        if in_smcjax(type(self)):
            return self._arrays, self._statics
        if "_sorted_attributes" in vars(self):
            return vars(self)["_sorted_attributes"]
        arrays = tuple(name for name, value in vars(self).items() if _holds_arrays(value))
        return arrays, tuple(name for name in vars(self) if name not in arrays)

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(f"A {type(self).__name__} cannot be changed. Build a new one.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self._attributes()[0]}
        shown = (f"{name}={brief(value)}" for name, value in values.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def sample(self, key: Key) -> PyTree:
        """One draw. For many, `jax.vmap` over keys."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(key).")

    def log_prob(self, value: PyTree) -> Scalar:
        """The log-density (or log-probability) of one draw: a scalar, summed over its elements."""
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(value).")

    @property
    def _has_density(self) -> bool:
        return True

    @property
    def _has_sampler(self) -> bool:
        return True

    def _support_bounds(self) -> PyTree:
        """The arrays that set the edges of a continuous support. None if it is fixed."""
        return None

    def _restrictions(self, value: PyTree) -> list[Restriction]:
        """The conditions under which an observed array `value` can have a density."""
        return []

    def _is_singular(self, value: PyTree) -> bool | Flag:
        """Whether some direction has no noise that shows in the draw `value`, and so no density.

        A Python bool where that is known at trace time.
        """
        return False

    def _failed(self, value: PyTree) -> Flag:
        """Whether the draw `value` shows that the parameters were invalid."""
        return has_nan(value)

    def _check_value(self, value: PyTree) -> None:
        """Raises `ShapeMismatch` unless `value` has the structure and shapes of a draw."""
        check_shapes(jax.eval_shape(self.sample, jax.random.key(0)), value)

    def _observed_log_prob(self, value: PyTree, observed: PyTree) -> Scalar:
        """`log_prob` with the elements where `observed` is False integrated out."""
        raise NotImplementedError

    def _pathwise_sample(self, key: Key) -> tuple[PyTree, Scalar | float]:
        """The draw of `sample`, and the log-probability of its parts that carry no derivative.

        Only the derivatives of that score count, so it may lack a constant.
        The derivative of E h(x) is that of E[h(x) exp(score - stop_gradient(score))].
        """
        value = jax.lax.stop_gradient(self.sample(key))
        return value, self.log_prob(value)

    def _blend(self, at_rest: Self, share: float, value: PyTree) -> tuple[PyTree, Scalar]:
        """Splits this distribution's derivative between a draw, `value`, and its log-density.

        `at_rest` is the same distribution without the derivative that came from the previous
        state. The draw takes all of that of `at_rest`, and `share` of the remainder.
        """
        return value, self.log_prob(value)


class Elementwise(Distribution):
    """Independent elements, whose parameters broadcast to the shape of a draw."""

    @property
    def _shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(self)))

    def _log_probs(self, value: Elements) -> Elements:
        """The log-density of each element.

        Outside the support it is -inf, with a finite derivative in both modes. With invalid
        parameters it is NaN.
        """
        raise NotImplementedError

    def _cdf(self, value: Elements) -> Elements:
        """P(X ≤ value) for each element."""
        raise NotImplementedError

    def _moments(self) -> tuple[Elements, Elements]:
        """The mean and the variance of each element."""
        raise NotImplementedError

    def log_prob(self, value: Data) -> Scalar:
        """The log-density (or log-probability) of one draw: a scalar, summed over its elements."""
        return total(self._log_probs(jnp.asarray(value)))

    def _check_value(self, value: PyTree) -> None:
        check_shapes(jax.ShapeDtypeStruct(self._shape, jnp.float32), value)

    def _failed(self, value: Elements) -> Flag:
        # An integer cannot be NaN, so counts and categories use -1.
        return has_nan(value) if is_float(value) else (value < 0).any()

    def _observed_log_prob(self, value: Elements, observed: Elements) -> Scalar:
        return total(jnp.where(observed, self._log_probs(value), 0))


class Reparameterized(Distribution):
    """A distribution whose `sample` is a differentiable function of its parameters."""

    def _pathwise_sample(self, key: Key) -> tuple[PyTree, Scalar | float]:
        return self.sample(key), 0.0


class ShapeMismatch(ValueError):
    """A value does not look like a draw. The model layer rewords it in the user's terms."""


def check_shapes(expected: PyTree, value: PyTree) -> None:
    if shapes_of(expected) != shapes_of(value):
        raise ShapeMismatch(f"draws like {describe(expected)}, not {describe(value)}")


def parameter(
    owner: str,
    name: str,
    value: Data,
    valid: Callable[[np.ndarray], ArrayLike] | None = None,
    rule: str = "",
) -> Elements:
    """`value` as an array of floats, checked by `valid` if it can be read at trace time."""
    if valid is not None and not is_traced(value):
        known = np.asarray(value, dtype=float)
        if not np.all(valid(known) | np.isnan(known)):
            raise ValueError(f"{owner}'s {name} must be {rule}, but it is {brief(known)}.")
    return as_float(value)


def nan_unless(valid: Elements, value: Elements) -> Elements:
    """Makes invalid parameters show, since a traced value cannot raise."""
    return jnp.where(valid, value, jnp.nan)


# The rest of the library asks a distribution through these, so that its hooks need not be public.


def has_density(distribution: Distribution) -> bool:
    return distribution._has_density


def has_sampler(distribution: Distribution) -> bool:
    return distribution._has_sampler


def support_bounds(distribution: Distribution) -> PyTree:
    return distribution._support_bounds()


def restrictions(distribution: Distribution, value: PyTree) -> list[Restriction]:
    return distribution._restrictions(value)


def is_singular(distribution: Distribution, value: PyTree) -> bool | Flag:
    return distribution._is_singular(value)


def is_failed_draw(distribution: Distribution, value: PyTree) -> Flag:
    return distribution._failed(value)


def check_value(distribution: Distribution, value: PyTree) -> None:
    distribution._check_value(value)


def observed_log_prob(distribution: Distribution, value: PyTree, observed: PyTree) -> Scalar:
    return distribution._observed_log_prob(value, observed)


def pathwise_sample(distribution: Distribution, key: Key) -> tuple[PyTree, Scalar | float]:
    return distribution._pathwise_sample(key)


def blend_derivative(
    distribution: Distribution, at_rest: Distribution, share: float, value: PyTree
) -> tuple[PyTree, Scalar]:
    return distribution._blend(at_rest, share, value)


def draw_shape(distribution: Elementwise) -> tuple[int, ...]:
    return distribution._shape


def element_log_probs(distribution: Elementwise, value: Elements) -> Elements:
    return distribution._log_probs(value)


def has_cdf(distribution: Distribution) -> bool:
    return getattr(type(distribution), "_cdf", Elementwise._cdf) is not Elementwise._cdf


def element_cdf(distribution: Elementwise, value: Elements) -> Elements:
    return distribution._cdf(value)


def element_moments(distribution: Elementwise) -> tuple[Elements, Elements]:
    return distribution._moments()

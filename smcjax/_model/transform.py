"""Parameters as one vector of free real numbers, for the estimators to move about in."""

import contextlib
import difflib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from smcjax._core.checks import listed
from smcjax._core.jit import is_module
from smcjax._core.records import Record, Settings, brief, static_field
from smcjax._core.trees import default_float, is_float, is_traced
from smcjax._core.types import Params, PyTree, Scalar
from smcjax._model.constraints import (
    Constraint,
    constrain,
    is_bounded,
    is_elementwise,
    is_inside,
    log_jacobian,
    narrowed,
    unconstrain,
    what_varies,
)

Free: TypeAlias = Float[Array, " P"]

# Up to this many numbers, derivatives in the held ones take less time than compiling without them.
_ALWAYS_WIDENED = 8
# With more, the held ones may multiply the number of derivatives by this.
_MOST_WIDENING = 1.25


class _Slot(Settings):
    """A leaf that is estimated, and where its free numbers lie in the vector."""

    leaf: int
    name: str
    constraint: Constraint
    free_shape: tuple[int, ...]
    start: int
    # The flat positions that move, among the leaf's free numbers.
    moving: Int[np.ndarray, " moving"]

    @property
    def places(self) -> Int[np.ndarray, " moving"]:
        """`moving` as an index. JAX remembers the precision that it first gave an array."""
        return self.moving.astype(np.int32)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.moving))


class ParameterTransform(Record):
    """A map between `params` and a free vector (P,). Build it with `parameter_transform`.

    It passes through `jit`, and new values of `params` do not recompile.
    """

    params: Params
    slots: tuple[_Slot, ...] = static_field()
    # The slots that there would be if nothing were held.
    unheld: tuple[_Slot, ...] = static_field(default=(), compare=False, repr=False)

    @property
    def size(self) -> int:
        return sum(len(slot.moving) for slot in self.slots)

    @property
    def bounded(self) -> Bool[np.ndarray, " P"]:
        """Which free numbers are logarithms or logits."""
        return np.concatenate(
            [np.full(len(s.moving), is_bounded(s.constraint)) for s in self.slots]
        )

    @functools.cached_property
    def widened(self) -> tuple["ParameterTransform", Int[np.ndarray, " P"]]:
        """A transform with a place for each held number too, and the places of the free ones.

        What is held is then data, so a change of it compiles nothing. Each place costs a
        derivative, so with many held numbers this is the transform itself.
        """
        size = sum(len(slot.moving) for slot in self.unheld)
        if not 0 < size <= max(_ALWAYS_WIDENED, _MOST_WIDENING * self.size):
            return self._replace(unheld=()), np.arange(self.size)
        leaves, moving = jax.tree.leaves(self.params), {s.leaf: s.moving for s in self.slots}
        held: list[Any] = []
        places = []
        for slot in self.unheld:
            moves = np.isin(slot.moving, moving.get(slot.leaf, ()))
            flags = ~moves if is_elementwise(slot.constraint) else np.array(not moves.any())
            held.append(flags.reshape(np.shape(leaves[slot.leaf]) if flags.ndim else ()))
            places.append(slot.start + np.flatnonzero(moves))
        return _Widened(self.params, self.unheld, (), tuple(held)), np.concatenate(places)

    def estimated(self, params: Params) -> list[Array]:
        """The leaves of `params` that are estimated."""
        leaves = jax.tree.leaves(params)
        return [leaves[slot.leaf] for slot in self.slots]

    def with_leaves(
        self, estimated: Sequence[object], other: Callable[[Any], object] = lambda leaf: leaf
    ) -> Params:
        """A tree like `params` of the `estimated` leaves, and `other(leaf)` for the rest."""
        leaves, structure = jax.tree.flatten(self.params)
        given = {slot.leaf: leaf for slot, leaf in zip(self.slots, estimated, strict=True)}
        return jax.tree.unflatten(
            structure, [given[i] if i in given else other(a) for i, a in enumerate(leaves)]
        )

    def to_free(self, params: Params) -> Free:
        parts = [
            unconstrain(slot.constraint, jnp.asarray(leaf, default_float())).ravel()[slot.places]
            for slot, leaf in zip(self.slots, self.estimated(params), strict=True)
        ]
        return jnp.concatenate(parts)

    def _part(self, free: Free, slot: _Slot) -> jax.Array:
        part = free[slot.span]
        size = int(np.prod(slot.free_shape))
        if len(slot.moving) < size:
            part = jnp.zeros(size, free.dtype).at[slot.places].set(part)
        return part.reshape(slot.free_shape)

    def from_free(self, free: Free) -> Params:
        """Parameters that meet the constraints, with the fixed ones at their values."""
        leaves, structure = jax.tree.flatten(self.params)
        for slot in self.slots:
            value = constrain(slot.constraint, self._part(free, slot))
            if is_elementwise(slot.constraint) and len(slot.moving) < value.size:
                moves = np.isin(np.arange(value.size), slot.moving).reshape(value.shape)
                value = jnp.where(moves, value, leaves[slot.leaf])
            leaves[slot.leaf] = value
        return jax.tree.unflatten(structure, leaves)

    def log_jacobian(self, free: Free) -> Scalar:
        """What turns a log-density of the parameters into one of the free vector."""
        total = jnp.zeros((), free.dtype)
        for slot in self.slots:
            terms = log_jacobian(slot.constraint, self._part(free, slot))
            total += (
                terms.ravel()[slot.places] if is_elementwise(slot.constraint) else terms
            ).sum()
        return total


class _Widened(ParameterTransform):
    """For each slot, `held` marks the elements that keep their values, whatever the vector says."""

    held: tuple[Bool[Array, "..."], ...] = ()

    def from_free(self, free: Free) -> Params:
        given = self.estimated(self.params), self.estimated(super().from_free(free))
        return self.with_leaves(list(map(jnp.where, self.held, *given)))


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float | int)


def _label(entry: Any) -> Any:
    return next(getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))


def _children(node: PyTree) -> dict[object, PyTree] | None:
    """The children of a pytree node by name or position, or None for a leaf."""
    calls = iter([False])
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda _: next(calls, True))
    return None if pairs and not pairs[0][0] else {_label(path[0]): child for path, child in pairs}


def broadcast_prefix(
    argument: str,
    spec: PyTree,
    params: Params,
    is_entry: Callable[[Any], bool],
    where: str = "params",
) -> list[Any]:
    """An entry of the pytree prefix `spec`, or None, for each leaf of `params`."""
    if spec is None or is_entry(spec):
        return [spec] * len(jax.tree.leaves(params))
    given, parts = _children(spec), _children(params)
    if given is None or parts is None:
        example = "smcjax.Positive()" if argument == "constraints" else "True"
        raise TypeError(
            f"{argument} has {spec!r} for {where}. It must follow the structure of params, with "
            f"entries such as {example}."
        )
    for name in given.keys() - parts.keys():
        close = difflib.get_close_matches(str(name), list(map(str, parts)), 1)
        hint = f"Did you mean {close[0]!r}?" if close else "Remove it, or add it to params."
        raise ValueError(
            f"{argument} names {name!r}, but {where} has only [{listed(parts)}]. {hint}"
        )
    return [
        entry
        for name, part in parts.items()
        for entry in broadcast_prefix(
            argument, given.get(name), part, is_entry, f"{where}[{name!r}]"
        )
    ]


def _rules(params: Params, constraints: PyTree) -> list[Constraint | None]:
    return broadcast_prefix("constraints", constraints, params, lambda e: isinstance(e, Constraint))


def _holds(params: Params, fixed: PyTree, argument: str = "fixed") -> list[ArrayLike | None]:
    if isinstance(fixed, str):
        fixed = [fixed]
    if isinstance(fixed, list | tuple | set | frozenset) and all(isinstance(n, str) for n in fixed):
        fixed = dict.fromkeys(fixed, True)
    return broadcast_prefix(argument, fixed, params, _is_number)


def all_but(free: PyTree, params: Params, fixed: PyTree) -> PyTree:
    """The `fixed` that also holds all that `free` does not name. None leaves it as it is."""
    if free is None:
        return fixed
    pairs, structure = jax.tree.flatten_with_path(params)
    holds = []
    for (path, _), moves, hold in zip(
        pairs, _holds(params, free, "free"), _holds(params, fixed), strict=True
    ):
        name, moves = (
            "params" + jax.tree_util.keystr(path),
            np.asarray(False if moves is None else moves),
        )
        if moves.dtype != bool:
            raise TypeError(
                f"free has {brief(moves)} for {name}. It takes names, True or Boolean arrays: put "
                "the start in params."
            )
        is_value = hold is not None and jnp.result_type(hold).kind != "b"
        if hold is not None and np.any(moves & (is_value or hold)):
            raise ValueError(f"{name} is named in both free= and fixed=. Leave it out of one.")
        holds.append(hold if is_value else ~moves)
    return jax.tree.unflatten(structure, holds)


def _owner(params: Params, path: tuple[Any, ...]) -> type | None:
    """The class of the innermost Equinox module on the way to a leaf, if there is one."""
    owner, node = None, params
    for entry in path:
        owner = type(node) if is_module(node) else owner
        node = (_children(node) or {})[_label(entry)]
    return owner


def _is_stock(owner: type) -> bool:
    """Whether this is one of Equinox's own layers, whose plain numbers are all settings."""
    return owner.__module__.startswith("equinox.")


def _owners(params: Params, constraints: PyTree, fixed: PyTree) -> list[type | None]:
    """For each leaf that is a plain number which the call says nothing of, its Equinox module."""
    # One constraint for everything singles out no leaf.
    rules = _rules(params, None if isinstance(constraints, Constraint) else constraints)
    entries = zip(jax.tree.leaves_with_path(params), rules, _holds(params, fixed), strict=True)
    return [
        _owner(params, path)
        if type(leaf) in (int, float) and rule is None and hold is None
        else None
        for (path, leaf), rule, hold in entries
    ]


def doubtful_fields(transform: ParameterTransform, constraints: PyTree, fixed: PyTree) -> list[str]:
    """The plain floats of Equinox modules that `transform` estimates, though they may be settings.

    A module of plain floats alone can only be meant as parameters, so it raises no doubt.
    """
    owners = _owners(transform.params, constraints, fixed)
    pairs = jax.tree.leaves_with_path(transform.params)
    doubtful = [slot.name for slot in transform.slots if owners[slot.leaf]]
    others = (pairs[slot.leaf] for slot in transform.slots)
    alone = doubtful and all(type(x) is float and _owner(transform.params, at) for at, x in others)
    return [] if alone else doubtful


def parameter_transform(
    params: Params, constraints: PyTree = None, fixed: PyTree = None
) -> ParameterTransform:
    """Checks a start against its constraints. Call it outside `jit`.

    Args:
        params: The start. Leaves that are not numbers are left alone, and so are the plain
            integers of an Equinox module and the plain floats of Equinox's own layers.
        constraints: A pytree prefix of `params`. A missing entry is unconstrained.
        fixed: Names in `params`, or a pytree prefix whose entries are True, a Boolean array that
            marks the elements to hold, or a value to hold the parameter at.
    """
    rules, holds = _rules(params, constraints), _holds(params, fixed)
    owners = _owners(params, constraints, fixed)
    pairs, structure = jax.tree.flatten_with_path(params)
    leaves, slots, start = [], [], 0
    unheld: list[_Slot] = []
    for number, ((path, leaf), rule, hold) in enumerate(zip(pairs, rules, holds, strict=True)):
        name = "params" + jax.tree_util.keystr(path)
        if hold is not None and jnp.result_type(hold).kind != "b":
            # A module may need its integer as a Python value, as in range().
            both_plain = type(leaf) is int and type(hold) is int and _owner(params, path)
            leaf, hold = hold if both_plain else _filled(hold, np.shape(leaf)), True
        elif (owner := owners[number]) and (isinstance(leaf, int) or _is_stock(owner)):
            hold = True
        leaves.append(leaf)
        if _is_estimated(name, leaf, hold):
            slot = _slot(number, name, leaf, rule or Constraint(), hold, start)
            slots += [slot] * bool(len(slot.moving))
            start += len(slot.moving)
        if _is_number(leaf) and np.size(leaf) and is_float(leaf):
            own = slots[-1].constraint if slots and slots[-1].leaf == number else rule
            place = np.shape(leaf), own or Constraint(), unheld[-1].span.stop if unheld else 0
            # A held value need not even have the shape that its constraint asks for.
            with contextlib.suppress(TypeError, ValueError, IndexError):
                unheld.append(_whole_slot(number, name, *place))
    if not slots:
        raise ValueError("There is nothing to estimate: params holds no number that is not fixed.")
    return ParameterTransform(jax.tree.unflatten(structure, leaves), tuple(slots), tuple(unheld))


def _filled(value: Any, shape: tuple[int, ...]) -> Array:
    if is_traced(value):
        return jnp.broadcast_to(value, shape)
    # This compiles nothing.
    return jax.device_put(np.broadcast_to(np.asarray(value, jnp.result_type(value)), shape))


def _is_estimated(name: str, leaf: Any, hold: ArrayLike | None) -> bool:
    if not _is_number(leaf) or np.size(leaf) == 0 or (hold is not None and np.all(hold)):
        return False
    dtype = jnp.result_type(leaf) if isinstance(leaf, int | float) else leaf.dtype
    if jnp.issubdtype(dtype, jnp.signedinteger):
        raise TypeError(
            f"{name} is the integer {brief(leaf)}, which cannot be estimated. Write it as a float "
            "(1.0, not 1), or name it in fixed= to hold it."
        )
    # Flags, keys and the unsigned counters of random streams are no parameters.
    return bool(jnp.issubdtype(dtype, jnp.floating))


def _slot(number: int, name: str, leaf: Any, rule: Constraint, hold: Any, start: int) -> _Slot:
    shape = np.shape(leaf)
    try:
        held = np.broadcast_to(False if hold is None else hold, shape)
    except ValueError:
        raise ValueError(f"fixed has the shape {np.shape(hold)} for {name}, not {shape}.") from None
    if held.any() and not is_elementwise(rule):
        raise ValueError(f"{name} is a {rule!r}, so fix all of its elements or none.")
    if not is_traced(leaf):
        value = np.asarray(leaf, default_float())
        if not is_inside(rule, value[~held] if is_elementwise(rule) else value):
            wanted = "be finite" if type(rule) is Constraint else f"lie strictly inside {rule!r}"
            raise ValueError(f"{name} must {wanted}, but it is {brief(value)}. Start elsewhere.")
        rule = narrowed(rule, value)
    whole = _whole_slot(number, name, shape, rule, start)
    return whole._replace(moving=np.flatnonzero(~held)) if is_elementwise(rule) else whole


def _whole_slot(
    number: int, name: str, shape: tuple[int, ...], rule: Constraint, start: int
) -> _Slot:
    if not is_elementwise(rule):
        like = jax.ShapeDtypeStruct(shape, default_float())
        shape = jax.eval_shape(functools.partial(unconstrain, rule), like).shape
    moving = np.flatnonzero(np.broadcast_to(what_varies(rule)[0], shape))
    return _Slot(number, name, rule, shape, start, moving)

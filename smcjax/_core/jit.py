"""`jax.jit` for arguments that mix arrays with other things, and that frees what it compiles."""

import contextlib
import dataclasses
import functools
import itertools
import sys
import types
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from smcjax._core import lockstep
from smcjax._core.checks import in_smcjax
from smcjax._core.context import precise_products
from smcjax._core.cores import is_untraced, jax_settings, num_cores, on_one_cpu
from smcjax._core.digest import Opaque, digest
from smcjax._core.loops import with_whole_loops
from smcjax._core.memory import available
from smcjax._core.platform import is_forced
from smcjax._core.programs import CODE, MOST_PROGRAMS, Latest, Program, is_plain_call
from smcjax._core.records import Settings, hashable
from smcjax._core.trees import PyTree, default_float, is_traced
from smcjax._core.types import Data

Function = TypeVar("Function", bound=Callable[..., Any])
Code = TypeVar("Code", bound="UserCode")
# Options for the compiler. They are given only on one CPU, where XLA is known to take them.
Flags: TypeAlias = dict[str, object] | None

# An estimator's programs are the largest, so each is kept for only this many shapes of the data.
_MOST_SHAPES = 6


class Unserved(Exception):
    """A program needs more of some `UserCode` than its `Reading` holds."""


class Reading(NamedTuple):
    """What some `UserCode` computes: `build(numbers)` can take its place."""

    build: Callable[[list[Array]], "UserCode"]
    numbers: list[Array]


class _Call(NamedTuple):
    """All that decides a program, but for its arrays.

    Attributes:
        editions: Those of the `UserCode` in the skeleton.
        readings: For each place in the skeleton where a reading stands, its count of numbers.
    """

    function: Callable[..., PyTree]
    skeleton: "Skeleton"
    options: "_Options"
    flags: Callable[[], Flags]
    editions: tuple[int, ...] = ()
    readings: tuple[tuple[int, int], ...] = ()

    def program(self, variant: Hashable) -> Program:
        flags = self.flags() if on_one_cpu() and jax.__version_info__[:2] <= (0, 12) else None

        def compiled(arrays: Sequence[Array]) -> PyTree:
            true, *arrays = arrays

            def run() -> PyTree:
                others: list[Any] = list(self.skeleton.others)
                rest = iter(arrays[others.count(None) :])
                for place, count in self.readings:
                    others[place] = others[place](list(itertools.islice(rest, count)))
                arguments = Skeleton(self.skeleton.structure, tuple(others)).fill(arrays)
                return self.function(*arguments, **self.options.values)

            with precise_products():
                return with_whole_loops(run, true) if flags and self.flags is _brief else run()

        compiled.__name__ = compiled.__qualname__ = self.function.__name__
        try:
            name = digest(self, str(variant), flags) if not any(self.editions) else ""
        except Opaque:
            if self.readings:
                raise Unserved from None
            name = ""
        return Program(compiled, flags, name)


def _usual() -> Flags:
    return None


def _one_core() -> Flags:
    # XLA shares even 512 numbers among threads, and waking one takes several times their work.
    return {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def _brief() -> Flags:
    """Options that compile small steps sooner."""
    version = jax.__version_info__[:2]
    # A library's kernels cost more to call than small arrays take, and none fits in a whole loop.
    flags: dict[str, object] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    flags["xla_cpu_parallel_codegen_split_count"] = 2 * num_cores()
    if not jax.config.read("jax_disable_most_optimizations"):
        flags["xla_backend_optimization_level"] = 1
    return flags | ({"xla_cpu_use_fusion_emitters": False} if version == (0, 10) else {})


_SHARED = 0
_editions = itertools.count(_SHARED + 1)
_caches: dict[int, Latest[Program]] = {_SHARED: Latest()}


class UserCode(Settings):
    """Settings that hold a user's functions, and own the programs that are compiled from them.

    A function may read a global that has since changed, so no two instances share a program, unless
    all their functions are this package's own, or they are given `with_reading`.
    """

    @classmethod
    def _register(cls) -> None:
        # The edition also keeps equal instances apart in the cache of a user's `jax.jit`.
        jax.tree_util.register_pytree_node(
            cls, lambda code: ((), (_edition(code), code)), lambda static, _: static[1]
        )

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def _edition(code: UserCode) -> int:
    """The number of the cache that holds the programs of `code`."""
    if "_edition" not in vars(code):
        edition = next(_editions) if _holds_user_function(code) else _SHARED
        vars(code)["_edition"] = edition
        if edition != _SHARED:
            _caches[edition] = Latest()
            weakref.finalize(code, _caches.pop, edition).atexit = False
    return vars(code)["_edition"]


def _holds_user_function(value: object) -> bool:
    parts: Iterable[object]
    if isinstance(value, Settings):
        parts = (getattr(value, field.name) for field in dataclasses.fields(value) if field.compare)
    elif isinstance(value, functools.partial):
        parts = (value.func, value.args, value.keywords)
    elif isinstance(value, types.MethodType):
        parts = (value.__func__, value.__self__)
    elif isinstance(value, tuple | list | dict):
        parts = value.values() if isinstance(value, dict) else value
    else:
        return (callable(value) and not in_smcjax(value)) or is_traced(value)
    return any(map(_holds_user_function, parts))


def _copy(code: Code, **attributes: object) -> Code:
    copy = object.__new__(type(code))
    vars(copy).update(code.__getstate__(), _edition=_edition(code), **attributes)
    return copy


def _stand_in(code: UserCode) -> UserCode:
    """An equal copy for the programs to hold, since they must not keep their owner alive."""
    if "_stand_in" not in vars(code):
        vars(code)["_stand_in"] = _copy(code, _stand_in=None)
    return vars(code)["_stand_in"] or code


def with_reading(code: Code, reading: Reading) -> Code:
    """An equal copy, whose programs are those of all code with that `reading.build`."""
    return _copy(code, _reading=reading, _owner=code, _stand_in=_stand_in(code))


def detached(code: Code) -> Code:
    """An equal copy for a result to hold, which does not keep the programs of `code` alive."""
    return _copy(code, _reading=vars(code).get("_reading"), _stand_in=_stand_in(code))


def forget_programs() -> None:
    """Frees all that has been compiled."""
    for cache in list(_caches.values()):
        cache.clear()
    CODE.clear()
    jax.clear_caches()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Skeleton:
    """What is left of a pytree without its arrays. None marks the place of an array."""

    structure: PyTreeDef
    others: tuple[object, ...]

    def __post_init__(self) -> None:
        # Every call of a program makes one and looks it up, so this is kept quick.
        identity = (
            self.structure,
            *[other if other is None else hashable(other) for other in self.others],
        )
        vars(self).update(_identity=identity, _hash=hash(identity))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Skeleton) and vars(self)["_identity"] == vars(other)["_identity"]

    def __hash__(self) -> int:
        return vars(self)["_hash"]

    def fill(self, arrays: Sequence[Array]) -> PyTree:
        """The pytree, with `arrays` put back in order."""
        remaining = iter(arrays)
        leaves = [next(remaining) if other is None else other for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def partition(tree: PyTree) -> tuple[list[Array], Skeleton]:
    """The arrays and numbers of `tree`, and all the rest."""
    return _partition(tree)[:2]


def _partition(tree: PyTree) -> tuple[list[Array], Skeleton, list[object]]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, UserCode))
    arrays = list(map(_as_array, leaves))
    if "equinox" in sys.modules and any(type(leaf) is int for leaf in leaves):
        # By Equinox's convention a module's plain integers are sizes, to be used in `range`.
        sizes = (
            type(leaf) is int and held for leaf, held in zip(leaves, _in_module(tree), strict=True)
        )
        arrays = [None if is_size else array for array, is_size in zip(arrays, sizes, strict=True)]
    others = tuple(
        None if array is not None else _stand_in(leaf) if isinstance(leaf, UserCode) else leaf
        for leaf, array in zip(leaves, arrays, strict=True)
    )
    return [array for array in arrays if array is not None], Skeleton(structure, others), leaves


def is_module(node: object) -> bool:
    """Whether `node` is an Equinox module. Equinox is not imported for this."""
    return isinstance(node, getattr(sys.modules.get("equinox"), "Module", ()))


def _in_module(tree: PyTree) -> Iterator[bool]:
    """For each leaf that `partition` sees, whether it lies in an Equinox module."""
    for node in jax.tree.leaves(tree, lambda node: is_module(node) or isinstance(node, UserCode)):
        count = len(jax.tree.leaves(node, lambda part: isinstance(part, UserCode)))
        yield from [is_module(node)] * count


def _as_array(leaf: object) -> Data:
    # Weak types are made strong, or 0.5 and an array that holds 0.5 would each compile.
    if isinstance(leaf, jax.Array):
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf if leaf.dtype.kind in "biufV" else None
    if isinstance(leaf, float):
        return np.asarray(leaf, default_float())
    if isinstance(leaf, int) and not isinstance(leaf, bool):
        return np.asarray(leaf)
    return None


class _Options(Settings):
    values: dict[str, object]


_NO_OPTIONS = _Options({})


def jit(function: Function) -> Function:
    """Traces the arrays and numbers in the positional arguments. Keywords are static."""
    return _jit(function, MOST_PROGRAMS, _usual)


def large_jit(function: Function) -> Function:
    """`jit` for an estimator's program, which is large, and seldom needed for an earlier shape."""
    return _jit(function, _MOST_SHAPES, _usual)


def brief_jit(function: Function) -> Function:
    """`large_jit` for small steps, which take longer to compile and to dispatch than to compute.

    A large cloud would run up to twice as long. The function must never be called under a JAX
    transformation.
    """
    return _jit(function, _MOST_SHAPES, _brief)


def one_core_jit(function: Function) -> Function:
    """`large_jit` for a few thousand particles. It must not be called under a transformation."""
    return _jit(function, _MOST_SHAPES, _one_core)


def kinds_of(arrays: Sequence[Array]) -> tuple[Hashable, ...]:
    """The shape of each, and the type that it has in a program."""
    types = _types(jax.enable_x64.value)
    return tuple([(array.shape, types(array.dtype)) for array in arrays])


@functools.cache
def _types(x64: bool) -> Callable[[Any], Any]:
    return functools.cache(
        functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    )


def _variant(arrays: Sequence[Array]) -> Hashable:
    return kinds_of(arrays), jax_settings(), available(), is_forced()


def ahead(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Begins to compile a `jit` function's call, while the caller goes on to trace the next.

    It returns zeros in the shapes of the results.
    """

    def prepare(program: Program, arrays: Sequence[Array]) -> PyTree:
        if not is_plain_call(arrays):
            return program(arrays)
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), program.prepare(arrays))

    return function.with_program(prepare, arguments, {})  # type: ignore[attr-defined]


def _jit(function: Function, most_shapes: int, flags: Callable[[], Flags]) -> Function:
    def with_program(use: Callable[..., PyTree], arguments: PyTree, options: Any) -> PyTree:
        def attempt(call: _Call, arrays: list[Any], cache: Latest[Program]) -> PyTree:
            variant = _variant(arrays)
            program = cache.get(call, variant, lambda: call.program(variant), most_shapes)
            return use(program, [np.True_, *arrays])

        arrays, skeleton, leaves = _partition(arguments)
        codes = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, UserCode)}
        call = _Call(function, skeleton, _Options(options) if options else _NO_OPTIONS, flags)
        readings: dict[int, Any] = {at: vars(code).get("_reading") for at, code in codes.items()}
        editions = tuple(map(_edition, codes.values()))
        # A stand-in can outlive its owner, inside a derivative rule that JAX calls later.
        own = _caches.get(max(editions, default=_SHARED), _caches[_SHARED])
        if readings and all(readings.values()) and is_untraced():
            others = [
                readings[at].build if at in codes else o for at, o in enumerate(skeleton.others)
            ]
            shared = call._replace(
                skeleton=Skeleton(skeleton.structure, tuple(others)),
                readings=tuple((at, len(each.numbers)) for at, each in readings.items()),
            )
            numbers = [array for each in readings.values() for array in each.numbers]
            # One that the readings could not serve is among its own.
            if not (own and own.has(call._replace(editions=editions), _variant(arrays))):
                with contextlib.suppress(Unserved):
                    return attempt(shared, arrays + numbers, _caches[_SHARED])
        return attempt(call._replace(editions=editions), arrays, own)

    @functools.wraps(function)
    def run(*arguments: PyTree, **options: object) -> PyTree:
        return with_program(lockstep.call, arguments, options)

    vars(run)["with_program"] = with_program
    return cast(Function, run)

"""`jax.jit` for arguments that mix arrays with other things, and that frees what it compiles."""

import dataclasses
import functools
import itertools
import sys
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from smcjax._core.checks import in_smcjax
from smcjax._core.context import precise_products
from smcjax._core.cores import call_in_turn, num_cores, on_one_cpu
from smcjax._core.loops import with_whole_loops
from smcjax._core.records import Settings
from smcjax._core.trees import PyTree, default_float
from smcjax._core.types import Data

Function = TypeVar("Function", bound=Callable[..., Any])


# A program holds megabytes and hundreds of memory maps, so only this many of the latest are kept:
# for each model, and for all calls that have none of the user's.
_MOST_PROGRAMS = 64
# An estimator's programs are the largest, so each is kept for only this many shapes of the data.
_MOST_SHAPES = 6


class _Call(NamedTuple):
    """All that decides a program, but for the shapes of its arrays."""

    function: Callable[..., PyTree]
    skeleton: "Skeleton"
    options: "_Options"
    editions: tuple[int, ...]
    brief: bool

    def program(self) -> Callable[..., PyTree]:
        flags = _cpu_flags() if self.brief else None

        def compiled(arrays: list[Array], true: Any) -> PyTree:
            arguments = self.skeleton.fill(arrays)
            run = functools.partial(self.function, *arguments, **self.options.values)
            with precise_products():
                return with_whole_loops(run, true) if flags else run()

        compiled.__name__ = compiled.__qualname__ = self.function.__name__
        return jax.jit(compiled, compiler_options=flags)


class _Programs:
    """The programs that were used last. Each serves one shape, so that dropping it frees it."""

    def __init__(self) -> None:
        self._kept: dict[tuple[_Call, Hashable], Callable[..., PyTree]] = {}

    def get(self, call: _Call, shapes: Hashable, most_shapes: int) -> Callable[..., PyTree]:
        if (program := self._kept.pop((call, shapes), None)) is None:
            program, alike = call.program(), [key for key in self._kept if key[0] == call]
            if len(alike) >= most_shapes:
                del self._kept[alike[0]]
            if len(self._kept) >= _MOST_PROGRAMS:
                del self._kept[next(iter(self._kept))]
        self._kept[call, shapes] = program
        return program


def _cpu_flags() -> dict[str, object] | None:
    """Options that compile small steps sooner, where XLA is known to take them."""
    version = jax.__version_info__[:2]
    if not on_one_cpu() or version > (0, 12):
        return None
    # A library's kernels cost more to call than small arrays take, and none fits in a whole loop.
    flags: dict[str, object] = {"xla_cpu_experimental_ynn_fusion_type": ""}
    flags["xla_cpu_parallel_codegen_split_count"] = 2 * num_cores()
    if not jax.config.read("jax_disable_most_optimizations"):
        flags["xla_backend_optimization_level"] = 1
    return flags | ({"xla_cpu_use_fusion_emitters": False} if version == (0, 10) else {})


_lock = threading.RLock()
_SHARED = 0
_editions = itertools.count(_SHARED + 1)
_caches = {_SHARED: _Programs()}


class UserCode(Settings):
    """Settings that hold a user's functions, and own the programs that are compiled from them.

    A function may read a global that has since changed, so no two instances share a program, unless
    all their functions are this package's own. The programs are freed with the instance.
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
            _caches[edition] = _Programs()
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
        return callable(value) and not in_smcjax(value)
    return any(map(_holds_user_function, parts))


def _stand_in(code: UserCode) -> UserCode:
    """An equal copy for the programs to hold, since they must not keep their owner alive."""
    if "_stand_in" not in vars(code):
        copy = object.__new__(type(code))
        vars(copy).update(code.__getstate__(), _edition=_edition(code), _stand_in=None)
        vars(code)["_stand_in"] = copy
    return vars(code)["_stand_in"] or code


class Skeleton(Settings):
    """What is left of a pytree without its arrays. None marks the place of an array."""

    structure: PyTreeDef
    others: tuple[object, ...]

    def fill(self, arrays: Sequence[Array]) -> PyTree:
        """The pytree, with `arrays` put back in order."""
        remaining = iter(arrays)
        leaves = [next(remaining) if other is None else other for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def partition(tree: PyTree) -> tuple[list[Array], Skeleton]:
    """The arrays and numbers of `tree`, and all the rest."""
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
    return [array for array in arrays if array is not None], Skeleton(structure, others)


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


def jit(function: Function) -> Function:
    """Traces the arrays and numbers in the positional arguments. Keywords are static."""
    return _jit(function, _MOST_PROGRAMS, brief=False)


def large_jit(function: Function) -> Function:
    """`jit` for an estimator's program, which is large, and seldom needed for an earlier shape."""
    return _jit(function, _MOST_SHAPES, brief=False)


def brief_jit(function: Function) -> Function:
    """`large_jit` for small steps, which take longer to compile and to dispatch than to compute.

    A large cloud would run up to twice as long. The function must never be called under a JAX
    transformation.
    """
    return _jit(function, _MOST_SHAPES, brief=True)


def _jit(function: Function, most_shapes: int, brief: bool) -> Function:
    @functools.wraps(function)
    def run(*arguments: PyTree, **options: object) -> PyTree:
        arrays, skeleton = partition(arguments)
        editions = [_edition(other) for other in skeleton.others if isinstance(other, UserCode)]
        # A stand-in can outlive its owner, inside a derivative rule that JAX calls later.
        cache = _caches.get(max(editions, default=_SHARED), _caches[_SHARED])
        call = _Call(function, skeleton, _Options(options), tuple(editions), brief)
        # Threads that ask at once must get one program, which JAX then compiles once.
        with _lock:
            program = cache.get(call, tuple(array.shape for array in arrays), most_shapes)
        return call_in_turn(program, arrays, np.True_ if brief else None)

    return cast(Function, run)

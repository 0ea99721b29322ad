"""A traced function as machine code, which is compiled only if no one has done so before.

A program is looked for on disk by its name, which saves tracing it. Failing that it is traced, and
its text is looked for in memory and on disk. Only then is it compiled.
"""

import concurrent.futures
import contextlib
import functools
import gc
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from smcjax._core import disk
from smcjax._core.cores import as_one_of, factorises_batches, in_turn, is_untraced
from smcjax._core.digest import digest
from smcjax._core.progress import compiling
from smcjax._core.trees import PyTree, is_key

Value = TypeVar("Value")

# A program holds megabytes and hundreds of memory maps, so each cache keeps only its latest.
MOST_PROGRAMS = 64


class Latest(Generic[Value]):
    """The values that were used last."""

    def __init__(self) -> None:
        self._kept: dict[tuple[Hashable, Hashable], Value] = {}
        self._lock = threading.RLock()

    def get(
        self, kind: Hashable, variant: Hashable, make: Callable[[], Value], most: int = 1
    ) -> Value:
        """That for this `variant` of a `kind`, of which at `most` so many are kept."""
        with self._lock:
            if (value := self._kept.pop((kind, variant), None)) is None:
                value, alike = make(), [key for key in self._kept if key[0] == kind]
                if len(alike) >= most:
                    del self._kept[alike[0]]
                while len(self._kept) >= MOST_PROGRAMS:
                    del self._kept[next(iter(self._kept))]
            self._kept[kind, variant] = value
            return value

    def has(self, kind: Hashable, variant: Hashable) -> bool:
        return (kind, variant) in self._kept

    def __len__(self) -> int:
        return len(self._kept)

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()


class _Outline(NamedTuple):
    """What tracing a program has shown. `text` is a digest, and empty if none can vouch for it."""

    structure: PyTreeDef
    results: tuple[tuple[tuple[int, ...], Any], ...]
    factorises: bool
    text: str = ""


class _Code:
    """The machine code of one text. Whoever needs it first compiles it, and others wait."""

    def __init__(self) -> None:
        self.compiled: Compiled | None = None
        self._lock = threading.Lock()

    def load(self, text: str) -> bool:
        with self._lock:
            if self.compiled is None and text and (found := disk.load(disk.path_for(text))):
                code, arguments, results = found
                if b"lapack" in code:
                    _load_lapack()
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    self.compiled = serialize_executable.deserialize_and_load(
                        code, arguments, results, execution_devices=jax.devices()[:1]
                    )
            return self.compiled is not None

    def compile(self, text: str, lowered: Lowered, path: Path | None) -> Compiled:
        """Code that was itself loaded cannot be stored again, so only new code goes to `path`."""
        self.load(text)
        with self._lock:
            if self.compiled is None:
                self.compiled = compiled = lowered.compile()
                shardings = jax.tree.leaves(compiled.output_shardings)
                if path and all(each.device_set == {jax.devices()[0]} for each in shardings):
                    with contextlib.suppress(ValueError, jax.errors.JaxRuntimeError):
                        disk.store(path, serialize_executable.serialize(compiled))
            return self.compiled


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call of it. Stored code would find none."""
    jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), np.float32))


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes many objects and almost no garbage. Collecting takes a fifth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


CODE: Latest[_Code] = Latest()
_background = concurrent.futures.ThreadPoolExecutor(thread_name_prefix="smcjax-compile")


class Program:
    """`function(arrays)` for one shape of the arrays, and one set of JAX's settings.

    Args:
        function: It returns any pytree of arrays.
        flags: Options for the compiler.
        name: A digest of all that decides the function, or empty if there is none.
    """

    def __init__(
        self,
        function: Callable[[Sequence[Array]], PyTree],
        flags: dict[str, object] | None,
        name: str,
    ) -> None:
        self._function, self._flags, self._name = function, flags, name
        self._jitted: Any = jax.jit(function, compiler_options=flags)
        self._lock = threading.Lock()
        self._outline: _Outline | None = None
        self._compiled: Compiled | None = None
        self._pending: Callable[[], Compiled] | None = None
        self._factorises: bool | None = None
        self._vectorised: dict[Hashable, Program] = {}
        self._bytes: int | None = None

    def __call__(self, arrays: Sequence[Array]) -> PyTree:
        if not is_plain_call(arrays):
            return in_turn(lambda: self._jitted(arrays), lambda: self._has_batches(arrays))
        outline = self._outline or self._traced(arrays)
        if not outline.results:
            return outline.structure.unflatten([])
        if (compiled := self._compiled) is None:
            compiled = self._finished()
        found = in_turn(lambda: compiled(*arrays), lambda: outline.factorises)
        return outline.structure.unflatten(found)

    def prepare(self, arrays: Sequence[Array]) -> PyTree:
        """Traces now and compiles in another thread. It returns the shapes of the results."""
        outline = self._outline or self._traced(arrays)
        with self._lock:
            if (pending := self._pending) is not None:
                context = as_one_of(1)

                def as_the_caller() -> Compiled:
                    with context():
                        return pending()

                future: Future[Compiled] = _background.submit(as_the_caller)
                self._pending = future.result
        return outline.structure.unflatten(jax.ShapeDtypeStruct(*each) for each in outline.results)

    def vectorised(self, like: Sequence[Array], mapped: tuple[bool, ...], width: int) -> "Program":
        """That for `width` rows of the `mapped` among arrays `like` these. Keys come as data."""
        if (mapped, width) not in self._vectorised:
            impls = [
                jax.random.key_impl(array) if flag and is_key(array) else None
                for array, flag in zip(like, mapped, strict=True)
            ]
            function, axes = self._function, [0 if flag else None for flag in mapped]

            def of_row(*row: Array) -> PyTree:
                pairs = zip(row, impls, strict=True)
                return function([jax.random.wrap_key_data(a, impl=i) if i else a for a, i in pairs])

            @functools.wraps(function)
            def of_rows(arrays: Sequence[Array]) -> PyTree:
                return jax.vmap(of_row, axes)(*arrays)

            name = self._name and digest(self._name, mapped, width)
            self._vectorised[mapped, width] = Program(of_rows, self._flags, name)
        return self._vectorised[mapped, width]

    def working_bytes(self, arrays: Sequence[Array]) -> int:
        """The memory that a call takes beside its arguments, as far as the compiler tells."""
        if self._bytes is None:
            if not is_plain_call(arrays):
                stats = self._jitted.lower(arrays).compile().memory_analysis()
            else:
                stats = self._traced(arrays).results and self._finished().memory_analysis()
            self._bytes = stats.temp_size_in_bytes + stats.output_size_in_bytes if stats else 0
        return self._bytes

    def _has_batches(self, arrays: Sequence[Array]) -> bool:
        if self._factorises is None:
            self._factorises = factorises_batches(self._jitted.trace(arrays).jaxpr.jaxpr)
        return self._factorises

    def _finished(self) -> Compiled:
        if (pending := self._pending) is not None:
            with compiling():
                self._compiled = pending()
            self._pending = None
        assert self._compiled is not None
        return self._compiled

    def _traced(self, arrays: Sequence[Array]) -> _Outline:
        with self._lock:
            if self._outline is None:
                path = disk.path_for(self._name) if self._name else None
                if (outline := disk.load(path)) is None or not self._load(outline):
                    with compiling(), _without_collections():
                        outline = self._trace(arrays)
                    if outline.text or not outline.results:
                        disk.store(path, outline)
                self._outline = outline
            return self._outline

    def _load(self, outline: _Outline) -> bool:
        if outline.results and (code := CODE.get(outline.text, None, _Code)).load(outline.text):
            self._compiled = code.compiled
        return not outline.results or self._compiled is not None

    def _trace(self, arrays: Sequence[Array]) -> _Outline:
        structures = []

        def flat(*arrays: Array) -> list[Array]:
            # With no argument dropped, two programs with one text can stand for each other.
            # `keep_unused` would keep them too, but JAX 0.12 then never frees the program.
            kept = jax.lax.optimization_barrier(arrays)
            leaves, structure = jax.tree.flatten(self._function(kept))
            structures.append(structure)
            return leaves

        # A new name keeps JAX's own cache from answering, with code that could not be stored.
        mark = f"_{uuid.uuid4().hex}" if disk.folder() else ""
        flat.__name__ = flat.__qualname__ = self._function.__name__ + mark
        traced = jax.jit(flat, compiler_options=self._flags).trace(*arrays)
        closed = traced.jaxpr
        results = tuple((each.shape, each.dtype) for each in closed.out_avals)  # type: ignore[attr-defined]
        outline = _Outline(structures[0], results, factorises_batches(closed.jaxpr))
        if not results:
            return outline
        lowered = traced.lower()
        source = lowered.as_text().replace(mark, "")
        arguments = source.partition("@main(")[2].partition("\n")[0].count("%arg")
        # A callback, or a constant that JAX passes as an argument, is more than the text shows.
        is_whole = "callback" not in source and arguments == len(arrays)
        kinds = [each.str_short() + str(each) for each in (*closed.in_avals, *closed.out_avals)]
        text = digest(source, kinds, self._flags) if is_whole else ""
        code = CODE.get(text, None, _Code) if text else _Code()
        path = disk.path_for(text) if text and mark else None
        self._pending = functools.partial(code.compile, text, lowered, path)
        return outline._replace(text=text)


def is_plain_call(arrays: Sequence[Array]) -> bool:
    """Whether a program would simply run on the first device, so that any process's code serves."""
    config: Any = jax.config
    if (
        not is_untraced()
        or config.jax_disable_jit
        or config.jax_debug_nans
        or config.jax_debug_infs
    ):
        return False
    if jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        return False
    first = jax.devices()[0]
    if config.jax_default_device not in (None, first):
        return False
    is_alone = first.platform == "cpu" and jax.device_count() == 1
    return is_alone or not any(getattr(array, "committed", False) for array in arrays)

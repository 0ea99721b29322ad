"""Series padded to one length, and a method that stands still on the padding."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.records import Record
from smcjax._core.trees import PyTree, describe, index, is_float, is_traced, select, zeros_like
from smcjax._core.types import Key
from smcjax._model.data import Series, as_series
from smcjax._model.step import StepModel
from smcjax._numerics.derivatives import any_in_batch
from smcjax.filters._method import (
    Capabilities,
    Loop,
    Method,
    Run,
    Scanned,
    StepInfo,
    num_shards,
    on_line,
    run_method,
    scan_with,
    step_noise,
    take_step,
    with_plain_derivatives,
)


class Panel(Record):
    """S series, each padded with its last row: `series` has the leading axes (S, T)."""

    series: Series
    lengths: Any

    def padded(self, number: Any) -> Series:
        """One series for `Padded`, whose inputs say which steps are real."""
        series = index(self.series, number)
        return series._replace(
            inputs=(series.inputs, jnp.arange(len(series)) < self.lengths[number])
        )


def as_panel(ys: Any, inputs: Any, mask: Any) -> Panel:
    """Checks and pads the data of a panel. Call it outside `jit`."""
    ys = _as_list("ys", ys)
    inputs, mask = (
        [None] * len(ys) if given is None else _as_list(name, given, len(ys))
        for name, given in (("inputs", inputs), ("mask", mask))
    )
    members = []
    for number, parts in enumerate(zip(ys, inputs, mask, strict=True)):
        try:
            members.append(as_series(*parts))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In series {number} of the panel: {error}") from None
    if any(member.mask is not None for member in members):
        members = [member._replace(mask=_full_mask(member)) for member in members]
    for number, member in enumerate(members):
        if _form(member) != _form(members[0]):
            found, wanted = (describe((one.ys, one.inputs)) for one in (member, members[0]))
            raise ValueError(
                f"The series of a panel may differ only in length, but the (ys, inputs) of series "
                f"{number} are {found}, and those of series 0 are {wanted}."
            )
    lengths = np.array([len(member) for member in members], np.int32)
    rows = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    rows += (np.cumsum(lengths) - lengths)[:, None]
    join = jnp.concatenate if is_traced(members) else np.concatenate
    return Panel(jax.tree.map(lambda *leaves: join(leaves)[rows], *members), lengths)


def _as_list(name: str, given: Any, count: int | None = None) -> list[Any]:
    is_array = isinstance(given, jax.Array | np.ndarray) and given.ndim > 1
    if not (is_array or isinstance(given, list | tuple)) or not len(given):
        raise TypeError(
            f"In a panel, {name} must be a list with an entry for each series, or an array with a "
            "row for each. From a DataFrame, take [frame[name] for name in frame]."
        )
    if count is not None and len(given) != count:
        raise ValueError(f"{name} has {len(given)} entries, but ys has {count} series.")
    return list(given if is_traced(given) or not is_array else np.asarray(given))


def _full_mask(member: Series) -> PyTree:
    def widen(y: Any, flags: Any = True) -> Any:
        arrays: Any = jnp if is_traced(flags) else np
        flags = arrays.asarray(flags, bool)
        return arrays.broadcast_to(flags[(..., *[None] * (y.ndim - flags.ndim))], y.shape)

    return jax.tree.map(widen, member.ys, *(() if member.mask is None else (member.mask,)))


def _form(member: Series) -> Any:
    leaves, structure = jax.tree.flatten(member)
    return structure, [leaf.shape[1:] for leaf in leaves]


class Padded(Method):
    """`method`, on a series from `Panel.padded`. Past its end, the state stays as it is."""

    method: Method

    @property
    def capabilities(self) -> Capabilities:
        """What this method can do."""
        return self.method.capabilities

    @property
    def _num_shards(self) -> int:
        return num_shards(self.method)

    @property
    def _on_line(self) -> Method:
        inner = on_line(self.method)
        return self if inner is self.method else Padded(inner)

    def _scan(self, key: Key, steps: StepModel, loop: Loop) -> Scanned:
        # A method that reads ahead must see the padding as missing data.
        observed = select(
            steps.data.inputs[1], steps.data.observed, zeros_like(steps.data.observed)
        )
        real = _unwrapped(steps._replace(data=steps.data._replace(observed=observed)))
        return scan_with(self.method, key, real, lambda method, noise: loop(Padded(method), noise))

    def _noise(self, key: jax.Array) -> PyTree:
        return step_noise(self.method, key)

    def _advance(self, noise: PyTree, step: StepModel, state: Any) -> tuple[Any, StepInfo]:
        if state is None:
            return take_step(self.method, noise, _unwrapped(step), None)
        active = step.data.inputs[1]
        traced, shapes = jax.make_jaxpr(
            lambda: take_step(self.method, noise, _unwrapped(step), state), return_shape=True
        )()
        rest = state, jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes[1])

        def stepped_or_resting() -> tuple[Any, StepInfo]:
            # This keeps a NaN past the end out of the gradient. A `cond` on each series' own flag
            # would too, but batched inside a derivative rule it cannot be transposed.
            operands = [
                jnp.where(active, value, jax.lax.stop_gradient(value)) if is_float(value) else value
                for value in traced.consts
            ]
            leaves = jax.core.eval_jaxpr(traced.jaxpr, operands)
            stepped = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
            return jax.tree.map(lambda new, old: jnp.where(active, new, old), stepped, rest)

        return jax.lax.cond(any_in_batch(active), stepped_or_resting, lambda: rest)

    def _run(self, run: Run, *operands: PyTree) -> PyTree:
        return run_method(
            self.method, lambda method, *given: run(Padded(method), *given), *operands
        )

    def _with_plain_derivatives(self) -> Self:
        return self._replace(method=with_plain_derivatives(self.method))


def _unwrapped(step: StepModel) -> StepModel:
    return step._replace(data=step.data._replace(inputs=step.data.inputs[0]))

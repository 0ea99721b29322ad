"""The arguments of `posterior`, checked and made into what its samplers work on."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smcjax._core.types import Data, Key, Params, PyTree
from smcjax._likelihood.arguments import checked_transform, generic_params
from smcjax._likelihood.natural import element_table
from smcjax._model.data import Series
from smcjax._model.model import Model, check_function
from smcjax._model.panel import Panel
from smcjax._model.reading import read
from smcjax._plan.defaults import as_named
from smcjax._storage.journal import Probe
from smcjax.dist._compose import looks_like_distribution
from smcjax.dist._custom import LogDensity
from smcjax.estimation._bayes.prior import as_prior
from smcjax.estimation._bayes.target import Target, check_not_traced, target_of
from smcjax.estimation._posterior.priors import (
    AroundStart,
    Base,
    FromPrior,
    JointDensity,
    JointPrior,
    params_at,
)
from smcjax.filters._method import Method


def checked_setting(
    key: Key,
    model: Model,
    prior: PyTree,
    ys: Data,
    data: Series | Panel,
    method: Method | None,
    start: Params,
    constraints: PyTree,
    fixed: PyTree,
) -> tuple[Target, Base, Callable[[], dict[str, object]]]:
    """The target, the distribution to start from, and what gives a checkpoint's entries."""
    check_not_traced("posterior", key, prior, data)
    checked: Any
    base: Base
    if (function := _joint_density(prior)) is None:
        if any(given is not None for given in (start, constraints, fixed)):
            raise TypeError(
                "start, constraints and fixed serve a prior that is a function. Distributions give "
                "their own ranges, and a plain number in the prior holds a parameter."
            )
        checked = as_prior("posterior", prior)
        base = FromPrior(key, checked)
    else:
        check_function("prior", function, "params")
        if start is None and model.start is None:
            raise TypeError(
                "A prior that is a function does not show the parameters' shapes. Pass plausible "
                "ones as start=, and their ranges as constraints=."
            )
        start = model.start(ys) if start is None else start  # type: ignore[misc]
        transform = checked_transform("posterior", key, model, start, data, constraints, fixed)
        checked, base = JointPrior(JointDensity(function), transform), AroundStart(transform)
    target = target_of(
        model,
        checked,
        params_at(checked, np.full(checked.transform.size, 1 / 64))
        if function is None
        else generic_params(checked.transform),
        ys,
        data,
    )
    target = target._replace(
        model=read(model, *target.likelihood.member(checked.middle()), "posterior", method)
    )

    def identity() -> dict[str, object]:
        entries: dict[str, object] = {"key": key, "prior": prior, "method": as_named(method)}
        if function is not None:
            entries |= {
                "start": checked.transform,
                "prior's value": Probe(lambda: function(checked.middle())),
            }
        return entries | target.likelihood.identity(checked.middle())

    return target, base, identity


def _joint_density(prior: PyTree) -> Callable[[Params], Any] | None:
    if isinstance(prior, LogDensity):
        return prior.function
    # A pytree of distributions may be callable too, as a module is.
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(prior))
    return prior if callable(prior) and is_leaf and not looks_like_distribution(prior) else None


def coordinate_names(target: Target) -> list[str]:
    """For each free number, the name of a parameter that it moves."""
    prior, size = target.prior, target.prior.transform.size
    before, after = (element_table(params_at(prior, np.full(size, x))) for x in (0.25, 0.5))
    names = [name for name in before if before[name] != after[name]]
    # A simplex or a matrix has more elements than free numbers.
    return names if len(names) == size else ["one of the parameters"] * size

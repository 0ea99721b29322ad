"""Random effects: parameters that are drawn once for each series."""

from collections.abc import Callable

from smcjax._core.checks import whole_number
from smcjax._core.types import Params, PyTree
from smcjax._model.effects import with_effects
from smcjax._model.model import Context, Law, Model, check_function, check_model


def random_effects(
    model: Model,
    effects: Callable[[Params, Context], Law],
    *,
    constraints: PyTree = None,
    start: Callable[..., Params] | None = None,
    num_points: int | None = None,
) -> Model:
    """`model`, with some parameters drawn once for each series of a `Panel`.

    The state is `{"effects": ..., "state": ...}`, so `smooth` gives each series' effects. A task's
    method filters `model` given the effects, and adaptive quadrature integrates over them (Naylor
    and Smith, 1982). Its points are a randomly shifted lattice (Sloan and Joe, 1994), so the
    likelihood is unbiased, with no Laplace approximation. It serves series of any length, and
    effects on a level, a rate or a variance.

    Tasks that go step by step, such as the diagnostics or `filter` with `state=`, hold the effects
    in their particles instead. That suits only short series.

    Args:
        model: The model of a series, given its effects. It finds them among its parameters, which
            must be a dict, or a named tuple or a dataclass with a field for each.
        effects: `(p, ctx)` -> a dict of distributions. `ctx` is that of the first step.
        constraints: As for `Model`. A dict adds to the constraints of `model`.
        start: As for `Model`.
        num_points: The points of the quadrature, at each of which a filter runs. By default 16 for
            one number, and four times as many for each further one, up to 1,024.

    Example:
        >>> import jax, smcjax as smc
        >>> from smcjax import dist
        >>> model = smc.Model(
        ...     initial=lambda p, ctx: dist.Normal(0.0, 1.0),
        ...     transition=lambda p, x, ctx: dist.Normal(p["a"] * x, 1.0),
        ...     observation=lambda p, x, ctx: dist.Normal(x, 1.0),
        ... )
        >>> effects = lambda p, ctx: {"a": dist.Normal(0.9, p["sd"])}
        >>> mixed = smc.models.random_effects(model, effects)
        >>> panel = smc.Panel([[1.0, 2.0, 3.0], [0.5, -1.0]])
        >>> round(float(smc.log_likelihood(jax.random.key(0), mixed, {"sd": 0.1}, panel)), 1)
        -8.4
    """
    check_model(model, "random_effects(model, effects)")
    check_function("random_effects' effects", effects, "p", "ctx")
    if num_points is not None:
        num_points = whole_number("num_points", num_points, least=8)
    if isinstance(constraints, dict) and isinstance(model.constraints, dict):
        constraints = model.constraints | constraints
    rules = model.constraints if constraints is None else constraints
    return with_effects(model, effects, num_points, constraints=rules, start=start)

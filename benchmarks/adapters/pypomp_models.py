"""The models as pypomp objects, with simulators that are vectorised over the particles.

pypomp finds a function's arguments by their names.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp

from benchmarks.problems import Problem, sir
from benchmarks.problems.base import Array, Params
from benchmarks.problems.catalogue import MODELS


def build(problem: Problem, scale: pypomp.ParTrans | None = None) -> pypomp.functional.PompStruct:
    """Return the problem in the form that `pypomp.functional` takes."""
    times = np.arange(1.0, len(problem.ys) + 1)
    columns = problem.ys.reshape(len(times), -1)
    covariates = None
    if problem.inputs is not None:  # a transition reads them at the time it starts from
        covariates = pd.DataFrame({"u": np.append(problem.inputs, 0)}, index=np.append(0, times))
    return pypomp.Pomp(
        ys=pd.DataFrame(columns, index=times, columns=_names("y", columns.shape[1:])),
        theta=pypomp.PompParameters({k: float(v) for k, v in sorted(problem.params.items())}),
        t0=0.0,
        covars=covariates,
        par_trans=scale,
        validate_logic=False,
        **(_sir() if problem.model == "sir" else _normal_noise(problem)),
    ).to_struct()


def _normal_noise(problem: Problem) -> dict:
    model = MODELS[problem.model]
    shape = model.state_shape

    def rinit(theta_: Params, key: Array, covars: dict, t0: Array) -> dict:
        return _split(model.start(jnp, theta_, jax.random.normal(key, model.noise_shape)), shape)

    @pypomp.vectorized
    def rproc(X_: dict, theta_: Params, key: Array, covars: dict, t: Array, dt: Array) -> dict:
        x = _join(X_, "x", shape)
        noise = jax.random.normal(key, (*model.noise_shape, x.shape[-1]))
        return _split(model.start_or_advance(jnp, theta_, x, noise, covars.get("u"), t == 0), shape)

    def dmeas(Y_: dict, X_: dict, theta_: Params, covars: dict, t: Array) -> Array:
        y = _join(Y_, "y", problem.ys.shape[1:])
        return model.log_observation(jnp, theta_, _join(X_, "x", shape), y, None)

    functions = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas}
    return {"statenames": _names("x", shape), "nstep": 1, **functions}


def _sir() -> dict:
    shape = (len(sir.START),)

    def rinit(theta_: Params, key: Array, covars: dict, t0: Array) -> dict:
        return _split(sir.START, shape)

    @pypomp.vectorized
    def rproc(X_: dict, theta_: Params, key: Array, covars: dict, t: Array, dt: Array) -> dict:
        binomial = partial(pypomp.random.fast_binomial, key)
        return _split(sir.substep(jnp, theta_, _join(X_, "x", shape), binomial), shape)

    def dmeas(Y_: dict, X_: dict, theta_: Params, covars: dict, t: Array) -> Array:
        return sir.log_observation(jnp, theta_, _join(X_, "x", shape), Y_["y0"], jax.lax.lgamma)

    functions = {"rinit": rinit, "rproc": rproc, "dmeas": dmeas}
    return {"statenames": _names("x", shape), "nstep": sir.SUBSTEPS, **functions}


def _names(prefix: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{prefix}{i}" for i in range(math.prod(shape))]


def _join(named: dict, prefix: str, shape: tuple[int, ...]) -> Array:
    parts = [named[name] for name in _names(prefix, shape)]
    return jnp.stack(parts) if shape else parts[0]


def _split(x: Array, shape: tuple[int, ...]) -> dict:
    return dict(zip(_names("x", shape), x if shape else [x], strict=True))

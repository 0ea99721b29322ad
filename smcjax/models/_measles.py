"""Measles in a town, in whole numbers of people."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from smcjax._core.trees import as_float
from smcjax._core.types import Data, Params
from smcjax._model.constraints import Interval, Positive
from smcjax._model.model import Context, Model
from smcjax.dist import EulerMultinomial, GammaNoise, Poisson, RoundedNormal, Steps

_DAYS, _YEAR = 7, 365.25
# The rate of death, for a year.
_DEATH = 0.02
# The days of the year on which a school term begins and ends, and their share of the year.
_TERMS, _IN_TERM = ((7, 100), (115, 199), (252, 300), (308, 356)), 0.7589
# The day of the year on which children enter school.
_ENTRY = 251 / 365
_LONDON = {
    "R0": 56.8,
    "sigma": 28.9,
    "gamma": 30.4,
    "alpha": 0.976,
    "iota": 2.9,
    "amplitude": 0.554,
    "cohort": 0.557,
    "sigmaSE": 0.0878,
    "rho": 0.488,
    "psi": 0.116,
    "S_0": 0.0297,
    "E_0": 5.17e-5,
    "I_0": 5.14e-5,
}
_SHARES = "amplitude", "cohort", "rho", "S_0", "E_0", "I_0"


def measles() -> Model:
    """The weekly reports of measles in a town, by the model of He, Ionides and King (2010).

    The state is a dict of int32 counts: the susceptible `S`, the exposed `E`, the infectious `I`,
    and the week's `cases`, who are those that leave `I` alive. A week has seven daily sub-steps.
    Rates are for a year, and everyone dies at the rate 0.02. `start()` gives their estimates for
    London, and `smcjax.datasets.measles()` its data.

    | Parameter | Meaning |
    |---|---|
    | `R0`, `amplitude` | The mean reproduction number, and the share by which holidays cut it |
    | `alpha`, `iota` | The force of infection is in proportion to (I + iota)^alpha |
    | `sigmaSE` | The scale of the `dist.GammaNoise` on that force |
    | `sigma`, `gamma` | The rates of leaving E and I |
    | `cohort` | The share of children who become susceptible together, as a school year begins |
    | `rho`, `psi` | A report is a rounded normal: mean m = rho cases, variance m(1-rho+psi²m) |
    | `S_0`, `E_0`, `I_0` | The population's shares, a week before the first report |

    That variance has 1/300 added, so that a report in a week without cases is not impossible.
    `inputs` is a dict of three arrays (T, 7), with each day's `time` of year from 0 to 1, the
    `population`, and the yearly `births` of four years before.
    """
    constraints = {name: Interval(0, 1) if name in _SHARES else Positive() for name in _LONDON}
    return Model(_initial, _transition, _observation, constraints=constraints, start=_start)


def _initial(p: Params, ctx: Context) -> Steps:
    people = _inputs(ctx)["population"][0]
    counts = {name: jnp.round(people * p[f"{name}_0"]).astype(jnp.int32) for name in "SEI"}
    return _transition(p, counts, ctx)


def _inputs(ctx: Context) -> dict[str, Array]:
    given, names = ctx.inputs, ("time", "population", "births")
    if not isinstance(given, dict) or any(
        jnp.shape(given.get(name, 0)) != (_DAYS,) for name in names
    ):
        raise ValueError(
            "The measles model needs inputs=, a dict of 'time', 'population' and 'births', each "
            "of shape (T, 7). smcjax.datasets.measles() gives London's."
        )
    return {name: as_float(given[name]) for name in names}


def _transition(p: Params, x: dict[str, Any], ctx: Context) -> Steps:
    given, dt = _inputs(ctx), 1 / _YEAR
    day = given["time"] * _YEAR
    in_term = jnp.stack([(low <= day) & (day <= high) for low, high in _TERMS]).any(0)
    season = 1 + p["amplitude"] * jnp.where(in_term, (1 - _IN_TERM) / _IN_TERM, -1)
    contact = p["R0"] * season * -jnp.expm1(-(p["gamma"] + _DEATH) * dt) / dt / given["population"]
    entering = as_float(jnp.abs(given["time"] - _ENTRY) < dt / 2)
    births = given["births"] * ((1 - p["cohort"]) * dt + p["cohort"] * entering)

    def step(draw: Callable[..., Array], x: dict[str, Array], i: Array) -> dict[str, Array]:
        force = contact[i] * (as_float(x["I"]) + p["iota"]) ** p["alpha"]
        force *= draw(GammaNoise(p["sigmaSE"], dt))
        rates = jnp.stack([force, as_float(p["sigma"]), as_float(p["gamma"])])
        rates = jnp.stack([rates, jnp.full_like(rates, _DEATH)], 1)
        exits = draw(EulerMultinomial(jnp.stack([x[name] for name in "SEI"]), rates, dt))
        entries = draw(Poisson(births[i])), exits[0, 0], exits[1, 0]
        new = {name: x[name] + entries[k] - exits[k].sum() for k, name in enumerate("SEI")}
        return new | {"cases": x["cases"] + exits[2, 0]}

    return Steps(step, x | {"cases": 0}, _DAYS)


def _observation(p: Params, x: dict[str, Array], ctx: Context) -> RoundedNormal:
    mean = p["rho"] * as_float(x["cases"])
    return RoundedNormal(mean, jnp.sqrt(mean * (1 - p["rho"] + p["psi"] ** 2 * mean) + 1 / 300))


def _start(ys: Data = None) -> dict[str, float]:
    return dict(_LONDON)

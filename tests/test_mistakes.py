"""A newcomer's mistakes. Each message must name the cause and the remedy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS

KEY = jax.random.key(0)
PF = smc.ParticleFilter(10)


def run(params=LINEAR_PARAMS, ys=LINEAR_YS, method=PF, options=None, **functions):
    parts = {name: getattr(LINEAR, name) for name in ("initial", "transition", "observation")}
    return smc.filter(KEY, smc.Model(**parts | functions), params, ys, method, **options or {})


def fit(params=LINEAR_PARAMS, **options):
    return smc.fit(KEY, LINEAR, params, LINEAR_YS, **options)


MISTAKES = {
    "no key": (
        lambda: smc.filter(LINEAR, KEY, LINEAR_PARAMS, LINEAR_YS, PF),
        r"must be a key.*order is filter\(key, model",
    ),
    "a seed": (lambda: smc.simulate(3, LINEAR, LINEAR_PARAMS, 5), r"seed.*jax.random.key\(3\)"),
    "many keys": (lambda: smc.simulate(jax.random.split(KEY), LINEAR, None, 5), "2 keys.*vmap"),
    "model and params swapped": (
        lambda: smc.filter(KEY, LINEAR_PARAMS, LINEAR, LINEAR_YS, PF),
        "must be a smcjax.Model.*order is",
    ),
    "params and ys swapped": (lambda: run(LINEAR_YS, LINEAR_PARAMS), "leading axis.*order is"),
    "a model not called": (
        lambda: smc.filter(KEY, smc.models.local_level, None, LINEAR_YS, PF),
        "function local_level. Call it",
    ),
    "a count for a method": (lambda: run(method=100), r"it is a.* int|ParticleFilter\(1024\)"),
    "a method not called": (lambda: run(method=smc.Kalman), "class Kalman. Call it"),
    "a float count": (lambda: smc.ParticleFilter(1e3), "num_particles must be an integer"),
    "a threshold in particles": (
        lambda: smc.ParticleFilter(100, ess_threshold=50),
        "ess_threshold must be from 0 to 1",
    ),
    "a resampler by name": (
        lambda: smc.ParticleFilter(100, resampler="systematic"),
        "must be a function, such as smcjax.resampling.systematic",
    ),
    "an estimator not called": (
        lambda: smc.ParticleFilter(100, gradient=smc.gradients.Block),
        r"like smcjax.gradients.Block\(\)",
    ),
    "transposed ys": (
        lambda: run(ys=np.ones((2, 5)), observation=lambda p, x, ctx: dist.Normal(x * np.ones(2))),
        r"float32\[2\], not float32\[5\].*transpose",
    ),
    "a column": (lambda: run(ys=np.ones((5, 1))), "drop an axis of length 1"),
    "an empty series": (lambda: run(ys=[]), "empty.*at least one"),
    "text for data": (lambda: run(ys=["1.0", "2.0"]), "must hold numbers.*Convert"),
    "a short mask": (lambda: run(options={"mask": [True]}), "one flag for each step"),
    "short inputs": (lambda: run(options={"inputs": [1.0]}), "each of the 3 steps"),
    "no inputs": (
        lambda: run(transition=lambda p, x, ctx: dist.Normal(x + ctx.inputs)),
        "transition failed.*pass inputs=",
    ),
    "no ctx": (lambda: run(transition=lambda p, x: dist.Normal(x)), r"must take \(p, x, ctx\)"),
    "a distribution for a function": (lambda: run(initial=dist.Normal()), "lambda p, ctx"),
    "a value for a distribution": (
        lambda: run(transition=lambda p, x, ctx: 0.9 * x),
        "transition must return a distribution.*dist.Deterministic",
    ),
    "NumPy in a model": (
        lambda: run(observation=lambda p, x, ctx: dist.Normal(0.0, np.exp(x))),
        "observation passes a traced value to NumPy.*jnp.exp",
    ),
    "math in a model": (
        lambda: run(observation=lambda p, x, ctx: dist.Normal(0.0, math.exp(x))),
        "observation uses a traced value.*jax.numpy",
    ),
    "an if in a model": (
        lambda: run(transition=lambda p, x, ctx: dist.Normal(x if x > 0 else -x)),
        "transition uses a traced value.*jnp.where",
    ),
    "a misspelt parameter": (
        lambda: run({"a": 0.9, "sd": 1.0}),
        "transition looked up 's'.*sd: float32",
    ),
    "a negative scale": (
        lambda: run(initial=lambda p, ctx: dist.Normal(0.0, -1.0)),
        "initial failed.*scale must be zero or more",
    ),
    "a state that changes shape": (
        lambda: run(transition=lambda p, x, ctx: dist.Normal(x * jnp.ones(2))),
        r"float32\[\] into one like float32\[2\].*make initial and transition agree",
    ),
    "a state that changes kind": (
        lambda: run(initial=lambda p, ctx: dist.Deterministic(0)),
        r"int32\[\] into one like float32\[\]",
    ),
    "a simulated observation": (
        lambda: run(observation=lambda p, x, ctx: dist.Simulator(lambda key: x)),
        "no density.*likelihood_free",
    ),
    "Kalman on a nonlinear model": (
        lambda: run(method=smc.Kalman(), transition=lambda p, x, ctx: dist.Normal(jnp.sin(x))),
        "transition.*ParticleFilter",
    ),
    "an integer parameter": (lambda: fit({"a": 0.9, "s": 1}), r"\['s'\] is the integer 1.*1\.0"),
    "a misspelt constraint": (
        lambda: fit(constraints={"ss": smc.Positive()}),
        "names 'ss'.*Did you mean 's'",
    ),
    "a constraint not called": (
        lambda: fit(constraints={"s": smc.Positive}),
        r"constraints has.*smcjax.Positive\(\)",
    ),
    "a start outside its constraint": (
        lambda: fit(constraints={"a": smc.Interval(1, 2)}),
        r"\['a'\] must lie strictly inside.*Start elsewhere",
    ),
    "a result for a state": (
        lambda: PF.step(KEY, LINEAR, LINEAR_PARAMS, (1, 2), 1.0),
        r"must be a filter's state.*method.init",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_mistake(name):
    action, message = MISTAKES[name]
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        action()

"""What XLA makes of the library for an H100. `make gpu-compile` runs this, and no GPU is needed.

It prints the launches of each main loop, which `docs/benchmarks.md` quotes.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu_compile import compiled, device

import smcjax as smc
from smcjax import dist, gradients, moves, proposals
from smcjax._core.platform import FORCING
from smcjax._core.programs import Program
from smcjax.cli._check.problems import counts, linear, volatility

try:
    device()
except (RuntimeError, NotImplementedError) as error:
    pytest.skip(f"JAX's CUDA plug-in does not load here: {error}", allow_module_level=True)

KEY, STEPS = jax.random.key(0), 100
UNBOUNDED = "a loop of unknown length inside a loop"
PLAIN = smc.ParticleFilter


def sensors(count):
    model = smc.Model(
        lambda p, ctx: dist.Normal(jnp.zeros(8), 1.0),
        lambda p, x, ctx: dist.Normal(p["moves"] @ x, p["noise"]),
        lambda p, x, ctx: dist.Normal(p["sees"] @ x, p["error"]),
    )
    params = {"moves": np.eye(8), "sees": np.ones((count, 8)), "noise": 1.0, "error": 1.0}
    return model, np.ones((STEPS, count)), None, params


# name: (a problem, a method, the most launches in a step of its value)
METHODS = {
    "Plain, 65,536 particles": (volatility(), PLAIN(65536), 16),
    "Plain, 1,024 particles": (volatility(), PLAIN(1024), 16),
    "Twisted": (volatility(), smc.TwistedFilter(), None),
    "Kalman, 8 states, 1 sensor": (sensors(1), smc.Kalman(), 40),
    "Kalman, 8 states, 4 sensors": (sensors(4), smc.Kalman(), None),
    "Grid": (volatility(), smc.Grid(np.linspace(-8, 8, 121)), None),
    "Counts": (counts(), PLAIN(1024), None),
    "Laplace": (volatility(), PLAIN(1024, proposal=proposals.Laplace()), None),
    "Linearized": (linear(), PLAIN(1024, proposal=proposals.Linearized()), None),
    "Metropolis": (volatility(), PLAIN(1024, move=moves.Metropolis(lag=2)), None),
    "Quasi-random": (volatility(), PLAIN(1024, quasi_random=True), None),
    "Soft": (volatility(), PLAIN(1024, gradient=gradients.Soft()), None),
    "AcceptReject": (volatility(), smc.AcceptReject.for_volatility(1024), None),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_methods_value_and_gradient(name):
    (model, ys, _, params), method, most = METHODS[name]

    def value(key, params, ys):
        return smc.log_likelihood(key, model, params, ys, method)

    functions = [value, jax.grad(value, 1)][: 1 + method.capabilities.differentiable]
    found = [compiled(function, KEY, params, ys) for function in functions]
    print(f"{name}: launches a step, by loop:", *(each.launches(len(ys)) for each in found))
    # Rejection goes on until every particle is accepted, however long that takes.
    allowed = {UNBOUNDED} if name == "AcceptReject" else set()
    assert {fault for each in found for fault in each.faults()} == allowed
    assert most is None or max(found[0].launches(len(ys))) <= most


MODEL, YS, _, PARAMS = volatility()
TASKS = {
    "fit": lambda: smc.fit(KEY, MODEL, PARAMS, YS),
    "smooth": lambda: smc.smooth(KEY, MODEL, PARAMS, YS),
    "panel": lambda: smc.fit(KEY, MODEL, PARAMS, smc.Panel([YS[:48], YS[50:]])),
    "posterior": lambda: smc.posterior(KEY, MODEL, dist.Normal(np.zeros(2), 0.5), YS, ess=100),
}
_checked = set()


@pytest.mark.parametrize("name", TASKS)
def test_the_programs_of_a_task(name, monkeypatch):
    programs, original = {}, Program.__call__

    def recorded(program, arrays):
        found = original(program, arrays)
        if jax.tree.leaves(found) and smc._core.cores.is_untraced():
            programs[program] = arrays
        return found

    monkeypatch.setenv(FORCING, "1")
    monkeypatch.setattr(Program, "__call__", recorded)
    TASKS[name]()
    faults = {
        (program._function.__name__, fault)
        for program, arrays in programs.items()
        if program not in _checked
        for fault in compiled(program._function, arrays).faults()
    }
    _checked.update(programs)
    assert programs and not faults


def scanned(step):
    return lambda xs: jax.lax.scan(lambda total, x: (step(total, x), None), 0.0, xs)[0]


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (scanned(lambda s, x: jax.lax.cond(x > s, lambda: jnp.sort(s + YS)[3], lambda: x)), "cond"),
        (scanned(lambda s, x: jax.lax.while_loop(lambda s: s < x, jnp.exp, s)), "unknown length"),
        (lambda xs: jax.pure_callback(np.sin, xs, xs), "callback"),
        (lambda xs: jnp.outer(xs, xs) @ xs, "precision"),
    ],
)
def test_each_fault_is_seen(function, fault):
    (found,) = compiled(function, YS).faults()
    assert fault in found

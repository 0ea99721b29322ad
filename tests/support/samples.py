"""A small sample of every public result, state, method, plug-in and constraint.

A new public type gets its sample here. `fixtures/format_1_types` holds what release 967bc85 made
of these calls, so a call that has a checkpoint there must not be edited.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import smcjax as smc
from smcjax import (
    batch,
    diagnostics,
    dist,
    estimation,
    gradients,
    moves,
    proposals,
    resampling,
    smoothers,
)

MODEL = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 3.0),
    transition=lambda p, x, ctx: dist.Normal(x, p["s"]),
    observation=lambda p, x, ctx: dist.Normal(x, 1.0),
    constraints=smc.Positive(),
)
PARAMS, PRIOR = {"s": 1.0}, {"s": dist.Uniform(0.1, 3.0)}
YS = np.array([0.5, 2.5, 1.0, -2.0, -3.5, -0.5, 1.5, 4.0], np.float32)
METHOD = smc.ParticleFilter(32)
LEVELS = [0.1, 0.9]


def log_bound(*arguments):
    return 0.0


def settings():
    """Those whose name starts with "own" hold a user's function."""
    return {
        "particle": METHOD,
        "capabilities": smc.Capabilities(exact=True),
        "guided": smc.ParticleFilter(
            8,
            ess_threshold=1.0,
            proposal=proposals.Laplace(max_iterations=7),
            initial_proposal=proposals.Unscented(),
            lookahead=proposals.Lookahead(num_samples=3),
            offspring=2,
            gradient=gradients.Block(2, 0.5),
        ),
        "moved": smc.ParticleFilter(32, move=moves.Metropolis(2, step_size=0.5)),
        "stratified": smc.ParticleFilter(8, resampler=resampling.stratified),
        "quasi": smc.ParticleFilter(8, resampler=resampling.ssp, quasi_random=True),
        "sharded": batch.ShardedFilter(64),
        "kalman": smc.Kalman(),
        "twisted": smc.TwistedFilter(32, ess_threshold=0.25),
        "grid": smc.Grid(np.arange(-4, 5) / 2),
        "volatility": smc.AcceptReject.for_volatility(8),
        "own accept-reject": smc.AcceptReject(8, log_bound),
        "own proposal": smc.ParticleFilter(8, proposal=log_bound),
        "own rejection": smoothers.Rejection(log_bound, num_paths=4),
        "linearized": proposals.Linearized(),
        "regularize": moves.Regularize(bandwidth=0.3, shrink=True),
        "marginal": gradients.Marginal(),
        "pathwise": gradients.Pathwise(0.9),
        "soft": gradients.Soft(0.25),
        "transport": gradients.Transport(0.5, num_iterations=5),
        "backward": smoothers.Backward(4, exact=True),
        "fixed lag": smoothers.FixedLag(3),
        "genealogy": smoothers.Genealogy(),
        "interval": smc.Interval(-1, np.inf),
        "positive": smc.Positive(),
        "positive definite": smc.PositiveDefinite(),
        "simplex": smc.Simplex(),
    }


def results(folder):
    """For each sample, the call that makes it. The long ones keep checkpoints under `folder`."""
    key = jax.random.key(0)
    given, bayes = (key, MODEL, PARAMS, YS, METHOD), (key, MODEL, PRIOR, YS, METHOD)
    panel, chosen = (key, MODEL, PARAMS, [YS[:5], YS[5:]], METHOD), settings()

    def first_step(method):
        return method.init(key, MODEL, PARAMS, YS[0])

    def analysed():
        found = smc.fit(key, MODEL, PARAMS, YS)
        return found.derive(lambda p: p), smc.compare({"one": found, "other": found})

    def resumable(name, task, arguments, **options):
        return {name: lambda: task(*arguments, checkpoint=folder / name, **options)}

    return {
        "filter": lambda: smc.filter(*given, quantiles=LEVELS, store_particles=True),
        "smooth": lambda: smc.smooth(*given, quantiles=LEVELS),
        "forecast": lambda: smc.forecast(
            *given[:3], first_step(METHOD)[0], 3, num_samples=8, quantiles=LEVELS
        ),
        "derived and compared": analysed,
        "additive": lambda: smoothers.additive(*given, function=lambda p, x, y, ctx: x),
        "step": lambda: first_step(METHOD),
        "moved step": lambda: first_step(chosen["moved"]),
        "sharded step": lambda: first_step(chosen["sharded"]),
        "kalman step": lambda: first_step(chosen["kalman"]),
        "context": lambda: smc.Context(jnp.array(1), cloud=smc.Cloud(jnp.ones(2), jnp.zeros(2))),
        "monte_carlo_error": lambda: diagnostics.monte_carlo_error(*given, max_lag=2),
        "predictive_checks": lambda: diagnostics.predictive_checks(*given, num_samples=8),
        "weights": lambda: diagnostics.weights(*given),
        "cramer_rao": lambda: diagnostics.cramer_rao(*given[:3], 4, num_samples=8),
        "filter_panel": lambda: batch.filter_panel(*panel),
        "fit by series": lambda: smc.fit(
            key, MODEL, PARAMS | {"s": jnp.ones(2)}, smc.Panel(panel[3], per_series="s")
        ),
        "replicate": lambda: batch.replicate(*given, num_replicates=2),
        "posterior": lambda: estimation.Posterior({"s": jnp.ones(2)}, jnp.log(jnp.ones(2) / 2)),
        "sampled posterior": lambda: smc.posterior(*bayes[:4], ess=100),
        "particle_gibbs": lambda: estimation.particle_gibbs(*bayes, num_samples=8, num_warmup=8),
        "smc2": lambda: estimation.smc2(*bayes, num_samples=16),
        "liu_west": lambda: estimation.liu_west(*bayes),
        "temper": lambda: estimation.temper(*bayes, num_samples=16, num_moves=1),
        **resumable("fit", smc.fit, given),
        **resumable("multistart", batch.multistart, given, starts=2),
        **resumable("fit_panel", batch.fit_panel, panel),
        **resumable("profile", estimation.profile, given, parameter="s"),
        **resumable("iterated_filtering", estimation.iterated_filtering, given, num_iterations=3),
        **resumable("recursive_mle", estimation.recursive_mle, given, optimizer=optax.adam(0.05)),
        **resumable("pmmh", estimation.pmmh, bayes, num_samples=8, num_warmup=8, num_chains=2),
    }

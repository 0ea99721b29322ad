"""Two training problems: a network as the transition, and a learned proposal."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import smcjax as smc
from smcjax import dist


def train(key, loss, params, num_steps, rate):
    """Adam on `loss(params, key)`. Its memory is short, since the first gradients are huge."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, num_steps), b2=0.9)
    state = optimizer.init(eqx.filter(params, eqx.is_array))

    @eqx.filter_jit
    def step(params, state, key, number):
        grads = eqx.filter_grad(loss)(params, jax.random.fold_in(key, number))
        updates, state = optimizer.update(grads, state)
        return eqx.apply_updates(params, updates), state, number + 1

    number = jnp.zeros((), int)
    for _ in range(num_steps):
        params, state, number = step(params, state, key, number)
    return params


def _drifting(drift):
    return smc.Model(
        initial=lambda p, ctx: dist.Normal(0.0, 1.0),
        transition=lambda p, x, ctx: dist.Normal(drift(p, x), 0.5),
        observation=lambda p, x, ctx: dist.Normal(x, 0.5),
    )


def network_scores(num_steps):
    """Held-out log-likelihoods per observation: the truth, the network before, and after."""
    truth = _drifting(lambda p, x: 2 * jnp.sin(1.5 * x))
    learner = _drifting(lambda p, x: p(x))
    keys = jax.random.split(jax.random.key(0), 4)
    ys = jax.vmap(lambda key: smc.simulate(key, truth, None, 50)[1])(jax.random.split(keys[0], 80))
    seen, held_out = ys[:64], ys[64:]

    def loss(net, key):
        pick, key = jax.random.split(key)
        series = seen[jax.random.randint(pick, (), 0, len(seen))]
        return -smc.log_likelihood(key, learner, net, series, smc.ParticleFilter(64))

    def score(model, params):
        grid = smc.Grid(jnp.linspace(-6, 6, 121))
        each = jax.vmap(lambda ys: smc.log_likelihood(keys[1], model, params, ys, grid))(held_out)
        return float(each.sum() / held_out.size)

    net = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=keys[2])
    trained = train(keys[3], loss, net, num_steps, 0.05)
    return score(truth, None), score(learner, net), score(learner, trained)


SHARP = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 0.1),
    transition=lambda p, x, ctx: dist.Normal(0.9 * x, 1.0),
    observation=lambda p, x, ctx: dist.Normal(x, 0.1),
)


def linear_proposal(p, x_prev, y, ctx):
    return dist.Normal(p["q"][0] * x_prev + p["q"][1] * y, jnp.exp(p["q"][2]))


def proposal_variances(num_steps):
    """Variances of a held-out log-likelihood, bootstrap and learned, and the proposal's numbers.

    Training starts at the transition. The optimal proposal has (0.009, 0.990, log 0.0995).
    """
    keys = jax.random.split(jax.random.key(0), 4)
    seen, held_out = (smc.simulate(key, SHARP, None, 50)[1] for key in keys[:2])
    learning = smc.ParticleFilter(
        16, proposal=linear_proposal, gradient=smc.gradients.Pathwise(0.0)
    )

    def loss(params, key):
        return -smc.log_likelihood(key, SHARP, params, seen, learning)

    params = train(keys[2], loss, {"q": jnp.array([0.9, 0.0, 0.0])}, num_steps, 0.05)

    def variance(**options):
        method = smc.ParticleFilter(256, **options)
        runs = jax.vmap(lambda key: smc.log_likelihood(key, SHARP, params, held_out, method))
        return float(runs(jax.random.split(keys[3], 100)).var(ddof=1))

    return variance(), variance(proposal=linear_proposal), params["q"]

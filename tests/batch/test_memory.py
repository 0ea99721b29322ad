"""Requests that cannot fit are refused while tracing, with the size and the remedy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax._core import memory
from tests.support.models import LINEAR, LINEAR_PARAMS

KEY = jax.random.key(0)
LONG = np.zeros(100_000, np.float32)
MILLION = smc.ParticleFilter(1_000_000)
WIDE = smc.Model(
    initial=lambda p, ctx: dist.Normal(jnp.zeros(1000), 1.0),
    transition=lambda p, x, ctx: dist.Normal(x, 1.0),
    observation=lambda p, x, ctx: dist.Normal(x[0], 1.0),
)
MANY = smc.Model(
    initial=LINEAR.initial,
    transition=lambda p, x, ctx: dist.Normal(p.mean() * x, 1.0),
    observation=LINEAR.observation,
)


@pytest.fixture(autouse=True)
def sixteen_gigabytes(monkeypatch):
    monkeypatch.setenv("SMCJAX_MEMORY_LIMIT", "16GB")


def refused(match, function, *arguments):
    # `eval_shape` only traces, so a check that fails to fire allocates nothing.
    with pytest.raises(MemoryError, match=match):
        jax.eval_shape(function, *arguments)


def test_storing_every_particle():
    refused(
        r"1,000,000 particles for 100,000 steps needs at least 1\.2 TB.*16 GB.*store_particles",
        lambda: smc.filter(KEY, LINEAR, LINEAR_PARAMS, LONG, MILLION, store_particles=True),
    )


def test_a_summary_as_large_as_the_cloud():
    def run(summary):
        return smc.filter(KEY, LINEAR, LINEAR_PARAMS, LONG, MILLION, summary=summary)

    refused("summary=.* 400 GB", lambda: run(lambda x, log_weights: x))
    reduced = jax.eval_shape(lambda: run(lambda x, log_weights: x.max()))
    chex.assert_shape(reduced.summary, LONG.shape)


def test_the_cloud_itself():
    method = smc.ParticleFilter(10_000_000)
    refused("80.1 GB.*ShardedFilter", lambda: smc.log_likelihood(KEY, WIDE, {}, [0.0], method))


def test_the_quadratic_gradient():
    method = smc.ParticleFilter(100_000, gradient=smc.gradients.Marginal())
    gradient = jax.grad(lambda p: smc.log_likelihood(KEY, LINEAR, p, [0.0, 1.0], method))
    refused("Marginal.* 80 GB.*Block", gradient, LINEAR_PARAMS)


def test_a_gradient_keeps_the_clouds_only_for_many_parameters():
    gradient = jax.grad(lambda p: smc.log_likelihood(KEY, MANY, p, LONG, MILLION))
    refused("800 GB.*at most 32", gradient, jnp.ones(33))
    chex.assert_shape(jax.eval_shape(gradient, jnp.ones(32)), (32,))


@pytest.mark.parametrize(
    ("text", "size"), [("8e9", 8e9), ("16GB", 16e9), ("512 MiB", 2**29), ("2g", 2e9), ("1000", 1e3)]
)
def test_the_limit_can_be_set(monkeypatch, text, size):
    monkeypatch.setenv("SMCJAX_MEMORY_LIMIT", text)
    assert memory.available() == size


@pytest.mark.parametrize("text", ["lots", "-1", "0", "nan", "GB"])
def test_a_bad_limit_is_named(monkeypatch, text):
    monkeypatch.setenv("SMCJAX_MEMORY_LIMIT", text)
    with pytest.raises(ValueError, match="SMCJAX_MEMORY_LIMIT"):
        memory.available()


def test_the_machines_own_limit_is_found(monkeypatch):
    monkeypatch.delenv("SMCJAX_MEMORY_LIMIT")
    assert 1e8 < memory.available() < 1e14


def test_control_groups_of_both_versions_are_read(tmp_path):
    files = {
        "self": "0::/slurm/job/step\n4:memory:/old\n3:cpu:/old\n",
        "slurm/job/step/memory.max": "max\n",
        "slurm/job/memory.max": "2000\n",
        "memory/old/memory.limit_in_bytes": "3000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory._cgroup_limits(tmp_path / "self", tmp_path)) == [2000, 3000]

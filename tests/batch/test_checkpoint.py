import concurrent.futures
import functools
import os
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import smcjax as smc
from smcjax import batch
from smcjax._core.records import Settings
from smcjax._storage.checkpoint import open_journal
from smcjax._storage.fingerprint import fingerprint
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS
from tests.support.saved import assert_identical

ROOT = Path(__file__).parents[2]


class Method(Settings):
    size: int
    rule: object = None
    threshold: float = 0.5


def halve(x):
    return x / 2


def identity(**changes):
    """That of the version-1 sample."""
    ys = np.array([1.0, np.nan], np.float32)
    return {"key": jax.random.key(0), "ys": ys, "method": Method(8, halve), "mask": None} | changes


def test_no_checkpoint_keeps_nothing():
    journal = open_journal(None, "fit", identity())
    journal.save(1, force=True)
    assert journal.restore(0) is None


def test_a_resumed_run_ends_exactly_like_an_uninterrupted_one(tmp_path):
    optimizer = optax.adam(0.1)

    @jax.jit
    def update(key, x, moments):
        key, draw = jax.random.split(key)
        change, moments = optimizer.update(x + jax.random.key_data(draw) / 2.0**32, moments)
        return key, x + change, moments

    def run(checkpoint, stop):
        journal = open_journal(checkpoint, "fit", identity(optimizer=optimizer))
        start = ((jax.random.key(0), jnp.ones(2), optimizer.init(jnp.ones(2))), np.zeros(0))
        state, trace = journal.restore(start) or start
        steps = range(len(trace), stop)
        for _ in steps:
            state = update(*state)
            trace = np.append(trace, float(state[1][0]) / 3)
            journal.save((state, trace))
        return (state, trace), len(steps)

    checkpoint = batch.Checkpoint(tmp_path / "new" / "folder", every_seconds=0)
    run(checkpoint, 3)
    resumed, steps = run(checkpoint, 7)
    assert steps == 4
    assert_identical(resumed, run(None, 7)[0])


def test_weak_types_survive(tmp_path):
    state = [jnp.asarray(0.1), jnp.full(2, -0.0), jnp.asarray(3)]
    journal = open_journal(tmp_path, "fit", {})
    journal.save(state)
    assert_identical(journal.restore(state), state)


def test_saves_wait_for_the_interval_unless_forced(tmp_path):
    journal = open_journal(batch.Checkpoint(tmp_path, every_seconds=3600), "fit", {})
    journal.save(1)
    journal.save(2)
    assert journal.restore(0) == 1
    journal.save(3, force=True)
    assert journal.restore(0) == 3


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    shutil.copy(Path(__file__).parent / "fixtures/v1_checkpoint.zip", tmp_path / "checkpoint.zip")
    with jax.enable_x64(False):
        saved = open_journal(tmp_path, "fit", identity(added_later=None)).restore(None)
    assert_identical(saved, {"step": 2, "trace": np.array([0.1, 0.2])})


@pytest.mark.parametrize(
    ("task", "changes", "message"),
    [
        ("pmmh", {}, "written by `fit`, not by `pmmh`"),
        ("fit", {"ys": np.array([1.0, 0.0], np.float32)}, "different `ys`\\."),
        ("fit", {"method": Method(8, halve, 0.6)}, "different `method`\\."),
        ("fit", {"method": Method(8, identity), "mask": True}, "different `method`, `mask`\\."),
        ("fit", {"fixed": ("a",)}, "different `fixed`\\."),
    ],
)
def test_another_runs_checkpoint_is_refused_and_untouched(tmp_path, task, changes, message):
    open_journal(tmp_path, "fit", identity()).save(1)
    before = (tmp_path / "checkpoint.zip").read_bytes()
    with pytest.raises(ValueError, match=rf"checkpoint\.zip .*{message}"):
        open_journal(tmp_path, task, identity(**changes))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_an_edited_model_is_refused(tmp_path):
    def fit(code):
        # As in a notebook, where the edited function has the same name and closure.
        observation = eval(f"lambda p, x, ctx: dist.Normal({code}, 1.0)", {"dist": smc.dist})
        model = smc.Model(LINEAR.initial, LINEAR.transition, observation)
        options = {"fixed": "s", "checkpoint": tmp_path}
        return smc.fit(jax.random.key(0), model, LINEAR_PARAMS, LINEAR_YS, smc.Kalman(), **options)

    assert fit("x").params["a"] == fit("x + 0").params["a"]
    with pytest.raises(ValueError, match="different `model results`"):
        fit("1.1 * x")


def test_another_precision_is_refused(tmp_path):
    with jax.enable_x64(False):
        open_journal(tmp_path, "fit", {}).save(1)
    with jax.enable_x64(True), pytest.raises(ValueError, match="different `precision`"):
        open_journal(tmp_path, "fit", {})


def test_a_damaged_checkpoint_is_refused_and_untouched(tmp_path):
    path = tmp_path / "checkpoint.zip"
    batch.save(path, 1)
    with pytest.raises(ValueError, match="not the progress of a run"):
        open_journal(tmp_path, "fit", {})
    path.write_bytes(cut := path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=r"checkpoint\.zip is damaged.*left untouched"):
        open_journal(tmp_path, "fit", {})
    assert path.read_bytes() == cut


def test_bad_arguments_are_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"Cannot write .*a file where a folder"):
        open_journal(tmp_path / "file", "fit", {})
    with pytest.raises(TypeError, match="path of a folder"):
        open_journal(True, "fit", {})
    with pytest.raises(ValueError, match="every_seconds"):
        batch.Checkpoint(tmp_path, every_seconds=-1)
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda ys: open_journal(tmp_path, "fit", {"ys": ys}))(1.0)


class Plain:
    def __init__(self, size):
        self.size, self.itself = size, self

    def rule(self):
        return self.size


@pytest.mark.parametrize(
    "build",
    [
        lambda n: optax.chain(optax.clip(1.0), optax.adam(n / 10)),
        lambda n: optax.sgd(optax.cosine_decay_schedule(0.1, n)),
        lambda n: functools.partial(halve, n),
        lambda n: jax.jit(lambda x: x * n),
        lambda n: Plain(n).rule,
        lambda n: jax.random.key(n),
        lambda n: np.zeros(2).reshape(n, -1),
        lambda n: {str(n): 0},
        lambda n: pd.Series([n, 3.0]),
    ],
)
def test_fingerprints_follow_contents_not_objects(build):
    first, again, other = build(1), build(1), build(2)
    assert fingerprint(first) == fingerprint(again) != fingerprint(other)


def test_equivalent_spellings_have_one_fingerprint():
    assert fingerprint({"a": 1, "b": jnp.ones(2, "int32")}) == fingerprint(
        {"b": np.ones(2, "int32"), "a": 1}
    )
    assert fingerprint(jax.random.key(1)) == fingerprint(jax.random.PRNGKey(1))


# Forking before JAX starts any thread gives 20 victims for the price of one import.
VICTIMS = """
import os, sys
import numpy as np
import smcjax as smc
from smcjax import batch
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS
from smcjax._storage.checkpoint import open_journal

for _ in sys.stdin:
    if os.fork():
        os.wait()
        print("dead", flush=True)
        continue
    journal = open_journal(batch.Checkpoint(sys.argv[1], every_seconds=0), "count", {"f": open})
    step, _ = journal.restore(None) or (0, None)
    journal.save((step + 1, np.full(200_000, step + 1)))
    print(os.getpid(), flush=True)
    for step in range(step + 2, step + 2000):
        journal.save((step, np.full(200_000, step)))
    os._exit(0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork and SIGKILL")
def test_sigkill_during_writes_always_leaves_a_whole_checkpoint(tmp_path):
    command = [sys.executable, "-c", VICTIMS, str(tmp_path)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    moments, last, interrupted = random.Random(0), 0, 0
    with subprocess.Popen(command, cwd=ROOT, **pipes) as parent:
        for _ in range(20):
            parent.stdin.write("\n")
            victim = int(parent.stdout.readline())
            time.sleep(moments.uniform(0, 0.03))
            os.kill(victim, 9)
            assert parent.stdout.readline() == "dead\n"
            leftovers = len(list(tmp_path.glob(".*.partial")))
            assert leftovers <= 1
            interrupted += leftovers
            step, data = batch.load(tmp_path / "checkpoint.zip")
            assert step > last
            assert (data == step).all()
            last = step
    assert interrupted > 0


def test_of_two_runs_that_start_together_the_second_to_save_is_refused(tmp_path):
    first, second, twin = (open_journal(tmp_path, "fit", {"key": key}) for key in (0, 1, 0))
    first.save(10)
    with pytest.raises(ValueError, match="from a run with different `key`"):
        second.save(20)
    assert twin.restore(0) == 10


def test_only_one_of_many_first_saves_at_once_succeeds(tmp_path):
    journals = [open_journal(tmp_path, "fit", {"key": key}) for key in range(8)]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        saves = [pool.submit(journal.save, key) for key, journal in enumerate(journals)]
    winners = [key for key, save in enumerate(saves) if save.exception() is None]
    assert winners == [batch.load(tmp_path / "checkpoint.zip")]

"""The folder that SMCJAX_CACHE names never changes a result."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax._core import disk
from smcjax._core.jit import forget_programs
from tests.support.compiling import compilations

SCRIPT = """
import json, sys, jax, jax.numpy as jnp, numpy as np, smcjax as smc
from smcjax import dist
from tests.support.compiling import compilations

# Its factorisation is a call of LAPACK, which stored code must find too.
root = lambda p: jnp.linalg.cholesky(p * jnp.eye(2) + float(sys.argv[1]))[1, 1]
still = lambda *_: dist.Normal()
model = smc.Model(still, still, lambda p, x, ctx: dist.Normal(x, root(p)))
key, ys = jax.random.key(0), 3 * np.sin(np.arange(20))
with compilations() as compiled:
    fit = smc.fit(key, model, 1.0, ys, constraints=smc.Positive())
print(json.dumps([float(fit.params), float(root(fit.params) ** 2 + 1 - (ys**2).mean()), compiled]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SMCJAX_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def value(link=jnp.sin, length=3):
    """As in a new process."""
    forget_programs()
    model = smc.Model(
        lambda p, ctx: dist.Normal(),
        lambda p, x, ctx: dist.Normal(x),
        lambda p, x, ctx: dist.Normal(x + link(p)),
    )
    return float(smc.log_likelihood(KEY, model, 1.0, np.ones(length), smc.Kalman()))


KEY = jax.random.key(0)


@pytest.mark.slow
def test_processes_share_a_folder_and_the_next_compiles_nothing(folder):
    def start(number):
        command = [sys.executable, "-c", SCRIPT, number]
        return subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2])

    first, beside = (json.loads(job.communicate()[0]) for job in [start("1"), start("1")])
    again, other = (json.loads(job.communicate()[0]) for job in [start("1"), start("2")])
    assert first[2] or beside[2]
    assert first[0] == beside[0] == again[0] != other[0]
    assert not again[2] and not other[2]
    assert abs(again[1]) < 0.05 and abs(other[1]) < 0.05


def test_stored_programs_serve_only_their_own_code(folder, monkeypatch):
    expected = value()
    with compilations() as compiled:
        assert value() == expected
    assert not compiled
    edited = value(jnp.cos)
    monkeypatch.delenv("SMCJAX_CACHE")
    assert edited == value(jnp.cos) != expected


def test_code_from_the_cache_of_jax_is_not_stored(folder, monkeypatch):
    with monkeypatch.context() as without:
        without.delenv("SMCJAX_CACHE")
        expected = value(jnp.tanh)
    assert value(jnp.tanh) == value(jnp.tanh) == expected


def test_another_version_or_processor_compiles_its_own(folder, monkeypatch):
    value()
    monkeypatch.setattr(disk, "_installation", lambda: "another")
    with compilations() as compiled:
        value()
    assert compiled


@pytest.mark.parametrize(
    "damage",
    [
        lambda data, other: b"",
        lambda data, other: data[: len(data) // 2],
        lambda data, other: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
        lambda data, other: other,
    ],
    ids=["empty", "cut", "a bit", "another's"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    expected = value()
    value(jnp.cos)
    files = {path: path.read_bytes() for path in folder.iterdir()}
    for path, other in zip(files, np.roll(np.array([*files.values()], object), 1), strict=True):
        path.write_bytes(damage(files[path], other))
    assert value() == expected
    with compilations() as compiled:
        assert value() == expected
    assert not compiled


def test_its_size_is_bounded_and_other_files_stay(folder, monkeypatch):
    value()
    size = sum(path.stat().st_size for path in folder.iterdir())
    (notes := folder / "notes.txt").write_bytes(bytes(2 * size))
    os.utime(notes, (0, 0))
    monkeypatch.setattr(disk, "_MOST_BYTES", 1.5 * size)
    for length in (4, 5):
        value(length=length)
    assert notes.exists()
    assert 0 < sum(path.stat().st_size for path in folder.glob("*.program")) <= 1.5 * size


def test_a_folder_that_cannot_be_made_costs_only_a_warning(folder):
    folder.write_text("a file")
    with pytest.warns(smc.FilterWarning, match="cannot be kept.*SMCJAX_CACHE"):
        assert np.isfinite(value())
    assert folder.read_text() == "a file"


def test_nothing_is_written_unless_asked(monkeypatch):
    paths = []
    monkeypatch.setattr(disk, "store", lambda path, value: paths.append(path))
    value()
    assert not any(paths)

import collections
import errno
import functools
import json
import os
import pickle
import sys
import zipfile
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smcjax as smc
from smcjax import batch, dist
from smcjax._core.records import Record, Settings, static_field
from smcjax._storage.atomic import atomic_write
from smcjax._storage.classes import descendants, is_ours
from tests.support.saved import assert_identical, every_kind_of_leaf

FIXTURES = Path(__file__).parent / "fixtures"
Point = collections.namedtuple("Point", "x y")


class SampleOptions(Settings):
    __module__ = "smcjax._sample"
    size: int = 1


class SampleResult(Record):
    __module__ = "smcjax._sample"
    value: object
    _hidden: object = None
    options: object = static_field(default=SampleOptions())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "value.zip"


def rewrite(path, edit):
    """Change the members of an archive, keeping it a valid zip."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    edit(manifest, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)


def test_every_kind_of_leaf_comes_back_bit_for_bit(path):
    value = every_kind_of_leaf()
    batch.save(path, value)
    assert_identical(batch.load(path), value)
    assert_identical(batch.load(path, like=value), value)


def test_version_1_stays_readable():
    assert_identical(batch.load(FIXTURES / "v1_pytree.zip"), every_kind_of_leaf())


WALK = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1.0),
    transition=lambda p, x, ctx: dist.Normal(x, 1.0),
    observation=lambda p, x, ctx: dist.Normal(x, 1.0),
)


def test_a_filter_goes_on_from_a_saved_state_and_from_a_version_1_state(path):
    key, method = jax.random.key(0), smc.ParticleFilter(8)
    step = jax.jit(lambda state: method.step(key, WALK, {}, state, jnp.float32(0.5)))
    with jax.enable_x64(False):
        result = smc.filter(key, WALK, {}, jnp.array([0.1, -0.2, 0.3]), method)
        batch.save(path, result)
        loaded = batch.load(path)
        assert_identical(loaded, result)
        assert_identical(step(loaded.state), step(result.state))

        old = batch.load(FIXTURES / "v1_filter_result.zip")
        assert isinstance(old, smc.FilterResult)
        assert old.log_likelihood == pytest.approx(old.log_likelihood_increments.sum())
        state, info = step(old.state)
        assert state.t == old.state.t + 1
        assert np.isfinite(info.log_likelihood_increment)


def test_numpy_alone_can_read_the_arrays(path):
    batch.save(path, {"x": jnp.arange(3)})
    with np.load(path) as archive:
        ((_, node),) = json.loads(archive["manifest.json"])["tree"]["items"]
        np.testing.assert_array_equal(archive[node["file"]], [0, 1, 2])


def test_64_bit_arrays_are_not_rounded_when_x64_is_off(path):
    with jax.enable_x64(True):
        batch.save(path, jnp.array([0.1]))
        assert isinstance(batch.load(path), jax.Array)
    with jax.enable_x64(False):
        assert batch.load(path).item() == 0.1


def test_records_need_no_template(path):
    value = SampleResult(SampleResult({"x": jnp.ones(2)}), jnp.zeros(1), (SampleOptions(3), "a"))
    batch.save(path, value)
    assert_identical(batch.load(path), value)


def test_a_field_added_later_takes_its_default_and_an_unknown_one_is_refused(path):
    batch.save(path, SampleResult(1.0, 2.0))
    rewrite(path, lambda manifest, _: manifest["tree"]["fields"].pop("_hidden"))
    assert_identical(batch.load(path), SampleResult(1.0))
    rewrite(path, lambda manifest, _: manifest["tree"]["fields"].update(new={"type": "none"}))
    with pytest.raises(ValueError, match=r"SampleResult with the fields .*'new'"):
        batch.load(path)


def test_no_two_public_records_share_a_name():
    classes = {cls for cls in descendants(Record) if is_ours(cls) and cls.__name__[0] != "_"}
    counts = collections.Counter(cls.__name__ for cls in classes)
    assert [name for name, count in counts.items() if count > 1] == []


class Layer(eqx.Module):
    weight: jax.Array
    activation: object
    width: int = eqx.field(static=True, default=2)


@functools.cache
def flax_class():
    # Flax reads JAX's private names, and so may not import beside the newest JAX.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Scale(nnx.Module):
        def __init__(self, weight):
            self.weight = nnx.Param(weight)

    return Scale


@pytest.mark.parametrize(
    "build",
    [
        lambda x: SampleResult(Point(x, None)),
        lambda x: collections.OrderedDict(b=x, a=x),
        lambda x: Layer(x, jnp.tanh),
        lambda x: flax_class()(x),
        optax.adam(0.1).init,
    ],
)
def test_other_libraries_nodes_give_their_numbers_and_with_a_template_all(path, build):
    def numbers(tree):
        return [leaf for leaf in jax.tree.leaves(tree) if not callable(leaf)]

    value = build(jnp.arange(3.0))
    batch.save(path, value)
    opened = batch.load(path)
    chex.assert_trees_all_equal(numbers(opened), numbers(value))
    # What was opened without the classes can be saved again, and loses nothing.
    batch.save(path, pickle.loads(pickle.dumps(opened)) if "stand-in" in repr(opened) else opened)
    assert_identical(batch.load(path, like=build(jnp.ones(1))), value)


@pytest.mark.parametrize(
    ("like", "message"),
    [
        ({"b": 0}, r"keys \['a'\] at value, where \['b'\]"),
        ({"a": (0, 0)}, "a Point at value.a, where a tuple"),
        ({"a": collections.namedtuple("Point", "y x")(0, 0)}, r"fields \['x', 'y'\] at value.a"),
        ({"a": Point(0, [0])}, "at value.a.y, where a list"),
    ],
)
def test_a_wrong_template_is_refused_with_the_place(path, like, message):
    batch.save(path, {"a": Point(1, 2)})
    with pytest.raises(ValueError, match=message):
        batch.load(path, like=like)


def test_what_cannot_be_saved_is_refused(path):
    for leaf in (object(), np.array([{}])):
        with pytest.raises(TypeError, match=r"Cannot save value\.a\.0"):
            batch.save(path, {"a": [leaf]})
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda x: batch.save(path, x))(1.0)
    assert not path.exists()


def test_a_name_in_a_file_is_never_imported(path):
    batch.save(path, SampleResult(1.0))
    rewrite(path, lambda manifest, _: manifest["tree"].update(name="this.s"))
    with pytest.raises(ValueError, match="does not have"):
        batch.load(path)
    assert "this" not in sys.modules


def test_a_newer_format_is_refused(path):
    batch.save(path, 1)
    rewrite(path, lambda manifest, _: manifest.update(version=2))
    with pytest.raises(ValueError, match=r"value\.zip has format version 2.*Upgrade"):
        batch.load(path)


def test_an_exchanged_array_fails_its_checksum(path):
    batch.save(path, [np.zeros(2), np.ones(2)])
    rewrite(path, lambda _, members: members.update({"arrays/0.npy": members["arrays/1.npy"]}))
    with pytest.raises(ValueError, match=r"value\.zip is damaged.*checksum"):
        batch.load(path)


def test_no_flipped_bit_or_cut_gives_a_wrong_value(path):
    value = {"x": np.arange(4.0), "n": 12}
    batch.save(path, value)
    whole = path.read_bytes()
    for at in range(len(whole)):
        flipped = whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :]
        for content in (flipped, whole[:at]):
            path.write_bytes(content)
            try:
                loaded = batch.load(path)
            except ValueError as error:
                assert "value.zip is damaged" in str(error)
            else:  # The bit was in a date or another field that nothing reads.
                assert_identical(loaded, value)


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_write_that_runs_out_of_room_leaves_the_last_file_whole(path):
    import resource

    batch.save(path, 1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Cannot write .*value\.zip.*earlier file is unchanged"):
            batch.save(path, np.zeros(2**20))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert batch.load(path) == 1
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("call", "code", "mend"),
    [("fsync", errno.ENOSPC, "Free some space"), ("replace", errno.EACCES, "may write to")],
)
def test_a_late_failure_leaves_the_last_file_whole(path, monkeypatch, call, code, mend):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    batch.save(path, 1)
    monkeypatch.setattr(os, call, fail)
    with pytest.raises(OSError, match=mend) as caught:
        batch.save(path, 2)
    assert caught.value.errno == code
    assert batch.load(path) == 1
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and permission bits")
def test_saving_keeps_links_permissions_and_a_living_writers_file(path):
    link, abandoned = path.with_name("link"), path.with_name(".value.zip.0123abcd.partial")
    path.touch(0o600)
    link.symlink_to(path)
    with atomic_write(path) as other:
        abandoned.touch()
        batch.save(link, 2)
        assert batch.load(path) == 2
        other.write(b"later")
    assert link.read_bytes() == b"later"
    assert path.stat().st_mode & 0o777 == 0o600
    assert set(path.parent.iterdir()) == {path, link}


def test_only_process_0_writes(path, monkeypatch):
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    batch.save(path, 1)
    assert not path.exists()

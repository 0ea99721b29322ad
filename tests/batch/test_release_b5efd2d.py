"""What release b5efd2d really wrote still opens and resumes. `write.py` has its calls."""

import json
import pickle
import runpy
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax import batch
from smcjax._storage.fingerprint import fingerprint
from tests.support import samples
from tests.support.saved import assert_identical

FOLDER = Path(__file__).parent / "fixtures/format_1_b5efd2d"
RECORDS = json.loads((FOLDER / "records.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.skipif(jax.config.jax_enable_x64, reason="these runs were in float32")


@pytest.fixture
def pickled(monkeypatch):
    monkeypatch.setitem(sys.modules, "samples", samples)
    return pickle.loads((FOLDER / "all.pickle").read_bytes())


@pytest.fixture(scope="module")
def released():
    return batch.load(FOLDER / "results.zip")


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(FOLDER / "write.py"))


def test_every_result_opens_whole_and_prints_as_it_did(released, pickled):
    assert_identical(released, pickled["results"])
    assert released.keys() == RECORDS["printed"].keys()
    for name, result in released.items():
        assert repr(result) == repr(pickled["results"][name]) == RECORDS["printed"][name]
        if hasattr(result, "to_dataframe"):
            assert result.to_dataframe().equals(pickled["results"][name].to_dataframe())
    assert str(released["dated forecast"].to_dataframe().index[0].date()) == "2021-02-05"


def test_every_setting_opens_and_keeps_its_part_in_a_checkpoints_identity(pickled):
    present, loaded = samples.settings(), batch.load(FOLDER / "settings.zip")
    for name, setting in pickled["settings"].items():
        assert setting == present[name] and (name.startswith("own") or loaded[name] == setting)
        assert fingerprint(present[name]) == RECORDS["digests"][name]


def test_the_methods_and_the_state_of_old_results_run(released, script):
    fit, state = released["twisted_fit"], released["dated filter"].state
    call = script["key"], script["walk"], fit.params, script["counts"]
    # Standard deviations of the two estimates: 0.12 and 0.02.
    for method, limit in ((fit.method, 0.5), (fit.chosen_method, 0.1)):
        assert abs(smc.log_likelihood(*call, method) - fit.log_likelihood) < limit
    assert smc.ParticleFilter(16).step(*call[:3], state, 4.0)[0].t == 20


def resume(script, name, folder):
    """The result, what the stopped run had saved, and what the finished one has."""
    shutil.copytree(FOLDER / f"stopped_{name}", folder, dirs_exist_ok=True)
    before = batch.load(folder / "checkpoint.zip")
    return script["RUNS"][name](checkpoint=folder), before, batch.load(folder / "checkpoint.zip")


@pytest.mark.parametrize(("name", "error"), [("twisted_fit", 0.02), ("staged_fit", 0.08)])
def test_a_stopped_fit_resumes(released, script, tmp_path, name, error):
    found, before, after = resume(script, name, tmp_path)
    assert found.converged and len(after) > len(before) > 0
    np.testing.assert_array_equal(after[:2, : before.shape[1]], before[:2])
    # `error` is that of one fit, in standard errors. This allows four of a difference.
    for key, unit in released[name].standard_errors.items():
        assert abs(found.params[key] - released[name].params[key]) < 4 * 2**0.5 * error * unit


def test_a_stopped_fit_by_adam_resumes(released, script, tmp_path):
    found, before, after = resume(script, "wide_fit", tmp_path)
    assert found.converged and len(after.history) > len(before.history) > 0
    np.testing.assert_array_equal(after.history[: len(before.history)], before.history)
    assert abs(found.log_likelihood - released["wide_fit"].log_likelihood) < 0.01


def test_stopped_particle_gibbs_resumes(released, script, tmp_path):
    found, before, after = resume(script, "particle_gibbs", tmp_path)
    kept = int(before.chains.done) - 100
    assert 0 < kept < int(after.chains.done) - 100
    np.testing.assert_array_equal(after.free[:kept], before.free[:kept])
    # Each run is worth about 150 independent draws.
    draws = released["particle_gibbs"].samples["s"]
    assert abs(found.samples["s"].mean() - draws.mean()) < 4 * draws.std() * np.sqrt(2 / 150)

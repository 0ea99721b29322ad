"""A fit that is killed and resumed ends exactly as one that was not."""

import signal

import pytest

from smcjax import batch
from tests.support.processes import launch, results

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")


def steps_saved(folder):
    return len(batch.load(folder / "checkpoint.zip"))


def test_a_fit_killed_twice(tmp_path):
    whole, folder = results(tmp_path, ["fit"]), tmp_path / "fit"
    assert whole["fit"]["converged"]
    for step, delay in [(5, 0.002), (whole["fit"]["num_steps"] // 2, 0.011)]:
        [end] = launch(tmp_path, ["fit"], checkpoint=folder, die=(0, step, delay))
        assert end.code == -signal.SIGKILL, end.log
        assert step <= steps_saved(folder) < whole["fit"]["num_steps"]
    assert results(tmp_path, ["fit"], checkpoint=folder) == whole


def test_one_of_two_processes_dies(tmp_path):
    short = {"sharded": True, "num_steps": 5, "max_steps": 24}
    options = short | {"checkpoint": tmp_path / "fit", "processes": 2}
    survivor, victim = launch(tmp_path, ["fit"], die=(1, 15, 0.0), **options)
    assert victim.code == -signal.SIGKILL, victim.log
    assert survivor.code != 0
    assert survivor.result is None
    assert survivor.at - victim.at < 60
    assert steps_saved(tmp_path / "fit") >= 14
    resumed = results(tmp_path, ["fit"], **options)
    assert resumed["fit"]["num_steps"] >= 24
    assert resumed == results(tmp_path, ["fit"], devices=2, **short)

"""`smcjax check`, cut down to its quickest trials. `make test-newest` runs all of it."""

import math
import subprocess

import pytest

from smcjax._core.platform import FORCING
from smcjax.cli._check import trials
from tests.cli.test_commands import run

__all__ = ["run"]
FILTER = next(iter(trials.TASKS))
PROBLEM, *KALMAN = trials.methods()["Kalman"]


@pytest.fixture
def check(run, monkeypatch):
    def with_kalman_on(problem, tasks=()):
        monkeypatch.setattr(trials, "methods", lambda: {"Kalman": (problem, *KALMAN)})
        monkeypatch.setattr(trials, "TASKS", {name: trials.TASKS[name] for name in tasks})
        return run("check --no-cache")

    return with_kalman_on


@pytest.mark.optimized
def test_right_answers_pass(check):
    done = check(PROBLEM, [FILTER])
    assert done.code == 0 and done.out.count(" ok\n") == 4 and "All answers are right" in done.out
    assert float(done.out.splitlines()[-3].split()[-2]) > 0


def test_a_small_error_fails(check):
    done = check(PROBLEM._replace(ys=1.001 * PROBLEM.ys))
    assert done.code == 1 and done.out.count("WRONG") == 2 and "2 of 3 answers" in done.out


def test_a_trial_that_raises_fails_and_says_why(check):
    done = check(PROBLEM._replace(ys=PROBLEM.ys.reshape(20, 5)[:0]))
    assert done.code == 1 and done.out.count("WRONG") == 3 and "Kalman, fit: " in done.err


@pytest.mark.optimized
@pytest.mark.parametrize(("code", "seconds"), [(0, 7.0), (1, math.nan)])
def test_an_accelerator_is_timed_beside_a_process_on_the_cpu(check, monkeypatch, code, seconds):
    def on_cpu(command, env, **_):
        assert env["JAX_PLATFORMS"] == "cpu" and env[FORCING] == "0"
        return subprocess.CompletedProcess(command, code, f'a note\n{{"{FILTER}": 7}}')

    monkeypatch.setattr("smcjax.cli._check.report.on_accelerator", lambda: True)
    monkeypatch.setattr(trials, "of_task", lambda *_: (trials.Finding("", "", 0, 1), 2.0))
    monkeypatch.setattr(subprocess, "run", on_cpu)
    row = check(PROBLEM, [FILTER]).out.splitlines()[-3].split()[-3:]
    assert list(map(float, row)) == pytest.approx([2, seconds, seconds / 2], nan_ok=True)

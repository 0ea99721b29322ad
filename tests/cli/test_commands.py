import argparse
import csv
import errno
import io
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax._core.jit import forget_programs
from smcjax.cli import _cache, main
from smcjax.cli._arguments import parser
from smcjax.cli._models import BUILT_IN, load_model

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
NILE = {"level_variance": 1469.0, "observation_variance": 15099.0}
AT_NILE = f"--params '{json.dumps(NILE)}'"
MODELS = """\
import smcjax as smc
from smcjax import dist

print("loading")

def regression(observation=lambda p, x, ctx: dist.Normal(x + p["b"] * ctx.inputs, p["s"])):
    still = lambda *_: dist.Normal(0.0, 1.0)
    return smc.Model(still, still, observation)

parts = regression(lambda p, x, ctx: {"a": dist.Normal(x, 1.0), "b": dist.Normal(x + p["b"], 1.0)})
broken = regression(lambda p, x, ctx: undefined)
needy = lambda order: None
"""


class Run(NamedTuple):
    code: int
    out: str
    err: str

    def column(self, name):
        return [row[name] for row in csv.DictReader(io.StringIO(self.out))]

    def numbers(self, name):
        return np.array(self.column(name), float)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("nile.csv").write_bytes((ROOT / "smcjax" / "datasets" / "nile.csv").read_bytes())
    Path("models.py").write_text(MODELS)
    Path("wide.csv").write_text("who,u,first,second,gap\n=a,1,2,5,1\nb,2,NA,NA,\nc,3,9,4,1\n")
    return lambda command: Run(main(shlex.split(command)), *capsys.readouterr())


@pytest.fixture
def no_cache_folder():
    """Sets the tests' own cache aside."""
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.mark.usefixtures("no_cache_folder")
def test_compiled_programs_are_kept_unless_that_is_declined(run, tmp_path, monkeypatch):
    def anew(command):
        forget_programs()
        return run(command)

    monkeypatch.setattr(_cache.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "cache")
    command = "simulate models.py:parts --steps 2 --params '{\"b\": 1}'"
    expected = anew(f"{command} --no-cache")
    assert expected.code == 0 and not Path("cache").exists()
    assert anew(command) == expected
    kept = sorted(Path("cache").iterdir())
    assert kept and anew(command) == expected and sorted(Path("cache").iterdir()) == kept
    monkeypatch.setattr(_cache.platformdirs, "user_cache_path", lambda *_, **__: Path("wide.csv"))
    assert anew(command) == expected
    monkeypatch.setenv("SMCJAX_CACHE", "named")
    assert anew(f"{command} --no-cache") == expected and not Path("named").exists()
    assert anew(command) == expected
    assert [path.name for path in sorted(Path("named").iterdir())] == [p.name for p in kept]


def test_fit_finds_the_known_maximum_and_records_the_run(run):
    done = run("fit local-level nile.csv --seed 3")
    report = json.loads(done.out)
    assert done.code == 0 and report["converged"] is True
    assert report["log_likelihood"] == pytest.approx(-641.5856, abs=0.01)
    assert report["params"] == pytest.approx(NILE, rel=0.05)
    assert report["standard_errors"]["observation_variance"] == pytest.approx(3146, rel=0.05)
    assert report["seed"] == 3 and report["versions"]["jax"] == jax.__version__
    assert report["settings"]["columns"] == ["volume"] and report["settings"]["method"] == "kalman"
    assert "standard error" in done.err
    assert all(f"`{key}`" in PAGE for key in [*report, *report["settings"], *report["versions"]])


def test_an_unconverged_fit_is_written_and_exits_with_1(run):
    done = run("fit local-level nile.csv --max-steps 2 --quiet --out fit.json")
    assert (done.code, done.out) == (1, "")
    assert done.err.startswith("smcjax: warning: Not converged") and "--max-steps" in done.err
    assert json.loads(Path("fit.json").read_text())["converged"] is False


@pytest.mark.parametrize("task", [smc.filter, smc.smooth])
def test_states_are_those_of_the_library(run, task):
    Path("fit.json").write_text(json.dumps({"params": NILE, "standard_errors": {}}), "utf-16")
    done = run(f"{task.__name__} local_level nile.csv --params fit.json --quantiles .1,.9 --quiet")
    problem = smc.models.local_level(), NILE, smc.datasets.nile(), smc.Kalman()
    exact = task(jax.random.key(0), *problem, quantiles=[0.1, 0.9])
    assert (done.code, done.err) == (0, "")
    assert done.column("year") == [str(year) for year in range(1871, 1971)]
    np.testing.assert_allclose(done.numbers("mean"), exact.mean, 1e-6)
    np.testing.assert_allclose(done.numbers("variance"), exact.variance, 1e-6)
    np.testing.assert_allclose(done.numbers("quantile_0.9"), exact.quantiles[:, 1], 1e-6)


def test_the_seed_and_the_particles_reach_the_filter(run):
    done = run(f"filter local-level nile.csv {AT_NILE} --particles 64 --seed 5")
    problem = smc.models.local_level(), NILE, smc.datasets.nile(), smc.ParticleFilter(64)
    np.testing.assert_allclose(done.numbers("ess"), smc.filter(jax.random.key(5), *problem).ess)


def test_values_from_the_start_are_named_even_when_quiet(run):
    done = run("""filter local-level nile.csv --params '{"level_variance": 1}' --quiet""")
    assert done.code == 0 and "model's start" in done.err
    assert "observation_variance =" in done.err and "level_variance" not in done.err


def test_a_failed_filter_is_written_and_exits_with_1(run):
    done = run("""filter local-level nile.csv --params '{"level_variance": -1}'""")
    assert done.code == 1 and "step 1 (year 1872)" in done.err and len(done.column("mean")) == 100
    assert run("""simulate local-level --steps 100 --params '{"level_variance": -1}'""").code == 1


def test_inputs_labels_and_gaps_in_double_precision(run):
    done = run(
        "filter models.py:regression wide.csv --column First --input u --label who --float64 "
        """--method kalman --params '{"b": 0.1, "s": 1}'"""
    )
    assert done.code == 0 and done.out.startswith("who,") and "loading" in done.err
    assert done.column("who") == ["'=a", "b", "c"]
    np.testing.assert_allclose(done.numbers("mean"), [1.9 / 2, 0, 8.7 / 2], 1e-12)
    assert not jax.config.read("jax_enable_x64")


def test_columns_as_named_parts(run):
    done = run(
        "filter models.py:parts wide.csv --column b=first --column a=second --method kalman "
        """--params '{"b": 1}'"""
    )
    np.testing.assert_allclose(done.numbers("mean"), [2, 0, 4], 1e-5)
    assert done.numbers("variance")[0] == pytest.approx(1 / 3)


def test_a_simulation_with_inputs_and_states(run):
    done = run(
        "simulate models.py:regression --data wide.csv --input u --states "
        """--params '{"b": 10, "s": 0}'"""
    )
    assert done.out.startswith("t,y,x,u\n")
    np.testing.assert_allclose(done.numbers("y") - done.numbers("x"), [10, 20, 30], 1e-5)


def test_notes_on_the_file_are_shown(run):
    Path("odd.csv").write_text(Path("nile.csv").read_text().replace(",1120", ",-999", 1))
    assert "row 2" in run(f"filter local-level odd.csv {AT_NILE} --quiet").err


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fit local-levl nile.csv", "Did you mean 'local-level'"),
        ("fit local-level absent.csv", "Cannot read absent.csv"),
        ("fit local-level nile.csv --col volume", "unrecognized arguments: --col"),
        ("fit local-level nile.csv --seed -1", "whole number"),
        ("fit local-level nile.csv --method kalman --particles 9", "no particles"),
        ("fit local-level nile.csv --fixed level", "--fixed names 'level'"),
        ("fit local-level nile.csv --fixed level_variance=x", "needs a number"),
        ("fit local-level nile.csv --params {a:1}", "not valid JSON"),
        ("fit local-level nile.csv --params absent.json", "Cannot read absent.json"),
        ("""fit local-level nile.csv --params '{"levelvariance": 1}'""", "Did you mean"),
        ("""fit local-level nile.csv --params '{"level_variance": "1"}'""", "finite number"),
        ("""fit local-level nile.csv --params '{"level_variance": [1, 2]}'""", "shape"),
        ("""fit local-level nile.csv --params '{"level_variance": -1}'""", "Positive"),
        ("fit local-level nile.csv --checkpoint nile.csv/run", "Cannot write"),
        ("fit local-level nile.csv --out absent/fit.json", "Create its folder"),
        ("fit local-level wide.csv", "--column"),
        ("fit local-level wide.csv --column first --column second", "shape (T,)"),
        ("fit local-level wide.csv --column first --input gap", "missing at step 1"),
        ("filter stochastic-volatility nile.csv --method kalman", "Use --method particle"),
        ("filter local-level nile.csv --quantiles 0,05", "levels"),
        ("fit models.py nile.csv", "models.py:model"),
        ("fit models.py:absent nile.csv", "parts, broken"),
        ("fit models.py:needy nile.csv", "needs arguments"),
        ("fit models.py:parts nile.csv", "no start"),
        ("filter models.py:broken nile.csv --params {}", "models.py, line 11: NameError"),
        ("simulate local-level", "--steps"),
        ("simulate local-level --steps 3 --input u", "--data"),
    ],
)
def test_bad_input_gets_one_message_and_spares_the_output(run, command, cause):
    Path("old.txt").write_text("precious")
    done = run(command if "--out" in command else f"{command} --out old.txt")
    assert (done.code, done.out) == (2, "")
    assert done.err.count("smcjax: error: ") == 1 and cause in done.err.splitlines()[-1]
    assert Path("old.txt").read_text() == "precious"


@pytest.mark.parametrize("target", ["./nile.csv", "link.csv", "models.py", "p.json"])
def test_no_input_is_overwritten(run, target):
    Path("p.json").write_text("{}")
    os.link("nile.csv", "link.csv")
    done = run(f"filter models.py:parts nile.csv --params p.json --out {target}")
    assert done.code == 2 and "would overwrite" in done.err


def raising(error):
    def call(*_, **__):
        raise error

    return call


def test_ctrl_c_and_a_full_disk_spare_the_output(run, monkeypatch):
    Path("old.txt").write_text("precious")
    monkeypatch.setattr(smc, "fit", raising(KeyboardInterrupt()))
    done = run("fit local-level nile.csv --checkpoint run --out old.txt")
    assert done.code == 130 and "resumes" in done.err
    monkeypatch.setattr(os, "fsync", raising(OSError(errno.ENOSPC, "No space left on device")))
    done = run("simulate local-level --steps 100 --out old.txt")
    assert done.code == 1 and "No space" in done.err
    assert Path("old.txt").read_text() == "precious"


def test_a_closed_pipe_ends_quietly(run, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run(f"simulate local-level --steps 100 {AT_NILE}") == (141, "", "")


def test_a_checkpoint_resumes_only_its_own_run(run):
    Path("level.py").write_text("from smcjax.models import local_level\n")
    command = "fit level.py:local_level nile.csv --method kalman --checkpoint run"
    first = run(command)
    assert first.code == 0 and run(command).out == first.out
    assert "different `key`" in run(f"{command} --seed 1").err
    Path("level.py").write_text("from smcjax.models import autoregression as local_level\n")
    assert "level.py has changed" in run(command).err


def test_every_built_in_model_and_flag_is_in_the_manual():
    for name in BUILT_IN:
        assert load_model(argparse.Namespace(model=name, input=[])).start() and f"`{name}`" in PAGE
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {flag for each in commands.choices.values() for flag in each._option_string_actions}
    assert flags - {"-h", "--help"} == set(re.findall(r"`(--[a-z\d-]+)", PAGE))


def test_the_manuals_commands_run(run):
    Path("walk.py").write_text(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1])
    for command in re.findall(r"^\$ smcjax (.*)", PAGE, re.MULTILINE):
        done = run(command)
        assert (done.code, done.out) == (0, ""), done.err
    one, best, walk = (json.loads(Path(f"{n}.json").read_text()) for n in ("fit", "best", "walk"))
    assert abs(one["params"]["level_variance"] - 1) < 4 * one["standard_errors"]["level_variance"]
    assert best["log_likelihoods"] == pytest.approx([one["log_likelihood"]] * 4, abs=0.02)
    assert Path("run/start-3/checkpoint.zip").exists()
    assert (walk["params"]["scale"], walk["standard_errors"]["scale"]) == (2, 0)


def test_the_demo_fits_oil_prices_without_extras(tmp_path):
    for extra in ("pandas", "matplotlib", "arviz"):
        (tmp_path / f"{extra}.py").write_text("raise ImportError")
    done = subprocess.run(
        [sys.executable, "-m", "smcjax", "demo"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    # The exact estimates and standard errors, by quadrature.
    exact = {"mu": (1.589, 0.243), "phi": (0.98109, 0.0095), "sigma": (0.146, 0.0307)}
    for name, (value, error) in exact.items():
        shown = re.search(rf"^ +{name} +(\S+) +(\S+) +\S+ to \S+$", done.stdout, re.MULTILINE)
        assert abs(float(shown[1]) - value) < 0.3 * error
        assert float(shown[2]) == pytest.approx(error, rel=0.2)
    assert re.search(r"log-likelihood +-222[45]\.", done.stdout) and "seconds" in done.stdout


def test_ctrl_c_in_the_search_writes_no_result(run, monkeypatch):
    from smcjax._optimize.history import History

    original = History.evaluate

    def interrupted(history, *arguments, **options):
        if history.count == 4:
            raise KeyboardInterrupt
        return original(history, *arguments, **options)

    monkeypatch.setattr(History, "evaluate", interrupted)
    done = run("fit local-level nile.csv --method kalman --out fit.txt")
    assert done.code == 130 and not Path("fit.txt").exists()


def test_the_twisted_filter_smooths_and_does_not_filter(run):
    done = run("smooth local-level nile.csv --method twisted --particles 32")
    exact = run("smooth local-level nile.csv")
    assert done.code == 0
    assert done.err.splitlines()[-1][:-3] == exact.err.splitlines()[-1][:-3]
    refused = run("filter local-level nile.csv --method twisted")
    assert refused.code == 2 and "--method particle" in refused.err


def test_a_message_lists_only_a_few_of_many_columns(run):
    names = [f"sensor_{number}" for number in range(2000)]
    Path("many.csv").write_text(",".join(names) + "\n" + (",".join(["1.5"] * 2000) + "\n") * 3)
    unchosen, misspelt = (
        run(f"fit local-level many.csv {c}") for c in ("", "--column senser_1234")
    )
    assert unchosen.code == misspelt.code == 2 and max(len(unchosen.err), len(misspelt.err)) < 400
    assert "--column" in unchosen.err and "and 1,990 more" in unchosen.err
    assert "'sensor_1234'" in misspelt.err

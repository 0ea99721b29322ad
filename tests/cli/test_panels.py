"""`smcjax fit` on a long file."""

import json

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax.cli import main

NILE = smc.datasets.nile()
ROWS = [f"{10 if t < 40 else 9},{t % 40 + 40 * (t >= 80)},{y}" for t, y in enumerate(NILE)]


def fit(tmp_path, rows, *flags):
    (tmp_path / "long.csv").write_text("\n".join(["site,year,flow", *rows]))
    call = ["fit", "local-level", str(tmp_path / "long.csv"), "--out", str(tmp_path / "fit.json")]
    return main([*call, "--quiet", "--no-cache", *flags])


def test_a_shuffled_file_gives_the_librarys_fit_and_its_output_is_a_start(tmp_path):
    flags = "--series", "site", "--per-series", "observation_variance"
    assert fit(tmp_path, np.random.default_rng(0).permutation(ROWS), *flags) == 0
    report = json.loads((tmp_path / "fit.json").read_text())
    panel = smc.Panel([NILE[40:], NILE[:40]], per_series="observation_variance")
    params = {name: np.array(value) for name, value in report["params"].items()}
    wanted = smc.fit(jax.random.key(0), smc.models.local_level(), params, panel)
    assert report["series"] == [9, 10] and report["verdicts"] == ["converged"] * 2
    assert report["log_likelihood"] == pytest.approx(float(wanted.log_likelihood), abs=0.01)
    assert fit(tmp_path, ROWS, *flags, "--params", json.dumps(report)) == 0


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ([*ROWS, "9,3,900"], ["--series", "site"], "series 9 has more than one row at year = 3"),
        ([*ROWS, ",3,900"], ["--series", "site"], "row 102 has no 'site'"),
        (ROWS, ["--series", "flow", "--column", "flow"], "names the series"),
        (ROWS, ["--column", "flow", "--per-series", "level_variance"], "with --series"),
        (ROWS, ["--series", "site", "--per-series", "level_varianc"], "Did you mean"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, rows, flags, message):
    assert fit(tmp_path, rows, *flags) == 2
    assert message in capsys.readouterr().err


def test_a_file_of_names_and_times_alone_is_refused(tmp_path, capsys):
    (tmp_path / "long.csv").write_text("site,year\na,2001\na,2002\n")
    assert main(["fit", "local-level", str(tmp_path / "long.csv"), "--series", "site"]) == 2
    assert "no column is left for the observations" in capsys.readouterr().err

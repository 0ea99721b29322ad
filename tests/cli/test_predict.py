"""From a CSV file to a forecast, in one command."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smcjax.cli._csv.times import labels_after
from tests.cli.test_commands import run

__all__ = ["run"]


def test_the_nile_is_fitted_and_forecast_with_its_years(run):
    done = run("predict structural nile.csv --horizon 2 --states")
    assert done.code == 0 and done.column("year") == ["1971", "1972"] and "level_sd" in done.err
    Path("at.json").write_text(json.dumps({"level_sd": 38.33, "noise_sd": 122.88}))
    known = run("predict structural nile.csv --horizon 2 --states --params at.json --no-fit")
    # From 4,096 draws the mean has an error of 2.2, and a variance one of 2.2%.
    assert_allclose(known.numbers("mean"), 798.4, atol=9)
    assert_allclose(known.numbers("variance"), [20600, 22069], rtol=0.09)
    assert all(done.numbers("state_variance.level") > 1.1 * known.numbers("state_variance.level"))


def test_counts_with_seasons_and_an_input(run):
    rng = np.random.default_rng(0)
    price, signal = rng.normal(size=48), np.resize([4.0, 3.0], 48)
    sales = rng.negative_binomial(20, 20 / (20 + np.exp(signal - 0.5 * price)))
    rows = (f"{2000 + k // 4}Q{k % 4 + 1},{sales[k]},{price[k]}\n" for k in range(48))
    Path("sales.csv").write_text("quarter,sales,price\n" + "".join(rows))
    Path("plan.csv").write_text("price\n0\n0\n2\n")
    done = run(
        "predict structural sales.csv --column sales --input price --future plan.csv --level fixed "
        "--seasonal fixed --period 2 --observation negative-binomial"
    )
    assert done.code == 0, done.err
    assert done.column("quarter") == ["2012Q1", "2012Q2", "2012Q3"]
    # The third's log-mean has a standard error of 0.1.
    assert_allclose(np.log(done.numbers("mean")), [4, 3, 3], atol=0.4)
    assert all(text.isdecimal() for text in done.column("quantile_0.975"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict structural nile.csv", "--horizon --future is required"),
        ("predict structural wide.csv --column first --input u --horizon 2", "--future FILE"),
        ("predict structural nile.csv --horizon 2 --seasonal fixed", "need a --period"),
        ("fit local-level nile.csv --slope fixed", "--slope is for the model structural"),
        ("predict structural nile.csv --future wide.csv --out wide.csv", "would overwrite"),
    ],
)
def test_mistakes_are_named(run, command, message):
    done = run(command)
    assert done.code == 2 and message in done.err


@pytest.mark.parametrize(
    ("past", "future"),
    [
        ("1990 1995 2000", "2005 2010"),
        ("2020.000 2020.083 2020.167 2020.250", "2020.333 2020.417"),
        ("2020-10 2020-11 2020-12", "2021-01 2021-02"),
        ("Oct-2020 Nov-2020 Dec-2020", "2021-01 2021-02"),
        ("2020-11-30 2020-12-31 2021-01-31", "2021-02-28 2021-03-31"),
        ("15/11/2020 15/12/2020 15/01/2021", "2021-02-15 2021-03-15"),
        ("01/11/2020 01/12/2020 01/01/2021", "2021-02-01 2021-03-01"),
        ("2020-W51 2020-W52 2020-W53", "2021-W01 2021-W02"),
        (
            "2021-01-01 2021-01-04 2021-01-05 2021-01-06 2021-01-07 2021-01-08",
            "2021-01-11 2021-01-12",
        ),
        ("01/01/2020 01/02/2020 01/03/2020", None),
        ("202011 202012 202101", None),
        ("a b c", None),
        ("3 2 1", None),
    ],
)
def test_the_labels_that_follow(past, future):
    assert labels_after(past.split(), 2) == (future and future.split())

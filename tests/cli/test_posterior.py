"""`smcjax posterior`."""

import json

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax.cli import main


def run(tmp_path, *priors):
    np.savetxt(tmp_path / "nile.csv", smc.datasets.nile(), header="flow", comments="")
    call = ["posterior", "local-level", str(tmp_path / "nile.csv"), "--out", str(tmp_path / "out")]
    return main([*call, "--no-cache", *(word for each in priors for word in ("--prior", each))])


def test_it_gives_the_librarys_posterior_and_says_what_it_holds(tmp_path, capsys):
    assert run(tmp_path, "level_variance = LogNormal(7, 1)") == 0
    assert "Holding observation_variance" in capsys.readouterr().err
    report = json.loads((tmp_path / "out").read_text())
    prior = report["held"] | {"level_variance": smc.dist.LogNormal(7.0, 1.0)}
    wanted = smc.posterior(jax.random.key(0), smc.models.local_level(), prior, smc.datasets.nile())
    draws = np.asarray(wanted.samples["level_variance"], float)
    assert report["converged"] and 1000 <= len(report["samples"]["level_variance"]) <= 10_000
    assert report["mean"]["level_variance"] == pytest.approx(draws.mean(), abs=0.15 * draws.std())
    assert report["log_evidence"] == pytest.approx(float(wanted.log_evidence), abs=0.1)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("level_variance", "An example is"),
        ("level_variance=Gamma(len('a'), 1)", "An example is"),
        ("level_variance=Lognormal(7, 1)", "Did you mean 'LogNormal'"),
        ("level_varianc=Gamma(1, 1)", "Did you mean 'level_variance'"),
        ("level_variance=Gamma(-1, 1)", "must be positive"),
        ("level_variance=Beta(1)", "In --prior for level_variance"),
    ],
)
def test_a_bad_prior_is_refused(tmp_path, capsys, prior, message):
    assert run(tmp_path, prior) == 2
    assert message in capsys.readouterr().err

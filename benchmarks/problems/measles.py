"""Measles in the towns of He, Ionides and King (2010), at their estimates."""

import pandas as pd

import smcjax as smc
from benchmarks.problems.catalogue import reference_file
from smcjax.datasets._series import measles_inputs


def town(name: str, weeks: int = 730):
    """The parameters, the reports and the inputs."""
    reports = pd.read_csv(reference_file("measles_cases.csv"))[:weeks]
    census = pd.read_csv(reference_file("measles_demography.csv")).query("unit == @name")
    estimates = pd.read_csv(reference_file("measles_estimates.csv"), index_col=0).loc[name]
    params = {key: float(estimates[key]) for key in smc.models.measles().start()}
    inputs = measles_inputs(reports.date[0], weeks, census.year, census["pop"], census.births)
    return params, reports[name].to_numpy(float), inputs

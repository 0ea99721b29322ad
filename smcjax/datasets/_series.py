"""Reads the bundled files."""

import csv
from importlib import resources

import numpy as np

from smcjax._core.types import Data


def nile(*, as_pandas: bool = False) -> Data:
    """The yearly flow of the Nile at Aswan from 1871 to 1970, in 10⁸ m³.

    From Cobb (1978), by way of statsmodels. Public domain.

    Args:
        as_pandas: Whether to return a pandas Series, indexed by year.

    Returns:
        A NumPy array of floats, (100,).
    """
    return _column("nile", "volume", "year", "int64", as_pandas)


def wti(*, as_pandas: bool = False) -> Data:
    """Daily returns of West Texas Intermediate oil from 2015 to 2018, as 100 times the log-return.

    From the US Energy Information Administration, by way of FRED. Public domain.

    Args:
        as_pandas: Whether to return a pandas Series, indexed by date.

    Returns:
        A NumPy array of floats, (1003,).
    """
    return _column("wti", "ret", "date", "datetime64[ns]", as_pandas)


def parus(*, as_pandas: bool = False) -> Data:
    """The yearly counts of great tits in Wytham Wood from 1960 to 1986.

    From McCleery and Perrins (1991), by way of the R package pomp.

    Args:
        as_pandas: Whether to return a pandas Series, indexed by year.

    Returns:
        A NumPy array of floats, (27,).
    """
    return _column("parus", "count", "year", "int64", as_pandas)


def epilepsy() -> dict[str, np.ndarray]:
    """The seizures of 59 patients in each of four fortnights, in a trial of progabide.

    From Thall and Vail (1990), by way of the R package MASS.

    Returns:
        A long table as a dict of NumPy columns, (236,), which `Panel.from_frame` and
        `pandas.DataFrame` take: `subject`, `period`, the count `y`, the treatment `trt` ("placebo"
        or "progabide"), the count `base` in the eight weeks before, and `age` in years.
    """
    rows = _rows("epilepsy")
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {name: own if name == "trt" else own.astype(int) for name, own in columns.items()}


def measles(*, as_pandas: bool = False) -> tuple[Data, dict[str, np.ndarray]]:
    """The weekly reports of measles in London from 1950 to 1963, for `models.measles`.

    From He, Ionides and King (2010), by way of pypomp, which has the MIT licence.

    Args:
        as_pandas: Whether the reports are a pandas Series, indexed by date.

    Returns:
        `(ys, inputs)`: the reports (730,), of which a doubtful one is NaN, and the model's daily
        covariates, each (730, 7).
    """
    census, dates = _rows("measles_census"), [row["date"] for row in _rows("measles")]
    columns = ([float(row[name]) for row in census] for name in ("year", "population", "births"))
    ys = _column("measles", "cases", "date", "datetime64[ns]", as_pandas)
    return ys, measles_inputs(dates[0], len(dates), *columns)


def measles_inputs(
    first: str, weeks: int, years: Data, population: Data, births: Data
) -> dict[str, np.ndarray]:
    """The covariates of so many `weeks` from the `first` report, between yearly figures."""
    start = (np.datetime64(first) - np.datetime64("1950-01-01")).astype(int) - 7
    times = 1950 + (start + np.arange(7 * weeks).reshape(weeks, 7)) / 365.25
    return {
        "time": times % 1,
        "population": np.interp(times, years, population),
        "births": np.interp(times - 4, np.add(years, 0.5), births),
    }


def _rows(file: str) -> list[dict[str, str]]:
    text = resources.files("smcjax.datasets").joinpath(f"{file}.csv").read_text("utf-8")
    return list(csv.DictReader(text.splitlines()))


def _column(file: str, name: str, index: str, index_type: str, as_pandas: bool) -> Data:
    rows = _rows(file)
    values = np.array([float(row[name] or "nan") for row in rows])
    if not as_pandas:
        return values
    try:
        import pandas
    except ImportError as error:
        raise ImportError("as_pandas=True needs pandas. Run `pip install pandas`.") from error
    labels = np.array([row[index] for row in rows]).astype(index_type)
    return pandas.Series(values, pandas.Index(labels, name=index), name=name)

"""The note on rows that are out of order or have a gap, in every spelling of a date."""

import datetime

import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smcjax as smc
from smcjax.cli._csv.read import read_table
from smcjax.cli._csv.times import order_notes

SPELLINGS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y"),
    *("%b %d, %Y", "%d %B %Y", "%d-%b-%y", "%A, %B %d, %Y", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%MZ"),
]
DAYS = pandas.date_range("2021-01-10", periods=30)


def rows_noted(times, spelling="%Y-%m-%d %H:%M"):
    notes = order_notes(range(len(times)), [time.strftime(spelling) for time in times])
    return [int(note.split()[1]) for note in notes]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_that_runs_newest_first_gets_a_note(spelling, tmp_path):
    rows = "".join(f'"{day.strftime(spelling)}",{day.day}.5\n' for day in DAYS[::-1])
    (path := tmp_path / "data.csv").write_text(
        ("date" if spelling == "%Y%m%d" else "on") + f",y\n{rows}"
    )
    (note,) = read_table(path, ["y"]).notes
    assert "row 3 has the time" in note and "oldest first" in note


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.sampled_from(SPELLINGS),
    st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)),
    st.sampled_from(["D", "B", "W", "14D"]),
    st.integers(1, 38),
)
def test_even_dates_get_no_note_and_a_gap_gets_one(spelling, first, step, gap):
    times = pandas.date_range(first, periods=40, freq=step)
    assert rows_noted(times, spelling) == []
    assert rows_noted(times.delete(gap), spelling) == [gap]


@pytest.mark.parametrize(
    ("step", "spelling"),
    [
        *(("MS", "%d/%m/%Y"), ("MS", "%m/%d/%Y"), ("ME", "%Y-%m-%d"), ("MS", "%b %Y")),
        *(("MS", "%Y-%m"), ("QS", "%Y-%m-%d"), ("YS", "%d.%m.%Y"), ("h", "%d.%m.%Y %H:%M")),
    ],
)
def test_months_years_and_hours(step, spelling):
    times = pandas.date_range("2001-01-01", periods=30, freq=step)
    assert rows_noted(times, spelling) == [] and rows_noted(times[::-1], spelling) == [1]
    assert rows_noted(times.delete(17), spelling) == [17]


def test_regular_gaps_get_no_note():
    hours = pandas.date_range("2021-01-04 09:00", periods=200, freq="bh")
    thrice = pandas.bdate_range("2021-01-04", periods=40, freq="C", weekmask="Mon Wed Fri")
    six = pandas.bdate_range("2021-01-04", periods=40, freq="C", weekmask="1111110")
    assert rows_noted(hours) == rows_noted(thrice) == rows_noted(six) == []
    assert rows_noted(hours.delete(43)) == [43]
    # Trading days lack the holidays too.
    assert read_table(f"{smc.datasets.__path__[0]}/wti.csv", ["ret"]).notes == ()

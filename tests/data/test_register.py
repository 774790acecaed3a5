"""From dates to ages."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

WINDOW = {"installed": "in", "failed": "out", "start": "2020-01-11", "end": "2020-01-31", "unit": "days"}


def ages(installed, failed, **options):
    table = js.ages_from_dates({"in": installed, "out": failed}, **WINDOW | options)
    return table[["entry", "exit", "event"]].to_numpy()


def test_each_kind_of_unit_by_hand():
    register = pd.DataFrame(
        [
            ("2020-01-01", "2020-01-21", None),  # enters late and fails
            ("2020-01-01", None, None),  # enters late and lasts
            ("2020-01-15", "2020-01-31", None),  # is seen from new, and fails on the last day
            ("2020-01-15", "2020-02-10", None),  # fails after the window
            ("2020-01-05", None, "2020-01-25"),  # is removed
            ("2020-01-01", "2020-01-05", None),  # fails before the window
            ("2020-02-05", None, None),  # is installed after it
        ],
        columns=["in", "out", "gone"],
    )
    with pytest.warns(js.DataWarning, match="Left out 2.*rows 5, 6"):
        table = js.ages_from_dates(register, removed="gone", **WINDOW)
    assert_allclose(table[["entry", "exit", "event"]], [[10, 20, 1], [10, 30, 0], [0, 16, 1], [0, 16, 0], [6, 20, 0]])


@pytest.mark.parametrize(
    "dates",
    [
        ("02/01/2020", "21/01/2020"),
        ("1/2/2020", "1/21/2020"),
        ("02.01.2020", "21.01.2020"),
        ("2 Jan 2020", "January 21, 2020"),
        (20200102, 20200121),
        (pd.Timestamp("2020-01-02"), pd.Timestamp("2020-01-21")),
    ],
)
def test_spellings_of_dates(dates):
    assert_allclose(ages([dates[0]], [dates[1]]), [[9, 19, 1]])


def test_day_and_month_are_never_guessed():
    with pytest.raises(js.DataError, match=r"02/01/2020.*day_first"):
        ages(["02/01/2020"], [None])
    assert_allclose(ages(["02/01/2020"], [None], day_first=True), [[9, 29, 0]])
    with pytest.raises(js.DataError, match="one order"):
        ages(["13/01/2020"], ["01/21/2020"])


def test_a_unit_without_an_installation_date_is_named():
    with pytest.warns(js.DataWarning, match="in is empty in row 1"):
        assert pd.isna(ages(["2020-01-01", None], [None, "2020-01-20"])[1, :2]).all()


def test_calendar_years():
    assert_allclose(ages([1960, 1990], [1985, None], start=1980, end=2008, unit="years"), [[20, 25, 1], [0, 18, 0]])


@pytest.mark.parametrize(
    ("installed", "failed", "message"),
    [
        ("2020-01-20", "2020-01-15", "out is before in"),
        ("2020-01-20", "unknown", "Cannot read unknown"),
        ("20/01/20", None, "four-digit year"),
        ("2020-02-30", None, "Cannot read"),
    ],
)
def test_a_bad_date_is_named(installed, failed, message):
    with pytest.raises(js.DataError, match=message):
        ages([installed], [failed])

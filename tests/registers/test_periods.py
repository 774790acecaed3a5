"""Charts of returns that do not go by month."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

COUNTS = [[3, 5, 7], [4, 6, None], [2, None, None]]
ROWS = [
    [0, 1, 3],
    [1, 2, 5],
    [2, 3, 7],
    [3, np.inf, 385],
    [0, 1, 4],
    [1, 2, 6],
    [2, np.inf, 490],
    [0, 1, 2],
    [1, np.inf, 448],
]
CALENDARS = [
    ("day", ["2024-01-30", "2024-01-31", "2024-02-01", "2024-02-02"]),
    ("week", ["2024-01-01", "2024-01-08", "2024-01-15", "2024-01-22"]),
    ("week", ["01/01/2024", "08/01/2024", "15/01/2024", "22/01/2024"]),
    ("week", ["2020-W52", "2020-W53", "2021-W01", "2021-W02"]),
    ("week", list(pd.period_range("2024-01-22", periods=4, freq="W"))),
    ("quarter", ["2023-07", "2023-10", "2024-01", "2024-04"]),
    ("quarter", ["2023Q3", "2023Q4", "2024Q1", "2024Q2"]),
    ("year", ["2021-01-01", "2022-01-01", "2023-01-01", "2024-01-01"]),
    ("year", [2021, 2022, 2023, 2024]),
]


def chart(lots, heads=(1, 2, 3), counts=COUNTS, name="lot"):
    table = pd.DataFrame(counts, columns=pd.Index(heads, dtype=object))
    return pd.concat([pd.DataFrame({name: lots, "shipped": [400, 500, 450]}), table], axis=1)


def rows(table, **options):
    return js.ages_from_returns(table, **options)[["lower", "upper", "count"]].to_numpy().tolist()


@pytest.mark.parametrize("is_dated", [False, True])
@pytest.mark.parametrize(("period", "dates"), CALENDARS)
def test_a_chart_by_another_period(period, dates, is_dated):
    table = chart(dates[:3], dates[1:], [[3, 5, 7], [None, 4, 6], [None, None, 2]]) if is_dated else chart(dates[:3])
    assert rows(table, period=period) == ROWS
    with pytest.raises(js.DataError, match="option period"):
        rows(table)


@pytest.mark.parametrize(
    "table",
    [
        chart(["2024-01", "2024-02", "2024-06"]),
        chart(["2024-01-05", "2024-01-20", "2024-03-11"]),
        chart([1, 2, 3], name="Week"),
        chart(["2024-01", "2024-02", "2024-03"], range(1, 10), [[1] * n + [None] * (9 - n) for n in (9, 5, 1)]),
    ],
)
def test_numbers_that_may_not_count_months_are_refused(table):
    with pytest.raises(js.DataError, match="option period"):
        rows(table)


def test_lots_of_any_spacing_can_be_followed_by_month():
    """Either the blank cells or the headings show it."""
    quarterly = chart(["2024-01", "2024-04", "2024-07"], range(1, 8), [[1] * n + [None] * (7 - n) for n in (7, 4, 1)])
    assert [row[0] for row in rows(quarterly) if row[1] == np.inf] == [7, 4, 1]
    weekly = chart(["2024-01-01", "2024-01-08", "2024-01-15"], ["M1", "M2", "M3"])
    assert [row[0] for row in rows(weekly) if row[1] == np.inf] == [3, 3, 3]

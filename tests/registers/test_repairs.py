"""From a register and a log of repairs to spells."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.formula.preparing import prepare

OPTIONS = {
    "installed": "in",
    "id": "id",
    "event_date": "day",
    "start": "2020-01-11",
    "end": "2020-01-31",
    "unit": "days",
}


def spells(register, events, **options):
    log = pd.DataFrame(events, columns=["id", "day"]) if isinstance(events, list) else events
    return js.ages_from_dates(register, events=log, **OPTIONS | options)


def one_unit(installed, *days, **options):
    table = spells({"id": ["a"], "in": [installed]}, [("a", day) for day in days], **options)
    assert list(table["event"]) == [1] * len(days) + [0] and list(table["in_service"]) == [False] * len(days) + [True]
    assert list(table["entry"][1:]) == list(table["exit"][:-1])
    return [table["entry"][0], *table["exit"]]


def test_spells_by_hand():
    register = pd.DataFrame(
        {"id": list("abc"), "in": ["2020-01-01", "2020-01-15", "2020-01-05"], "gone": [None, None, "2020-01-25"]},
        [7, 7, 9],
    )
    log = pl.DataFrame({"id": list("aca"), "day": ["2020-01-28", "2020-01-12", "2020-01-21"]})
    table = spells(register, log, removed="gone")
    assert list(table.columns) == ["id", "in", "gone", "entry", "exit", "event", "in_service"] and table.index.is_unique
    assert table.drop(columns=["in", "gone"]).to_numpy().tolist() == [
        ["a", 10, 20, 1, False],
        ["a", 20, 27, 1, False],
        ["a", 27, 30, 0, True],
        ["b", 0, 16, 0, True],
        ["c", 6, 7, 1, False],
        ["c", 7, 20, 0, False],
    ]


def test_events_at_an_edge_or_on_one_day_share_out_their_day():
    assert one_unit("2020-01-01") == [10, 30]
    assert_allclose(one_unit("2020-01-01", "2020-01-11", "2020-01-31"), [10, 10.25, 29.75, 30])
    assert_allclose(one_unit("2020-01-21", "2020-01-21"), [0, 0.25, 10])
    with pytest.warns(js.DataWarning, match="second event on one date in row 1 of the log"):
        assert_allclose(one_unit("2020-01-01", "2020-01-21", "2020-01-21"), [10, 20 - 1 / 6, 20 + 1 / 6, 30])
    with pytest.warns(js.DataWarning, match="half a day"):
        assert_allclose(one_unit("2020-01-31", "2020-01-31"), [0, 0.25, 0.5])


def test_exact_moments_are_a_minute_apart():
    days = ["2020-01-21 06:00:00", "2020-01-21 06:00:01", "2020-01-31 18:00"]
    assert_allclose(one_unit("2020-01-01", *days), [10, 20.25, 20.25 + 1 / 1440, 30 - 1 / 1440, 30])


def test_a_unit_is_installed_before_its_first_event():
    assert_allclose(one_unit(2020, "2020-01-21", start=None), [0, 10, 20])  # on the 11th, between the 1st and 21st


def test_a_log_in_years_has_the_whole_of_the_first_and_the_last():
    ages = one_unit(1990, 2005, 2010, 2010, 2024, start=2005, end=2024, unit="years")
    assert_allclose(ages, [14.5, 15, 20 - 1 / 6, 20 + 1 / 6, 34, 34.5], atol=0.005)


def test_a_last_failure_counts_once():
    register = {"id": [1, 2], "in": "2020-01-11", "gone": "2020-01-21", "why": ["burst", "burst"]}
    with pytest.warns(js.DataWarning, match="row 1 of the log has the date of its unit's last failure"):
        table = spells(register, [(1, "2020-01-15"), (2, "2020-01-21")], removed="gone", reason="why", failures="burst")
    assert table[["id", "exit", "event", "cause"]].to_numpy().tolist() == [
        [1, 4, 1, "repair"],
        [1, 10, 1, "burst"],
        [2, 10, 1, "burst"],
    ]
    assert not table["in_service"].any()


def test_each_event_that_does_not_count_is_reported():
    register = {"id": list("abc"), "in": ["2020-01-01", "2020-01-15", None], "gone": [None, "2020-01-20", None]}
    days = [None, "2020-01-20", "2020-01-14", "2020-01-21", "2020-02-01", "2020-01-10", "2020-01-20", "2020-01-20"]
    with pytest.warns(js.DataWarning) as caught:
        table = spells(register, list(zip("acbbaazb", days, strict=True)), removed="gone")
    said = " ".join(str(each.message) for each in caught)
    reasons = ["without a date", "are unknown", "installation", "left service", "window's end", "window's start"]
    assert all(f"{reason}, in row {row} of the log" in said for row, reason in enumerate(reasons))
    assert "'z' (row 6 of the log)" in said and list(table["event"]) == [0, 1, 0, 0]


@pytest.mark.parametrize(("known", "logged"), [("007", 7), (7, "7.0"), ("P-07", " p-7"), ("ab 1", "AB1")])
def test_an_identifier_in_another_spelling_counts_and_is_reported(known, logged):
    with pytest.warns(js.DataWarning, match="leading zeros in row 0 of the log"):
        assert list(spells({"id": ["x", known], "in": "2020-01-01"}, [(logged, "2020-01-21")])["event"]) == [0, 1, 0]


def test_an_identifier_that_fits_two_units_is_not_guessed():
    with pytest.warns(js.DataWarning, match="may be repeats|Left out 1 of the 2 events") as caught:
        table = spells({"id": ["07", "007"], "in": "2020-01-01"}, [("7", "2020-01-21"), ("007", "2020-01-21")])
    assert list(table["event"]) == [0, 1, 0] and len(caught) == 2


def test_repeated_identifiers():
    register = {"id": [1, 2, 1], "in": "2020-01-01", "out": None}
    with pytest.raises(js.DataError, match=r"id has 1 more than once \(rows 0, 2\)"):
        spells(register, [(2, "2020-01-21")])
    with pytest.warns(js.DataWarning, match=r"id has 1 more than once \(rows 0, 2\)"):
        assert len(js.ages_from_dates(register, installed="in", failed="out", end=2020, id="id")) == 3


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ([("z", "2020-01-21")], {}, "No id of the log is in the register"),
        ([("a", "soon")], {}, "Cannot read soon in day as a date in row 0 of the log"),
        ([("a", "2020-01-21")], {"id": None}, "together"),
        ([("a", "2020-01-21")], {"event_date": "dya"}, "The log needs.*'day'"),
    ],
)
def test_an_unusable_log_is_refused(events, options, message):
    with pytest.raises(js.DataError, match=message):
        spells({"id": ["a"], "in": "2020-01-01"}, events, **options)


MOMENTS = st.sampled_from(
    [2020, "2020-01", *(f"2020-01-{day}{time}" for day in (11, 12, 20, 31) for time in ("", " 00:00:01", " 23:59:59"))]
)


@given(st.sampled_from([1920, 2020, "2020-01", "2020-01-11", "2020-01-11 00:00:01"]), st.lists(MOMENTS, max_size=8))
def test_no_event_inside_the_window_is_lost_to_a_fit(installed, days):
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        table = spells({"id": ["a"], "in": [installed]}, [("a", day) for day in days], unit="years")
    sample = prepare("Surv(entry, exit, event) ~ 1", table)
    assert len(sample.labels) == len(days) + 1 and sample.weights @ sample.failed == len(days)


NETWORK = {"installed": "laid", "removed": "abandoned", "id": "pipe", "event_date": "date", "start": 2006, "end": 2025}


@pytest.mark.parametrize(("window", "option"), [({"start": None}, "start"), ({"end": 2030}, "end")])
def test_a_window_far_longer_than_the_log_is_doubted(window, option):
    with pytest.warns(js.DataWarning, match=f"counts as free of failures.*option {option}"):
        js.ages_from_dates(
            js.datasets.load("simulated_pipes"), events=js.datasets.load("simulated_breaks"), **NETWORK | window
        )


def test_the_simulated_network_shows_its_truth():
    breaks = js.datasets.load("simulated_breaks")
    table = js.ages_from_dates(js.datasets.load("simulated_pipes"), events=breaks, **NETWORK)
    iron = table[table["material"] == "cast iron"]
    size = iron["length_m"] / 1000 * np.sqrt(150 / iron["diameter_mm"])
    size *= iron["soil"].map({"sand": 1, "loam": 1.2, "clay": 2})
    expected = 4.5 * size @ ((iron["exit"] / 50) ** 2.4 - (iron["entry"] / 50) ** 2.4)  # the generator's hazard
    assert table["event"].sum() == len(breaks) and abs(iron["event"].sum() - expected) < 4 * expected**0.5

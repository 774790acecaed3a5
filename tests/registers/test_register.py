"""From dates to ages."""

import datetime

import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.registers.ages import read_register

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
        ("02JAN2020", "21jan2020"),
        ("02JAN2020:00:00:00", "21-Jan-2020 00:00"),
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
    assert_allclose(ages([1960, 1990], [1985, None], start=1980, end=2008, unit="years"), [[19, 25, 1], [0, 18, 0]])


def test_the_first_and_the_last_date_of_the_window_lose_no_unit():
    years = {"start": 2015, "end": 2025, "unit": "years"}
    assert_allclose(ages([2010, 2014, 2025], [2015, 2015, None], **years), [[4, 5, 1], [0.5, 1, 1], [0, 0.5, 0]])
    with pytest.warns(js.DataWarning, match="Left out 3"):
        assert len(ages([2010, 2014, 2026, 2020], [2014, 2014, None, None], **years)) == 1
    with pytest.warns(js.DataWarning, match=r"half a day \(row 0\)"):
        assert_allclose(ages(["2020-01-01", "2020-01-31"], ["2020-01-11", None]), [[10, 10.5, 1], [0, 0.5, 0]])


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


def test_all_faults_come_in_one_run():
    with pytest.raises(js.DataError, match=r"soon in in .* row 0.*never in out .* row 1.*out is before in in row 2\."):
        ages(["soon", "2020-01-01", "2020-01-20"], [None, "never", "2020-01-15"])


STAMPS = pd.DataFrame({"in": pd.to_datetime(["2020-01-02"] * 2), "out": pd.to_datetime(["2020-01-21", None])})


@pytest.mark.parametrize(
    "register",
    [
        STAMPS.astype("datetime64[s]"),
        STAMPS.astype("timestamp[us][pyarrow]"),
        STAMPS.astype("category"),
        STAMPS.apply(lambda dates: dates.dt.tz_localize("Asia/Tokyo")),
        STAMPS.assign(out=STAMPS["out"].dt.tz_localize("America/Denver")),
        STAMPS.apply(lambda dates: dates.dt.to_period("D")),
        pl.from_pandas(STAMPS).cast(pl.Date),
        pl.from_pandas(STAMPS).with_columns(pl.all().dt.replace_time_zone("Europe/Paris")),
        {"in": [datetime.date(2020, 1, 2)] * 2, "out": [datetime.date(2020, 1, 21), None]},
        {"in": ["2020-01-02T00:00+09:00"] * 2, "out": ["2020-01-20T15:00Z", " "]},
        {"in": [43832, "2020-01-02"], "out": ["43851", None]},  # a spreadsheet's days
    ],
)
def test_dates_as_frames_hold_them(register):
    assert_allclose(js.ages_from_dates(register, **WINDOW)[["entry", "exit", "event"]], [[9, 19, 1], [9, 29, 0]])


def test_numbers_that_may_be_other_days_are_pointed_at():
    with pytest.warns(js.DataWarning, match="spreadsheet's days: 15000 is 1941-01-24"):
        ages([15000], [None])


def test_the_last_day_counts_whole():
    failed = ["2020-01-31 18:00", None, "2020-02-01 00:00"]
    assert_allclose(ages(["2020-01-21"] * 3, failed), [[0, 10.75, 1], [0, 11, 0], [0, 11, 0]])
    assert_allclose(ages(["2020-01-21"] * 3, failed, end="2020-01-31 00:00"), [[0, 10, 0]] * 3)


def test_years_beside_full_dates():
    assert_allclose(
        ages(["2004-12-01"] * 2, ["2005-12-31", None], start="2005", end=2005), [[31, 395, 1], [31, 395, 0]]
    )
    # The middle of 2019 is 2 July, 193 days before the start. That of February 2019 is 14.5 days before 1 March.
    assert_allclose(ages([2019, "2019-02"], ["2020-01-21", None]), [[193, 203, 1], [330.5, 350.5, 0]])


def test_a_year_or_a_month_gives_the_middle_of_what_is_possible():
    assert_allclose(ages([2020, 2020], ["2020-01-29", None]), [[0, 14, 1], [0, 15, 0]])  # installed on the 15th; 16th
    assert_allclose(ages(["2020-01-01", "2020-01-21"], [2020, "2020-01"]), [[10, 20, 1], [0, 5, 1]])
    with pytest.raises(js.DataError, match="out is before in in row 0"):
        ages(["2020-01-01"], [2019])


@pytest.mark.parametrize("month", ["2019-12", "2019/12", "12/2019", "201912", 201912, "2019m12", "DEC2019", "Dec 2019"])
def test_spellings_of_a_month(month):
    assert_allclose(ages([month], [None]), [[26, 46, 0]])


@pytest.mark.parametrize("mark", [0, 0.0, "0", 9999, 99999999, -1, "0000-00-00", "00.00.0000", "-", datetime.time()])
def test_a_placeholder_is_an_empty_cell_and_is_named(mark):
    with pytest.warns(js.DataWarning, match="out has no date, but .*, in row 1, so .* not failed") as caught:
        assert_allclose(ages([2001, 2005], [2015, mark], start=None, end=2020, unit="years"), [[0, 14, 1], [0, 15, 0]])
    assert len(caught) == 1
    with pytest.warns(js.DataWarning, match="no date, but .*, in row 1"):
        assert_allclose(ages(["2020-01-02"] * 2, ["2020-01-21", mark]), [[9, 19, 1], [9, 29, 0]])


def test_an_unknown_installation_gives_no_ages():
    with pytest.warns(js.DataWarning, match="in has no date, but Unknown, in row 1, so the ages") as caught:
        found = ages([2001, "Unknown"], [2015, None], start=None, end=2020, unit="years")
    assert found[0].tolist() == [0, 14, 1] and pd.isna(found[1, 1]) and len(caught) == 1


def test_only_the_cells_at_fault_are_blamed():
    with pytest.raises(
        js.DataError, match=r"^Cannot read unknown, 218 in out as a date in rows 1, 2\. [^0]*2020-12-31"
    ):
        ages([2001, 2002, 2003], [2015, "unknown", 218], start=None, end=2020)
    with pytest.warns(js.DataWarning, match="40015 is 2009"):
        ages([2001, 40015], [None, None])


def test_each_unit_may_have_its_own_end():
    register = pd.DataFrame(
        {"in": "2020-01-11", "out": ["2020-01-21", None, None], "seen": [None, "2020-01-16", "2020-01-31"]}, [7, 8, 9]
    )
    for end in ("seen", register["seen"], list(register["seen"])):
        assert_allclose(
            js.ages_from_dates(register, **WINDOW | {"end": end})[["exit", "event"]], [[10, 1], [5, 0], [20, 0]]
        )
    with pytest.raises(js.DataError, match="order"):
        js.ages_from_dates(register, **WINDOW | {"end": register["seen"][::-1]})
    with pytest.warns(js.DataWarning, match="left after seen in row 7,"):
        js.ages_from_dates(register.fillna({"seen": "2020-01-15"}), **WINDOW | {"end": "seen"})


REMOVALS = pd.DataFrame(
    [
        ("2020-01-01", "2020-01-21", "Winding fault"),
        ("2020-01-01", "2020-01-22", " WINDING  FAULT"),
        ("2020-01-01", "2020-01-23", "Leak"),
        ("2020-01-01", "2020-01-24", "Upgrade"),
        ("2020-01-01", "2020-02-10", "Leak"),  # after the window
        ("2020-01-01", None, None),
    ],
    columns=["in", "gone", "why"],
)
REASONS = WINDOW | {"failed": None, "removed": "gone", "reason": "why", "failures": ["winding fault", "LEAK"]}


def test_reasons_by_hand():
    register = read_register(REMOVALS, **REASONS)
    assert register.fleet[register.added].drop(columns="entry").to_dict("list") == {
        "exit": [20, 21, 22, 23, 30, 30],
        "event": [1, 1, 1, 0, 0, 0],
        "cause": ["winding fault", "winding fault", "leak", "none", "none", "none"],
        "in_service": [False, False, False, False, True, True],
    }
    assert register.account.to_numpy().tolist() == [
        ["winding fault", 2, "failure"],
        ["leak", 1, "failure"],
        ["upgrade", 1, "removed without failure"],
        ["", 1, "in service at the end"],
        ["leak", 1, "in service at the end"],
    ]


def test_reasons_may_be_codes():
    fleet = js.ages_from_dates(REMOVALS.assign(why=[1, 1, 2, 3, 2, None]), **REASONS | {"failures": "2"})
    assert list(fleet["cause"]) == ["none", "none", "2", "none", "none", "none"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"failures": ["leak", "winding"]}, r"'winding'.*'Winding fault' \(2\).*'Upgrade' \(1\)"),
        ({}, {"failures": None}, "which reasons are failures.*Upgrade"),
        ({}, {"reason": None, "failures": None}, "Say which units failed"),
        ({"why": REMOVALS["why"].fillna("leak")}, {}, "why is a failure but gone is empty in row 5"),
    ],
)
def test_unusable_reasons_are_refused(change, options, message):
    with pytest.raises(js.DataError, match=message):
        js.ages_from_dates(REMOVALS.assign(**change), **REASONS | options)


def test_signs_between_words_do_not_matter_but_those_in_codes_do():
    def events(why, failures):
        return list(js.ages_from_dates(REMOVALS[:4].assign(why=why), **REASONS | {"failures": failures})["event"])

    assert events(["Seal-leak", "seal_leak", "Seal leak.", "Seal"], "seal leak") == [1, 1, 1, 0]
    assert events(["1.1", "11", "A-", "A"], ["11", "a"]) == [0, 1, 0, 1]
    assert events(["Phase A fault", "Phase A fault", "Phase B fault", "x"], "phase a fault") == [1, 1, 0, 0]
    assert events(["Unplanned", "Unplanned", "Planned", "x"], "unplanned") == [1, 1, 0, 0]
    with pytest.warns(js.DataWarning, match=r"'seal laek' \(1\) beside 'seal leak'"):
        assert events(["Seal leak", "Seal leak", "Seal laek", "Upgrade"], "seal leak") == [1, 1, 0, 0]


def test_a_failure_on_the_day_of_installation_has_half_a_day():
    with pytest.warns(js.DataWarning, match=r"half a day \(row 0\)"):
        assert_allclose(ages(["2020-01-15"] * 2, ["2020-01-15", "2020-01-16"]), [[0, 0.5, 1], [0, 1, 1]])
    with pytest.warns(js.DataWarning, match="half a year"):
        assert_allclose(ages([1990], [1990], start=1980, end=2008, unit="years"), [[0, 0.5, 1]])
    assert_allclose(ages(["2020-01-15 09:00"], ["2020-01-15 09:00"]), [[0, 0, 1]])  # the estimators refuse it


def test_a_removal_without_a_reason_is_pointed_at():
    with pytest.warns(js.DataWarning, match="why is empty in row 3,"):
        js.ages_from_dates(REMOVALS.replace({"Upgrade": None}), **REASONS)


def test_a_register_s_own_columns_are_kept():
    register = REMOVALS.rename(columns={"in": "in_service", "why": "cause"})
    fleet = js.ages_from_dates(register, **WINDOW | {"installed": "in_service", "failed": "gone"})
    assert fleet["in_service_as_written"].equals(register["in_service"]) and fleet["in_service"].sum() == 2
    assert fleet["cause"].equals(register["cause"])
    fleet = js.ages_from_dates(register, **REASONS | {"installed": "in_service", "reason": "cause"})
    assert fleet["cause_as_written"].equals(register["cause"]) and fleet["in_service"].sum() == 2


def test_the_simulated_register_shows_its_truth():
    window = {"installed": "installed", "removed": "removed", "reason": "reason", "start": 2005, "end": 2025}
    fleet = js.ages_from_dates(js.datasets.load("simulated_register"), failures="Bushing fault", **window)
    expected = ((fleet["exit"] / 130) ** 1.5 - (fleet["entry"] / 130) ** 1.5).sum()  # the generator's hazard
    assert abs(fleet["event"].sum() - expected) < 3 * expected**0.5

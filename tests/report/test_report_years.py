"""The report tells the calendar from ageing, groups from each other, and what it knows from what it filled in."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.report.years import Years

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

DATES = {"installed": "laid", "failed": "failed", "start": 2005, "end": 2024, "horizons": [1, 2]}


def register(factors, n=1500):
    """At any age the hazard is 0.01, times the factor of each year from 2005."""
    rng = np.random.default_rng(0)
    hazards = np.r_[0, np.cumsum(0.01 * np.array(factors) + 1e-12)]
    failed = np.interp(rng.exponential(size=n), hazards, 2005 + np.arange(len(hazards)), right=np.nan)
    years = pd.DataFrame({"laid": rng.uniform(1975, 2004, n), "failed": failed})
    return years.apply(lambda year: pd.to_datetime((year - 1970) * 365.25 // 1, unit="D").clip(upper="2024-12-31"))


def test_a_hard_year_is_not_ageing():
    report = js.report(register([1] * 19 + [10]), **DATES)
    lives, forecast = report.tables["Lives"].iloc[0], report.tables["Forecast"]
    assert lives["Shape lower"] < 1 < lives["Shape upper"] and "no clear trend with age" in str(report)
    assert "ageing is read apart from it" in str(report)
    more = forecast["Failures if replaced"] / forecast["Failures"]  # by the Weibull, beside the spline
    assert more.between(1, 1.05).all() and (forecast["Total if replaced upper"] >= forecast["Total upper"]).all()


def wearing(storms, young=0.0, n=3000):
    """Weibull(3, 45) lives. Each storm kills a tenth, and a share of those laid from 2023 fail in the last year."""
    rng = np.random.default_rng(1)
    laid = rng.uniform(2000, 2024, n)
    failed = np.where((laid > 2023) & (rng.random(n) < young), 2024.5, laid + 45 * rng.weibull(3, n))
    for date in storms:
        failed = np.where((rng.random(n) < 0.1) & (laid < date), np.minimum(failed, date), failed)
    years = pd.DataFrame({"laid": laid, "failed": np.where(failed < 2024.99, failed, np.nan)})[failed > 2005.01]
    return years.apply(lambda year: pd.to_datetime((year - 1970) * 365.25 // 1, unit="D"))


@pytest.mark.parametrize("storms", [[2024.5], [2016.5, 2023.5]])
def test_a_storm_that_strikes_all_ages_does_not_hide_the_wear(storms):
    data = wearing(storms)
    report = js.report(data, **DATES, planned_cost=1, failure_cost=5)
    lives, best, forecast = (report.tables[name].iloc[0] for name in ("Lives", "Replacement", "Forecast"))
    assert 2 < lives["Shape lower"] < 3 < lives["Shape upper"]
    assert best["Best age lower"] < 22.6 < best["Best age upper"]  # the least of (5 - 4 S) / (the area under S)
    ages = (pd.Timestamp("2025-01-01") - data["laid"][data["failed"].isna()]).dt.days / 365.25
    usual = -np.expm1((ages / 45) ** 3 - ((ages + 1) / 45) ** 3).sum()
    assert forecast["Failures"] == pytest.approx(usual, rel=0.35)
    assert 0.06 * len(ages) < forecast["Failures upper"] < 0.2 * len(ages)  # the next storm
    assert f"In {' and '.join(str(int(date)) for date in storms)} something struck" in " ".join(str(report).split())


def test_a_storm_has_no_share_in_the_modes_of_other_years():
    data = wearing([2024.5], n=1500)
    is_storm = data["failed"] == data["failed"].mode()[0]
    data["why"] = pd.Series(np.where(is_storm, "storm", np.resize(["rot", "rot", "rust"], len(data))), data.index)
    data["why"] = data["why"].where(data["failed"].notna())
    dates = DATES | {"failed": None, "removed": "failed", "reason": "why", "failures": ["storm", "rot", "rust"]}
    assert list(js.report(data, **dates).tables["Forecast by mode"]["Mode"]) == ["rot", "rust"]


def test_a_bad_new_batch_is_no_storm():
    assert "something struck" not in " ".join(str(js.report(wearing([], young=0.6), **DATES)).split())


def test_rows_are_cut_where_the_years_meet():
    rows = pd.DataFrame({"_age_at_end": [10.0, 3], "_entry": [2.0, 0], "_lower": [9.5, 1], "_upper": [9.5, np.inf]})
    pieces = Years(np.array([0, 1, 4, np.inf]), np.exp([1, 2, 3])).split(rows)
    expected = [[9, 9.5, 9.5, 1], [6, 9, np.inf, 2], [2, 6, np.inf, 3], [0, 1, np.inf, 2]]
    assert_allclose(pieces[["_entry", "_lower", "_upper", "_years"]], expected)


def test_years_without_records_point_to_the_window():
    with pytest.raises(js.DataError, match=r"no failure in their first 8.\d years.*Set start"):
        js.report(register([0] * 8 + [1] * 12), **DATES)
    assert "set end to that date" in str(js.report(register([2] * 14 + [0] * 6, 600), **DATES))


def test_a_young_group_with_few_failures_is_not_merged_with_an_old_one():
    def group(make, n, shape, scale, oldest):
        life = scale * (-np.log1p(-(np.arange(n) + 0.5) / n)) ** (1 / shape)
        age = oldest * (0.01 + (np.arange(n) * 0.618 + 0.9) % 1)
        return pd.DataFrame({"make": make, "time": np.minimum(life, age), "event": life < age})

    new = group("New", 130, 5, 22, 15)
    data = pd.concat([group("A", 300, 3, 40, 50), new, group("Old", 60, 1, 800, 60)], ignore_index=True)
    assert data.groupby("make")["event"].sum()[["New", "Old"]].between(1, 4).all()
    ages = new["time"][~new["event"]]
    truth = -np.expm1((ages / 22) ** 5 - ((ages + 10) / 22) ** 5).sum()
    report = js.report(data, "Surv(time, event) ~ make", unit="years", horizons=[10], planned_cost=1, failure_cost=5)
    row = report.tables["Forecast by group"].set_index("By make").loc["New"]
    assert row["Failures in 10 years lower"] < truth < row["Failures in 10 years upper"]
    best = report.tables["Replacement"].set_index("By make")
    is_past = np.isfinite(best["Best age"]) & (best["Best age"] > data.groupby("make")["time"].max()[best.index])
    assert is_past.any() and best["Saving"].isna().equals(is_past)


def test_a_difference_is_not_pinned_on_groups_that_are_alike():
    alike = pd.DataFrame({"time": np.arange(1.0, 61), "event": np.arange(60) % 3 == 0})
    data = pd.concat(
        [alike.assign(make="a"), alike.assign(make="b"), alike.assign(make="c", event=alike["time"] == 30)]
    )
    text = " ".join(str(js.report(data, "Surv(time, event) ~ make", horizons=[1])).split())
    assert "The failure rate differs by make" in text and "as often as" not in text


def test_failures_without_an_age_are_counted_as_lost():
    data = pd.DataFrame({"time": np.arange(1.0, 41), "event": [1, 0] * 20})
    data.loc[:23, "time"] = np.nan
    data.loc[1, "event"] = np.nan
    report = js.report(data, "Surv(time, event) ~ 1", horizons=[1])
    assert "16 of the 40 units and 8 of the 20 failures" in " ".join(str(report).split())


def test_a_unit_without_a_length_is_not_ranked():
    data = pd.DataFrame({"time": np.arange(1.0, 41), "event": np.arange(40) % 5 == 0, "length_m": 100.0})
    data.loc[[38, 39], "length_m"] = 0, np.nan
    report = js.report(data, "Surv(time, event) ~ 1", length="length_m", horizons=[1])
    assert report.tables["Units"]["length_m"].isna().tolist() == [False] * 30 + [True] * 2
    assert "cannot rank 2 units without a length" in " ".join(str(report).split())

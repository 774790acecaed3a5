"""What the report says of ages that its records do not show, and that its sentences agree with its numbers."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxsurv as js
from jaxsurv.report.page import PageTable

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


def test_the_saving_within_the_records_is_given_if_the_best_age_is_past_them():
    lives = stats.weibull_min(3, scale=23.5).ppf((np.arange(1000) + 0.5) / 1000)
    units = pd.DataFrame({"age": lives.clip(max=4.7), "failed": lives < 4.7})
    findings = str(js.report(units, "Surv(age, failed) ~ 1", unit="years", planned_cost=1, failure_cost=10))
    shape, scale = js.parametric_aft("Surv(age, failed) ~ 1", units).parameters().iloc[0][["shape", "scale"]]
    life = stats.weibull_min(shape, scale=scale)
    saving = 1 - (1 + 9 * life.cdf(4.7)) / integrate.quad(life.sf, 0, 4.7)[0] / (10 / life.mean())
    said = re.search(r"past the records\. Within them, replacing .* at age 4.7 years might cost (\d+)% less", findings)
    assert float(said[1]) == pytest.approx(100 * saving, abs=1) and saving > 0.3
    assert "no age within" not in findings and "pass age 4.7, where the records end" in findings


def test_a_best_age_before_the_data_is_called_extrapolated():
    life = stats.weibull_min(3, scale=60)
    units = {"entry": np.full(200, 30), "exit": life.isf(life.sf(30) * (np.arange(200) + 0.5) / 200)}
    fit = js.parametric_aft("Surv(exit, entry=entry) ~ 1", units)
    with pytest.warns(js.DataWarning, match="lies before the data, which start at 30"):
        assert fit.replacement_age(planned_cost=1, failure_cost=10)["age"].item() < 30


def test_a_cell_spells_an_open_range_and_a_small_age():
    ratios = pd.DataFrame({"ratio": [146.0], "ratio lower": [1.1], "ratio upper": [np.inf]})
    assert next(PageTable("", ratios).rows())[0][:2] == ("146", "at least 1.1")
    assert next(PageTable("", ratios, most={"ratio": 4.7}).rows())[0][:2] == ("over 4.7", "at least 1.1")


def test_a_log_that_starts_late_is_said_to():
    register = pd.DataFrame({"unit": range(40), "installed": "2000-01-01"})
    log = pd.DataFrame({"unit": range(40), "date": pd.date_range("2020-01-01", periods=40, freq="MS")})
    with pytest.warns(js.DataWarning, match="lies before the log's first event"):
        js.ages_from_dates(register, installed="installed", id="unit", events=log, event_date="date", end="2023-04-30")


def young_lots(warranty):
    """Four lots of a million, aged 4 to 1. One unit in a hundred fails each month."""
    ages = np.arange(4, 0, -1)
    chart = {"lot": pd.period_range("2024-01", periods=4, freq="M").astype(str), "shipped": 10**6}
    chart |= {f"MIS {k}": np.where(k <= ages, 10**4 * 0.99 ** (k - 1), np.nan).round() for k in range(1, 5)}
    return js.ages_from_returns(pd.DataFrame(chart), warranty=warranty), 10**6 * (0.99**ages - 0.99**warranty).sum()


def test_a_chart_that_is_younger_than_its_warranty_keeps_it():
    lots, coming = young_lots(6)
    assert js.report(lots, horizons=[24]).tables["Forecast"]["Total"].item() == pytest.approx(coming, rel=0.02)
    with pytest.raises(js.DataError, match="differ in covered_until"):
        js.report(pd.concat([lots, young_lots(12)[0]]))


def test_a_forecast_stops_at_each_lots_warranty(tmp_path):
    (short, few), (long, many) = young_lots(6), young_lots(12)
    lots = pd.concat([short, long], ignore_index=True)
    js.parametric_aft("Interval(lower, upper) ~ 1", lots, weights="count").save(tmp_path / "fit.json")
    fit = js.load(tmp_path / "fit.json")
    for units in ({}, {"newdata": lots, "given": "age", "weights": "at_risk"}):
        assert fit.forecast([24], **units).table["expected"].item() == pytest.approx(few + many, rel=1e-3)
        assert fit.forecast([24], until=12, **units).table["expected"].item() == pytest.approx(2 * many, rel=1e-3)


def test_the_tables_count_only_the_covered_units():
    rng = np.random.default_rng(0)
    age, life = rng.uniform(0, 9.4, 300), rng.exponential(30, 300)
    units = pd.DataFrame({"age": np.minimum(age, life), "failed": life < age, "make": rng.choice(["A", "B"], 300)})
    report = js.report(units, "Surv(age, failed) ~ make", until=4, horizons=[2])
    covered = (~units["failed"] & (units["age"] < 4)).sum()
    assert report.tables["Forecast by group"]["Units"].sum() == len(report.tables["Units"]) == covered


def late_units(n, seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(30, 45, n)
    life = 75 * ((entry / 75) ** 3 + rng.exponential(size=n)) ** (1 / 3)
    return pd.DataFrame({"entry": entry, "exit": np.minimum(life, entry + 8), "failed": life < entry + 8})


def test_figures_from_new_say_that_no_young_unit_was_seen():
    report = js.report(late_units(3000, 0), "Surv(entry, exit, failed) ~ 1", planned_cost=1, failure_cost=10)
    for opening in ("The B10 life", "Replacing working units"):
        assert "No unit was seen before age 30" in next(each for each in report.findings if opening in each)


def test_replacements_are_not_forecast_if_nothing_bounds_their_failures():
    units = pd.DataFrame({"entry": np.linspace(30, 45, 40), "failed": np.isin(np.arange(40), [0, 3, 9, 20])})
    units["exit"] = units["entry"] + np.where(units["failed"], 2, 8)
    report = js.report(units, "Surv(entry, exit, failed) ~ 1")
    assert "Failures if replaced" not in report.tables["Forecast"] and "too little of young units" in report.html
    table = js.parametric_aft("Surv(entry, exit, failed) ~ 1", units).forecast([5], replace=True).table
    assert np.isfinite(table).all(axis=None) and table["upper"].item() > 36


def test_a_rise_that_ends_is_not_called_wear():
    life = stats.lognorm(0.2, scale=1000)
    lives = np.r_[life.ppf((np.arange(12) + 0.5) / 12), np.full(188, np.inf)]
    ends = np.r_[np.full(12, np.inf), np.linspace(700, 2000, 188)]
    units = {"age": np.minimum(lives, ends), "failed": lives < ends}
    findings = str(js.report(units, "Surv(age, failed) ~ 1", unit="hours"))
    ages = np.linspace(100, 2000, 77)
    peak = ages[js.spline_hazard("Surv(age, failed) ~ 1", units).hazard(ages).argmax()]
    said = re.search(r"grow with age up to about ([\d,]+) hours", findings)
    assert float(said[1].replace(",", "")) == pytest.approx(peak, rel=0.1) and "wear out" not in findings

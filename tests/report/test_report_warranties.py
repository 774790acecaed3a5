"""Forecasts under a warranty, against the truth that the records were drawn from."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


def chart(hazards, months, warranty, seed=1, shipped=3000):
    """Monthly lots, and the returns to come. `hazards(lot, ages)` has those of the months that end at these ages."""
    rng = np.random.default_rng(seed)
    names = pd.period_range("2023-01", periods=months + 1, freq="M").astype(str)
    returns, coming = np.full((months, months), np.nan), 0
    for lot in range(months):
        shares = -np.diff(np.exp(-np.cumsum(hazards(lot, np.arange(1, warranty + 1)))), prepend=1)
        counts = rng.multinomial(shipped, [*shares, 1 - shares.sum()])[:-1]
        returns[lot, lot : lot + warranty] = counts[: months - lot]
        coming += shipped * shares[months - lot :].sum()
    table = pd.DataFrame({"month": names[:-1], "shipped": shipped}).join(pd.DataFrame(returns, columns=names[1:]))
    return js.ages_from_returns(table, warranty=warranty), coming


@pytest.mark.parametrize("early", [0, 0.1])
def test_a_lag_before_the_returns_does_not_set_the_tail(early):
    for seed in range(4):
        lots, coming = chart(lambda _, ages: np.where(ages > 2, 1, early) / 300, 14, 36, seed)
        fit = js.spline_hazard("Interval(lower, upper) ~ 1", lots.query("count > 0"), weights="count")
        expected, lower, upper = fit.forecast([36], lots, given="age", weights="at_risk", until=36).table.iloc[0]
        assert coming / 1.5 < expected < 1.5 * coming and coming / 3 < lower < coming < upper < 5 * coming


def test_a_thin_chart_after_a_lag_is_seldom_far_off():
    errors = []
    for seed in range(12):
        lots, coming = chart(lambda _, ages: (ages > 3) / 300, 14, 36, seed, shipped=150)
        fit = js.spline_hazard("Interval(lower, upper) ~ 1", lots, weights="count")
        expected, lower, upper = fit.forecast([36], until=36).table.iloc[0]
        assert lower < coming < upper
        errors.append(np.log(expected / coming))
    assert np.sqrt(np.mean(np.square(errors))) < np.log(1.75)


def test_planned_lots_follow_a_steady_trend():
    lots, coming = chart(lambda lot, ages: np.exp(lot / 10) / 2000 + 0 * ages, 18, 24)
    planned = pd.DataFrame({"lot": list("abcdef"), "age": -np.arange(6), "at_risk": 3000, "in_service": False})
    lots = pd.concat([lots, planned.assign(lower=0, upper=np.inf, count=0)], ignore_index=True)
    coming += -3000 * np.expm1(-24 * np.exp(np.arange(18, 24) / 10) / 2000).sum()
    report = js.report(lots, until=24, horizons=[30])
    assert report.tables["Forecast"]["Total"].item() == pytest.approx(coming, rel=0.2)
    assert "Later lots are steadily worse, and those yet to start" in str(report)


@pytest.mark.parametrize("factor", [lambda lot: 5 if lot >= 14 else 1, lambda lot: np.exp(lot / 10)])
def test_bad_lots_are_not_bad_months(factor):
    lots, coming = chart(lambda lot, ages: factor(lot) * ages**0.3 / 800, 18, 24)
    report = js.report(lots, until=24, horizons=[23])
    assert report.tables["Forecast"]["Total"].item() == pytest.approx(coming, rel=0.25)  # two standard errors
    assert "Some lots are worse" in str(report) and "Some months" not in str(report)


@pytest.mark.parametrize(("first", "factor"), [(24, 0.2), (24, 0), (27, 0.1), (27, 3)])
def test_a_change_from_some_lot_on_is_a_step(first, factor):
    def hazards(lot, ages):
        return (factor if lot >= first else 1) * 0.03 * np.diff((ages / 12) ** 1.5, prepend=0)

    lots, coming = chart(hazards, 30, 12, shipped=5000)
    report = js.report(lots, horizons=[11])
    total, text = report.tables["Forecast"].iloc[0], " ".join(str(report).split())
    assert total["Total lower"] < coming < total["Total upper"] < 1.5 * coming
    assert f"From lot 2025-{first - 23:02} on" in text and "steadily" not in text and "Some months" not in text
    is_later = report.tables["Units"]["lot"].iloc[0] >= f"2025-{first - 23:02}"
    assert is_later == (factor > 1) and "rests on their age and lot" in report.html


def test_the_mean_of_all_lots_is_that_of_the_lots_seen():
    factors = np.where(np.arange(18) % 3 == 1, 0.03, 1)  # which no lognormal, trend or few steps describe
    lots, _ = chart(lambda lot, ages: factors[lot] / 400 + 0 * ages, 18, 12, shipped=5000)
    lives = js.report(lots, horizons=[11]).tables["Lives"].iloc[0]
    truth = -np.expm1(-0.03 * factors).mean()
    assert lives["Failed by 12 lower"] < truth < lives["Failed by 12 upper"] < 1.25 * truth


def test_a_bad_month_is_not_bad_lots():
    lots, _ = chart(lambda lot, ages: np.where(lot + ages == 18, 3, 1) / 400, 18, 24)
    findings = str(js.report(lots, until=24, horizons=[23]))
    assert "Some months are worse" in findings and "Some lots" not in findings


def test_only_the_risk_past_the_records_is_extrapolated():
    lives = -100 * np.log1p(-(np.arange(2000) + 0.5) / 2000)
    units = pd.concat([pd.DataFrame({"age": lives.clip(max=end), "failed": lives < end}) for end in (6, 10)])
    findings = str(js.report(units, "Surv(age, failed) ~ 1", horizons=[5]))
    young, old = (lives >= 6).sum(), (lives >= 10).sum()
    share = 1 - young * np.expm1(-0.04) / ((young + old) * np.expm1(-0.05))
    assert float(re.search(r"makes up (\d+)%", findings)[1]) == pytest.approx(100 * share, abs=3)


def test_few_failures_are_forecast_for_the_covered_units():
    units = pd.DataFrame({"age": [3, 9, 0.5, 2, 4.9, *range(10, 25)], "failed": [1, 1] + [0] * 18})
    report = js.report(units, "Surv(age, failed) ~ 1", until=5, horizons=[5])
    assert "3 units in service that are still covered. Wear would not raise that. Failures after 5" in str(report)
    assert list(report.tables["Units"].iloc[:, -1]) == [0.5, 2, 4.9]
    report = js.report(units, "Surv(age, failed) ~ 1", until=0.4, horizons=[5])
    assert "No unit is still covered" in str(report) and "Units" not in report.tables

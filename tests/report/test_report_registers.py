"""The report on untidy registers: what it left out, years that differ, and B-lives that the records bear out."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv import cli
from jaxsurv.curves.swing import Swing
from jaxsurv.report import models
from jaxsurv.report.plan import Plan

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


def test_the_swing_is_that_of_the_counts():
    rng, expected = np.random.default_rng(0), np.full(200, 400.0)
    calm, wild = (Swing(1, rng.poisson(expected * factors), expected) for factors in (1, rng.gamma(16, 1 / 16, 200)))
    assert calm.sd(0.05) == 0 and calm.sd(0.95) < 0.03
    assert wild.sd(0.01) < 0.25 < wild.sd(0.99) < 0.3
    factors = wild.factors(np.array([0.5, 1, 5]), np.array([[0.25, 0.75, 3]]), 20_000, rng)[0]
    assert_allclose(factors[:, 0], factors[:, 1])  # the two halves of one year
    assert_allclose(factors.mean(axis=0), 1, atol=0.01)
    assert_allclose(factors.std(axis=0), wild.sd() * np.array([1, 1, 0.5]), rtol=0.06)


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    """A register and a log as they come. Every third year is hard, and a fifth of the breaks are of other pipes."""
    rng, folder, n = np.random.default_rng(0), tmp_path_factory.mktemp("exports"), 400
    pipes = pd.DataFrame(
        {"id": np.arange(n), "laid": rng.integers(1940, 1990, n), "L": rng.uniform(150, 450, n).round()}
    )
    pipes["note"] = [*range(n - 1), "see file"]
    pipes.loc[:39, "L"] = 3
    years = np.repeat(np.arange(2005, 2023), [80, 30, 30] * 6)
    log = pd.DataFrame({"asset": rng.integers(40, n, len(years)), "date": [f"{year}-06-15" for year in years]})
    log["date"] = pd.to_datetime(log["date"]) + pd.to_timedelta(rng.integers(-150, 150, len(log)), "D")
    log.loc[1::20, "asset"] = rng.integers(40, size=len(log) // 20)
    log.loc[::5, "asset"] += 1000
    pipes.loc[300, "laid"], pipes.loc[350, "L"] = np.nan, np.nan
    pipes.to_csv(folder / "pipes.csv", index=False)
    log.to_csv(folder / "log.csv", index=False)
    return folder, pipes, log


def test_two_exports_go_in_as_they_are(exports, monkeypatch, capsys):
    folder, pipes, log = exports
    monkeypatch.chdir(folder)
    flags = "--events log.csv --id id --event-id asset --event-date date --installed laid --start 2005 --end 2022"
    more = "--length L --length-unit ft --horizons 1 2 3 --workbook t.xlsx"
    assert cli.main(["report", "pipes.csv", *flags.split(), *more.split()]) == 0
    output, errors = (" ".join(text.split()) for text in capsys.readouterr())
    tables, page = pd.read_excel("t.xlsx", sheet_name=None), (folder / "report.html").read_text("utf-8")

    lost = log.index[(log["asset"] >= 1000) | (log["asset"] == 300)]
    assert f"Caution: The analysis uses 399 of the 400 units and {840 - len(lost)} of the 840 failures: 20%" in output
    assert not re.search(r"\b(row|line)s? \d", output) and "note is" not in errors + page
    assert tables["Rows left out"]["Line"].tolist() == [302, *(lost + 2)]
    assert "L has no length in line 352," in page and "row 350 [line 352" in errors

    assert "per mile and year" in output
    assert_allclose(tables["Units"]["Running length, miles"].max(), pipes["L"].drop(300).sum() / 5280, rtol=0.01)
    assert tables["Units"]["L"][:20].min() > 100  # though the stubs break far more often for their length

    assert "Some years are worse than others" in output and "the range held in 3 of 3" in output
    first = tables["Forecast"].iloc[0]
    assert first["Failures lower"] < 24 and first["Failures upper"] > 64  # a mild year and a hard one


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length_unit": "m"}, "needs the option length"),
        ({"length": "L", "length_unit": "rods"}, "length_unit cannot be"),
        ({"event_id": None}, "option event_id"),
        ({"events": None, "event_date": None, "failed": "laid"}, "needs the option events"),
    ],
)
def test_refusals(exports, options, message):
    log = {"id": "id", "events": exports[2], "event_id": "asset", "event_date": "date"}
    with pytest.raises(js.DataError, match=message):
        js.report(exports[1], installed="laid", start=2005, end=2022, **log | options)


def test_a_small_rate_is_given_for_more_length():
    plan = Plan(np.ones(1), None, "years", None, None, 0.95, 0, False)
    assert plan.rate("unit of length", 0.00011) == (1000, "per 1,000 units of length and year")
    assert plan.rate("km", 0.11) == (1, "per km and year")


@pytest.mark.parametrize("has_spline", [True, False])
def test_a_b_life_is_borne_out_by_the_records(monkeypatch, has_spline):
    """A weak batch fails near age 16, long before the rest wear out."""
    if not has_spline:
        monkeypatch.setitem(models.LEAST_FAILURES, "spline", 10**6)
    shares = (np.arange(1000) + 0.5) / 1000
    life = np.r_[np.linspace(13, 18, 16), 55 * (-np.log1p(-shares)) ** (1 / 6)]
    data = {"time": life.clip(max=55), "event": life < 55}
    lives = js.report(data, "Surv(time, event) ~ 1", horizons=[1]).tables["Lives"].iloc[0]
    b1, b10 = np.quantile(life, [0.01, 0.1])
    assert lives["B1 lower"] < b1 < lives["B1 upper"] and lives["B10 lower"] < b10 < lives["B10 upper"]


def test_fewer_than_one_in_ten_needs_the_limits_and_each_group_has_its_own_oldest_age():
    """Five of Yew's 80 units have failed by age 5, and its limits allow for more than one in ten."""
    shares = (np.arange(200) + 0.5) / 200
    fir = pd.DataFrame({"make": "Fir", "time": (-40 * np.log1p(-shares)).clip(max=30)})
    yew = pd.DataFrame({"make": "Yew", "time": [0.5, 1.5, 2, 3, 4] + [5.0] * 75})
    data = pd.concat([fir, yew], ignore_index=True)
    data["event"] = ~data["time"].isin([5, 30])
    report = js.report(data, "Surv(time, event) ~ make", unit="years", horizons=[2])
    lives = report.tables["Lives"].set_index("By make").loc["Yew"]
    assert lives["B10 lower"] < 5 < 1.25 * 5 < lives["B10"]
    assert "Fewer than one" not in str(report) and re.search(r"B10 life is at least \d\.\d years for Yew", str(report))
    assert f"{(~data['event']).sum()} units will pass the oldest age in the records of their make" in str(report)


def test_the_back_test_of_a_chart_stops_at_its_last_column():
    ages = np.arange(24, 0, -1)
    chart = {"lot": pd.period_range("2022-01", periods=24, freq="M").astype(str), "shipped": 2000}
    chart |= {f"MIS {k}": np.where(k <= ages, 20 - k // 5, np.nan) for k in range(1, 7)}
    report = js.report(js.ages_from_returns(pd.DataFrame(chart), warranty=18), until=18, horizons=[1, 2, 3])
    total = report.tables["Back-test"].iloc[-1]
    assert_allclose(total["Forecast"], total["What happened"], rtol=0.05)
    assert "Caution: Made" not in str(report)

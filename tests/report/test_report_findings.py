"""The report's opening says what the records support, and its models follow the columns that it is given."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import units

import jaxsurv as js
from jaxsurv.parts import parts_of
from jaxsurv.report.page import PageTable
from jaxsurv.results.charts import _product_limit
from jaxsurv.runtime.tasks import solve_turnbull

AGES = "Surv(exit, event, entry=entry) ~ "
COSTS = {"planned_cost": 1, "failure_cost": 4}


def fleet(**makes):
    """For each make its number, shape and scale. Units are up to 30 years old, and the records cover 15."""
    rng, parts = np.random.default_rng(0), []
    for make, (n, shape, scale) in makes.items():
        age, life = rng.uniform(1, 30, n), scale * rng.weibull(shape, n)
        rows = {"make": make, "entry": (age - 15).clip(0), "exit": np.minimum(age, life), "event": life < age}
        parts.append(pd.DataFrame(rows).query("exit > entry"))
    return pd.concat(parts, ignore_index=True)


def test_groups_that_age_differently_get_their_own_shapes():
    data = fleet(Fir=(600, 0.8, 60), Yew=(600, 4, 22), Oak=(14, 2, 35))
    report = js.report(data, AGES + "make", unit="years", **COSTS)
    lives = report.tables["Lives"].set_index("By make")
    alone = js.parametric_aft(AGES + "1", data.query("make == 'Fir'")).parameters()
    assert_allclose(lives.loc["Fir", "Shape"], alone["shape"], rtol=1e-5)
    assert lives.loc["Fir", "B10 lower"] < 60 * 0.10536**1.25 < lives.loc["Fir", "B10 upper"]
    assert_allclose(lives.loc["Yew", "B10"], 22 * 0.10536**0.25, rtol=0.1)
    assert lives.index[0] == "Yew" and np.isnan(lives.loc["Oak", "Shape"])
    assert "The pattern of ageing differs by make" in str(report) and "eft out" not in report.html
    assert re.search(r"at age \d+ years \(Yew\).* For Fir[^.]*, no age within the records", str(report))


def test_no_age_far_past_the_records_and_no_advice_that_saves_little():
    report = js.report(fleet(Fir=(1500, 1.2, 700), Yew=(400, 1.2, 35)), AGES + "make", unit="years", **COSTS)
    assert max(map(float, re.findall(r"([\d.]+) years", str(report).replace(",", "")))) <= 30
    assert "no reason to replace" in str(report) and "one unit in ten of make Fir fails" in str(report)
    assert not re.search(r"∞|\binf\b|\bnan\b", re.sub(r"base64,\S*", "", report.html))


def test_a_table_hides_ages_far_past_the_records():
    ages = {"age": [20.0, 40, 900, np.inf], "age lower": [15, 30, 45, np.inf], "age upper": [25, np.inf, 2e3, np.inf]}
    cells = [row[0][:2] for row in PageTable("", pd.DataFrame(ages), most={"age": 60}).rows()]
    assert cells == [("20", "15 to 25"), ("40", "30 to over 60"), ("over 60", "at least 45"), ("over 60", "")]


def test_by_takes_measurements_codes_and_spellings():
    rng, n = np.random.default_rng(0), 1200
    load, make = rng.choice([50, 100, 200, 400], n), rng.choice(["Fir", "Yew"], n)
    life = 20 * (load / 100) ** -0.5 * rng.weibull(2, n)  # the hazard is in proportion to the load
    data = pd.DataFrame({"time": life.clip(max=15), "event": life < 15, "load": load * 1.0, "hall": np.arange(n) % 3})
    data["make"], data.loc[0, "load"] = np.where(np.arange(n) % 9, make, np.char.upper(make) + " "), np.nan
    with pytest.warns(js.DataWarning, match="load has no number in row 0"):
        report = js.report(data, "Surv(time, event) ~ 1", by=["make", "load", "hall"])
    effects = report.tables["Effects"].set_index("Column")
    assert set(effects["Value"]["make"]) == {"Fir", "Yew"} and re.search("are one group: [^<]*FIR", report.html)
    assert set(effects["Value"]["hall"]) == {"hall 0", "hall 1", "hall 2"}
    low, high = map(float, effects["Value"]["load"])
    power = js.cox("Surv(time, event) ~ np.log(load)", data[1:]).coef.item()
    assert_allclose(effects["Ratio"]["load"].iloc[1], (high / low) ** power, rtol=0.02)
    assert len(report.tables["Units"]) == (~data["event"]).sum() and "load has no number in some rows" in str(report)


@pytest.mark.parametrize(
    "terms", ["x + offset(np.log(size)) + cluster(site)", "tv(x) + s(size)", "strata(x) + frailty(site)"]
)
def test_the_formula_takes_every_term(terms):
    data = units(200).assign(size=np.tile(np.linspace(1, 2, 25), 8), site=np.arange(200) // 10)
    data = data.assign(event=data["event"] & (data["time"] < 14), time=data["time"].clip(upper=14))
    report = js.report(data, formula := f"Surv(time, event) ~ {terms}", horizons=[3])
    direct = js.spline_hazard(formula.replace("~ x", "~ tv(x)"), data).forecast([3]).table["expected"]
    assert_allclose(report.tables["Forecast"]["Total"], direct, rtol=1e-3)
    assert " is left out" not in report.html


def test_a_tie_has_no_main_mode_and_repeated_identifiers_stand_beside_the_forecast():
    rng = np.random.default_rng(0)
    laid = rng.integers(1985, 2015, 400)
    out = laid + np.ceil(40 * rng.weibull(2, 400))
    data = pd.DataFrame({"tag": np.r_[1:400, 7], "laid": laid, "out": np.where(out < 2025, out, np.nan)})
    data["why"] = pd.Series(np.where(data["out"].notna().cumsum() % 2, "leak", "crack")).where(data["out"].notna())
    dates = {"installed": "laid", "removed": "out", "reason": "why", "failures": ["leak", "crack"], "end": 2024}
    with pytest.warns(js.DataWarning, match="more than once"):
        report = js.report(data, **dates, id="tag", horizons=[2])
    assert "No one mode of failure clearly leads" in str(report) and ": tag has 7 more than once." in str(report)


def test_a_forecast_that_failed_before_says_so_at_once():
    rng = np.random.default_rng(0)
    broke = rng.integers(2002, 2200, 600).astype(float)
    broke[:150] = rng.integers(2023, 2025, 150)
    data = pd.DataFrame({"laid": 2000 - np.arange(600) % 20, "broke": np.where(broke < 2025, broke, np.nan)})
    findings = js.report(data, installed="laid", failed="broke", start=2001, end=2024, horizons=[2]).findings
    assert any(finding.startswith("Caution: Made 2 years earlier") for finding in findings[2:5])


def test_the_records_curve_needs_no_solver_for_exact_times():
    data = fleet(Fir=(60, 2, 15)).round().query("exit > entry").assign(n=lambda table: 1 + table.index % 3)
    sample = parts_of(js.parametric_aft(AGES + "1", data, weights="n")).sample
    ends, jumps = _product_limit(sample, rows := np.arange(len(sample.x)))
    solved_ends, solved, _ = solve_turnbull(sample, rows)
    assert_allclose(ends, solved_ends[solved > 1e-9])
    assert_allclose(np.exp(-jumps), np.exp(-solved[solved > 1e-9]), atol=1e-6)

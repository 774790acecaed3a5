"""The report: its numbers against plain counts and direct fits, hard registers, and the page in a browser."""

import json
import os
import re
import shutil
import subprocess
from html import escape, unescape

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import units

import jaxsurv as js
from jaxsurv import cli
from jaxsurv.report import models as report_fits
from jaxsurv.report.plan import usual_horizons

FAILURES = ["winding fault", "bushing fault"]
DATES = {"installed": "installed", "removed": "removed", "reason": "reason", "start": "2005-01-01", "end": "2025-12-31"}
AGES = "Surv(exit, event, entry=entry) ~ make"
APART = AGES.replace("make", "tv(make)")
MARKUP = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def register():
    table = js.datasets.load("simulated_register")
    return table.assign(asset="=" + table["asset"] + MARKUP, make=table["make"].replace("Birch", "$\\x$ {{ 7*7 }} <i>"))


@pytest.fixture(scope="module")
def report(register):
    costs = {"planned_cost": 1, "failure_cost": 5}
    return js.report(register, **DATES, failures=FAILURES, by="make", id="asset", title=MARKUP, **costs)


@pytest.fixture
def weibull_only(monkeypatch):
    """For tests that are not about the spline."""
    monkeypatch.setitem(report_fits.LEAST_FAILURES, "spline", 10**6)


def test_the_numbers_are_those_of_direct_fits(register, report):
    fleet = js.ages_from_dates(register, **DATES, failures=FAILURES)
    forecast, tables = (fit := js.spline_hazard(APART, fleet)).forecast(range(1, 11)), report.tables
    assert "Of the 435 units in service" in report.findings[0] and " is left out" not in report.html
    assert "The pattern of ageing" in report.html and "main mode of failure will be winding" in str(report)
    assert tables["Read"]["Units"].tolist() == [93, 44, 40, 435]
    assert tables["Forecast"]["Year"].tolist() == [str(year) for year in range(2026, 2036)]
    assert_allclose(tables["Forecast"]["Failures"], forecast.periods["expected"], rtol=1e-4)
    assert set(tables["Units"]["asset"]) == set(register["asset"][register["removed"].isna()])
    assert tables["Units"]["asset"][0] == register["asset"][forecast.ranking.index[0]]
    modes = tables["Forecast by mode"]
    assert modes["Mode"].tolist() == FAILURES and modes["Failures so far"].tolist() == [93, 44]
    assert_allclose(modes["Failures in 10 years"].sum(), forecast.table["expected"].iloc[-1], rtol=0.05)
    assert f"by make (p = {fit.terms()['p_value']['tv(make)']:.2g})" in report.html
    lives = fit.quantile([0.1], {"make": tables["Lives"]["By make"]})
    assert_allclose(tables["Lives"]["B10"], lives[:, 0], rtol=1e-5)


def test_the_back_test_knows_nothing_of_the_later_years(register, report):
    table, then = report.tables["Back-test"], DATES | {"end": "2020-12-30 18:00"}  # five years of 365.25 days
    with pytest.warns(js.DataWarning, match="never in service"):
        past = js.ages_from_dates(register, **then, failures=FAILURES)
    assert_allclose(
        table["Forecast"][:5], js.spline_hazard(APART, past).forecast(range(1, 6)).periods["expected"], 2e-3
    )
    since = register.loc[past.index[past["in_service"]]].query("reason in ('Winding fault', 'Bushing fault')")
    assert table["What happened"].tolist() == [*since["removed"].str[:4].value_counts().sort_index(), len(since)]


def test_the_users_text_stays_text(report, tmp_path):
    assert escape(MARKUP) in report.html and "{{ 7*7 }}" in report.html
    assert not re.search(r"<script|<i>|(src|href)=\"(?!data:|#)", report.html)
    report.save(tmp_path / "tables.xlsx")
    sheets = pd.read_excel(tmp_path / "tables.xlsx", sheet_name=None)
    assert list(sheets) == ["Findings", *report.tables]
    assert sheets["Units"]["asset"].tolist() == report.tables["Units"]["asset"].tolist()


def test_the_page_in_a_browser(report, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs chromium on the PATH (Debian's package chromium)")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    line = [browser, *flags.split(), "--disable-component-update", f"--user-data-dir={tmp_path / 'profile'}"]
    line += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def run(flag, name):
        return subprocess.run([*line, flag, (tmp_path / name).as_uri()], capture_output=True, timeout=120, check=True)

    frames = "".join(f'<iframe width="{width}" srcdoc="{escape(report.html)}"></iframe>' for width in (360, 1200))
    measure = """onload = () => document.body.textContent = JSON.stringify(Array.from(window, ({document: page}) => ({
        spills: page.documentElement.scrollWidth > page.documentElement.clientWidth,
        scrolling: [...page.querySelectorAll(".scroll")].filter(box => box.scrollWidth > box.clientWidth).length,
        broken: [...page.images].filter(image => !image.naturalWidth).length,
        columns: new Set([...page.querySelector(".figures").children].map(figure => figure.offsetLeft)).size,
        scripts: page.scripts.length,
        heading: page.querySelector("h1").textContent})))"""
    (tmp_path / "frames.html").write_text(f"<meta charset=utf-8><script>{measure}</script>{frames}", "utf-8")
    found = re.search("<body>(.*)</body>", run("--dump-dom", "frames.html").stdout.decode())[1]
    usual = {"spills": False, "scrolling": 0, "broken": 0, "scripts": 0, "heading": MARKUP}
    assert json.loads(unescape(found)) == [usual | {"columns": 1}, usual | {"columns": 2}]

    report.save(tmp_path / "report.html")
    run(f"--print-to-pdf={tmp_path / 'report.pdf'}", "report.html")
    assert 4 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 10


@pytest.mark.parametrize(("failures", "most"), [(0, 2.9957), (1, 4.7439)])
def test_no_failure_or_one_gives_exact_limits(failures, most):
    data = {"time": np.full(200, 5.0), "event": np.arange(200) < failures}
    found = js.report(data, "Surv(time, event) ~ 1", horizons=[5], unit="years")
    assert f"{('no failures', 'only 1 failure')[failures]} in 1,000 years of service" in found.findings[0]
    at_random = found.tables["Limits"].iloc[0]
    assert_allclose(at_random.iloc[1], -np.log(0.9) * 1000 / most, rtol=1e-4)  # Poisson's upper limit
    assert at_random.iloc[2] == (4, 6)[failures]  # tails of 1/32 and 9/256 when each failure is a coin's toss
    assert "cannot be known" in found.html and len(found.tables["Units"]) == 200 - failures


def test_a_register_without_failures_is_told_from_a_slip_of_the_pen(register):
    with pytest.warns(js.DataWarning, match="No unit has the reason 'failure'"):
        found = js.report(register[~register["reason"].str.lower().isin(FAILURES)], **DATES, failures=["failure"])
    assert "'upgrade'" in found.findings[0] and "no failures" in found.findings[1]
    with pytest.raises(js.DataError, match="Winding fault"):
        js.report(register, **DATES, failures=["broken"])


def test_a_group_without_failures_stands_alone(weibull_only):
    data = units().assign(make=lambda table: np.where(table["event"] == 0, "new", np.where(table["x"], "a", "b")))
    data.loc[:9, ["event", "make"]] = 0, "new"
    found = js.report(data, "Surv(time, event) ~ make")
    assert "The figures for new rest on under 5 failures" in found.html and "as one" not in found.html
    assert found.tables["Forecast by group"]["By make"].tolist() == ["new"]
    assert "needs the register&#39;s dates" in found.html


def test_rare_modes_are_pooled():
    labels = pd.Series(["a", "b", "c", "d"])
    assert report_fits.pooled(labels, pd.Series([50, 40, 9, 0]), 0).tolist() == ["a", "b", "c", "d"]
    assert report_fits.pooled(labels, pd.Series([50, 40, 1, 1]), 2).tolist() == ["a", "b", "c + d", "c + d"]
    assert report_fits.pooled(labels, pd.Series([50, 40, 9, 0]), 2).tolist() == ["a", "b", "c + d", "c + d"]


def test_a_bathtub_is_not_summed_up_by_one_weibull(monkeypatch):
    monkeypatch.setitem(report_fits.LEAST_FAILURES, "mixture", 10**6)
    ages, costs = np.geomspace(1e-7, 60, 5000), {"planned_cost": 1, "failure_cost": 4}
    failed = 1 - np.exp(-((ages / 100) ** 0.5) - (ages / 20) ** 4)
    found = js.report({"time": np.interp((np.arange(500) + 0.5) / 500, failed, ages)}, "Surv(time) ~ 1", **costs)
    assert "never pays" not in str(found) and np.isfinite(found.tables["Replacement"]["Best age"][0])
    assert "No single Weibull fits these records. Some units fail early." in str(found)
    assert_allclose(found.tables["Lives"][["B10", "B50"]].iloc[0], np.interp([0.1, 0.5], failed, ages), rtol=0.12)


def test_inspections_and_a_measurement(weibull_only):
    data = units().assign(load=np.linspace(0, 1, 100) + units()["x"], lower=lambda table: table["time"] // 4 * 4)
    data["upper"] = np.where(data["lower"] < 16, data["lower"] + 4, np.inf)
    found = js.report(data, "Interval(lower, upper) ~ load", planned_cost=1, failure_cost=4)
    assert re.search(r"At load [\d.]+ a unit lasts 1.\d times as long as at", str(found))
    assert "That is for a unit with load" in found.findings[-1]


def test_horizons_suit_the_ages():
    assert usual_horizons(60, "years").tolist() == list(range(1, 11))
    assert usual_horizons(2, "years")[[0, 2, -1]].tolist() == [0.1, 0.3, 1]
    assert usual_horizons(9000, "hours")[[0, -1]].tolist() == [200, 2000]
    assert usual_horizons(9, "months").tolist() == [1, 2, 3, 4, 5]
    assert usual_horizons(8, "time units", is_whole=True).tolist() == [1, 2, 3, 4]
    assert usual_horizons(9, "months", left=34).tolist() == list(range(3, 37, 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a formula, or the register's dates"),
        ({"formula": "Surv(time) ~ x", "planned_cost": 1}, "needs both"),
        ({"formula": "Surv(time) ~ x", "by": "x"}, "not in both"),
        ({"formula": "Surv(time) ~ x", "id": "serial"}, "no column 'serial'"),
        ({"formula": "Surv(time) ~ x", "horizons": [0, 1]}, "above 0"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(js.DataError, match=message):
        js.report(units(), **options)


@pytest.mark.slow
def test_the_commands_show_the_registers_own_identifiers(register, weibull_only, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    register.assign(asset=[f"{row}.10" for row in register.index]).to_csv("register.csv", index=False)
    flags = [*(word for name, value in DATES.items() for word in (f"--{name}", value)), "--failures", *FAILURES]
    assert cli.main(["report", "register.csv", *flags, "--by", "make", "--id", "asset", "--workbook", "t.xlsx"]) == 0
    output, errors = capsys.readouterr()
    first = pd.read_excel("t.xlsx", "Units", dtype=str)["asset"][0]
    assert first.endswith(".10") and f"Most at risk: {first}" in output and "Fitting the Weibull" in errors
    assert first in (tmp_path / "report.html").read_text("utf-8")

    assert cli.main(["ages", "register.csv", *flags, "--output", "fleet.csv"]) == 0
    options = "--model parametric --horizons 5 10 --replace --by make --id asset --periods p.csv --output r.csv"
    assert cli.main(["forecast", "fleet.csv", AGES, *options.split()]) == 0
    assert re.search(rf"Most at risk, by asset\n(.*\n){{3}}{first} ", capsys.readouterr().out)
    assert len(pd.read_csv("r.csv")) == 435
    whole, *groups = pd.read_csv("p.csv")["period_expected"].to_numpy().reshape(4, 2)
    assert_allclose(whole, sum(groups))
    by_cause = [AGES.replace("event", "cause"), "--censored", "none"]
    assert cli.main(["forecast", "fleet.csv", *by_cause, *options.replace("--replace", "").split()]) == 0
    whole, *causes = pd.read_csv("p.csv")["period_expected"].to_numpy().reshape(3, 8)
    assert_allclose(whole, sum(causes), rtol=1e-4)
    assert "By cause" in capsys.readouterr().out
    assert cli.main(["report", "register.csv", *flags, "--output", "register.csv"]) == 1


def test_a_shape_whose_lower_limit_is_0_raises_no_warning_of_numpys():
    register = js.datasets.load("simulated_register")[:200].assign(n=1 + np.arange(200) % 2)
    dates = {"installed": "installed", "removed": "removed", "start": "2005-01-01", "end": "2025-12-31"}
    page = js.report(register, **dates, reason="reason", failures=["winding fault"], by="make", weights="n")
    assert "in service" in str(page)

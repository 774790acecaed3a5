"""Units that are repaired, and warranties: the forecast, the replacement age, the report and the commands."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv import cli

LOG = {"installed": "laid", "removed": "abandoned", "id": "pipe", "event_date": "date", "start": 2006, "end": 2025}
FLAGS = [word for name, value in LOG.items() for word in (f"--{name.replace('_', '-')}", str(value))]
SPELLS = "Surv(entry, exit, event, id=pipe) ~ "


@pytest.fixture(scope="module")
def network():
    pipes, breaks = js.datasets.load("simulated_pipes")[::3], js.datasets.load("simulated_breaks")
    return pipes.reset_index(drop=True), breaks[breaks["pipe"].isin(pipes["pipe"])]


@pytest.fixture(scope="module")
def spells(network):
    return js.ages_from_dates(network[0], events=network[1], **LOG)


@pytest.fixture(scope="module")
def chart():
    """14 lots of 2,000 with a constant hazard of 1% a month, and 3 that are planned."""
    rng, months = np.random.default_rng(0), pd.period_range("2024-01", periods=17, freq="M").astype(str)
    returned = rng.geometric(0.01, (17, 2000)) + np.arange(17)[:, None]
    cells = {months[at]: (returned == at).sum(axis=1) * np.where(np.arange(17) < at, 1, np.nan) for at in range(1, 15)}
    return pd.DataFrame({"month": months, "shipped": 2000, **cells})


def power_law(fit):
    shape, scale = fit.parameters().iloc[0][["shape", "scale"]]
    return lambda age: (age / scale) ** shape


def test_repairs_follow_the_mean_number_of_events(spells):
    fit = js.parametric_aft(SPELLS + "1", spells)
    ages, mean = spells.query("in_service").set_index("pipe")["exit"], power_law(fit)
    forecast = fit.forecast([2, 10], until=80)
    each = (mean(np.minimum(ages + 10, 80)) - mean(ages)).clip(lower=0)
    assert forecast.repair and set(forecast.ranking.index) == set(ages.index)
    assert_allclose(forecast.ranking["expected_10"], each[forecast.ranking.index], atol=1e-9)
    assert_allclose(fit.forecast([10], until=80, repair=False).table["expected"], -np.expm1(-each).sum())


@pytest.mark.parametrize("kinds", [2, 1000])
def test_with_a_known_rate_repairs_are_poisson(kinds):
    fit = js.parametric_aft("Surv(t) ~ 1", {"t": [5, 15], "n": [1e9, 1e9]}, weights="n", family="exponential")
    periods = fit.forecast([1, 30], given=np.linspace(0, 9, kinds), weights=1000 / kinds, repair=True).periods
    assert_allclose(periods["expected"], [100, 2900], rtol=1e-6)
    assert_allclose(periods[["lower", "upper"]].T, stats.poisson.interval(0.95, [100, 2900]), rtol=0.004, atol=2)


def test_a_frailty_ranks_by_past_failures(spells):
    forecast = js.parametric_aft(SPELLS + "frailty(pipe)", spells).forecast([10])
    ranking = forecast.ranking.assign(past=spells.groupby("pipe")["event"].sum())
    by_past = ranking[ranking["age"].between(70, 80)].groupby("past")["expected_10"].mean()
    assert by_past.is_monotonic_increasing and by_past.iloc[-1] > 2 * by_past.iloc[0]


def test_later_starts_under_a_warranty_are_binomial():
    fit = js.parametric_aft("Surv(t) ~ 1", {"t": [50, 150], "n": [1e9, 1e9]}, weights="n", family="exponential")
    table = fit.forecast([3, 12, 99], given=[-5, 30], weights=[4000, 500], until=24).table
    risks = -np.expm1(-np.array([0, 7, 24]) / 100)
    assert_allclose(table["expected"], 4000 * risks, rtol=1e-6)
    assert_allclose(table[["lower", "upper"]].T, stats.binom.interval(0.95, 4000, risks), atol=4)


def test_the_replacement_age_of_repaired_units(spells):
    """For M(T) = (T / scale)^shape, the cost is least where M(T) = planned / (failure (shape - 1))."""
    fit = js.parametric_aft(SPELLS + "1", spells)
    shape, mean, last = fit.parameters()["shape"].item(), power_law(fit), spells["exit"].max()
    best = fit.replacement_age(planned_cost=2, failure_cost=1.5).iloc[0]
    assert_allclose(mean(best["age"]), 2 / 1.5 / (shape - 1), rtol=1e-3)
    costs = fit.replacement_cost([best["age"], last], planned_cost=2, failure_cost=1.5)[0]
    assert_allclose(costs, [best["cost_rate"], (2 + 1.5 * mean(last)) / last])
    assert_allclose(best["saving"], 1 - costs[0] / costs[1])
    assert fit.replacement_age(planned_cost=50, failure_cost=1)["age"].item() == np.inf


def test_the_report_of_a_network(network, spells, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pipes, breaks = network
    pipes.to_csv("pipes.csv", index=False)
    pd.concat([breaks, pd.DataFrame({"pipe": ["X1"], "date": ["2010-01-01"]})]).to_csv("breaks.csv", index=False)
    more = "--events breaks.csv --by material soil --length length_m --horizons 2 5 --workbook t.xlsx"
    assert cli.main(["report", "pipes.csv", *FLAGS, *more.split()]) == 0
    output, tables = " ".join(capsys.readouterr().out.split()), pd.read_excel("t.xlsx", sheet_name=None)
    assert "likelier to fail again" in output and f"of the {len(breaks) + 1} failures" in output
    assert tables["Rows left out"].iloc[0].tolist()[:3] == ["log", len(breaks) + 2, "X1"]

    listed, serving = tables["Units"].set_index("pipe"), pipes[pipes["abandoned"].isna()].set_index("pipe")
    assert set(listed.index) == set(serving.index)
    assert listed.query("length_m > length_m.median()")["Per km and year"].is_monotonic_decreasing
    assert_allclose(listed["Running length, km"], serving["length_m"][listed.index].cumsum() / 1000)
    assert_allclose(listed["Per km and year"], listed["Failures in 5 years"] / listed["length_m"] * 200)
    assert_allclose(listed["Failures in 5 years"].sum(), tables["Forecast"]["Total"].iloc[-1])
    assert listed["Failures so far"].equals(breaks["pipe"].value_counts().reindex(listed.index, fill_value=0))
    iron = spells.query("material == 'cast iron'")
    rate = iron["event"].sum() / ((iron["exit"] - iron["entry"]) @ iron["length_m"] / 1000)
    assert_allclose(tables["Rates"].set_index("By material")["Per km and year"]["cast iron"], rate)
    years = breaks["date"].astype(str).str[:4].astype(int)
    assert tables["Back-test"]["What happened"].tolist()[:2] == [years.between(2021, 2022).sum(), (years > 2022).sum()]


def test_a_few_repairs_give_only_limits(network):
    report = js.report(network[0], events=network[1][::60], **LOG)
    assert "Limits" in report.tables and "Forecast" not in report.tables


def test_the_forecast_command_names_subjects(spells, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    spells[::-1].to_csv("spells.csv", index=False)
    flags = "--model parametric --horizons 5 --by material --output ranked.csv"
    assert cli.main(["forecast", "spells.csv", SPELLS + "soil", *flags.split()]) == 0
    ranked = pd.read_csv("ranked.csv")
    assert "by pipe" in (output := capsys.readouterr().out) and ranked["pipe"][0] in output and "repaired" in output
    assert ranked["in_service"].all() and ranked["pipe"].is_unique
    assert_allclose(ranked["exit"], ranked["age"])


def test_a_chart_of_returns_in_both_commands(chart, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    chart.to_csv("chart.csv", index=False)
    ages = np.arange(14, -3, -1)
    left = 2000 - chart.iloc[:, 2:].sum(axis=1)
    truth = left @ (1 - 0.99 ** (15 - ages.clip(0)))
    assert cli.main(["report", "chart.csv", "--returns", "--warranty", "15", "--workbook", "t.xlsx"]) == 0
    output, tables = " ".join(capsys.readouterr().out.split()), pd.read_excel("t.xlsx", sheet_name=None)
    assert "and the 6,000 yet to start" in output and re.search(r"Within 15 months, 1[345]% of new units", output)
    assert tables["Forecast"]["Months ahead"].tolist() == list(range(1, 18))
    assert tables["Forecast"]["Total lower"].iloc[-1] < truth < tables["Forecast"]["Total upper"].iloc[-1]
    assert tables["Back-test"]["What happened"].iloc[-1] == chart.iloc[:9, -5:].sum().sum()

    assert (
        cli.main(["forecast", "chart.csv", "--returns", "--warranty", "15", "--horizons", "17", "--periods", "p.csv"])
        == 0
    )
    assert_allclose(pd.read_csv("p.csv")["expected"], tables["Forecast"]["Total"].iloc[-1], rtol=1e-6)
    assert cli.main(["forecast", "chart.csv", "--horizons", "17"]) == 1
    assert cli.main(["report", "chart.csv", "--returns", "--installed", "month"]) == 1

"""Forecasts by period and by group, of the units in service, with and without replacement."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import fit, units
from scipy import stats

import jaxsurv as js
from jaxsurv.curves import failures as counting


def known(life, family="weibull"):
    """A fit to so many units that only chance is left, and its distribution."""
    model = js.parametric_aft(js.Surv(life.ppf(np.arange(0.005, 1, 0.01))), weights=np.full(100, 1e7), family=family)
    return model, stats.weibull_min(np.exp(-model.scale_coef.iloc[0]), scale=np.exp(model.coef.iloc[0]))


def renewals(life, ages, horizons, futures, rng):
    """A plain simulation: each place is followed from one failure to the next."""
    clock = life.isf(life.sf(ages) * rng.random((futures, len(ages)))) - ages
    counts = np.zeros((futures, len(horizons)))
    while clock.min() <= horizons[-1]:
        counts += (clock[..., None] <= horizons).sum(axis=1)
        clock += life.rvs(clock.shape, random_state=rng)
    return counts


@pytest.mark.parametrize(("shape", "places"), [(0.6, 40), (3, 40), (12, 40), (0.6, 1), (3, 2)])
def test_renewals_agree_with_a_plain_simulation(shape, places):
    model, life = known(stats.weibull_min(shape, scale=10))
    ages, horizons = np.linspace(0, 9, places), np.array([0.7, 4, 13.3, 31])
    forecast = model.forecast(horizons, given=ages, replace=True)
    counts = renewals(life, ages, horizons, 8000, np.random.default_rng(0))
    for table, simulated in ((forecast.table, counts), (forecast.periods, np.diff(counts, prepend=0))):
        assert (abs(table["expected"] - simulated.mean(0)) <= 4 * simulated.std(0) / 8000**0.5 + 0.005).all()
        limits = np.quantile(simulated, [0.025, 0.975], axis=0, method="inverted_cdf")
        assert (abs(table[["lower", "upper"]].T - limits) <= 1 + 0.2 * simulated.std(0)).all(axis=None)


def test_a_constant_hazard_with_replacement_is_a_poisson_process():
    model = js.parametric_aft("Surv(t) ~ 1", {"t": [5, 15], "n": [1e9, 1e9]}, weights="n", family="exponential")
    periods = model.forecast([0.01, 5, 200], given=[0, 7], weights=[6e4, 4e4], replace=True).periods
    mean = 1e4 * np.array([0.01, 4.99, 195])
    assert_allclose(periods["expected"], mean, rtol=1e-3)
    assert_allclose(periods["upper"] - periods["lower"], 2 * 1.96 * mean**0.5, rtol=0.1)


def test_any_cause_renews_a_place_and_only_one_is_counted():
    data = {"time": [2, 18] * 2, "cause": ["a", "a", "b", "b"], "n": [3e7, 3e7, 1e7, 1e7]}
    model = js.competing_risks(
        "Surv(time, cause) ~ 1", data, censored=[], model=js.parametric_aft, family="exponential", weights="n"
    )
    periods = model.cause("b").forecast([5, 45], given=[3], weights=[400], replace=True).periods
    assert_allclose(periods["expected"], [50, 400], rtol=1e-3)  # a Poisson process of 1/40 in each place
    assert_allclose(periods[["lower", "upper"]].T, stats.poisson.interval(0.95, [50, 400]), atol=3)


def test_without_replacement_a_period_is_binomial():
    model, life = known(stats.weibull_min(3, scale=10))
    shares = -np.diff(life.sf([4, 6, 9, 30])) / life.sf(4)
    for fleet in ({"given": [4], "weights": [150]}, {"given": np.linspace(4, 4 + 1e-9, 150)}):
        periods = model.forecast([2, 5, 26], **fleet).periods
        assert_allclose(periods["expected"], 150 * shares, rtol=1e-6)
        assert_allclose(periods[["lower", "upper"]].T, stats.binom.interval(0.95, 150, shares), atol=1)


def test_pooling_ages_changes_the_interval_no_more_than_chance(monkeypatch):
    model, ages = known(stats.weibull_min(4, scale=40))[0], np.random.default_rng(0).exponential(15, 1500)
    pooled = model.forecast([1, 10], given=ages).table
    monkeypatch.setitem(counting._SIMULATED, counting.LOST, 10**6)
    assert_allclose(pooled, model.forecast([1, 10], given=ages).table, atol=2)


def test_only_units_in_service_are_counted():
    data = units().assign(in_service=np.arange(100) % 3 > 0, event=np.arange(100) % 2).rename(index="T{}".format)
    forecast = fit("parametric_aft", data, "Surv(time, event) ~ 1").forecast([1])
    assert set(forecast.ranking.index) == set(data.query("in_service and event == 0").index)
    assert "not the 17 that left without a failure" in repr(forecast)
    model = fit("parametric_aft", data, "Surv(time, event) ~ 1")
    for marks in (data["in_service"], data["in_service"].astype(int)):
        with pytest.raises(js.DataError, match=r"in_service is false in rows T0, T3.*Pass only the rows in service"):
            model.forecast([1], data.assign(in_service=marks), given="time")
    assert_allclose(model.forecast([1], data.query("in_service and event == 0"), given="time").table, forecast.table)


@pytest.mark.parametrize("repair", [False, True])
def test_the_units_of_a_new_group_share_its_effect(repair):
    rng = np.random.default_rng(0)
    failures = rng.binomial(5000, 0.02 * rng.lognormal(0, 0.5, 60))
    lots = pd.DataFrame({"lot": np.tile(np.arange(60), 2), "event": np.repeat([1, 0], 60), "time": 1.0})
    lots["count"] = np.r_[failures, 5000 - failures]
    model = js.parametric_aft("Surv(time, event) ~ frailty(lot)", lots, weights="count", family="exponential")

    def limits(names):
        forecast = model.forecast([1], {"lot": names}, given=0, weights=1e6 / len(names), repair=repair)
        return forecast.table[["lower", "upper"]].iloc[0].to_numpy()

    logs = np.log(failures / 5000)
    assert_allclose(limits([99]), 1e6 * np.exp(logs.mean() + np.array([-2, 2]) * logs.std()), rtol=0.15)
    assert_allclose(limits([99] * 4), limits([99]), rtol=0.1)
    assert np.ptp(limits([96, 97, 98, 99])) == pytest.approx(np.ptp(limits([99])) / 2, rel=0.2)


@pytest.mark.parametrize("replace", [False, True])
def test_groups_add_up_and_equal_their_own_forecasts(replace):
    data = units().assign(event=np.arange(100) % 3 > 0, site=np.tile(["b", "a", "a", None, "b"], 20))
    model, alive = fit("parametric_aft", data), data[~data["event"]]
    forecast = model.forecast([2, 9], by=data["site"].iloc[::-1], replace=replace)
    assert_allclose(forecast.groups.groupby("horizon")["expected"].sum(), forecast.table["expected"])
    own = model.forecast([2, 9], alive.query("site == 'a'"), given="time", replace=replace)
    assert_allclose(forecast.groups.loc["a", "period_expected"], own.periods["expected"], rtol=1e-3)
    assert_allclose(forecast.groups.loc["a", ["lower", "upper"]], own.table[["lower", "upper"]], atol=1)
    by_name = model.forecast([2], by="x").groups
    assert_allclose(by_name, model.forecast([2], alive, given="time", by="x").groups, atol=1)
    assert by_name["units"].tolist() == alive["x"].value_counts().sort_index().tolist()


def test_what_cannot_be_forecast_is_refused_before_the_work():
    model = fit("parametric_aft", units(), "Surv(time, event) ~ 1")
    for options, message in (
        ({"horizons": [1e9], "replace": True}, "too many lives"),
        ({"horizons": [1], "replace": "yes"}, "replace cannot be"),
        ({"horizons": [1], "by": np.arange(600)}, "number of groups"),
        ({"horizons": [1], "by": [1, 2]}, "a group for each of the 600 rows"),
        ({"horizons": np.linspace(1, 3000, 1000), "replace": True}, "draws times rows"),
    ):
        with pytest.raises(js.DataError, match=message):
            model.forecast(given=np.linspace(0, 9, 600), **options)
    with pytest.raises(js.DataError, match=r"by=data\['site'\]"):
        model.forecast([1], by="site")


def test_replacements_younger_than_the_data_are_not_counted_safe_quietly():
    model = js.spline_hazard("Surv(time + 50, event, entry=50) ~ 1", units())
    with pytest.raises(js.DataError, match="covers the ages from 50 on"):
        model.forecast([5], given=pd.Series([55.0]), replace=True)

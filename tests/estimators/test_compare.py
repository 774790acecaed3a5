import numpy as np
import pandas as pd
import pytest
import twins
from numpy.testing import assert_allclose
from samples import BREAST, breast, channing, lung

import jaxsurv as js

FORMULA = "Surv(time, event, entry=entry) ~ make"
METHODS = ["likelihood_ratio", "logrank", "spline", "weighted_km"]


def two_makes(rng, n=60, scales=(30, 30), shapes=(1.5, 1.5), follow_up=(30, 30)):
    make, entry = np.arange(2 * n) % 2, rng.uniform(-15, 15, 2 * n).clip(0)
    scale, shape, end = np.take(scales, make), np.take(shapes, make), entry + np.take(follow_up, make)
    life = scale * ((entry / scale) ** shape + rng.exponential(size=2 * n)) ** (1 / shape)
    return pd.DataFrame({"time": np.minimum(life, end), "event": life <= end, "entry": entry, "make": make})


def test_the_log_rank_test_equals_r():
    result = js.compare("Surv(time, status) ~ ecog", lung(), method="logrank")
    assert_allclose([result.statistic, result.df], [21.96213168, 3])
    assert_allclose(js.compare("Surv(entry, exit, died) ~ sex", channing(), method="logrank").statistic, 3.492051087)
    assert "Log-rank" in repr(result) and "21.96 on 3 df" in repr(result)


def test_weighted_kaplan_meier_is_the_area_between_the_curves():
    data = pd.DataFrame({"time": np.r_[np.arange(1.0, 21), np.arange(1.5, 41, 2)], "make": np.repeat([0, 1], 20)})
    # The first make has five units at risk up to age 16.
    grid, events = np.arange(0.25, 16, 0.5), np.sort(data.time[data.time <= 16])

    def curve(rows):
        return twins.product_limit(
            0 * rows.time.to_numpy(), rows.time.to_numpy(), np.full(len(rows), True), np.ones(len(rows)), grid
        )

    area = (curve(data[data.make == 1]) - curve(data[data.make == 0])).sum() / 2
    variance = 0
    for t in events:
        at_risk = data[data.time >= t].make.value_counts().to_numpy()
        variance += (curve(data)[grid > t].sum() / 2) ** 2 * (1 / at_risk).sum() / (at_risk.sum() - 1)
    assert_allclose(js.compare("Surv(time) ~ make", data, method="weighted_km").statistic, area / np.sqrt(variance))


def test_the_likelihood_ratio_is_that_of_separate_spline_fits():
    data = pd.DataFrame({"t": np.r_[np.arange(1.0, 13), 12 - np.arange(12) ** 0.5], "make": np.repeat([0, 1], 12)})
    each = [
        js.spline_hazard("Surv(t) ~ 1", rows, penalty=0, degree=2, knots=0).loglik
        for rows in (data[:12], data[12:], data)
    ]
    result = js.compare("Surv(t) ~ make", data, draws=99)
    assert_allclose([result.statistic, result.df], [2 * (each[0] + each[1] - each[2]), 3], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_size_under_unequal_follow_up(method):
    rng = np.random.default_rng(0)
    p = np.array(
        [js.compare(FORMULA, two_makes(rng, follow_up=(35, 15)), method=method, draws=19).p_value for _ in range(200)]
    )
    assert 0.01 <= np.mean(p <= 0.05) <= 0.1 and 0.4 < p.mean() < 0.6


@pytest.mark.parametrize("method", METHODS)
def test_a_clear_difference_is_found_whatever_the_unit_and_the_merging(method):
    data = two_makes(np.random.default_rng(0), scales=(20, 45)).assign(n=lambda d: 1 + d.index % 2)
    counted = js.compare(FORMULA, data, weights="n", method=method, draws=199)
    assert counted.p_value < 0.01 and counted.statistic > 0
    seconds = data.loc[data.index.repeat(data.n)].assign(time=lambda d: d.time * 3e7, entry=lambda d: d.entry * 3e7)
    assert_allclose(js.compare(FORMULA, seconds, method=method, draws=199).statistic, counted.statistic, rtol=1e-6)


def test_only_the_likelihood_ratio_sees_crossing_hazards():
    data = two_makes(np.random.default_rng(1), n=1000, scales=(30, 28), shapes=(1.5, 0.8), follow_up=(40, 40))
    result = js.compare(FORMULA, data)
    assert result.p_value < 1e-6 < 0.01 < js.compare(FORMULA, data, method="logrank").p_value
    assert result.calibration == "chi-square"


def test_interval_censored_groups():
    assert js.compare(BREAST, breast(), draws=199).p_value < 0.02
    with pytest.raises(js.DataError, match="likelihood_ratio"):
        js.compare(BREAST, breast(), method="weighted_km")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, status) ~ 1", {}, "at least two"),
        ("Surv(time, status) ~ ecog", {"method": "spline"}, "two groups"),
        ("Surv(time, status) ~ sex", {"method": "logrank", "weight": 2}, "weight belongs"),
        ("Surv(time, status) ~ sex", {"method": "log-rank"}, "'logrank'"),
        ("Surv(time + 2000 * sex, status, entry=2000 * sex) ~ sex", {}, "never at risk at the same age"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(js.DataError, match=message):
        js.compare(formula, lung(), **options)


@pytest.mark.parametrize(("rho", "gamma"), [(1, 0), (0, 1), (0.5, 2)])
def test_weighted_log_rank_matches_a_sum_over_the_events(rho, gamma):
    data, excess, variance = js.datasets.load("lung").dropna().query("ecog < 3"), 0, 0
    for _, own in data.groupby("ecog"):
        survival = 1.0
        for time, failing in own[own.status == 1].groupby("time"):
            left, d, weight = own[own.time >= time], len(failing), survival**rho * (1 - survival) ** gamma
            share, n = (left.sex == 1).mean(), len(left)
            excess += weight * ((failing.sex == 1).sum() - d * share)
            variance += weight**2 * d * share * (1 - share) * (n - d) / max(n - 1, 1)
            survival *= 1 - d / n
    formula, options = "Surv(time, status) ~ sex + strata(ecog)", {"method": "logrank", "rho": rho, "gamma": gamma}
    assert js.compare(formula, data, **options).statistic == pytest.approx(excess**2 / variance)
    by_scores = js.compare(f"{formula} + cluster(row)", data.assign(row=data.index), **options)
    assert by_scores.statistic == pytest.approx(excess**2 / variance, rel=0.25)
    with pytest.raises(js.DataError, match="belong to method='logrank'"):
        js.compare(formula, data, rho=rho, gamma=gamma)


def test_a_log_rank_test_that_stresses_late_ages_holds_its_level():
    rng, group = np.random.default_rng(0), np.arange(30) < 6
    tests = [js.compare(js.Surv(t), group, method="logrank", gamma=2) for t in rng.exponential(size=(300, 30))]
    assert np.mean([test.statistic > 3.84 for test in tests]) > 0.1
    assert 0.02 < np.mean([test.p_value < 0.05 for test in tests]) < 0.075


def test_fractional_and_vast_counts_are_permuted_too():
    data = two_makes(np.random.default_rng(0), n=30)

    def p_value(weights):
        result = js.compare(FORMULA, data, weights=weights, robust=False, draws=199)
        assert "199 permutations" in repr(result)
        return result.p_value

    assert p_value(np.full(60, 1.001)) == pytest.approx(p_value(np.ones(60)), abs=0.02)
    assert p_value(np.where(data["event"], 1, 10**9)) == pytest.approx(
        p_value(np.where(data["event"], 1, 10**6)), abs=0.15
    )

"""The replacement age, and probability paper."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import fit, units
from scipy import integrate, optimize, stats

import jaxsurv as js

COSTS = {"planned_cost": 1, "failure_cost": 5}
ONE = "Surv(time, event) ~ 1"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def cost(survival, age):
    return (5 - 4 * survival(age)) / integrate.quad(survival, 0, age)[0]


@pytest.mark.parametrize("name", ["parametric_aft", "spline_hazard"])
def test_the_age_and_the_curve_agree_with_quadrature(name):
    model, rows = fit(name, units()), {"x": [1, None, 0]}
    table = model.replacement_age(rows, **COSTS)
    assert table.iloc[1].isna().all() and table["age"][0] > table["age"][2]

    def survival(age):
        return model.survival([age], {"x": [1]}).item()

    best, found = optimize.minimize_scalar(lambda age: cost(survival, age), bounds=(1, 20)), table.iloc[0]
    assert_allclose(found[["age", "cost_rate"]], [best.x, best.fun], rtol=1e-3)
    assert_allclose(found["saving"], 1 - best.fun * model.mean({"x": [1]}).item() / 5, atol=1e-3)
    assert found["age_lower"] < found["age"] < found["age_upper"]
    rate, lower, upper = model.replacement_cost([12, 0, 3, np.inf], {"x": [1]}, **COSTS)
    expected = [cost(survival, 12), np.inf, cost(survival, 3), 5 / model.mean({"x": [1]}).item()]
    assert_allclose(rate[0], expected, rtol=1e-3)
    assert (lower <= rate).all() and (rate <= upper).all()


def test_draws_give_the_same_age():
    model = fit("parametric_aft", units(), ONE)
    own = model.replacement_age(**COSTS)
    for draws in (model.bootstrap(200), model.sample(200, method="laplace")):
        assert_allclose(draws.replacement_age(**COSTS), own, rtol=0.1)


def test_the_age_follows_the_unit_of_time():
    years, seconds = (fit("parametric_aft", units(), f"Surv(time * {k}, event) ~ 1") for k in (1, 3e7))
    assert_allclose(seconds.replacement_age(**COSTS) / years.replacement_age(**COSTS), [[3e7] * 3 + [1 / 3e7, 1]], 1e-3)


@pytest.mark.parametrize(
    ("formula", "family", "costs"),
    [
        (ONE, "exponential", COSTS),
        ("Surv(time ** 3, event) ~ 1", "weibull", COSTS),
        (ONE, "weibull", {"planned_cost": 5, "failure_cost": 5}),
    ],
)
def test_without_wear_or_a_dearer_failure_it_never_pays(formula, family, costs):
    best = fit("parametric_aft", units(), formula, family=family).replacement_age(**costs).iloc[0]
    assert best["age"] == best["age_upper"] == np.inf and best["saving"] == 0


def test_a_tail_without_a_mean_is_held_level_and_never_pays():
    with pytest.warns(js.DataWarning, match="takes the hazard as constant"):
        best = fit("parametric_aft", units(), "Surv(time ** 4, event) ~ 1", family="loglogistic").replacement_age(
            **COSTS
        )
    assert best["age"].item() == best["age_upper"].item() == np.inf and best["saving"].item() == 0


def test_doubtful_and_impossible_requests():
    young = units().assign(event=lambda data: data["time"] < 7, time=lambda data: data["time"].clip(upper=7))
    with pytest.warns(js.DataWarning, match="past the data"):
        fit("parametric_aft", young, ONE).replacement_age(planned_cost=1, failure_cost=4)
    with pytest.raises(js.DataError, match="planned_cost must be a number above 0"):
        fit("parametric_aft", young, ONE).replacement_age(planned_cost=0, failure_cost=1)
    with pytest.raises(js.DataError, match="no hazard"):
        fit("kaplan_meier", young, ONE).replacement_age(**COSTS)


def test_the_cost_curve_marks_its_lowest_point():
    best = fit("parametric_aft", units(), ONE).replacement_age(**COSTS, ax=(ax := plt.subplot())).iloc[0]
    curve, mark = ax.lines[:2]
    assert_allclose(mark.get_xydata(), [best[["age", "cost_rate"]]])
    assert_allclose(curve.get_ydata().min(), best["cost_rate"], rtol=1e-3)


@pytest.mark.parametrize(("family", "paper"), [("weibull", "Weibull"), ("lognormal", "lognormal")])
def test_a_family_is_straight_on_its_own_paper(family, paper):
    ax = fit("parametric_aft", units(), ONE, family=family).plot("probability")
    x, y = ax.transData.transform(ax.lines[1].get_xydata()[:150]).T
    assert stats.pearsonr(x, y).statistic > 1 - 1e-9 and paper in ax.get_title("left")
    assert {"10", "50", "99"} <= {label.get_text() for label in ax.get_yticklabels()}
    assert all(map(ax.contains_point, ax.transData.transform(ax.lines[0].get_xydata())))


@pytest.mark.parametrize("name", ["parametric_aft", "kaplan_meier"])
def test_points_under_censoring_and_entry_by_hand(name):
    data = {"time": [1, 2, 3, 4, 5, 6], "event": [1, 0, 1, 1, 0, 1], "entry": [0, 0, 0, 0, 2.5, 3.5]}
    survival = np.cumprod([1, 3 / 4, 2 / 3, 2 / 3, 0])  # 4, 3, 3 and 1 at risk
    points = fit(name, data, "Surv(time, event, entry=entry) ~ 1").plot("weibull").lines[0].get_xydata()
    assert_allclose(points, np.c_[[1, 3, 4, 6], 100 - 50 * (survival[1:] + survival[:-1])], rtol=1e-6)


def test_points_follow_the_truth_when_all_units_enter_late():
    rng = np.random.default_rng(0)
    life, entry = 10 * rng.weibull(3, 3000), rng.uniform(7, 9, 3000)
    model = js.parametric_aft(js.Surv(life[life > entry], entry=entry[life > entry]))
    ages, percents = model.plot("probability").lines[0].get_data()
    assert_allclose(percents, 100 * stats.weibull_min(3, scale=10).cdf(ages), atol=6)


def test_inspections_give_a_point_at_each_visit():
    data = {"lower": [0, 1, 2, 3], "upper": [1, 2, 3, np.inf], "n": [1, 2, 3, 4]}
    for estimator in (js.parametric_aft, js.turnbull):
        points = estimator("Interval(lower, upper) ~ 1", data, weights="n").plot("lognormal").lines[0].get_xydata()
        assert_allclose(points, [[1, 10], [2, 30], [3, 60]], rtol=1e-5)


def test_a_spline_plans_for_new_units_only_if_the_ages_that_it_never_saw_cost_little():
    life = 10 * np.random.default_rng(0).weibull(3, 1500)
    early, late = (js.spline_hazard(js.Surv(life[life > age], entry=np.full(sum(life > age), age))) for age in (1, 6))
    best = optimize.minimize_scalar(lambda age: cost(stats.weibull_min(3, scale=10).sf, age), bounds=(1, 20))
    assert_allclose(early.replacement_age(**COSTS)["cost_rate"], best.fun, rtol=0.08)
    with pytest.raises(js.DataError, match="No unit was seen before age 6"):
        late.replacement_age(**COSTS)

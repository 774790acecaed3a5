"""Fits over a life table, against a plain likelihood, R's `survexp` and `optim`, and the truth."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxsurv as js
from jaxsurv.errors import library_warnings_ignored
from jaxsurv.parts import parts_of

AGES, YEARS = np.arange(40, 106), np.arange(2000, 2012)
WOMAN = {"x": [1], "age": [70.3], "year": [2004.6], "sex": ["F"]}


def rate(age, year, sex):
    """That of the table: it steps at whole ages and years, and the last ones go on."""
    age, year = np.minimum(np.floor(age), AGES[-1]), np.minimum(np.floor(year), YEARS[-1])
    return 0.02 * np.exp(0.09 * (age - 70) - 0.03 * (year - 2000)) * np.where(sex == "M", 1.5, 1)


def expected(row, time):
    """The table's cumulative hazard, piece by piece."""
    turns = np.r_[AGES - row["age"], YEARS - row["year"]]
    edges = np.unique(np.r_[0, turns[(turns > 0) & (turns < time)], time])
    middles = (edges[1:] + edges[:-1]) / 2
    return rate(row["age"] + middles, row["year"] + middles, row["sex"]) @ np.diff(edges)


RATES = pd.MultiIndex.from_product([["F", "M"], YEARS, AGES], names=["sex", "year", "age"]).to_frame(index=False)
RATES["rate"] = rate(RATES["age"], RATES["year"], RATES["sex"])
TABLE = js.life_table(RATES, year="year", by="sex")


def patients(count, seed=0, cured=0.0):
    """The excess is a Weibull of shape 0.8 and scale 6, whose hazard `x` halves."""
    rng, x = np.random.default_rng(seed), np.arange(count) % 2
    columns = {"age": rng.uniform(55, 85, count), "year": rng.uniform(2000, 2008, count)}
    data = pd.DataFrame(columns | {"sex": rng.choice(["F", "M"], count), "x": x, "centre": np.arange(count) // 2 % 12})
    grid = np.arange(0, 12, 0.01)
    hazards = rate(*(data[[name]].to_numpy() + grid + 0.005 for name in ("age", "year")), data[["sex"]].to_numpy())
    other = 0.01 * ((0.01 * hazards.cumsum(axis=1) < rng.exponential(size=(count, 1))).sum(axis=1) + rng.random(count))
    own = 6 * (rng.exponential(size=count) * (1 + x)) ** 1.25
    own = np.where(rng.random(count) < cured, np.inf, own / 6 if cured else own)
    life, end = np.minimum(other, own), rng.uniform(6, 11, count)
    data = data.assign(time=np.minimum(life, end), died=life < end, entry=0.0, limit=np.inf, count=1 + x * (end > 9))
    is_visited = data["died"] & (rng.random(count) < 0.5)
    lower = np.where(is_visited, np.floor(life), data["time"])
    upper = np.where(is_visited, lower + 1, np.where(data["died"], life, np.inf))
    return data.assign(lower=lower, upper=upper)


@pytest.fixture(scope="module")
def data():
    return patients(1200)


@pytest.fixture(scope="module")
def messy():
    """Exact times and visits, late entry, and a few who had to die to be seen."""
    data = patients(500, seed=1)
    data["entry"] = np.where(np.arange(500) % 3 == 0, 1.0, 0)
    data["limit"] = np.where(np.arange(500) % 7 == 0, 9.0, np.inf)
    return data[(data["lower"] >= data["entry"]) & (data["upper"] <= data["limit"])]


@pytest.fixture(scope="module")
def weibull(data):
    return js.parametric_aft("Surv(time, died) ~ x", data, background=TABLE)


def plain_log_likelihood(fit, data):
    """Row by row, from the excess's curves and the table's pieces."""
    total = 0.0
    for row in data.to_dict("records"):
        ends = np.array([row[name] for name in ("entry", "lower", "upper", "limit")])
        unit = {name: [value] for name, value in row.items()}
        ages = np.where(np.isfinite(ends), ends, 0)
        alive = fit.excess.survival(ages, unit)[0] * np.exp([-expected(row, age) for age in ages]) * np.isfinite(ends)
        chance = alive[1] - alive[2]
        if row["lower"] == row["upper"]:
            other = rate(row["age"] + ends[1], row["year"] + ends[1], row["sex"])
            chance = alive[1] * (other + fit.excess.hazard(ends[1], unit).item())
        total += row["count"] * np.log(chance / (alive[0] - alive[3]))
    return total


MESSY = "Interval(lower, upper, entry=entry, truncated_at=limit) ~ "
MODELS = {
    "weibull": (js.parametric_aft, "x + offset(0.01 * age)"),
    "cure": (partial(js.parametric_aft, family="lognormal", cure="1"), "x"),
    "gamma": (partial(js.parametric_aft, family="gamma"), "x + strata(sex)"),
    "spline": (js.spline_hazard, "tv(x) + strata(sex)"),
    "unpenalized": (partial(js.spline_hazard, penalty=0, knots=2), "x"),
    "mixture": (partial(js.mixture_aft, log_penalty=-2, knots=15), "x"),
    "cured mixture": (partial(js.mixture_aft, log_penalty=-2, knots=15, cure="1"), "x"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_its_derivatives(messy, name):
    estimator, right = MODELS[name]
    with library_warnings_ignored():
        fit = estimator(MESSY + right, messy, weights="count", background=TABLE)
        some = messy[:60]
        assert_allclose(
            fit.score(MESSY[:-3], some, weights="count")["log_likelihood"], plain_log_likelihood(fit, some), rtol=1e-8
        )
        assert_allclose(fit.score(MESSY[:-3], messy, weights="count")["log_likelihood"], fit.loglik, rtol=1e-9)
    likelihood = parts_of(fit).fitted_rows.likelihood
    objective, at = partial(likelihood.solver().objective, likelihood.optimum.model), likelihood.optimum.estimate + 0.01
    step = 1e-5 * np.random.default_rng(0).normal(size=len(at))
    centre, up, down = objective(at), objective(at + step), objective(at - step)
    assert_allclose(up.value - down.value, 2 * centre.gradient @ step, rtol=1e-4)
    assert_allclose(up.gradient - down.gradient, 2 * centre.hessian @ step, rtol=1e-4, atol=1e-9)


def test_r_finds_the_same(weibull, data):
    """By `optim` on the Weibull's likelihood, with each row's expected hazard from `survexp` on a `ratetable`."""
    assert_allclose([*weibull.coef, weibull.scale_coef.item()], [1.606552, 0.961159, 0.228016], atol=1e-5)
    assert_allclose(weibull.se, [0.066128, 0.112026], rtol=1e-4)
    assert_allclose(weibull.loglik, -2342.5716, atol=1e-3)


@pytest.mark.parametrize("estimator", [js.spline_hazard, js.mixture_aft])
def test_visits_give_the_net_survival(estimator):
    fit = estimator("Interval(lower, upper) ~ x", patients(3000, seed=2), background=TABLE)
    times = np.array([1, 4, 8])
    assert_allclose(
        fit.excess.survival(times, {"x": [0, 1]}), np.exp(-np.outer([1, 0.5], (times / 6) ** 0.8)), atol=0.03
    )


def test_a_mixture_finds_a_plateau_that_other_deaths_hide():
    fit = js.mixture_aft("Surv(time, died) ~ 1", patients(2000, cured=0.5), background=TABLE)
    assert_allclose(fit.excess.survival(10), 0.5, atol=0.04)
    assert "cured share" in fit.summary().title
    assert fit.mean(WOMAN) < quad(lambda t: np.exp(-expected(pd.DataFrame(WOMAN).iloc[0], t)), 0, 60, epsabs=0.01)[0]


def test_predictions_add_the_table(weibull):
    woman, times = pd.DataFrame(WOMAN).iloc[0], np.array([0.2, 3, 9, 50])
    known = np.array([expected(woman, time) for time in times])
    assert_allclose(weibull.cumulative_hazard(times, WOMAN) - weibull.excess.cumulative_hazard(times, WOMAN), [known])
    assert_allclose(
        weibull.hazard(times, WOMAN) - weibull.excess.hazard(times, WOMAN), [rate(70.3 + times, 2004.6 + times, "F")]
    )
    assert_allclose(weibull.survival(weibull.quantile(0.9, WOMAN, given=2)[0], WOMAN, given=2), 0.1)
    grid = np.arange(0.005, 60, 0.01)
    for discount in (0, 0.035):
        area = 0.01 * weibull.survival(grid, WOMAN) @ np.exp(-discount * grid)
        assert_allclose(weibull.mean(WOMAN, discount=discount), area, rtol=1e-4)


def test_a_small_excess_is_found_and_no_limit_outlives_the_table():
    rng, table = np.random.default_rng(0), js.life_table({"age": [0], "rate": [0.05]})
    life = -np.log((np.arange(400) + 0.5) / 400) / 0.058
    data = pd.DataFrame({"time": life.clip(max=7), "died": life < 7, "age": rng.uniform(60, 80, 400)})
    with pytest.warns(js.DataWarning, match="So small an excess"):
        one, two = (
            js.parametric_aft("Surv(time, died) ~ 1", data, family=family, background=table)
            for family in ("exponential", "weibull")
        )
    assert_allclose(one.excess.hazard(1), data["died"].sum() / data["time"].sum() - 0.05, rtol=1e-5)
    assert two.loglik >= one.loglik
    with library_warnings_ignored():
        spline = js.spline_hazard("Surv(time, died) ~ 1", data, background=table)
        for result, newdata in ((two, WOMAN), (spline, WOMAN), (spline.average(data[:5]), None)):
            assert result.band("mean", np.inf, newdata, discount=0.03)[2] <= (1 + 1e-6) / 0.08
            assert result.band("incidence", 20, newdata)[1] >= -np.expm1(-1) - 1e-9


def test_the_unit_of_time_and_dates_change_nothing(weibull, data):
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta(365.25 * (data["year"] - 2000), "D")
    table = js.life_table(RATES.sample(frac=1, random_state=0), year="year", by=["sex"], unit="days")
    fit = js.parametric_aft("Surv(365.25 * time, died) ~ x", data.assign(year=dates), background=table)
    days = fit.band("mean", np.inf, WOMAN | {"year": ["2004-08-07"]}, discount=0.035 / 365.25)
    assert_allclose(np.divide(days, 365.25), weibull.band("mean", np.inf, WOMAN, discount=0.035), rtol=1e-3)


@pytest.mark.parametrize("estimator", [js.parametric_aft, js.spline_hazard])
@pytest.mark.parametrize("right", ["s(age) + x", "x + frailty(centre)"])
def test_a_table_of_zeros_changes_nothing(data, estimator, right):
    nothing = js.life_table({"age": [0], "rate": [0]})
    with library_warnings_ignored():
        over, plain = (
            estimator(f"Interval(lower, upper) ~ {right}", data[:300], background=b) for b in (nothing, None)
        )
    assert_allclose(over.band("survival", [2, 6], WOMAN), plain.band("survival", [2, 6], WOMAN), rtol=1e-5)


def test_a_frailty_acts_on_the_excess_alone(data):
    fit = js.spline_hazard("Surv(time, died) ~ x + frailty(centre)", data, background=TABLE)
    known = np.exp(-expected(pd.DataFrame(WOMAN).iloc[0], 5))
    for unit in (WOMAN, WOMAN | {"centre": [3]}):
        assert_allclose(fit.survival(5, unit), known * fit.excess.survival(5, unit))
    _, lower, upper = fit.excess.hazard_ratios().loc["x"]
    assert lower < 0.5 < upper < 0.75


def test_averages_forecasts_and_residuals(weibull, data):
    population = weibull.average(data)
    each = weibull.mean(data.assign(x=1), discount=0.035) - weibull.mean(data.assign(x=0), discount=0.035)
    gain = population.contrast("mean", np.inf, {"x": [1]}, {"x": [0]}, discount=0.035).iloc[0]
    assert_allclose(gain["estimate"], each.mean(), rtol=1e-6)
    assert 0 < gain["lower"] < gain["estimate"] < gain["upper"]
    assert_allclose(population.excess.survival(5), weibull.excess.survival(5, data).mean())
    assert_allclose(population.survival(5), weibull.survival(5, data).mean())
    alive = data[~data["died"]]
    due = [weibull.incidence(row.time + 2, alive.loc[[at]], given=row.time).item() for at, row in alive[:20].iterrows()]
    assert_allclose(weibull.forecast(2, alive[:20], given="time").table["expected"], sum(due), rtol=0.02)
    assert abs(weibull.residuals().mean()) < 0.02
    assert_allclose(weibull.cross_validate([5], folds=3).loc["calibration_slope", "estimate"], 1, atol=0.15)


def test_the_bootstrap_agrees(weibull):
    draws = weibull.bootstrap(600)
    assert_allclose(draws.se, weibull.se, rtol=0.15)
    assert_allclose(
        draws.excess.band("survival", 5, {"x": [1]}), weibull.excess.band("survival", 5, {"x": [1]}), atol=0.01
    )


@pytest.mark.parametrize("estimator", [js.parametric_aft, js.spline_hazard])
@pytest.mark.parametrize("rows", [True, False])
def test_saving(data, estimator, rows, tmp_path):
    fit = estimator("Surv(time, died) ~ x", data, background=TABLE)
    fit.save(tmp_path / "fit.json", rows=rows)
    fit.excess.save(tmp_path / "excess.json", rows=rows)
    loaded, tolerance = js.load(tmp_path / "fit.json"), 1e-12 if rows else 0.01
    assert_allclose(loaded.band("survival", [1, 8], WOMAN), fit.band("survival", [1, 8], WOMAN), rtol=tolerance)
    for excess in (loaded.excess, js.load(tmp_path / "excess.json"), pickle.loads(pickle.dumps(fit.excess))):
        assert_allclose(excess.survival(5, {"x": [1]}), fit.excess.survival(5, {"x": [1]}), rtol=tolerance)
    assert "life table by age 40 to 105" in str(loaded.summary())
    assert loaded.plot().lines and loaded.excess.plot("hazard").lines
    if not rows:
        text = (tmp_path / "fit.json").read_text()
        assert not any(f"{value:.9f}"[:-1] in text for value in [*data["age"], *data["year"]])


def test_to_jax(weibull, x64):
    model = weibull.to_jax()
    hazard = jax.jit(model.cumulative_hazard)(model.params, np.array([0, 3, 20.0]), model.encode(WOMAN)[0])
    assert_allclose(hazard, weibull.cumulative_hazard([0, 3, 20], WOMAN)[0])
    value, gradient = jax.jit(jax.value_and_grad(lambda at: model.log_likelihood(at).sum()))(model.params)
    assert_allclose(value, weibull.loglik)
    assert_allclose(gradient, 0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [js.parametric_aft, js.spline_hazard])
def test_compiled_rows_agree(messy, estimator):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("rows",))
    with library_warnings_ignored():
        host, compiled = (estimator(MESSY + "x", messy, background=TABLE, mesh=each) for each in (None, mesh))
    assert_allclose(compiled.loglik, host.loglik, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [js.parametric_aft, js.spline_hazard, js.mixture_aft])
def test_nuts_agrees(data, estimator):
    fit = estimator("Surv(time, died) ~ x", data, background=TABLE)
    with library_warnings_ignored():
        posterior = fit.sample(300, warmup=200, chains=1)
    assert_allclose(posterior.band("survival", 5, WOMAN), fit.band("survival", 5, WOMAN), atol=0.015)
    assert_allclose(posterior.excess.survival(5, WOMAN), fit.excess.survival(5, WOMAN), atol=0.01)


@pytest.mark.parametrize(
    "estimator",
    [js.cox, js.kaplan_meier, js.turnbull, js.stute_aft, js.fine_gray, js.custom_model, js.competing_risks, js.compare],
)
def test_other_estimators_say_which_take_it(data, estimator):
    with pytest.raises(js.DataError, match="spline_hazard, parametric_aft and mixture_aft"):
        estimator("Surv(time, died) ~ x", data, background=TABLE)


def test_what_has_no_meaning_is_refused(weibull, data):
    with pytest.raises(js.DataError, match="takes no background"):
        js.competing_risks("Surv(time, x) ~ 1", data, censored=0, model=partial(js.spline_hazard, background=TABLE))
    with pytest.raises(js.DataError, match="not its excess"):
        weibull.excess.performance("Surv(time, died)", data)
    with pytest.raises(js.DataError, match="only through the life table"):
        weibull.effect("age", [60, 70])
    with pytest.raises(js.DataError, match="no column 'age'"):
        weibull.survival(5, {"x": [1]})
    with pytest.raises(js.DataError, match="Only a fit over a life table"):
        _ = js.parametric_aft("Surv(time, died) ~ x", data).excess


@pytest.mark.parametrize(
    ("left", "changes", "message"),
    [
        ("Surv(365 * time, died)", {}, "unit="),
        ("Surv(age + time, died, entry=age)", {}, "seem to be ages"),
        ("Surv(time, died & (age > 83))", {}, "life table alone expects"),
        ("Surv(time, died)", {"age": lambda data: data["age"] - 20}, "starts at 40"),
        ("Surv(time, died)", {"age": lambda data: 365 * data["age"]}, "must be in years"),
        ("Surv(time, died)", {"year": 1999}, "starts at 2000"),
        ("Surv(time, died)", {"sex": "female"}, "'female'.*life table lacks"),
    ],
)
def test_rows_that_do_not_suit_the_table(data, left, changes, message):
    with pytest.raises(js.DataError, match=message):
        js.parametric_aft(f"{left} ~ x", data.assign(**changes), background=TABLE)


def test_spells_keep_the_values_at_time_0(weibull, data):
    data = data.assign(id=data.index, half=data["time"] / 2)
    spells = pd.concat([data.assign(time=data["half"], died=False), data.assign(entry=data["half"])], ignore_index=True)
    fit = partial(js.parametric_aft, "Surv(entry, time, died, id=id) ~ x", background=TABLE)
    assert_allclose(fit(spells).loglik, weibull.loglik)
    with pytest.raises(js.DataError, match="changes within a subject"):
        fit(spells.assign(age=spells["age"] + spells["entry"]))


def test_tests_and_pooling_need_one_life_table():
    data = patients(400)
    half = js.life_table(RATES.assign(rate=RATES["rate"] / 2), year="year", by="sex")
    again = js.life_table(RATES[::-1], year="year", by="sex")
    fit = partial(js.parametric_aft, data=data, family="exponential")
    large = fit("Surv(time, died) ~ x", background=TABLE)
    small = fit("Surv(time, died) ~ 1", background=again)
    assert js.likelihood_ratio_test(small, large).statistic == pytest.approx(2 * (large.loglik - small.loglik))
    for other in (half, None):
        with pytest.raises(js.DataError, match="same background="):
            js.likelihood_ratio_test(fit("Surv(time, died) ~ 1", background=other), large)
        with pytest.raises(js.DataError, match="differ in their life table"):
            js.pool([fit("Surv(time, died) ~ x", background=other), large])


def test_a_pooled_fit_has_an_excess(tmp_path):
    data = patients(400)
    fit = js.parametric_aft("Surv(time, died) ~ x", data, background=TABLE)
    js.pool([fit, fit]).excess.save(tmp_path / "net.json")
    net = js.load(tmp_path / "net.json")
    assert_allclose(net.band("survival", 3, {"x": [1]}), fit.excess.band("survival", 3, {"x": [1]}))
    assert_allclose(net.time_ratios(), fit.time_ratios())
    assert_allclose(net.se, fit.se)
    assert_allclose(net.average(data).survival(3), js.pool([fit, fit]).average(data).excess.survival(3))
    assert "excess, pooled" in str(net.summary())


def test_a_table_must_reach_the_years_and_ages_at_which_subjects_start():
    data = patients(400)

    def fit(rows, rates=RATES):
        return js.parametric_aft("Surv(time, died) ~ x", rows, background=js.life_table(rates, year="year", by="sex"))

    with pytest.raises(js.DataError, match=r"ends in 2011.*as late as 2027.*Add the rates"):
        fit(data.assign(year=data["year"] + 20))
    with pytest.warns(js.DataWarning, match=r"ends at year 2011.*followed up to"):
        fit(data.assign(year=2020))
    with pytest.raises(js.DataError, match=r"ends at age 75.*repeat it at age 85"):
        fit(data, RATES[RATES["age"] <= 75])
    assert 0 < fit(data).survival(3, WOMAN | {"year": [2040]}) < 1


def test_a_time_that_names_another_unit_is_refused(data):
    with pytest.raises(js.DataError, match="unit='months'"):
        js.parametric_aft("Surv(os_months, died) ~ x", data.assign(os_months=data["time"]), background=TABLE)


def test_a_group_that_is_healthier_than_the_table_is_refused(data):
    spared = data.assign(died=data["died"] & ((data["x"] == 0) | (data.index % 10 == 1)))
    with pytest.raises(js.DataError, match="x = 1 die clearly less"):
        js.parametric_aft("Surv(time, died) ~ x", spared, background=TABLE)

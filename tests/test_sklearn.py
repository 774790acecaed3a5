import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import LUNG, lung
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxsurv as js
from jaxsurv.sklearn import SurvivalRegressor, integrated_brier_scorer

DATA = lung().dropna()
X, Y = DATA[["age", "sex", "ecog"]], np.rec.fromarrays([DATA.status == 1, DATA.time], names="event,time")


def test_it_is_the_plain_fit_after_clone_and_pickle():
    fit, model = js.cox(LUNG, DATA, ties="breslow"), clone(SurvivalRegressor(js.cox, ties="breslow"))
    with pytest.raises(NotFittedError):
        model.predict(X)
    model = pickle.loads(pickle.dumps(model.fit(X, Y)))
    assert_allclose(model.fit_.coef, fit.coef)
    assert_allclose(model.predict_survival(X, [365]), fit.survival([365], X))
    assert model.score(X, Y) == pytest.approx(fit.score("Surv(time, status)", DATA)["concordance"])


@pytest.mark.parametrize("scorer", [SurvivalRegressor.score, integrated_brier_scorer()])
def test_scores_leave_out_the_rows_without_a_prediction(scorer):
    model, weights = SurvivalRegressor().fit(X, Y), 1 + np.arange(len(X)) % 3
    with pytest.warns(js.DataWarning, match="Left out 50 rows with a missing value"):
        score = scorer(model, X.assign(age=X["age"].mask(np.arange(len(X)) < 50)), Y, weights)
    assert score == pytest.approx(scorer(model, X[50:], Y[50:], weights[50:]))


def test_the_scorer_allows_for_censoring_that_follows_the_risk():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600)})
    life, end = rng.exponential(size=(2, 600)) * np.exp(np.outer([-1, 1], data.x))
    data = data.assign(event=life < end, time=np.minimum(life, end))
    y, times = np.rec.fromarrays([data.event, data.time], names="event,time"), [0.1, 0.3]
    scores = js.cox("Surv(time, event) ~ x", data).score("Surv(time, event)", data, times)
    model = SurvivalRegressor().fit(data[["x"]], y)
    assert -integrated_brier_scorer(times)(model, data[["x"]], y) == pytest.approx(scores["integrated_brier"])


def test_a_search_tunes_by_the_integrated_brier_score():
    times, weights = [200, 400, 600], 1 + np.arange(len(X)) % 3
    pipeline, scorer = make_pipeline(StandardScaler(), SurvivalRegressor()).fit(X, Y), integrated_brier_scorer(times)
    table = js.cox(LUNG, DATA).performance("Surv(time, status)", DATA, times, weights=weights)
    assert -pickle.loads(pickle.dumps(scorer))(pipeline, X, Y, weights) == pytest.approx(
        table.loc["integrated_brier", "estimate"]
    )
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1))
    y = np.rec.fromarrays([np.ones(400, bool), np.exp(x[:, 0]) * rng.weibull(4, 400)], names="event,time")
    grid = {"family": ["exponential", "weibull"]}  # which rank alike, so the concordance cannot choose
    search = GridSearchCV(SurvivalRegressor(js.parametric_aft), grid, scoring=integrated_brier_scorer(), cv=3).fit(x, y)
    assert search.best_params_ == {"family": "weibull"}
    with pytest.raises(js.DataError, match="two or more"):
        integrated_brier_scorer([365])


def test_a_search_sets_the_estimators_options_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), SurvivalRegressor(js.parametric_aft))
    grid = {"survivalregressor__family": ["weibull", "lognormal"], "survivalregressor__terms": ["x0", "."]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, Y)
    assert search.best_params_["survivalregressor__terms"] == "."
    assert search.best_estimator_[-1].fit_.family == search.best_params_["survivalregressor__family"]
    assert cross_val_score(search.best_estimator_, X, Y, cv=3).mean() == pytest.approx(search.best_score_)


def test_bad_outcomes_and_options_are_named():
    with pytest.raises(js.DataError, match="event indicator and then the time"):
        SurvivalRegressor().fit(X, DATA.time)
    with pytest.raises(js.DataError, match="Did you mean 'shrink'"):
        SurvivalRegressor(shrinks=True).fit(X, Y)


GRADE = np.where(np.arange(len(X)) % 3, "low", "high")


@pytest.mark.parametrize(
    ("terms", "known", "new"),
    [
        ("age + grade", GRADE, "rare"),
        ("age * grade", pd.Categorical(GRADE, ["high", "low", "rare"], ordered=True), "rare"),
        ("age + strata(grade)", GRADE, "rare"),
        ("s(age, by=grade)", GRADE, "rare"),
        ("age + C(grade)", np.where(GRADE == "low", 1, 2), 7),
    ],
)
def test_an_unseen_category_gets_the_mean_curve_of_the_known(terms, known, new):
    model = SurvivalRegressor(terms=terms).fit(X.assign(grade=known), Y)
    rows, shares = X[:3].assign(grade=[known[0], new, known[1]]), pd.Series(known).value_counts(normalize=True)[:2]
    with pytest.warns(js.DataWarning, match=f"lack '?{new}'? in grade"):
        survival = model.predict_survival(rows, [200, 400])
    assert_allclose(survival[::2], model.fit_.survival([200, 400], rows[::2]))
    each = model.fit_.survival([200, 400], {"age": [rows.age.iloc[1]] * 2, "grade": list(shares.index)})
    assert_allclose(survival[1], shares.to_numpy() @ each)


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_a_rare_category_leaves_the_scores_of_a_search_nearly_as_they_were():
    rare = X.assign(grade=np.where(np.arange(len(X)) == 5, "rare", GRADE))
    scores = [cross_val_score(SurvivalRegressor(), rows, Y, cv=3) for rows in (rare, X.assign(grade=GRADE))]
    assert_allclose(*scores, atol=0.02)


def test_a_new_value_in_a_known_class_is_no_new_category():
    model = SurvivalRegressor(terms="C(age > 60)").fit(X, Y)
    assert_allclose(model.predict(X[:2].assign(age=[60.5, 99])), model.predict(X[:2].assign(age=70)))


def test_the_names_in_y_are_read():
    expected = js.cox(LUNG, DATA).coef
    for y in (DATA[["time", "status"]], DATA[["time", "status"]].to_numpy(), DATA[["status", "time"]]):
        assert_allclose(SurvivalRegressor().fit(X, y).fit_.coef, expected)
    assert_allclose(SurvivalRegressor().fit(X.assign(time=DATA.time), Y).fit_.coef, expected)
    with pytest.warns(js.DataWarning, match="censored"):
        SurvivalRegressor().fit(X, pd.DataFrame({"censored": DATA.status == 0, "time": DATA.time}))
    with pytest.raises(js.DataError, match="status must mark events"):
        SurvivalRegressor().fit(X, DATA[["time"]].assign(status=DATA.status + 1))


def exponential(params, time, x):
    return time * jnp.exp(params[0] + x @ params[1:])


def test_options_are_attributes():
    model = SurvivalRegressor(js.cox, shrink=True)
    assert model.shrink is True
    model.shrink, model.ties = False, "breslow"
    assert_allclose(clone(model).fit(X, Y).fit_.coef, js.cox(LUNG, DATA, ties="breslow").coef)
    custom = clone(SurvivalRegressor(js.custom_model, "sex", model=exponential, start=np.array([-6.0, 0]))).fit(X, Y)
    assert_allclose(
        custom.fit_.coef, -js.parametric_aft("Surv(time, status) ~ sex", DATA, family="exponential").coef, 1e-5
    )

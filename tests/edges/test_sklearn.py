import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LUNG, lung
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxsurv as js
from jaxsurv.sklearn import SurvivalRegressor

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

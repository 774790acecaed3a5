import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import lung
from scipy import stats

import jaxsurv as js

FORMULA, NEW = "Surv(time, status) ~ age + C(ecog)", {"age": [60], "ecog": [1]}


@pytest.fixture(scope="module")
def imputed():
    data, rng = lung().dropna().query("ecog < 3"), np.random.default_rng(0)
    return [data.assign(ecog=data.ecog.where(data.index % 3 > 0, rng.integers(0, 3, len(data)))) for _ in range(4)]


def rubin(estimates, variances):
    within, between = np.mean(variances, axis=0), 1.25 * np.var(estimates, axis=0, ddof=1)
    return np.mean(estimates, axis=0), np.sqrt(within + between), 3 * (1 + within / between) ** 2


def test_coefficients_ratios_and_predictions_follow_rubin(imputed):
    fits = [js.cox(FORMULA, data) for data in imputed]
    pooled, (coef, se, df) = js.pool(fits), rubin([f.coef for f in fits], [f.se**2 for f in fits])
    assert_allclose([pooled.coef, pooled.se], [coef, se])
    assert_allclose(np.log(pooled.hazard_ratios(0.9))[["lower", "upper"]].T, stats.t.interval(0.9, df, coef, se))
    assert_allclose(pooled.summary().table["p_value"], 2 * stats.t.sf(abs(coef / se), df))
    assert_allclose(pooled.effect("ecog", [2], 0), pooled.hazard_ratios()[-1:])
    logs = np.log([np.ravel(fit.band("cumulative_hazard", 300, NEW)) for fit in fits])
    centre, se, df = rubin(logs[:, 0], ((logs[:, 2] - logs[:, 0]) / 1.959964) ** 2)
    survival = np.exp(-np.exp([centre, *stats.t.interval(0.95, df, centre, se)[::-1]]))
    assert_allclose(np.ravel(pooled.band("survival", 300, NEW)), survival, rtol=1e-6)
    assert_allclose([pooled.survival(300, NEW), 1 - pooled.incidence(300, NEW)], survival[0])


def test_equal_fits_pool_to_themselves(imputed, tmp_path):
    fit = js.parametric_aft(FORMULA, imputed[0])
    js.pool([fit] * 3).save(tmp_path / "pooled.json", rows=False)
    pooled = pickle.loads(pickle.dumps(js.load(tmp_path / "pooled.json")))
    assert_allclose(pooled.time_ratios(), fit.time_ratios())
    assert_allclose(pooled.wald_tests(), fit.wald_tests(), rtol=1e-4)
    for what, points in (("survival", [0, 300]), ("quantile", [0.5])):
        assert_allclose(pooled.band(what, points, NEW), fit.band(what, points, NEW))


def test_other_models_are_refused_and_moving_knots_noticed(imputed):
    first, data = js.cox(FORMULA, imputed[0]), imputed[1]
    others = {
        "terms": js.cox(f"{FORMULA} + sex", data),
        "strata|sex": js.cox(f"{FORMULA} + strata(sex)", data),
        "categories": js.cox(FORMULA, data.assign(ecog=data.ecog.clip(0, 1))),
        "model": js.parametric_aft(FORMULA, data),
        "two or more fits": 3,
    }
    for words, other in others.items():
        with pytest.raises(js.DataError, match=words):
            js.pool([first, other])
    with pytest.warns(js.DataWarning, match="scale\\(ecog\\) learnt"):
        js.pool(js.cox("Surv(time, status) ~ scale(ecog)", data) for data in imputed)

import pickle

import jax.numpy as jnp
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


@pytest.mark.filterwarnings("ignore:Follow-up is too short")
def test_every_coefficient_of_a_scale_a_shape_and_a_cure_is_pooled():
    colon = js.datasets.load("colon_deaths")
    copies = [colon.assign(treated=colon.treated.where(colon.index % 9 != k, 1 - colon.treated)) for k in range(4)]
    options = {"family": "gengamma", "scale": "treated", "cure": "treated"}
    fits = [js.parametric_aft("Surv(time, status) ~ treated", data, **options) for data in copies]
    tables, pooled = [fit.summary().table for fit in fits], js.pool(fits)
    coef, se, _ = rubin([table["coef"] for table in tables], [table["se"] ** 2 for table in tables])
    table = pooled.summary().table
    assert list(table.index) == list(tables[0].index) and {"q", "logit(cured): treated"} < set(table.index)
    assert_allclose(table[["coef", "se"]].T, [coef, se])
    assert_allclose([pooled.scale_coef, pooled.scale_se], [coef[2:4], se[2:4]])
    assert list(pooled.scale_coef.index) == list(fits[0].scale_coef.index)


def test_each_cause_keeps_its_scale():
    mgus = js.datasets.load("mgus")
    fit = js.competing_risks(
        "Surv(time, outcome) ~ age", mgus, censored="censored", model=js.parametric_aft, scale="male"
    )
    pooled = js.pool([fit, fit])
    for name in fit.causes:
        alone, own = fit.cause(name).alone, pooled.cause(name)
        assert_allclose([own.scale_coef, own.scale_se], [alone.scale_coef, alone.scale_se], rtol=1e-6)
        assert_allclose(pooled.summary().table.loc[f"{name}: log(scale): male", "coef"], alone.scale_coef["male"])


def proportional(params, time, x):
    return time * jnp.exp(params[0] + x @ params[1:])


def rising(params, time, x):
    return proportional(params, time**2, x)


CAUSES, START = {"censored": "none"}, {"start": np.array([-8.0, 0])}


@pytest.mark.parametrize(
    ("estimator", "shared", "one", "other", "words"),
    [
        (js.parametric_aft, {}, {}, {"cure": "sex"}, "none against cure=1, cure=sex"),
        (js.parametric_aft, {}, {}, {"cure": "1"}, "cure=1"),
        (js.parametric_aft, {}, {"scale": "sex"}, {"cure": "sex"}, "scale=sex against"),
        (js.parametric_aft, {}, {}, {"family": "lognormal"}, "'weibull' against family='lognormal'"),
        (js.cox, {}, {}, {"ties": "breslow"}, "ties"),
        (js.cox, {}, {}, {"shrink": True}, "shrink"),
        (js.cox, {"weights": "sex"}, {}, {"robust": True}, "sampling weights"),
        (js.cox, {}, {}, {"formula": "Surv(time, status) ~ sex + cluster(age)"}, "cluster"),
        (js.cox, {}, {}, {"formula": "Surv(time, status) ~ sex + offset(sex)"}, "offset"),
        (js.cox, {}, {"formula": "Surv(time, why == 'a') ~ sex"}, {"formula": "Surv(time, why == 'b') ~ sex"}, "resp"),
        (js.spline_hazard, {}, {}, {"tail": "constant"}, "tail"),
        (js.turnbull, {}, {}, {"mass_at": "right"}, "mass_at"),
        (js.custom_model, START, {"model": proportional}, {"model": rising}, "model="),
        (js.fine_gray, CAUSES, {"cause": "a"}, {"cause": "b"}, "a against Fine-Gray: b"),
        (js.competing_risks, CAUSES | {"model": js.cox}, {}, {"ties": "breslow"}, "options for a"),
        (
            js.competing_risks,
            CAUSES | {"model": js.cox},
            {"terms": {"a": "age"}},
            {"terms": {"b": "age"}},
            "for a|coef",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_fits_that_differ_in_one_option_are_refused(estimator, shared, one, other, words):
    data = lung().dropna().assign(why=lambda d: np.where(d.status == 1, np.where(d.index % 2, "a", "b"), "none"))
    call = {"formula": f"Surv(time, {'why' if 'censored' in shared else 'status'}) ~ sex", "data": data} | shared
    first = estimator(**call | one)
    with pytest.raises(js.DataError, match=words):
        js.pool([first, estimator(**call | other)])
    assert js.pool([first, estimator(**call | one | {"data": data[::-1]})]).summary().facts["Imputations"] == "2"


def test_a_quantile_is_finite_where_one_curve_stops_short():
    """Units leave at 1 to 20. Three curves are at 9/20 from time 11, and one stays at 11/20 from time 9."""
    tables = [{"t": np.arange(1, 21), "e": np.arange(20) < count} for count in (11, 11, 11, 9)]
    pooled = js.pool(js.kaplan_meier("Surv(t, e) ~ 1", table) for table in tables)
    assert list(pooled.quantile([0, 0.25, 0.5, 0.54, 1])) == [0, 5, 11, np.inf, np.inf]
    assert_allclose(pooled.quantile(0.5, given=[0, np.nan, 10]), [[11], [np.nan], [np.inf]])
    ages = np.arange(21.0)
    reached = np.array(pooled.band("incidence", ages))[[0, 2, 1]] >= 0.3 - 1e-12
    assert_allclose(np.ravel(pooled.band("quantile", 0.3)), np.where(reached.any(1), ages[reached.argmax(1)], np.inf))


@pytest.mark.parametrize("estimator", [js.cox, js.spline_hazard, js.parametric_aft])
def test_quantiles_and_their_limits_are_where_the_pooled_curve_and_band_cross(imputed, estimator):
    pooled, new = js.pool(estimator(FORMULA, data) for data in imputed), {"age": [50, 70], "ecog": [0, 2]}
    shares = np.array([0.2, 0.5])
    band = pooled.band("quantile", shares, new, given=30)
    assert_allclose(pooled.quantile(shares, new, given=30), band[0])
    for ages, side in zip(band, (0, 2, 1), strict=True):
        slack = 0.01 if side and estimator is js.parametric_aft else 0  # its limits are normal ones in log time
        before, after = (
            pooled.band("incidence", ages[1] * near, new, given=30)[side][1] for near in (1 - 1e-6, 1 + 1e-6)
        )
        assert (before < shares + slack).all() and (after > shares - slack).all()


def test_the_cumulative_hazard_is_that_of_the_survival_at_the_ends_too():
    events = ([1, 1, 1], [0, 1, 0])
    pooled = js.pool(js.kaplan_meier("Surv(t, e) ~ 1", {"t": [1, 2, 3], "e": each}) for each in events)
    assert_allclose(pooled.survival([1, 3]), [5 / 6, 1 / 4])
    assert_allclose(pooled.cumulative_hazard([0, 1, 2, 3]), -np.log(pooled.survival([0, 1, 2, 3])), atol=1e-15)

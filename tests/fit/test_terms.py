"""Priors that do not see the coding: smooths of untidy columns, surfaces, ridges and effects that change."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
Y = "Surv(t, e) ~ "


def study(n=300, seed=0, risk=lambda d: 0.5 * d.x * (d.arm == "b") + 0.3 * d.z):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(-2, 2, n), "marker": rng.lognormal(0, 2, n)})
    data = data.assign(arm=rng.choice(list("abc"), n), sex=rng.choice(list("fm"), n))
    life = (rng.exponential(size=n) / np.exp(risk(data))) ** (1 / 1.5)
    return data.assign(t=life.clip(upper=2), e=life < 2)


def recoded(data):
    levels = {"arm": pd.Categorical(data.arm, list("cab")), "sex": pd.Categorical(data.sex, list("mf"))}
    return data.assign(x=2000 + 7 * data.x, z=data.z / 100 - 1, marker=5 + data.marker / 1000, **levels)


def log_effect(fit, column, values, versus):
    return np.log(fit.effect(column, values, versus=versus).to_numpy().T)


@pytest.mark.parametrize("codes", [[999], [-9999, 1e12], [999] * 100])
def test_far_values_do_not_flatten_a_smooth(codes):
    data = study(600, risk=lambda d: np.sin(2 * d.z))
    clean = js.cox(Y + "s(z)", data[len(codes) :])
    spoilt = js.cox(Y + "s(z)", data.assign(z=np.r_[codes, data.z[len(codes) :]]))
    at = np.array([-1.5, -0.8, 0.8, 1.5])
    (estimate, *limits), (_, lower, upper) = (log_effect(fit, "z", at, 0) for fit in (spoilt, clean))
    assert (lower < estimate).all() and (estimate < upper).all()
    assert_allclose(np.ptp(limits, axis=0), upper - lower, rtol=0.2)


@pytest.mark.parametrize("seen", [lambda m: m, lambda m: -m, lambda m: np.ceil(5 * m) / 5])
def test_a_smooth_of_a_skewed_marker_finds_its_logarithm(seen):
    data = study(1000, risk=lambda d: 0.4 * np.log(np.abs(seen(d.marker))))
    fit, at = js.cox(Y + "s(marker)", data.assign(marker=seen(data.marker))), np.array([0.2, 0.6, 5, 50])
    assert_allclose(log_effect(fit, "marker", seen(at), seen(1.0))[0], 0.4 * np.log(at), atol=0.17)


def test_a_smooth_learns_from_counts_as_from_copies():
    data = study(150).assign(w=lambda d: 1 + 4 * (d.marker < 0.5))
    counted = js.cox(Y + "s(marker)", data, weights="w")
    copied = js.cox(Y + "s(marker)", data.loc[data.index.repeat(data.w)])
    assert_allclose(counted.survival(1, data[:5]), copied.survival(1, data[:5]), rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "terms", "shrink"),
    [
        (js.cox, "arm * sex * x * z", True),
        (js.cox, "arm / x + sex + arm:sex", True),
        (js.cox, "I(x**2) + x + z + I(x * z)", True),
        (js.cox, "z * strata(arm) + x", True),
        (js.parametric_aft, "arm + ridge(arm * x) + ridge(z, sex:z, sex)", False),
        (js.parametric_aft, "s(x, marker)", False),
        (js.spline_hazard, "tv(arm) + tv(x) + arm:x", True),
    ],
)
def test_no_prior_sees_an_origin_a_unit_or_a_reference_level(estimator, terms, shrink):
    data = study()
    seen = (data.arm != "a") | (data.sex != "f")  # one cell is empty
    one, other = (estimator(Y + terms, d[seen], shrink=shrink).survival(1, d[:20]) for d in (data, recoded(data)))
    assert_allclose(one, other, atol=1e-3)


def test_a_ridge_is_a_penalty_on_the_centred_products_that_it_names():
    data = study(risk=lambda d: 0.4 * d.x * d.z).assign(x=lambda d: d.x + 3, e=True)
    fit = js.parametric_aft(Y + "x + ridge(x * z)", data, family="exponential")
    (term,) = fit._likelihood.optimum.terms
    x, z = ((data[name] - data[name].mean()) / data[name].std(ddof=0) for name in "xz")
    columns = np.column_stack([np.ones(len(x)), x, z, x * z])

    def loss(p):
        return (columns @ p + data.t * np.exp(-columns @ p)).sum() + (p[2:] ** 2).sum() / term.sd**2 / 2

    assert_allclose(fit.linear_predictor(data), columns @ optimize.minimize(loss, np.zeros(4)).x, atol=1e-4)
    assert fit.terms().loc["ridge(x * z)", "edf"] == pytest.approx(fit.terms().loc[["z", "x:z"], "edf"].sum())


@pytest.mark.parametrize(
    ("terms", "shrink", "same"),
    [
        ("ridge(.)", False, "x + z + marker + arm + sex"),
        ("s(x) + strata(sex) + ridge(.) - marker", False, "s(x) + strata(sex) + z + arm"),
        (". + ridge(x, arm)", True, "ridge(z, marker, sex) + ridge(`x`, arm)"),
    ],
)
def test_shrink_is_a_ridge_on_all_other_plain_terms(terms, shrink, same):
    data = study()
    one, other = js.cox(Y + terms, data, shrink=shrink), js.cox(Y + same, data, shrink=True)
    assert_allclose(one.survival(1, data[:5]), other.survival(1, data[:5]), atol=2e-3)


@pytest.mark.parametrize("other", ["s(x)", "bs(x, df=4)", "arm:x"])
def test_tv_stands_beside_another_term_of_its_column_in_either_order(other):
    data = study(500).assign(t=lambda d: d.t ** np.exp(0.3 * d.x))
    first, second = (js.spline_hazard(Y + terms, data) for terms in (f"{other} + tv(x)", f"tv(x) + {other}"))
    assert_allclose(first.hazard([0.1, 1], data[:5]), second.hazard([0.1, 1], data[:5]), rtol=1e-4)
    assert first.terms().loc["tv(x)", "p_value"] < 1e-4
    assert "Left out" not in str(first.summary())


def test_the_coefficient_of_tv_is_its_mean_over_the_events():
    data = study(600).assign(t=lambda d: d.t ** np.exp(0.3 * d.x))
    fit = js.spline_hazard(Y + "tv(x)", data)
    logs = np.log(fit.hazard(data.t[data.e], {"x": [0.5, -0.5]}))
    assert fit.coef["x"] == pytest.approx((logs[0] - logs[1]).mean(), abs=0.005)
    assert log_effect(fit, "x", [1], 0)[0] == pytest.approx(fit.coef["x"])


@pytest.mark.parametrize(
    ("estimator", "terms"),
    [
        (js.cox, "s(marker, z) + ridge(arm * x)"),
        (js.spline_hazard, "s(far) + tv(arm) + s(x) + tv(x)"),
        (js.mixture_aft, "s(x, z, by=sex, k=4) + ridge(arm)"),
    ],
)
def test_terms_are_saved_with_their_rows_and_without(estimator, terms, tmp_path):
    data = study(500).assign(far=lambda d: d.z.where(d.index > 0, 999))
    fit = estimator(Y + terms, data)
    for rows, tolerance in ((True, 1e-9), (False, 0.01)):
        fit.save(tmp_path / "fit.json", rows=rows)
        loaded = js.load(tmp_path / "fit.json")
        ours, theirs = (each.linear_predictor(data[1:30]) for each in (fit, loaded))
        assert_allclose(theirs - theirs.mean(), ours - ours.mean(), atol=tolerance)
        assert_allclose(
            loaded.coef.drop("Intercept", errors="ignore"), fit.coef.drop("Intercept", errors="ignore"), atol=tolerance
        )
        assert_allclose(loaded.terms(), fit.terms())
        assert str(loaded.summary()) and loaded.plot("effects") is not None


def test_a_surface_and_a_skewed_marker_agree_with_mgcv():
    """mgcv 1.8-41: gam(t ~ te(x, z) + s(log(marker)), family = cox.ph(), weights = e), against the first row."""
    data = study(800, risk=lambda d: np.sin(d.x) * (0.3 + d.z / 2) + 0.3 * np.log(d.marker))
    new = {"x": [0, -1, 1, -1, 1, 0, 0], "z": [0, -1.2, -1.2, 1.2, 1.2, 0, 0], "marker": [1, 1, 1, 1, 1, 0.1, 20]}
    first, *others = js.cox(Y + "s(x, z) + s(marker)", data).linear_predictor(new)
    theirs, errors = [0.255, -0.078, -0.493, 0.617, -0.683, 0.889], np.array([0.098, 0.104, 0.108, 0.097, 0.048, 0.062])
    assert (np.abs(others - first - theirs) < errors / 2).all()


def test_a_surface_is_plotted_at_its_ratios():
    fit = js.cox(Y + "s(x, z)", study(risk=lambda d: 0.5 * d.x * d.z))
    surface, *slices = np.ravel(fit.plot("effects"))
    assert [surface.get_xlabel(), surface.get_ylabel(), *(ax.get_xlabel() for ax in slices)] == ["x", "z", "x", "z"]
    mesh = surface.collections[0]
    risks = fit.linear_predictor(pd.DataFrame(mesh.get_coordinates().reshape(-1, 2), columns=["x", "z"]))
    assert np.ptp((mesh.get_array().ravel() - risks).compressed()) < 1e-9


@pytest.mark.parametrize(
    ("estimator", "terms", "message"),
    [
        (js.cox, "ridge(x):z", "term by itself"),
        (js.cox, "ridge(x, theta=1)", "The data choose"),
        (js.cox, "ridge(s(x))", "plain terms"),
        (js.cox, "x + ridge(x)", "nothing to shrink"),
        (js.stute_aft, "ridge(x, z)", "cox, spline_hazard"),
        (js.cox, "s(x, z, marker)", r"s\(column, other\)"),
        (js.cox, "s(x, 5)", "number of knots"),
        (js.cox, "s(x, arm)", "by=group"),
        (js.cox, "s(x, z, k=100)", "limit is 500"),
        (js.spline_hazard, "tv(C(np.round(10 * z)))", "strata"),
    ],
)
def test_a_term_that_cannot_work_says_why(estimator, terms, message):
    with pytest.raises(js.DataError, match=message):
        estimator(Y + terms, study())


@pytest.mark.parametrize("estimator", [js.parametric_aft, js.mixture_aft])
def test_more_columns_than_events_are_shrunk(estimator):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(50, 30))).add_prefix("x")
    life = rng.weibull(1.3, 50) * np.exp(data.x0)
    data = data.assign(t=life.clip(upper=0.4), e=life < 0.4)
    with pytest.warns(js.DataWarning, match="30 columns for .* events .* as under shrink=True"):
        fit = estimator(Y + ".", data)
    assert_allclose(fit.coef, estimator(Y + ".", data, shrink=True).coef)


def test_noise_is_not_significant_where_the_likelihood_is_not_concave():
    rng = np.random.default_rng(9)
    life = rng.weibull(1.5, 200)
    end = np.sort(life)[15] * rng.uniform(0.7, 1.3, 200)
    data = {"u": rng.normal(size=200), "t": np.minimum(life, end), "e": life < end}
    assert js.mixture_aft(Y + "s(u)", data).terms().p_value.item() > 0.05

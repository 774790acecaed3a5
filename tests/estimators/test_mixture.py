import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, LUNG, breast, channing, lung, visits
from scipy import stats

import jaxsurv as js

VISITS = "Interval(lower, upper, entry=entry) ~ x"


@pytest.mark.parametrize(
    ("data", "formula", "log_penalty", "coef", "se", "penalized"),
    [
        (breast, BREAST, -2, [3.563253, -0.600847], [0.122802, 0.152591], -148.42222),
        (
            lung,
            LUNG,
            0,
            [5.59735, -0.00275276, 0.417333, -0.384713],
            [0.455451, 0.00680485, 0.12266, 0.084582],
            -1130.8938,
        ),
    ],
)
def test_equals_r_smoothsurv(data, formula, log_penalty, coef, se, penalized):
    fit = js.mixture_aft(formula, data(), log_penalty=log_penalty)
    assert_allclose(fit.coef, coef, rtol=1e-3)
    assert_allclose(fit.se, se, rtol=1e-3)
    assert_allclose(fit.penalized_loglik, penalized, atol=1e-3)


def test_a_very_large_penalty_gives_the_lognormal():
    # Components of sd 0.2, 0.3 apart, ripple by 2 exp(-2 (0.2 pi / 0.3)^2) = 3e-4; those of sd 0.3 by 5e-9.
    mixture = js.mixture_aft(BREAST, breast(), log_penalty=25, basis_sd=0.3)
    lognormal = js.parametric_aft(BREAST, breast(), family="lognormal")
    assert_allclose(js.mixture_aft(BREAST, breast(), log_penalty=25).coef, lognormal.coef, atol=3e-4)
    assert_allclose(mixture.coef, lognormal.coef, atol=1e-5)
    assert_allclose(mixture.scale_coef, lognormal.scale_coef, atol=1e-4)
    assert_allclose([mixture.loglik, mixture.edf], [lognormal.loglik, 3], atol=1e-3)
    assert_allclose(mixture.covariance(), mixture.covariance("asymptotic"), rtol=1e-6)


def test_recovers_the_truth_from_truncated_visits():
    data = visits(4000)
    fit = js.mixture_aft(VISITS, data)
    assert (abs(fit.coef - [2, 0.5]) < 3 * fit.se).all() and fit.se.max() < 0.03
    assert abs(fit.scale_coef.iloc[0] - np.log(0.6)) < 3 * fit.scale_se.iloc[0]
    errors, sd = np.linspace(-2, 2, 9), np.pi / 6**0.5
    assert_allclose(fit.error_density(errors), sd * stats.gumbel_l.pdf(errors * sd - np.euler_gamma), atol=0.04)
    # Without the entries the survivors would pass for the whole population.
    assert js.mixture_aft("Interval(lower, upper) ~ x", data).coef.iloc[0] > 2 + 5 * fit.se.iloc[0]


def test_recovers_covariates_on_the_scale():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(50, 10, 4000), "z": rng.choice(["a", "b"], 4000)})
    data["t"] = np.exp(
        1 + 0.02 * data.x + np.exp(-1 + 0.5 * (data.z == "b")) * rng.logistic(size=4000) * 3**0.5 / np.pi
    )
    fit = js.mixture_aft("Surv(t) ~ x", data, scale="z", log_penalty=-3)
    assert list(fit.scale_coef.index) == ["Intercept", "z[T.b]"]
    assert (abs(fit.scale_coef - [-1, 0.5]) < 3 * fit.scale_se).all()
    spread = np.diff(np.log(fit.quantile([0.25, 0.75], {"x": 50, "z": ["a", "b"]})))[:, 0]
    assert_allclose(np.log(spread[1] / spread[0]), fit.scale_coef.iloc[1], rtol=1e-8)


@pytest.mark.slow
def test_a_heavy_tail_in_100_000_rows_gives_no_nan():
    data = visits(100_000, error=lambda rng, n: rng.standard_t(3, n) / 3**0.5, truncated=False)
    data.loc[data.index[:5], ["lower", "upper"]] = [1e5, 1e5 + 1]
    with pytest.warns(js.DataWarning, match="rows 0, 1, 2, 3, 4 reaches 100000"):
        fit = js.mixture_aft(VISITS, data, log_penalty=[0, -2])
    assert fit.path["converged"].all() and np.isfinite([*fit.se, fit.loglik, fit.edf]).all()
    assert abs(fit.coef["x"] - 0.5) < 0.01
    assert np.isfinite(fit.band("survival", [1, 1e3, 1e6], {"x": [0]})).all()


def test_the_path_is_kept_and_its_best_is_the_fit():
    fit = js.mixture_aft(BREAST, breast(), select="aic")
    assert list(fit.path.index) == list(range(2, -10, -1)) and fit.log_penalty == fit.path["aic"].idxmin() == -2
    assert (np.diff(fit.path["edf"]) > 0).all() and (np.diff(fit.path["loglik"]) > 0).all()
    assert_allclose(js.mixture_aft(BREAST, breast(), log_penalty=-7).aic, fit.path.loc[-7, "aic"], rtol=1e-6)
    assert_allclose(fit.aic, 2 * fit.edf - 2 * fit.loglik)


def test_a_penalty_with_absurd_degrees_of_freedom_is_marked_and_passed_over():
    fit = js.mixture_aft("Surv(exit, died, entry=entry) ~ sex", channing())
    assert not fit.path.loc[-6, "converged"] and "degrees of freedom" in fit.path.loc[-6, "failure"]
    assert fit.log_penalty != -6 and "Passed over" in str(fit.summary())


def test_says_when_the_asymptotic_covariance_is_not_positive_definite():
    fit = js.mixture_aft(BREAST, breast())
    with pytest.warns(js.DataWarning, match="not positive definite"):
        asymptotic = fit.covariance("asymptotic")
    assert (np.diag(asymptotic) < np.diag(fit.covariance())).all()
    assert "not positive definite" not in str(fit.summary())


@pytest.mark.parametrize("options", [{"order": 2}, {"knots": np.linspace(-5, 4, 19), "basis_sd": 0.4}])
def test_other_bases_keep_the_moments_and_the_likelihood(options):
    data = breast()
    fit = js.mixture_aft(BREAST, data, log_penalty=-1, **options)
    errors = np.linspace(-9, 9, 3601)
    moments = [np.trapezoid(errors**k * fit.error_density(errors), errors) for k in range(3)]
    assert_allclose(moments, [1, 0, 1], atol=1e-9)
    rough = np.diff(np.log(fit.mixture_weights), options.get("order", 3))
    assert_allclose(fit.loglik - fit.penalized_loglik, 95 * np.exp(-1) * rough @ rough / 2)
    low, high = (np.diag(fit.survival(end, data)) for end in (data.lower, data.upper.fillna(np.inf)))
    chance = np.where(data.lower == data.upper, np.diag(fit.density(data.lower, data)), low - high)
    assert_allclose(fit.loglik, np.log(chance).sum())


def test_wald_tests_and_time_ratios():
    fit = js.mixture_aft("Surv(time, status) ~ age + C(ecog)", lung(), log_penalty=0)
    b, v = fit.coef.iloc[2:], fit.covariance().iloc[2:, 2:]
    assert_allclose(fit.wald_tests().loc["C(ecog)"], [q := b @ np.linalg.solve(v, b), 3, stats.chi2.sf(q, 3)])
    assert_allclose(
        fit.time_ratios(0.9).loc["age"], np.exp(fit.coef["age"] + np.array([0, -1.644854, 1.644854]) * fit.se["age"])
    )


@pytest.mark.parametrize(
    "options",
    [
        {"order": 4},
        {"select": "bic"},
        {"knots": [0, 1, 3, 4, 9]},
        {"knots": 10**6},
        {"basis_sd": 1},
        {"log_penalty": "aic"},
        {"log_penalty": []},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(js.DataError, match=next(iter(options))[-6:-1]):
        js.mixture_aft(BREAST, breast(), **options)


def test_a_make_that_fails_at_once_does_not_stick_to_the_errors_edge():
    """One make in twenty lasts 1/300 as long. From the usual start the fit stopped at a log time ratio of +12.9."""
    rng = np.random.default_rng(5)
    bad = rng.random(3000) < 0.05
    life, end = np.where(bad, 1, 300) * rng.weibull(2, 3000), rng.uniform(0, 30, 3000)
    data = {"t": np.minimum(life, end), "e": life < end, "bad": 1 * bad}
    fit = js.mixture_aft("Surv(t, e) ~ bad", data)
    assert fit.coef["bad"] == pytest.approx(-np.log(300), abs=0.8) and np.isfinite(fit.mean({"bad": [1]}))

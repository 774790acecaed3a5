"""Likelihood-ratio limits of `parametric_aft`, against a plain search with SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LUNG, lung, units
from scipy import optimize, special, stats

import jaxsurv as js
from jaxsurv.limits import profile


def few(n=60, seed=1):
    rng = np.random.default_rng(seed)
    life, end = 70 * rng.weibull(2, n), rng.uniform(10, 40, n)
    return np.minimum(life, end), life <= end


def cutoff(n, failures, others, level=0.95):
    size = np.sqrt(n * failures)
    return size * np.log1p(stats.t.ppf((1 + level) / 2, size - others) ** 2 / (size - others))


def weibull_region(time, event, drop):
    """The shapes and scales on the edge of the likelihood-ratio region, shape by shape."""

    def loglik(shape, log_scale):
        z = shape * (np.log(time) - log_scale)
        return (event * (z + np.log(shape)) - np.exp(z)).sum()

    def best(shape):
        return np.log((time**shape).sum() / event.sum()) / shape

    top = optimize.minimize_scalar(lambda k: -loglik(k, best(k)), bounds=(0.1, 20), method="bounded")
    floor = -top.fun - drop / 2
    ends = [optimize.brentq(lambda k: loglik(k, best(k)) - floor, top.x, far) for far in (0.02, 40)]
    shapes = ends[0] + np.ptp(ends) * np.sin(np.linspace(0.002, 1.569, 300)) ** 2
    found = [
        (k, np.exp(optimize.brentq(lambda u, k=k: loglik(k, u) - floor, best(k), best(k) + far / k)))
        for k in shapes
        for far in (-10, 10)
    ]
    return np.array(found).T[..., None]


@pytest.mark.parametrize(
    ("what", "points", "given", "formula"),
    [
        ("quantile", [0.01, 0.1, 0.5], 0, lambda k, s, p: s * (-np.log1p(-p)) ** (1 / k)),
        ("quantile", [0.1], 20, lambda k, s, p: s * ((20 / s) ** k - np.log1p(-p)) ** (1 / k)),
        ("survival", [25, 60], 20, lambda k, s, t: np.exp((20 / s) ** k - (t / s) ** k)),
        ("hazard", [5, 60], 0, lambda k, s, t: k / t * (t / s) ** k),
        ("mean", [30, np.inf], 0, lambda k, s, t: s * special.gamma(1 + 1 / k) * special.gammainc(1 / k, (t / s) ** k)),
    ],
)
def test_limits_are_the_extremes_over_the_region(what, points, given, formula):
    time, event = few()
    values = formula(*weibull_region(time, event, cutoff(60, event.sum(), 1)), np.array(points))
    _, lower, upper = js.parametric_aft(js.Surv(time, event)).band(what, points, given=given)
    assert_allclose([lower, upper], [values.min(axis=0), values.max(axis=0)], rtol=2e-3)


def test_a_normal_regression_gets_students_limits():
    data = units(9).assign(event=1)
    line = stats.linregress(data["x"], np.log(data["time"]))
    fit = js.parametric_aft("Surv(time, event) ~ x", data, family="lognormal")
    found = np.log(fit.time_ratios(0.9).loc["x", ["lower", "upper"]])
    assert_allclose(found, stats.t.interval(0.9, 7, line.slope, line.stderr), atol=1e-3)
    assert "likelihood ratio" in fit.summary().facts["Limits"]


def test_many_failures_and_sampling_weights_keep_walds_limits():
    for fit in (js.parametric_aft(LUNG, lung()), js.parametric_aft("Surv(time, event) ~ x", units(40), robust=True)):
        assert_allclose(np.log(fit.time_ratios()["upper"]), (fit.coef + 1.959964 * fit.se).iloc[1:], atol=1e-6)
        assert fit.summary().facts["Limits"].startswith("Wald")


def test_limits_follow_the_unit_of_time_and_count_weights():
    time, event = few()
    twice = js.parametric_aft(js.Surv(np.tile(time, 2), np.tile(event, 2))).band("quantile", [0, 0.1, 1])
    weighted = js.parametric_aft(js.Surv(time * 1e6, event), weights=np.full(60, 2)).band("quantile", [0, 0.1, 1])
    assert_allclose(np.array(weighted) / 1e6, twice, rtol=1e-5)


def test_a_simultaneous_band_lies_between_the_pointwise_one_and_the_whole_region():
    fit, ages = js.parametric_aft(js.Surv(*few())), [5, 15, 40, 80]
    lower = [fit.band("survival", ages, **how)[1] for how in ({}, {"simultaneous": True}, {"level": 0.987})]
    assert (np.diff(lower, axis=0) < 0).all()


def test_a_likelihood_that_never_falls_far_enough_gives_no_limit():
    # One visit each: these data do not rule out that age makes no difference.
    lower, upper = [0, 0, 0, 0, 2, 3, 5, 6], [2.5, 4, 7, 8, *[np.inf] * 4]
    estimate, least, most = js.parametric_aft(js.Interval(lower, upper)).band("quantile", [0.1, 0.9])
    assert least[0] < 1e-30 < estimate[0] and estimate[1] < 1e30 < most[1]


def test_thinning_many_censored_rows_hardly_moves_the_limits(monkeypatch):
    rng = np.random.default_rng(0)
    life, end = 500 * rng.weibull(2, 8000), rng.uniform(5, 35, 8000)
    response = js.Surv(np.minimum(life, end), life <= end)
    thinned = js.parametric_aft(response).band("quantile", [0.001, 0.1])
    monkeypatch.setattr(profile, "MOST_ROWS", 8000)
    assert_allclose(thinned, js.parametric_aft(response).band("quantile", [0.001, 0.1]), rtol=2e-3)


def test_limits_for_very_many_units_are_close_to_those_for_a_few():
    fit, ages = js.parametric_aft("Surv(time, event) ~ x", units(20)), np.linspace(1, 25, 12)
    x = np.linspace(-0.5, 1.5, 200)
    together, apart = (np.array(fit.band("survival", ages, {"x": some})) for some in (x, x[::40]))
    assert_allclose(together[:, ::40], apart, atol=0.004)


def test_too_few_failures_warn_once():
    with pytest.warns(js.DataWarning, match="only 2 failures for 2 parameters") as caught:
        fit = js.parametric_aft(js.Surv([3, 5, 9, 9], [1, 1, 0, 0]))
        fit.band("quantile", [0.1])
    assert len(caught) == 1 and "only 2 failures" in fit.summary().notes[0]


@pytest.mark.parametrize("family", ["weibull", "lognormal", "loglogistic"])
@pytest.mark.parametrize(
    ("lower", "upper", "x"),
    [
        ([300, 500, 900], [np.inf, np.inf, 900], None),
        ([300, 500, 500], [np.inf, 500, 500], None),
        ([0, 100, 0], [700, 100, 500], None),
        ([100, 500, 400], [np.inf, 500, 400], [0, 1, 2]),
    ],
)
def test_a_spread_that_shrinks_to_nothing_raises(family, lower, upper, x):
    with pytest.raises(js.ConvergenceError, match="no maximum"):
        js.parametric_aft(js.Interval(lower, upper), x and np.array(x, float)[:, None], family=family)

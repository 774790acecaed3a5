import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, FLEET, LUNG, breast, lung

import jaxsurv as js


@pytest.mark.parametrize(
    ("family", "coef", "se", "loglik"),
    [
        ("weibull", [3.887232045, -0.5664019216], [0.1348011679, 0.1677914808], -149.7569738719),
        ("lognormal", [3.536670857, -0.4157675392], [0.1497082186, 0.1967720446], -154.2809687657),
        ("loglogistic", [3.602878875, -0.4767338807], [0.1474956274, 0.1895419070], -153.1824556566),
    ],
)
def test_equals_r_survreg(family, coef, se, loglik):
    fit = js.parametric_aft(BREAST, breast(), family=family)
    assert_allclose([*fit.coef, fit.loglik], [*coef, loglik], atol=1e-7)
    assert_allclose(fit.se, se, rtol=1e-5)
    assert fit.edf == 3 and fit.n == 95


def test_the_exponential_is_exposure_over_events():
    data = js.datasets.load("power_transformer")
    fit, events = js.parametric_aft(FLEET, data, family="exponential"), data.event.sum()
    mean = (data.time - data.entry).sum() / events
    assert_allclose(
        [fit.coef.iloc[0], fit.se.iloc[0], fit.loglik],
        [np.log(mean), events**-0.5, -events * (np.log(mean) + 1)],
        rtol=1e-5,
    )
    assert_allclose(fit.hazard([0, 5, 500]), 1 / mean)


def test_uncensored_lognormal_is_least_squares_with_whites_errors():
    data = lung().assign(w=lambda d: 1 + d.index % 3)
    fit = js.parametric_aft("Surv(time) ~ age", data, family="lognormal", weights="w", robust=True)
    x, y, w = np.c_[np.ones(len(data)), data.age], np.log(data.time).to_numpy(), data.w.to_numpy()
    bread = np.linalg.inv((x.T * w) @ x)
    coef = bread @ (x.T * w) @ y
    assert_allclose(fit.coef, coef)
    assert_allclose(fit.covariance(), bread @ (x.T * (w * (y - x @ coef)) ** 2) @ x @ bread, rtol=1e-4)


def test_arrays_do_what_a_formula_does():
    data = lung()
    by_formula = js.parametric_aft(LUNG, data)
    by_arrays = js.parametric_aft(
        js.Surv(data.time.to_numpy(), data.status.to_numpy()), data[["age", "sex", "ecog"]].to_numpy()
    )
    assert_allclose(by_arrays.coef, by_formula.coef)
    assert_allclose(
        by_arrays.survival([300], [[60, 1, 0]]), by_formula.survival([300], {"age": 60, "sex": 1, "ecog": 0})
    )


@pytest.mark.parametrize(
    "data", [{"a": [5.0] * 4, "b": [5.0] * 4}, {"a": [1, 2, 3], "b": [8, 6, 7]}, {"a": [0, 0, 0], "b": [8, 6, 7]}]
)
@pytest.mark.parametrize("estimator", [js.parametric_aft, js.mixture_aft])
def test_data_that_fix_no_spread_are_refused(estimator, data):
    with pytest.raises(js.ConvergenceError, match="no maximum"):
        estimator("Interval(a, b) ~ 1", data)

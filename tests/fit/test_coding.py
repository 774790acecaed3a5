"""Few events leave several maxima and unbounded directions. The coding of the columns must not choose among them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.fit.problem import Problem
from jaxsurv.runtime.compiling import on_host

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


def study(seed, events, n=120):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "arm": rng.choice(list("abc"), n)})
    life = rng.weibull(3, n) * np.exp(-0.2 * np.sin(data["x"]))
    end = np.quantile(life, events / n) * rng.uniform(0.6, 1.4, n)
    return data.assign(t=np.minimum(life, end), e=life < end)


def assert_same_in_another_coding(estimator, terms, data):
    recoded = data.assign(x=2000 + 7 * data["x"], arm=pd.Categorical(data["arm"], list("cab")))
    ages = data["t"].quantile([0.5, 0.9]).to_numpy()
    first, second = (estimator(f"Surv(t, e) ~ {terms}", rows).survival(ages, rows) for rows in (data, recoded))
    assert_allclose(first, second, atol=1e-3)


@pytest.mark.parametrize("estimator", [js.parametric_aft, js.cox])
@pytest.mark.parametrize("terms", ["arm * x + z", "arm * x * z", "arm + arm:x", "arm * (x + I(x**2))"])
def test_a_weak_prior_on_products_sees_no_origin_or_reference_level(estimator, terms):
    data = study(0, 40)
    assert_same_in_another_coding(estimator, terms, data.assign(e=data["e"] & (data["arm"] != "a")))


@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_with_few_events_finds_the_same_maximum_in_any_coding(seed):
    assert_same_in_another_coding(js.mixture_aft, "s(x, by=arm) + s(z)", study(seed, 12))


@pytest.mark.parametrize("seed", range(3))
def test_a_tight_prior_leaves_no_trace_in_the_information(seed):
    sample, optimum, *_ = js.parametric_aft("Surv(t, e) ~ s(x) + s(z)", study(seed, 40))._record
    assert min(term.sd for term in optimum.terms) < 0.01
    rows = Problem(sample, optimum.scaling).solver(optimum.model).data
    with on_host():
        assert_allclose(optimum.information, -optimum.model.derivatives(optimum.estimate, rows).hessian, atol=1e-6)

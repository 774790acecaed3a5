"""The forecast by mode of failure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsurv as js
from jaxsurv.report.modes import _multinomial


@pytest.mark.parametrize("column", ["make", "load"])
def test_a_mode_goes_with_the_units_that_have_it(column):
    """Only the seals of make A, which has the high loads, fail. Hardly any of it is left."""
    rng = np.random.default_rng(1)
    laid = rng.uniform(1995, 2025, 2000)
    is_a = (laid < 2008) & (rng.random(2000) < 0.6)
    seal, wear = np.where(is_a, 10 * rng.weibull(4, 2000), np.inf), 45 * rng.weibull(3, 2000)
    out = laid + np.minimum(seal, wear)
    data = pd.DataFrame({"laid": laid, "out": out, "why": np.where(seal < wear, "seal", "wear")})
    data.loc[out > 2026, ["out", "why"]] = None
    data = data.assign(make=np.where(is_a, "A", "B"), load=rng.uniform(10, 11, 2000) + 2 * is_a)
    dates = {"installed": "laid", "removed": "out", "reason": "why", "failures": ["seal", "wear"], "end": 2026}
    report = js.report(data, **dates, by=column, horizons=[1, 5])
    modes, total = report.tables["Forecast by mode"].set_index("Mode"), report.tables["Forecast"]["Total"]
    assert_allclose(modes[["Failures in 1 year", "Failures in 5 years"]].sum(), total)
    assert "main mode of failure will be wear" in str(report)
    assert modes["Failures in 5 years"]["seal"] < 0.05 * total.iloc[-1]


def test_the_draws_of_a_mode_never_seen_match_quadrature():
    draws = _multinomial(np.ones((1, 1)), np.array([[0.0, 50]]), np.array([5.0]), np.random.default_rng(0))[1]
    odds = np.linspace(-40, 10, 5001)
    density = np.exp(-(odds**2) / 100) * expit(-odds) ** 50  # the difference of two coefficients has a variance of 50
    upper = np.interp(0.95, density.cumsum() / density.sum(), odds)
    assert np.quantile(draws[:, 0, 0] - draws[:, 1, 0], 0.95) == pytest.approx(upper, abs=0.5)

"""Plans of demonstration tests, against the binomial distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import jaxsurv as js
from jaxsurv.cli import main

CLAIM = {"reliability": 0.95, "at": 500, "confidence": 0.8}


@pytest.mark.parametrize("failures", [0, 1, 7])
@pytest.mark.parametrize(("shape", "duration"), [(None, 500), (2, 1200), (0.7, 100)])
def test_the_units_are_the_fewest_that_show_the_claim(failures, shape, duration):
    plan = js.demonstration_test(**CLAIM, failures=failures, shape=shape, duration=duration)
    lives = (duration / 500) ** (shape or 1)
    passes = binom.cdf(failures, [plan.units, plan.units - 1], 1 - 0.95**lives)
    assert passes[0] <= 0.2 < passes[1]
    assert_allclose(plan.chance_of_passing([0, 0.99, 1]), [0, binom.cdf(failures, plan.units, 1 - 0.99**lives), 1])


@pytest.mark.parametrize("units", [3, 10, 5000])
def test_a_duration_uses_up_the_risk_and_gives_its_units_back(units):
    plan = js.demonstration_test(**CLAIM, failures=2, shape=1.5, units=units)
    assert_allclose(plan.chance_of_passing(0.95), 0.2)
    assert js.demonstration_test(**CLAIM, failures=2, shape=1.5, duration=plan.duration).units == units


def test_passing_shows_the_claim_in_a_fit():
    plan = js.demonstration_test(**CLAIM, shape=2, units=8)
    with pytest.warns(js.DataWarning):
        fit = js.parametric_aft(js.Surv(np.full(8, plan.duration), np.zeros(8)), shape=2)
    assert_allclose(fit.band("survival", [500], level=0.6)[1], 0.95)


def test_the_command_prints_the_plan(capsys):
    """0.95 ** 22 is 0.32, and 0.9952 ** 22 is 0.9."""
    assert main(["demonstration", "--reliability", "0.9", "--at", "1000", "--confidence", "0.9"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "Test 22 units to age 1,000. If none fails" in said
    assert "95% last, passes 32% of the time" in said and "99.52%" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": 5}, "give the Weibull shape"),
        ({"duration": 900}, "give the Weibull shape"),
        ({"shape": 2, "units": 5, "duration": 900}, "at most one"),
        ({"shape": 2, "units": 2, "failures": 2}, "units must be"),
        ({"reliability": 95}, "between 0 and 1"),
        ({"shape": 8, "duration": 1e-3}, "would need over"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(js.DataError, match=message):
        js.demonstration_test(**CLAIM | options)

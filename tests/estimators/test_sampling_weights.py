"""Fractional weights are sampling weights: errors follow the rows that were seen, and tables count them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

Y, NEW = "Surv(time, event) ~ ", {"arm": [1]}


def confounded(n=200, seed=0):
    """The treatment has no effect, but the frail get it more often. Propensity weights undo that."""
    rng = np.random.default_rng(seed)
    frail = rng.normal(size=n)
    chance = 1 / (1 + np.exp(-frail))
    arm, life, end = rng.random(n) < chance, 10 * np.exp(-0.4 * frail) * rng.weibull(1.5, n), rng.uniform(3, 25, n)
    data = pd.DataFrame({"time": np.minimum(life, end), "event": life < end, "arm": 1 * arm, "id": np.arange(n)})
    return data.assign(w=np.where(arm, 1 / chance, 1 / (1 - chance)), cause=data.event * (1 + data.id % 2))


@pytest.mark.parametrize("name", ["cox", "parametric_aft", "spline_hazard", "mixture_aft", "kaplan_meier"])
def test_the_scale_of_the_weights_changes_no_limit(name):
    data = confounded()
    fits = [getattr(js, name)(Y + "arm", data, weights=scale * data.w) for scale in (1, 1000)]
    assert_allclose(*(fit.band("survival", [8], NEW) for fit in fits), rtol=1e-4)


def test_the_error_is_the_sandwich_unless_they_are_said_to_be_counts():
    """R: coxph(Surv(time, event) ~ arm, weights = w), its robust and its naive error."""
    fits = [js.cox(Y + "arm", confounded(), weights="w", robust=robust, ties="breslow") for robust in (None, False)]
    errors = [fit.se["arm"] for fit in fits]
    assert_allclose(errors, [0.1789556, 0.1184558], rtol=1e-5)
    assert js.compare(Y + "arm", confounded(), weights="w", method="logrank").statistic == pytest.approx(
        0.1296213, 1e-5
    )


def test_tables_count_patients():
    data = confounded()
    weighted, plain = (js.kaplan_meier(Y + "arm", data, weights=weights) for weights in ("w", None))
    assert weighted.summary().facts["Units"] == plain.summary().facts["Units"]
    assert weighted.summary().table[["units", "events"]].equals(plain.summary().table[["units", "events"]])
    assert_allclose(weighted.at_risk([0, 5, 10]), plain.at_risk([0, 5, 10]))
    assert_allclose(weighted.life_table["at_risk"], plain.life_table["at_risk"])
    assert js.compare(Y + "arm", data, weights="w").groups["units"].sum() == 200
    causes = js.competing_risks("Surv(time, cause) ~ arm", data, weights="w", censored=0)
    assert causes.summary().table["units"].sum() == 200


def test_a_subject_is_sampled_with_all_its_spells():
    data = confounded().assign(start=0.0)
    spells = pd.concat([data.assign(time=data.time / 2, event=False), data.assign(start=data.time / 2)])
    split = js.parametric_aft("Surv(start, time, event, id=id) ~ arm", spells, weights="w")
    assert_allclose(split.se, js.parametric_aft(Y + "arm", data, weights="w").se, rtol=0.005)


def test_a_frailty_refuses_them():
    with pytest.raises(js.DataError, match="robust=False"):
        js.cox(Y + "arm + frailty(ward)", confounded().assign(ward=lambda d: d.id % 10), weights="w")


@pytest.mark.parametrize("method", ["likelihood_ratio", "logrank"])
def test_a_true_null_is_rejected_about_one_time_in_twenty(method):
    tests = [js.compare(Y + "arm", confounded(seed=seed), weights="w", method=method) for seed in range(200)]
    assert 0.02 <= np.mean([test.p_value < 0.05 for test in tests]) <= 0.09


def test_the_omnibus_test_finds_hazards_that_cross():
    data = confounded(400)
    data["time"] = np.where(data.arm, 7 * (data.time / 7) ** 2.2, data.time)
    assert js.compare(Y + "arm", data, weights="w").p_value < 1e-3


@pytest.mark.slow
def test_a_resampled_z_is_the_formulas_when_the_weights_are_equal():
    data = confounded().assign(w=2.5)
    plain, sampled = (js.compare(Y + "arm", data, weights=w, method="weighted_km", draws=400) for w in (None, "w"))
    assert sampled.statistic == pytest.approx(plain.statistic, rel=0.15)


def test_imputations_with_their_own_weights_pool_as_the_same_patients():
    data = confounded()
    pooled = js.pool(js.cox(Y + "arm", data, weights=data.w**power) for power in (1, 0.9))
    assert pooled.summary().facts["Units"] == "200"

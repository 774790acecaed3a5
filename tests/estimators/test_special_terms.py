"""Strata, offsets, clusters and start-stop rows. The reference values are those of R's survival 3.5-3."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, breast, lung, units
from scipy import stats

import jaxsurv as js

Y = "Surv(time, status) ~ "
PATIENT = {"age": [60], "ecog": [1], "sex": [2]}


def eyes():
    return js.datasets.load("retinopathy")


def test_cox_with_strata_and_an_offset(tmp_path):
    fit = js.cox(Y + "age + ecog + strata(sex) + offset(age * ecog / 200)", lung())
    assert_allclose([*fit.coef, *fit.se, fit.loglik], [0.0054414074, 0.14289925, 0.009254317, 0.11488299, -629.2803991])
    assert_allclose(np.ravel(fit.band("survival", 300, PATIENT)), [0.68549067, 0.57221916, 0.77457274], 1e-6)
    assert_allclose(fit.residuals()[:3], [-0.002400733582, 0.088010637647, -2.094609618228], atol=1e-7)
    zero = {"age": [0], "ecog": [0], "sex": [2]}
    assert_allclose(fit.baseline([300]).loc["sex = 2", "survival"], fit.survival(300, zero)[0])
    fit.save(tmp_path / "fit.json")
    assert_allclose(js.load(tmp_path / "fit.json").survival(300, PATIENT), 0.68549067)


def test_proportional_hazards_are_tested_within_strata():
    table = js.cox(Y + "age + ecog + strata(sex)", lung()).test_proportional_hazards()
    assert_allclose(table["statistic"], [0.1334707239, 2.1824006895, 2.2004789021], 1e-5)


def test_a_covariate_that_the_strata_fix_is_left_out():
    with pytest.warns(js.DataWarning, match="Left out sex.*within each stratum"):
        assert js.cox(Y + "sex + age + strata(sex)", lung()).coef.index.tolist() == ["age"]


def test_an_afts_strata_have_their_own_scales():
    fit = js.parametric_aft(Y + "age + sex + strata(sex) + offset(ecog / 3)", lung())
    assert_allclose([*fit.coef, fit.loglik], [6.389677255, -0.01777671859, 0.3575801703, -1160.403418], 1e-6)
    usual = fit.parameters({"age": [60, 60], "sex": [1, 2], "ecog": [0, 3]})
    assert_allclose(1 / usual["shape"], [0.9035026615, 0.7309932605], 1e-6)
    assert_allclose(np.log(usual["scale"]), fit.coef @ [[1, 1], [60, 60], [1, 2]] + [0, 1])


@pytest.mark.parametrize("name", ["parametric_aft", "mixture_aft"])
def test_an_afts_offset_divides_the_times(name):
    data, new = units().assign(o=lambda d: np.sin(d.index)), {"x": [1], "o": [0.3]}
    options = {"log_penalty": 0} if name == "mixture_aft" else {}
    fit = getattr(js, name)("Surv(time, event) ~ x + offset(o)", data, **options)
    twin = getattr(js, name)("Surv(time / np.exp(o), event) ~ x", data, **options)
    assert_allclose([fit.coef, fit.se], [twin.coef, twin.se], 1e-5)
    assert_allclose(fit.band("survival", 9 * np.exp(0.3), new), twin.band("survival", 9, new), 1e-3)


def test_cluster_errors_are_rs_but_for_the_small_sample_factor():
    factor = np.sqrt(197 / 196)
    fit = js.cox(Y + "treated + cluster(patient)", eyes(), ties="breslow")
    assert_allclose([*fit.coef, *fit.se], [-0.7761841149, 0.1474233035 * factor], 1e-6)
    assert_allclose(np.log(fit.hazard_ratios()["upper"]), fit.coef + stats.t.ppf(0.975, 196) * fit.se)
    survival, lower, _ = js.kaplan_meier(Y + "1 + cluster(patient)", eyes()).band("survival", 30)
    error = np.log(np.log(lower) / np.log(survival)) * -survival * np.log(survival) / stats.t.ppf(0.975, 196)
    assert_allclose([survival, error], [[0.68449209967], [0.02585480379 * factor]], 1e-4)


@pytest.mark.parametrize("name", ["cox", "parametric_aft"])
def test_copies_within_a_cluster_add_no_precision(name):
    data, options = units(120).assign(id=np.arange(120)), {"ties": "breslow"} if name == "cox" else {}
    once, twice = (
        getattr(js, name)("Surv(time, event) ~ x + cluster(id)", table, **options)
        for table in (data, pd.concat([data, data], ignore_index=True))
    )
    assert_allclose(twice.se, once.se, 1e-6)
    assert_allclose(twice.bootstrap(20).se, once.bootstrap(20).se, 1e-5)
    assert_allclose(*(f.contrast("survival", 9, {"x": 1}, {"x": 0}) for f in (once, twice)), 1e-4)
    if name == "cox":
        assert_allclose(twice.test_proportional_hazards(), once.test_proportional_hazards(), 1e-5)
    else:
        with pytest.raises(js.DataError, match="frailty"):
            once.sample()


def test_start_stop_rows_are_not_called_units():
    spells = js.datasets.load("heart_transplant")
    fit = js.cox("Surv(start, stop, status) ~ transplanted + age + cluster(patient)", spells)
    assert_allclose(fit.coef, [-0.004221359786, 0.030752007688], atol=1e-8)
    transplanted, age = fit.se / np.sqrt(103 / 102) / [0.314159617675, 0.015182399783]
    assert_allclose(transplanted, 1, 2e-3)
    assert 1 < age < 1.02  # a few patients weigh heavily on its slope, for which R does not allow
    facts = fit.summary().facts
    assert facts["Rows"].startswith("172") and facts["Clusters"] == "103" and "Units" not in facts


def test_cutting_lifetimes_into_spells_changes_no_estimate():
    data = units().assign(start=0.0)
    cut = data["time"] * np.linspace(0.1, 0.9, len(data))
    spells = pd.concat([data.assign(time=cut, event=0), data.assign(start=cut)], ignore_index=True)
    for estimator in (js.cox, js.parametric_aft):
        whole, pieces = (estimator("Surv(start, time, event) ~ x", table) for table in (data, spells))
        assert_allclose([pieces.coef, pieces.se], [whole.coef, whole.se], 1e-6)
    with pytest.raises(js.DataError, match="spells"):
        pieces.forecast([5])
    marked = estimator("Surv(start, time, event) ~ x", spells.assign(in_service=spells["start"] > 0))
    assert_allclose(marked.forecast([5]).table["expected"], whole.forecast([5]).table["expected"], 1e-6)


def test_the_log_rank_test_in_strata_and_under_clusters():
    assert_allclose(js.compare(Y + "I(ecog > 0) + strata(sex)", lung(), method="logrank").statistic, 8.557274872)
    assert_allclose(js.compare(Y + "treated + cluster(patient)", eyes(), method="logrank").statistic, 26.3334187823)
    assert js.compare(Y + "treated + cluster(patient)", eyes()).p_value < 1e-4


def test_a_stratified_likelihood_ratio_adds_up_its_strata():
    data = units(200).assign(s=lambda d: d.index // 100)
    each = [js.compare("Surv(time, event) ~ x", part, draws=19).statistic for _, part in data.groupby("s")]
    assert_allclose(js.compare("Surv(time, event) ~ x + strata(s)", data, draws=19).statistic, sum(each))


def test_the_score_test_for_intervals_equals_its_plain_form():
    """With one visit for all, it compares two proportions, and the scores are the centred products."""
    failed, group = np.array([1] * 30 + [0] * 20 + [1] * 15 + [0] * 35), np.repeat([0, 1], 50)
    result = js.compare(js.Interval(np.where(failed, 0, 5), np.where(failed, 5, np.inf)), group, method="logrank")
    scores = (failed - failed.mean()) * (group - 0.5)
    assert_allclose(result.statistic, scores.sum() ** 2 / (scores**2).sum())
    assert 0.001 < js.compare(BREAST, breast(), method="logrank").p_value < 0.01


def test_pairwise_tests_with_holms_correction():
    table = js.compare(Y + "ecog", lung().query("ecog < 3"), method="logrank").pairwise()
    assert table.index[1] == ("ecog = 0", "ecog = 2")
    assert_allclose(table["p_value"], [6.299094905e-02, 4.419074022e-05, 3.683814858e-03], 1e-6)
    assert_allclose(table["p_holm"], [0.0629909490513, 0.0001325722207, 0.0073676297155], 1e-6)

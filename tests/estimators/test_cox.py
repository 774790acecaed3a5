"""The reference values are those of R survival 3.5-3."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LUNG, channing, lung, units

import jaxsurv as js
from jaxsurv.fit import problem
from jaxsurv.runtime.compiling import compiled


@pytest.mark.parametrize(
    ("ties", "coef", "se", "loglik"),
    [
        ("efron", [0.01106676456, -0.5526123957, 0.4637284754], [0.009267411, 0.167739054, 0.113577266], -729.2301214),
        ("breslow", [0.01104113635, -0.5518895698, 0.4629470406], [0.00926677, 0.167742448, 0.113574052], -729.4887052),
    ],
)
def test_equals_r(ties, coef, se, loglik):
    fit = js.cox(LUNG, lung(), ties=ties)
    assert_allclose([*fit.coef, fit.loglik], [*coef, loglik], atol=1e-7)
    assert_allclose(fit.se, se, rtol=1e-5)


def test_entry_equals_r():
    fit = js.cox("Surv(entry, exit, died) ~ sex", channing())
    assert_allclose([*fit.coef, *fit.se, fit.loglik], [0.3219035618, 0.1733155667, -795.8828132453], rtol=1e-5)
    assert_allclose(fit.test_proportional_hazards().loc["global", "statistic"], 2.264736181, rtol=1e-5)


def test_the_proportional_hazards_test_equals_r():
    table = js.cox(LUNG, lung()).test_proportional_hazards()
    assert list(table.index) == ["age", "sex", "ecog", "global"]
    assert_allclose(table["p_value"], [0.6645967631, 0.1289219988, 0.1517820989, 0.2155549453], rtol=1e-5)
    table = js.cox("Surv(time, status) ~ age + C(np.minimum(ecog, 2))", lung()).test_proportional_hazards()
    assert_allclose(table[["statistic", "df"]], [[0.31931354, 1], [2.248748691, 2], [2.301616539, 3]], rtol=1e-5)


def test_residuals_and_curves_equal_r():
    fit = js.cox(LUNG, lung())
    assert_allclose(fit.residuals("martingale")[:3], [0.04381877108, 0.04458891563, -2.22187896929], atol=1e-7)
    assert_allclose(fit.schoenfeld_residuals().loc[5], [0.05965525154, 3.005895004, -2.229264572], rtol=1e-4)
    assert_allclose(fit.influence().iloc[0], [1.844086201e-05, -0.001908583482, 0.0007531315708], rtol=1e-4)
    band = np.ravel(fit.band("survival", [200, 500], {"age": 60, "sex": 2, "ecog": 1}))
    assert_allclose(band, [0.77190273, 0.42051226, 0.69609171, 0.31135929, 0.83108856, 0.5256289], atol=1e-5)
    assert_allclose(fit.baseline([300])["survival"], fit.survival([300], {"age": 0, "sex": 0, "ecog": 0})[0])


def test_sampling_weights_equal_r():
    fit = js.cox(LUNG, lung(), weights=1 + np.arange(227) % 3, robust=True)
    assert_allclose(fit.coef, [0.007999698086, -0.370431010148, 0.378884788495], rtol=1e-6)
    assert_allclose(fit.se, [0.0115219556, 0.1755482023, 0.1305470803], rtol=1e-4)


def test_large_ties_equal_efrons_sum():
    data = {"time": [1, 1, 2, 2, 3], "event": [1, 1, 1, 1, 0], "x": [0, 1, 0, 1, 1], "n": [300, 40, 7, 500, 2]}
    fit = js.cox("Surv(time, event) ~ x", data, weights="n")
    r = np.exp(fit.coef["x"])
    first = np.log(307 + 542 * r - np.arange(340) / 340 * (300 + 40 * r)).sum()
    second = np.log(7 + 502 * r - np.arange(507) / 507 * (7 + 500 * r)).sum()
    assert_allclose(fit.loglik, 540 * np.log(r) - first - second, rtol=1e-12)


def test_without_covariates_breslow_is_nelson_aalen():
    fit = js.cox("Surv(time, status) ~ 1", lung(), ties="breslow")
    expected = js.nelson_aalen("Surv(time, status) ~ 1", lung()).band("cumulative_hazard", [100, 500])
    assert_allclose(fit.band("cumulative_hazard", [100, 500]), expected)


def test_a_covariate_that_orders_the_failures_runs_away():
    with pytest.warns(js.DataWarning, match="orders the failures"):
        ratios = js.cox("Surv(t) ~ x", {"t": np.arange(1, 21), "x": np.arange(20)}).hazard_ratios()
    assert 0 < ratios["lower"].item() < ratios["upper"].item() < 1


@pytest.mark.parametrize("efron", [True, False])
def test_the_derivatives_by_hand_are_those_of_autodiff(efron):
    rng = np.random.default_rng(0)
    exit, counts = np.ceil(5 * rng.exponential(size=60)), rng.integers(0, 40, 60) * 1.0
    sets = js.core.risk_sets(np.floor(exit * rng.random(60)), exit, rng.random(60) < 0.7)
    x, offset, emphasis = rng.normal(size=(60, 3)), rng.normal(size=60), rng.normal(size=60)
    likelihood = js.core.PartialLikelihood(sets, x, counts * rng.random(60), counts, efron, offset)
    by_hand, plain = compiled(lambda f, *at: (f.derivatives(*at), js.core.autodiff(f)(*at)))(likelihood, x[0], emphasis)
    for one, other in zip(by_hand, plain, strict=True):
        assert_allclose(one, other, rtol=1e-10)


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("terms", ["x + z", "x + z + late", "x + z + rare", "z + strata(pair)", "s(z) + x"])
def test_a_start_from_a_few_rows_changes_nothing(monkeypatch, terms):
    """`late` is the same in all units at risk together, and `rare` is not among the few."""
    data = units(2000).assign(z=lambda d: np.sin(d.index), pair=lambda d: d.index // 2, rare=lambda d: d.index == 77)
    data = data.assign(late=data.index >= 1000, entry=100 * (data.index >= 1000), time=lambda d: d.time + d.entry)
    plain = js.cox(formula := f"Surv(entry, time, event) ~ {terms}", data)
    monkeypatch.setattr(problem, "_FEW_ROWS", 200)
    started = js.cox(formula, data)
    assert list(started.coef.index) == list(plain.coef.index) and "late" not in " ".join(started.coef.index)
    assert_allclose([*started.coef, *started.se, started.loglik], [*plain.coef, *plain.se, plain.loglik], rtol=1e-5)

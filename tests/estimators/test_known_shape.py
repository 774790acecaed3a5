"""A Weibull of known shape, with failures and without."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, nbinom

import jaxsurv as js
from jaxsurv.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

AGES = np.array([300.0, 500, 800, 900, 1200])
SURVIVED = pd.DataFrame({"time": AGES, "status": 0})
MOST = -np.log(0.025)


def lives(n=120):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    life, end = 6 * rng.weibull(2.5, n) * np.exp(0.3 * x), rng.uniform(2, 9, n)
    data = pd.DataFrame({"time": np.minimum(life, end), "status": life <= end, "x": x})
    return data.assign(entry=data["time"] * rng.uniform(0, 0.5, n))


@pytest.mark.parametrize("shape", [0.3, 2.5, 12])
def test_it_is_the_exponential_of_a_power_of_age(shape):
    data, unit = lives(), {"x": [0.5]}
    fit = js.parametric_aft("Surv(time, status, entry=entry) ~ x", data, shape=shape)
    powers = data.assign(time=data["time"] ** shape, entry=data["entry"] ** shape)
    twin = js.parametric_aft("Surv(time, status, entry=entry) ~ x", powers, family="exponential")
    assert_allclose(fit.coef * shape, twin.coef, rtol=1e-5)
    assert_allclose(fit.band("survival", [4], unit), twin.band("survival", [4**shape], unit), rtol=1e-4)
    assert fit.parameters(unit).filter(like="shape").to_numpy().tolist() == [[shape] * 3]


@pytest.mark.parametrize("rows", [True, False])
def test_a_saved_fit_keeps_its_shape(tmp_path, rows):
    fit = js.parametric_aft("Surv(time, status) ~ 1", lives(), shape=2)
    fit.save(tmp_path / "fit.json", rows=rows)
    usual = ["shape", "scale"]
    assert_allclose(js.load(tmp_path / "fit.json").parameters()[usual], fit.parameters()[usual])


def test_only_a_model_that_holds_the_shape_is_larger():
    def fit(right, **options):
        return js.parametric_aft(f"Surv(time, status) ~ {right}", lives(), **options)

    assert js.likelihood_ratio_test(fit("1", shape=2), fit("1")).df == 1
    assert js.likelihood_ratio_test(fit("1", shape=2), fit("x", shape=2)).df == 1
    for small in (fit("1", shape=3), fit("1", family="exponential")):
        with pytest.raises(js.DataError, match="nested"):
            js.likelihood_ratio_test(small, fit("x", shape=2))


def test_no_failures_give_one_limit(tmp_path):
    data = SURVIVED.assign(entry=100.0, n=[1, 2, 3, 1, 1])
    with pytest.warns(js.DataWarning, match="No unit has failed"):
        js.parametric_aft("Surv(time, status, entry=entry) ~ 1", data, weights="n", shape=2).save(tmp_path / "fit.json")
    fit = js.load(tmp_path / "fit.json")
    scale = np.sqrt(data["n"] @ (AGES**2 - 100**2) / MOST)
    assert_allclose(fit.parameters().iloc[0], [2, 2, 2, np.inf, scale, np.inf])
    assert_allclose(np.ravel(fit.band("survival", [400], given=300)), [1, np.exp(-70_000 / scale**2), 1])
    assert_allclose(np.ravel(fit.band("hazard", [400])), [0, 0, 800 / scale**2])
    assert_allclose(np.ravel(fit.band("mean", [np.inf])), [np.inf, scale * np.sqrt(np.pi) / 2, np.inf])
    assert_allclose(np.ravel(fit.band("mean", [400]))[[0, 2]], 400)
    assert f"at least {scale:,.0f}" in str(fit.summary())


@pytest.mark.parametrize("failures", [1, 3])
def test_limits_after_failures_are_the_chi_square_ones(failures):
    data = SURVIVED.assign(status=np.arange(5) < failures, entry=100.0)
    fit = js.parametric_aft("Surv(time, status, entry=entry) ~ 1", data, shape=2)
    rates = np.r_[2 * failures, chi2.ppf([0.975, 0.025], [2 * failures + 2, 2 * failures])] / 2 / (AGES**2 - 1e4).sum()
    assert_allclose(np.ravel(fit.band("survival", [400])), np.exp(-rates * 400**2), rtol=1e-6)
    assert_allclose(np.ravel(fit.band("quantile", [0.1])), np.sqrt(-np.log(0.9) / rates), rtol=1e-6)
    assert_allclose(fit.parameters().filter(like="scale").iloc[0], rates**-0.5, rtol=1e-6)


def test_a_fit_passes_a_demonstration_test_just_when_the_plan_does():
    needed = js.demonstration_test(reliability=0.9, at=1000, confidence=0.9, failures=1).units
    for units in (needed - 1, needed):
        data = {"time": [900] + [1000] * (units - 1), "status": np.arange(units) < 1}
        lower = js.parametric_aft("Surv(time, status) ~ 1", data, shape=2).band("survival", [1000], level=0.8)[1]
        assert (lower.item() > 0.9) == (units == needed)


@pytest.mark.parametrize(("failures", "age"), [(0, 3000), (0, 30_000), (1, 1500)])
def test_the_limit_of_a_density_is_its_peak(failures, age):
    """Over all rates, the density at an age is at most the shape over e times that age."""
    fit = js.parametric_aft("Surv(time, status) ~ 1", SURVIVED.assign(status=np.arange(5) < failures), shape=2)
    assert_allclose(fit.band("density", [age])[2], 2 / np.e / age, rtol=1e-3)


def test_a_known_acceleration_counts_as_more_time():
    hot = js.parametric_aft("Surv(time, status) ~ offset(-np.log(factor))", SURVIVED.assign(factor=10), shape=2)
    plain = js.parametric_aft("Surv(10 * time, status) ~ 1", SURVIVED, shape=2)
    assert_allclose(np.ravel(hot.band("quantile", [0.1], {"factor": [1]})), np.ravel(plain.band("quantile", [0.1])))


def test_a_forecast_without_failures_has_only_a_most():
    fit = js.parametric_aft("Surv(time, status) ~ 1", SURVIVED, shape=1)
    expected, lower, upper = fit.forecast([74], given=0, weights=5000, repair=True).table.iloc[0]
    assert expected == lower == 0
    assert_allclose(upper, nbinom.ppf(0.975, 1, 1 / 101), rtol=0.05)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("1", {}, "known shape="),
        ("x", {"shape": 2}, "no term can be estimated"),
        ("cluster(x)", {"shape": 2}, "no form for cluster"),
        ("1", {"shape": 2, "cure": "1"}, "no term can be estimated"),
        ("1", {"shape": 2, "scale": "x"}, "the same for all units"),
        ("1", {"shape": 2, "family": "lognormal"}, "Only the Weibull"),
        ("1", {"shape": 0}, "shape must be"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(js.DataError, match=message):
        js.parametric_aft(f"Surv(time, status) ~ {right}", SURVIVED.assign(x=[0, 1, 0, 1, 2]), **options)


def test_no_failures_give_no_bootstrap_and_no_replacement_age():
    fit = js.parametric_aft("Surv(time, status) ~ 1", SURVIVED, shape=2)
    with pytest.raises(js.DataError, match="every refit"):
        fit.bootstrap(10)
    with pytest.raises(js.DataError, match="No unit has failed"):
        fit.replacement_age(planned_cost=1, failure_cost=5)


def test_the_command_takes_a_shape(tmp_path, capsys):
    SURVIVED.to_csv(tmp_path / "test.csv", index=False)
    line = ["fit", str(tmp_path / "test.csv"), "Surv(time, status) ~ 1", "--model", "parametric", "--set", "shape=2"]
    assert main([*line, "--plot", str(tmp_path / "fit.png")]) == 0
    assert f"at least {np.sqrt(AGES @ AGES / MOST):.1f}" in capsys.readouterr().out

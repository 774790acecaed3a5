"""What is asked of a fit's own groups, and designs that a random term once stumbled on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

Y = "Surv(time, event) ~ "


def families(count, size, seed=0):
    rng, family = np.random.default_rng(seed), np.arange(count * size) // size
    x = np.arange(len(family)) % size - (size - 1) / 2
    level, slope = rng.normal(0, [1.4, 1 / size], (count, 2))[family].T
    life = np.sqrt(rng.exponential(size=len(x)) / np.exp(level + slope * x))
    return pd.DataFrame({"time": life.clip(max=0.5), "event": life < 0.5, "life": life, "x": x, "family": family})


@pytest.mark.parametrize(
    ("estimator", "term", "count"),
    [
        (js.parametric_aft, "1", 120),
        (js.parametric_aft, "x", 150),
        (js.spline_hazard, "1", 150),
        (js.cox, "1", 150),
    ],
)
def test_small_groups_expect_the_failures_that_they_had(estimator, term, count):
    data = families(count, 3)
    fit = estimator(Y + f"x + ({term} | family)", data)
    assert abs(fit.residuals().sum()) < 0.002 * data.event.sum()
    assert_allclose(fit.average(data).survival([0.499]), (data.life > 0.499).mean(), atol=0.012)


@pytest.mark.parametrize("model", [js.cox, js.parametric_aft])
def test_small_groups_expect_the_failures_that_they_had_of_each_cause(model):
    first, second = families(150, 2), families(150, 2, seed=1)
    time = np.minimum(first.time, second.time)
    data = first.assign(time=time, cause=np.where(time == 0.5, 0, 1 + (second.time < first.time)))
    fit = js.competing_risks("Surv(time, cause) ~ (1 | family)", data, censored=0, model=model)
    early = data[data.time < 0.499]
    assert_allclose(fit.average(data).incidence([0.499]), len(early) / len(data), atol=0.008)
    for cause in (1, 2):
        seen = (early.cause == cause).sum() / len(data)
        assert_allclose(fit.cause(cause).average(data).incidence([0.499]), seen, atol=0.008)


@pytest.mark.parametrize("count", [50, 150])
def test_a_forecast_for_groups_with_slopes_is_their_average(count):
    data = families(count, 3)
    fit, units = js.parametric_aft(Y + "x + (x | family)", data), data[data.x < 0]
    expected = fit.forecast([0.2], units, given=0).table.expected
    assert_allclose(expected, len(units) * fit.average(units).incidence([0.2]), rtol=0.003)


@pytest.mark.parametrize("count", [12, 70])
def test_parameters_and_effects_are_those_of_a_named_group(count):
    fit = js.parametric_aft("Surv(life) ~ x + (x | family)", families(count, 8), family="lognormal")
    rows = {"x": [3, 3], "family": [0, 1]}
    medians = np.exp(fit.parameters(rows)[["mu", "mu_lower", "mu_upper"]].to_numpy().T)
    assert_allclose(medians, np.reshape(fit.band("quantile", [0.5], rows), (3, 2)), rtol=0.03)
    assert_allclose(medians[0], fit.quantile([0.5], rows).ravel(), rtol=1e-6)
    slope = fit.coef["x"] + fit.random_effects().loc[(1, "x"), "estimate"]
    assert_allclose(fit.effect("x", [3], versus=1, newdata={"family": [1]})["estimate"], np.exp(2 * slope))
    assert_allclose(fit.effect("x", [3], versus=1)["estimate"], np.exp(2 * fit.coef["x"]))


@pytest.mark.parametrize("seed", range(4))
def test_a_balanced_design_has_the_variances_of_its_groups_own_lines(seed):
    """There a group's two effects are uncorrelated at the start, and REML has a closed form."""
    data = families(16, 10, seed)
    fit = js.parametric_aft("Surv(life) ~ x + (x | family)", data, family="lognormal")
    design = np.c_[np.ones(10), data.x[:10]]
    lines, squares = np.linalg.lstsq(design, np.log(data.life.to_numpy()).reshape(16, 10).T)[:2]
    level = lines[0].var(ddof=1) - squares.mean() / 8 / 10
    assert_allclose(fit.variance_components().sd.iloc[0], np.sqrt(level), rtol=0.03)


@pytest.mark.parametrize("slopes", ["kind", "0 + kind"])
def test_a_categorys_slopes_are_saved_without_rows(slopes, tmp_path):
    data = families(30, 8).assign(kind=lambda d: np.where(d.x > 0, "a", "b"))
    fit = js.parametric_aft(f"Surv(life) ~ kind + ({slopes} | family)", data)
    with pytest.warns(js.DataWarning, match="new group only"):
        fit.save(tmp_path / "fit.json", rows=False)
    new = {"kind": ["a", "b"]}
    assert_allclose(js.load(tmp_path / "fit.json").survival(0.7, new), fit.survival(0.7, new), atol=0.01)


@pytest.mark.parametrize("estimator", [js.spline_hazard, js.mixture_aft])
@pytest.mark.parametrize(("term", "size"), [("x", 2), ("1", 1)])
def test_a_free_shape_refuses_an_effect_for_each_row(estimator, term, size):
    with pytest.raises(js.DataError, match="cannot be told from the shape"):
        estimator(Y + f"({term} | family)", families(100, size))


def test_a_double_bar_is_told_how_to_write_uncorrelated_effects():
    with pytest.raises(js.DataError, match=r"\(1 \| g\) \+ \(0 \+ x \| g\)"):
        js.cox(Y + "(x || family)", families(10, 4))


def test_no_shrunk_terms_degrees_of_freedom_depend_on_an_origin():
    data = families(30, 6).assign(arm=lambda d: np.array(list("abc"))[d.family % 3])
    near, far = (js.cox("Surv(life) ~ arm * x", data.assign(x=data.x + by), shrink=True).terms() for by in (0, 1000))
    assert_allclose(near.edf, far.edf, rtol=1e-4)
    assert (far.edf < [2, 1, 2]).all()

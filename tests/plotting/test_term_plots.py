"""The plots of effects and of residuals against terms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import lung

import jaxsurv as js
from jaxsurv.plotting.diagnostics import Scatter, plot_residuals

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


@pytest.fixture(autouse=True)
def _no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def markers(unit=1.0):
    rng = np.random.default_rng(0)
    marker = np.r_[25, 33, 400, np.exp(rng.normal(1, 0.5, 197))]
    return pd.DataFrame({"t": rng.exponential(marker**-0.5), "marker": unit * marker, "g": np.arange(200) % 2})


def rug(ax):
    return np.array(ax.collections[-1].get_segments())[:, 0, 0]


@pytest.mark.parametrize("unit", [1e-4, 1e3])
@pytest.mark.parametrize("term", ["marker", "np.log(marker)", "I(1 / marker)", "s(marker)", "bs(marker, df=4)"])
def test_an_effect_is_drawn_over_the_bulk_against_a_typical_value(term, unit):
    data = markers(unit)
    fit = js.cox(f"Surv(t) ~ {term}", data)
    ax = fit.plot("effects")
    (low, high), versus = ax.get_xlim(), float(ax.get_ylabel().split()[-1])
    inside = np.sort(data.marker[data.marker.between(low * 0.998, high * 1.002)])
    assert len(inside) >= 190 and high < 25 * unit and 0.4 < (data.marker < versus).mean() < 0.6
    assert_allclose(rug(ax), inside, rtol=2e-3)
    values, drawn = ax.lines[0].get_data()
    assert_allclose(drawn, fit.effect("marker", values, versus)["estimate"])
    assert np.isclose(ax.get_yticks(), 1).any() and ax.get_ylim()[0] < 1 < ax.get_ylim()[1]


def test_a_smooth_by_group_has_a_rug_and_classes_have_none():
    data = markers()
    ax = js.cox("Surv(t) ~ s(marker, by=g)", data).plot("effects")[0]
    assert np.abs(rug(ax)[:, None] - data.marker.to_numpy()).min(axis=1).max() < 1e-9
    assert len(js.cox("Surv(t) ~ np.minimum(marker, 3)", data).plot("effects").collections) == 1


def test_a_fit_without_rows_has_its_effects_and_no_rug(tmp_path):
    fit = js.parametric_aft("Surv(t) ~ np.log(marker)", markers())
    fit.save(tmp_path / "fit.json", rows=False)
    ax = js.load(tmp_path / "fit.json").plot("effects")
    (values, drawn), versus = ax.lines[0].get_data(), float(ax.get_ylabel().split()[-1])
    assert_allclose(drawn, (values / versus) ** fit.coef.iloc[1])
    assert len(ax.collections) == 1


def test_a_changing_effect_of_a_transform_compares_values_within_the_data():
    data = markers(1e-4)
    *_, value, _, versus = js.spline_hazard("Surv(t) ~ tv(np.log(marker))", data).plot("effects").get_ylabel().split()
    assert data.marker.min() < float(versus) < float(value) < data.marker.quantile(0.975)


def test_residual_plots_have_the_smooths():
    data = lung().dropna()
    fit = js.cox("Surv(time, status) ~ sex + s(age)", data)
    sex, age = fit.plot("martingale")
    assert (sex.get_xlabel(), age.get_xlabel()) == ("sex", "age")
    assert_allclose(age.collections[0].get_offsets(), np.c_[data.age, fit.residuals()])
    residuals = fit.schoenfeld_residuals()
    assert_allclose(fit.plot("schoenfeld")[1].collections[0].get_offsets()[:, 1], residuals["s(age)"])
    straight = js.cox("Surv(time, status) ~ sex + age", data).schoenfeld_residuals()["age"]
    assert np.corrcoef(residuals["s(age)"], straight)[0, 1] > 0.9


def test_a_basis_has_one_martingale_panel():
    data = lung().dropna()
    ax = js.cox("Surv(time, status) ~ bs(age, df=4)", data).plot("martingale")
    assert_allclose(ax.collections[0].get_offsets()[:, 0], data.age, atol=0.02)


@pytest.mark.parametrize("zeros", [0, 300])
def test_the_trend_follows_points_into_a_sparse_tail(zeros):
    x = np.r_[np.zeros(zeros), markers().marker]
    ones = np.ones(len(x))
    at, drawn = plot_residuals([Scatter(x, 1 - x / 100, ones, ones, 0, "x", "y")], None).lines[1].get_data()
    assert (at[0], at[-1]) == (x.min(), x.max())
    assert_allclose(drawn, 1 - at / 100, atol=0.01)

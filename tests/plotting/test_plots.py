"""Figures show the fit's own numbers, and the user's text as text."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, ESTIMATORS, LUNG, breast, fit, lung, units

import jaxsurv as js


@pytest.fixture(autouse=True)
def _no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_curve_is_the_prediction(name):
    model = fit(name, units())
    ax = model.plot(level=None if "turnbull" in name else 0.95)
    times, drawn = next(line for line in ax.lines if line.get_label() == "x = 1").get_data()
    shown = ~np.isnan(drawn)
    assert shown.sum() > 10
    assert_allclose(drawn[shown], model.survival(times[shown], {"x": [1]})[0])


def test_smooth_curves_lie_over_turnbulls():
    ax = js.mixture_aft(BREAST, breast()).plot()
    assert {"nonparametric estimate", "95% pointwise band", "end of the data"} < set(legend(ax))
    times, drawn = ax.lines[1].get_data()
    steps = js.turnbull(BREAST, breast(), mass_at="right")
    assert_allclose(drawn, steps.survival(times, {"treatment": ["radiation"]})[0], atol=1e-6)


def test_the_unidentified_range_is_apart_from_the_band():
    assert {"unidentified range", "95% pointwise band"} < set(legend(js.turnbull(BREAST, breast()).plot()))


def test_the_reference_densities_are_standardized():
    lines = js.mixture_aft(BREAST, breast()).plot("error_density").lines
    assert len(lines) == 4
    for z, density in (line.get_data() for line in lines):
        assert_allclose([np.trapezoid(z**k * density, z) for k in range(3)], [1, 0, 1], atol=0.06)


def test_the_path():
    model = js.mixture_aft(BREAST, breast())
    assert_allclose(model.plot("path").lines[0].get_ydata(), model.path["weight"])
    model = js.mixture_aft(BREAST, breast(), select="aic")
    assert_allclose(model.plot("path").lines[0].get_ydata(), model.path["aic"])


def test_loglog_at_the_quartiles():
    model = js.kernel_turnbull("Surv(time, status) ~ age", lung())
    ax = model.plot("loglog")
    assert ax.get_xscale() == "log" and legend(ax) == ["age = 56", "age = 63", "age = 69"]
    times, drawn = (values[50:55] for values in ax.lines[1].get_data())
    assert_allclose(drawn, np.log(model.cumulative_hazard(times, {"age": [63]})[0]))


@pytest.mark.parametrize(("unit", "labels"), [(1, {"0.5", "1", "2"}), (1e4, {"5000", "10000", "20000"})])
def test_loglog_times_are_plain_numbers(unit, labels):
    ax = js.kaplan_meier(js.Surv(unit * np.linspace(0.25, 3, 20))).plot("loglog")
    assert labels <= {label.get_text() for label in ax.get_xticklabels(which="both")}


def test_residual_panels():
    model = js.cox(LUNG, lung())
    assert_allclose(model.plot("schoenfeld")[1].collections[0].get_offsets()[:, 1], model.schoenfeld_residuals()["sex"])
    assert_allclose(model.plot("martingale")[0].collections[0].get_offsets()[:, 1], model.residuals("martingale"))


def test_departure_and_forecast():
    model = fit("nbu", units())
    assert f"x = 0: departure {model.departure.iloc[0]:.3f}" in legend(model.plot("departure"))
    forecast = fit("parametric_aft", units()).forecast([1, 2])
    assert_allclose(forecast.plot().lines[0].get_ydata(), [0, *forecast.table["expected"]])


def test_draws_plot_on_the_users_axes():
    _, ax = plt.subplots()
    assert fit("parametric_aft", units()).bootstrap(50).plot("hazard", ax, simultaneous=True) is ax
    assert "95% simultaneous band" in legend(ax)


def test_the_users_text_stays_text():
    data = units().assign(_make=lambda d: np.where(d.x == 1, r"$\broken$", "<script>"))
    model = js.kaplan_meier("Surv(time, event) ~ _make", data)
    ax = model.plot()
    ax.figure.savefig(io.BytesIO(), format="png")
    assert [text.strip() for text in legend(ax)[:2]] == [r"_make = \$\broken\$", "_make = <script>"]
    assert "<script>" not in model.summary()._repr_html_() and "&lt;script&gt;" in model.summary()._repr_html_()


def test_a_plot_of_another_estimator_is_refused():
    with pytest.raises(js.DataError, match="what cannot be 'path'"):
        fit("cox", units()).plot("path")


def test_a_step_curve_stops_at_its_groups_last_age():
    ax = js.kaplan_meier("Surv(t, e) ~ g", {"t": [1, 2, 3, 9], "e": [1, 0, 1, 0], "g": [0, 0, 1, 1]}).plot()
    assert_allclose([np.nanmax(line.get_path().vertices[:, 0]) for line in ax.lines], [2, 9], rtol=1e-6)

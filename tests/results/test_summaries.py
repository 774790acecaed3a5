"""Tables and figures for a paper."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import lung, units, visits

import jaxsurv as js


@pytest.fixture(autouse=True)
def _no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def trial():
    return lung().assign(rx=lambda d: np.where(d["sex"] == 1, "Obs", "Lev_5|FU & <b>"), days=lambda d: d["time"])


def is_unclipped(ax):
    figure = np.ravel(ax)[0].figure
    figure.canvas.draw()
    box, page = figure.get_tightbbox(), figure.bbox_inches
    return box.x0 > -0.01 and box.y0 > -0.01 and box.x1 < page.x1 + 0.01 and box.y1 < page.y1 + 0.01


def test_a_summary_is_labelled_for_a_reader_in_every_form():
    fit = js.cox("Surv(days, status) ~ relevel(rx, ref='Obs') * age + C(ecog > 0)", trial())
    summary, label = fit.summary(), "rx: Lev_5|FU & <b> vs Obs"
    assert list(summary.to_frame().index) == [label, "age", "ecog > 0: True vs False", f"{label} × age"]
    assert summary.table.index.equals(fit.coef.index)
    assert_allclose(summary.to_frame()["coef"], fit.coef)
    assert r"| rx: Lev\_5\|FU \& \<b\> vs Obs |" in summary.to_markdown()
    assert r"rx: Lev\_5\textbar{}FU \& \textless{}b\textgreater{} vs Obs &" in summary.to_latex()
    assert "<th>rx: Lev_5|FU &amp; &lt;b&gt; vs Obs</th>" in summary.to_html()


def test_a_survival_plot_has_numbers_at_risk_marks_and_the_times_name():
    data = trial()
    fit = js.kaplan_meier("Surv(days, status) ~ rx", data)
    ax = fit.plot()
    numbers = [text.get_text() for text in ax.texts if text.get_text().isdigit()]
    assert numbers == [f"{count:.0f}" for count in fit.at_risk(ax.get_xticks()).ravel()] and numbers[0] == "90"
    marks = [c.get_offsets() for c in ax.collections if type(c).__name__ == "PathCollection"][1]
    assert_allclose(marks[:, 0], np.unique(data.query("rx == 'Obs' and status == 0")["days"]))
    assert_allclose(marks[:, 1], fit.survival(marks[:, 0], {"rx": "Obs"})[0])
    assert ax.get_xlabel() == "days" and is_unclipped(ax)
    assert not fit.plot(at_risk=False).texts


def test_a_plot_says_what_its_curves_assume():
    ax = js.parametric_aft("Surv(days, status) ~ rx + age", trial()).plot(level=None)
    assert "at age = 63" in ax.get_title("left")


def test_forest_contrast_and_schoenfeld_plots_show_the_fits_numbers():
    fit = js.cox("Surv(days, status) ~ rx + age", trial())
    forest = fit.plot("forest")
    assert_allclose(np.array(forest.collections[0].get_segments())[..., 0], fit.hazard_ratios()[["lower", "upper"]])
    old, young = ({"rx": ["Obs"], "age": [age]} for age in (75, 50))
    gap = fit.plot(newdata=old, versus=young, times=[100, 400])
    assert_allclose(gap.lines[0].get_ydata(), fit.contrast("survival", [100, 400], old, young)["estimate"])
    panels = fit.plot("schoenfeld")
    assert all(len(panel.collections) == 2 for panel in panels)
    assert is_unclipped(forest) and is_unclipped(gap) and is_unclipped(panels)


@pytest.mark.parametrize(
    ("formula", "data"),
    [("Surv(time, event) ~ x", units(1500)), ("Interval(lower, upper, entry=entry) ~ x", visits(1500))],
)
def test_the_residual_plot_leaves_the_diagonal_only_under_a_wrong_model(formula, data):
    def gap(family):
        x, y = js.parametric_aft(formula, data, family=family).plot("residuals").lines[0].get_data()
        return np.abs(np.exp(-x) - np.exp(-y)).max()

    assert gap("weibull") < 0.05 < 0.1 < gap("exponential")


def test_long_names_are_not_clipped_and_stay_apart():
    name = "Treatment arm (as randomised), $ per day"
    arms = ["Standard chemotherapy with placebo infusion", "Levamisole and fluorouracil at an escalated dose"]
    data = lung().assign(**{name: lambda d: np.where(d["sex"] == 1, *arms)})
    ax = js.kaplan_meier(f"Surv(time, status) ~ `{name}`", data).plot()
    assert is_unclipped(ax) and ax.get_position().width > 0.6
    assert [text.get_text()[:8] for text in ax.texts if "…" in text.get_text()] == ["Levamiso", "Standard"]
    fit = js.cox(f"Surv(time, status) ~ `{name}` * age", data)
    gap = fit.average(data).plot(newdata={name: arms[:1]}, versus={name: arms[1:]})
    assert is_unclipped(gap) and is_unclipped(fit.plot("forest"))
    assert gap.lines[0].get_drawstyle() == "steps-post"

"""Several fits on one pair of axes."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import lung

import jaxsurv as js

Y = "Surv(time, status)"


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def entries(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


def test_fits_are_named_once_and_the_ticks_go_on():
    ax = js.kaplan_meier(f"{Y} ~ sex", lung()).plot()
    under = {text.xy[0] for text in ax.texts}
    fit = js.parametric_aft(f"{Y} ~ sex", lung())
    fit.plot(ax=ax, times=np.linspace(0, 2000))
    titles = ["Kaplan-Meier", "Parametric AFT (weibull)"]
    assert entries(ax)[:4] == [f"{title}, sex = {sex}" for title in titles for sex in (1, 2)]
    assert len(set(entries(ax))) == len(entries(ax)) and ax.get_title("left") == ""
    assert ax.get_xticks()[-1] == 2000 and under <= set(ax.get_xticks())


def test_one_estimator_is_told_apart_by_its_terms_or_its_turn():
    data, new = lung().dropna(), {"age": [60], "sex": [1]}
    ax = js.cox(f"{Y} ~ age", data).plot(newdata=new)
    js.cox(f"{Y} ~ age + sex", data).plot(ax=ax, newdata=new)
    assert entries(ax)[:2] == ["~ age, age = 60", "~ age + sex, age = 60, sex = 1"]
    ax.clear()
    for rows in (data[::2], data[1::2], data):
        js.kaplan_meier(f"{Y} ~ 1", rows).plot(ax=ax)
        ax.lines[0].set_label("mine")
    assert entries(ax)[0] == "mine" and [entry[:5] for entry in entries(ax)[1:3]] == ["fit 2", "fit 3"]


@pytest.mark.parametrize("what", ["incidence", "hazard", "weibull"])
def test_the_frame_holds_both_fits(what):
    slow, fast = (js.parametric_aft(f"Surv({factor} * time, status) ~ 1", lung()) for factor in (5, 1))
    times = np.linspace(1, 700)
    alone = [fit.plot(what, times=times).get_ylim() for fit in (slow, fast)]
    for first, second in ((slow, fast), (fast, slow)):
        ax = second.plot(what, first.plot(what, times=times), times=times)
        assert ax.get_ylim()[1] > 0.95 * max(top for _, top in alone)


def test_forests_share_rows_by_name_and_calibrations_are_told_apart():
    data = js.datasets.load("lung").dropna()
    fits = [js.cox(f"Surv(time, status) ~ {terms}", data) for terms in ("age + sex", "sex + ecog")]
    forest = fits[1].plot("forest", ax=fits[0].plot("forest"))
    names = np.array([label.get_text() for label in forest.get_yticklabels()])
    for fit, line in zip(fits, forest.lines[:2], strict=True):
        assert list(names[line.get_ydata().round().astype(int)]) == list(fit.coef.index)
        np.testing.assert_allclose(line.get_xdata(), np.exp(fit.coef))
    with pytest.raises(js.DataError, match="axes of its own"):
        fits[0].plot("forest", ax=forest, level=0.9)
    calibration = None
    for fit in fits:
        calibration = fit.plot("calibration", newdata=data, times=365, ax=calibration)
    for ax in (forest, calibration):
        named = {line.get_label().split(",")[0]: line.get_color() for line in ax.lines if "~" in line.get_label()}
        assert named == {"~ age + sex": "C0", "~ sex + ecog": "C1"}
        assert sum("~" in text.get_text() for text in ax.get_legend().get_texts()) == 2

"""A pooled fit's terms, contrasts, averages, validation and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import lung
from scipy import stats

import jaxsurv as js
from jaxsurv.parts import parts_of
from jaxsurv.questions.held_out import deal

Y, ONE, OTHER = "Surv(time, status)", {"age": [60], "ecog": [2]}, {"age": [60], "ecog": [0]}


@pytest.fixture(scope="module")
def imputed():
    data, rng = lung().dropna().query("ecog < 3"), np.random.default_rng(0)
    is_seen, n = data.index % 4 > 0, len(data)
    return [
        data.assign(
            ecog=data.ecog.where(is_seen, rng.integers(0, 3, n)), age=data.age.where(is_seen, rng.integers(40, 80, n))
        )
        for _ in range(4)
    ]


@pytest.fixture(scope="module")
def fits(imputed):
    return [js.cox(f"{Y} ~ s(age) + C(ecog)", data) for data in imputed]


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def rubin(values):
    """From rows of an estimate and its symmetric limits."""
    estimates, _, upper = np.transpose(values)
    within, between = np.mean(((upper - estimates) / 1.959964) ** 2), 1.25 * np.var(estimates, ddof=1)
    return [
        estimates.mean(),
        *stats.t.interval(0.95, 3 * (1 + within / between) ** 2, estimates.mean(), np.sqrt(within + between)),
    ]


def test_terms_are_tested_by_walds_rule_and_smooths_by_their_p_values(fits):
    pooled = js.pool(fits)
    table, squares = pooled.terms(), stats.chi2.isf([fit.terms().loc["s(age)", "p_value"] for fit in fits], 3)
    rise = 1.25 * np.var(np.sqrt(squares), ddof=1)
    by_hand = stats.f.sf((squares.mean() / 3 - 5 / 3 * rise) / (1 + rise), 3, 3**0.25 * (1 + 1 / rise) ** 2)
    assert_allclose(table["p_value"][["s(age)", "C(ecog)"]], [by_hand, pooled.wald_tests().loc["C(ecog)", "p_value"]])
    assert_allclose(table["edf"], np.mean([fit.terms()["edf"] for fit in fits], axis=0))


@pytest.mark.filterwarnings("ignore:.*only approximates the frailty")
def test_equal_fits_answer_as_one():
    data = js.datasets.load("retinopathy")[:200]
    fit = js.cox(f"{Y} ~ treated + frailty(patient)", data)
    pooled = js.pool([fit, fit])
    assert_allclose(pooled.terms(), fit.terms(), rtol=0.1, atol=1e-4)  # one is Wald's test, and one follows the limits
    assert_allclose(pooled.terms().iloc[1], fit.terms().iloc[1], rtol=1e-4)
    assert_allclose(pooled.random_effects(), fit.random_effects(), atol=1e-9)
    assert_allclose(pooled.cross_validate(30, 2), fit.cross_validate(30, 2))


def test_a_contrast_is_that_of_the_pooled_predictions(imputed):
    pooled = js.pool(js.parametric_aft(f"{Y} ~ age + ecog", data) for data in imputed)
    rows = {"age": [50, 70], "ecog": [2, 1], "now": [100, 200]}
    table = pooled.contrast("survival", [300, 500], rows, OTHER, given="now")
    gap = pooled.survival([300, 500], rows, given="now") - pooled.survival([300, 500], OTHER, given=[100, 200])
    assert_allclose(table["estimate"], gap.ravel())
    assert_allclose(
        pooled.contrast("mean", 500, ONE, OTHER)["estimate"],
        pooled.mean(ONE, horizon=500) - pooled.mean(OTHER, horizon=500),
    )
    assert pooled.contrast("survival", 300, ONE, ONE).to_numpy().tolist() == [[0, 0, 0, 1]]


def test_a_ratio_of_hazards_is_the_pooled_coefficients(imputed):
    pooled = js.pool(js.cox(f"{Y} ~ age + C(ecog)", data) for data in imputed)
    table = pooled.contrast("hazard", 300, ONE, OTHER, ratio=True)
    assert_allclose(
        table.iloc[0], [*pooled.hazard_ratios().iloc[-1], pooled.summary().table["p_value"].iloc[-1]], rtol=1e-5
    )


def test_each_fit_is_averaged_over_its_own_imputation(imputed, fits, tmp_path):
    average = js.pool(fits).average(imputed)
    each = [fit.average(data).cumulative_hazard(300) for fit, data in zip(fits, imputed, strict=True)]
    assert_allclose(average.survival(300), np.exp(-stats.gmean(each)))
    gap = average.contrast("survival", 300, {"ecog": [2]}, {"ecog": [0]})["estimate"]
    assert_allclose(gap, np.diff(average.survival(300, {"ecog": [0, 2]})[:, 0]))
    average.save(tmp_path / "average.json")
    assert_allclose(js.load(tmp_path / "average.json").survival(300), average.survival(300))
    assert "average, pooled" in average.summary().title and "average, pooled" in average.plot().get_title("left")
    with pytest.raises(js.DataError, match="one for each of the 4"):
        js.pool(fits).average(imputed[:2])


def test_measures_follow_rubin_on_the_logit_scale(imputed, fits):
    table = js.pool(fits).performance(Y, imputed, 300)
    each = [fit.performance(Y, data, 300) for fit, data in zip(fits, imputed, strict=True)]
    assert_allclose(table.loc["calibration_slope"], rubin([one.loc["calibration_slope"] for one in each]), rtol=1e-6)
    logits = [stats.logistic.ppf(one.loc["auc_300"]) for one in each]
    assert_allclose(table.loc["auc_300"], stats.logistic.cdf(rubin(logits)), rtol=1e-6)


def test_a_subject_has_one_fold_in_all_imputations(imputed):
    each = [
        parts_of(js.cox(f"{Y} ~ age + ecog", data.sample(frac=1, random_state=at))) for at, data in enumerate(imputed)
    ]
    folds = []
    for parts, shares in zip(each, deal(each, 5, 0), strict=True):
        sample = parts.sample
        alone = np.where(sample.counts == 1, shares.argmax(axis=0), np.nan)  # equal rows share their folds
        folds.append(alone[sample.positions][np.argsort(sample.labels)])
    assert np.isfinite(folds).mean() > 0.9 and not np.nansum(np.ptp(folds, axis=0))


def test_plots_show_the_pooled_numbers(imputed, fits):
    pooled = js.pool(fits)
    ages, values = pooled.plot(newdata=ONE).lines[0].get_data()
    assert_allclose(values, pooled.survival(ages, ONE)[0])
    ages, values = pooled.plot(newdata=ONE, versus=OTHER, times=[100, 300]).lines[0].get_data()
    assert_allclose(values, pooled.contrast("survival", ages, ONE, OTHER)["estimate"])
    assert_allclose(pooled.plot("forest").lines[0].get_xdata(), pooled.hazard_ratios()["hazard_ratio"])
    assert_allclose(pooled.plot("effects")[1].lines[0].get_ydata(), pooled.effect("ecog", [0, 1, 2], 0)["estimate"])
    twice, once = (each.plot("calibration", newdata=imputed[0], times=300) for each in (js.pool(fits[:1] * 2), fits[0]))
    assert_allclose(twice.lines[1].get_xydata(), once.lines[1].get_xydata())


@pytest.mark.parametrize("ratio", [False, True])
def test_a_contrasts_p_value_is_the_single_fits_at_any_level(ratio):
    data = js.datasets.load("lung").assign(centre=lambda rows: np.arange(len(rows)) % 12)
    one, other = (
        js.cox("Surv(time, status) ~ sex + cluster(centre)", rows)
        for rows in (data, data.assign(sex=np.r_[data["sex"][9::-1], data["sex"][10:]]))
    )
    asked = "survival", [100, 365], {"sex": [2]}, {"sex": [1]}
    for level in (0.8, 0.99):
        pooled = js.pool([one, one]).contrast(*asked, ratio=ratio, level=level)
        assert_allclose(pooled, one.contrast(*asked, ratio=ratio, level=level), rtol=1e-6)
    narrow, wide = (js.pool([one, other]).contrast(*asked, ratio=ratio, level=level) for level in (0.8, 0.99))
    assert_allclose(narrow["p_value"], wide["p_value"])
    with pytest.raises(js.DataError, match="no simultaneous band"):
        js.pool([one, one]).contrast(*asked, simultaneous=True)


def small_group(events):
    """Twelve of 120 units, with so many events."""
    rng = np.random.default_rng(1)
    life, end = rng.exponential(15, 120), rng.uniform(3, 10, 120)
    life[:12] = np.where(np.arange(12) < events, 1 + np.arange(12) / 2, np.inf)
    return {"t": np.minimum(life, end), "e": life < end, "g": 1 * (np.arange(120) < 12), "c": np.arange(120) % 8}


@pytest.mark.parametrize("sides", [(1, 0), (0, 1)])
@pytest.mark.parametrize("events", [(0, 4, 0, 0, 0), (1, 5, 1)])
def test_a_contrast_stays_within_what_the_two_bands_allow(events, sides):
    pooled = js.pool(js.kaplan_meier("Surv(t, e) ~ g", small_group(count)) for count in events)
    rows = [{"g": [side]} for side in sides]
    (_, low, high), (_, least, most) = (np.ravel(pooled.band("incidence", [5], each)) for each in rows)
    gap = pooled.contrast("incidence", [5], *rows).iloc[0]
    assert low - most - 1e-9 <= gap.lower < gap.estimate < gap.upper <= high - least + 1e-9
    assert gap.lower < 0 < gap.upper and gap.p_value > 0.05


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize(
    ("estimator", "more", "events"), [(js.cox, "", 0), (js.cox, " + cluster(c)", 5), (js.parametric_aft, "", 2)]
)
def test_pooled_ratios_are_the_effects_and_for_equal_fits_their_own(estimator, more, events):
    one, other = (estimator(f"Surv(t, e) ~ g{more}", small_group(count)) for count in (events, events + 1))
    ratios = "hazard_ratios" if estimator is js.cox else "time_ratios"
    same, mixed = js.pool([one] * 3), js.pool([one, other, one])
    assert_allclose(getattr(same, ratios)(), getattr(one, ratios)(), rtol=1e-6)
    assert_allclose(same.summary().table.loc["g", "p_value"], one.summary().table.loc["g", "p_value"], rtol=1e-6)
    assert_allclose(getattr(mixed, ratios)(0.9), mixed.effect("g", [1], 0, level=0.9), rtol=1e-4)


def test_a_contrasts_limits_leave_out_no_effect_just_when_its_p_value_is_small():
    """With ten clusters the fits' own tests are Student's, and these contrasts are close to the 5% level."""
    rng, unit = np.random.default_rng(4), np.arange(120)
    life, end = rng.exponential(8, 120) * np.where(unit < 15, 4, 1), rng.uniform(3, 10, 120)
    data = {"t": np.minimum(life, end), "e": life < end, "c": unit % 10}
    groups = [1 * np.where(rng.random(120) < 0.1, rng.random(120) < 0.12, unit < 15) for _ in range(4)]
    pooled = js.pool(js.cox("Surv(t, e) ~ g + cluster(c)", data | {"g": g}) for g in groups)
    table = pooled.contrast("incidence", [2, 3, 4, 5, 6], {"g": [1]}, {"g": [0]})
    assert ((table.upper < 0) == (table.p_value < 0.05)).all() and table.p_value.between(0.03, 0.07).all()


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("estimator", [js.cox, js.parametric_aft])
def test_fits_that_all_show_a_low_risk_still_do_when_some_have_no_events(estimator):
    """The estimate of a fit without events is far below the others, and its upper limit is not."""
    life, group = np.random.default_rng(0).exponential(3, 100), 1 * (np.arange(100) < 20)
    lives = [np.where(group, np.where(np.arange(100) < count, 2, 9), life) for count in [0, 1, 0, 1, 1, 2, 0, 1] * 2]
    fits = [estimator("Surv(t, e) ~ g", {"t": np.minimum(t, 5), "e": t < 5, "g": group}) for t in lives]
    pooled, asked = js.pool(fits), ("incidence", [4], {"g": [1]})
    uppers = [fit.band(*asked)[2].item() for fit in fits]
    assert np.median(uppers) < pooled.band(*asked)[2] < 1.15 * max(uppers)
    ratio = pooled.contrast(*asked, {"g": [0]}, ratio=True).iloc[0]
    assert ratio.upper < 0.5 and ratio.p_value < 0.01 and pooled.terms().loc["g", "p_value"] < 0.01

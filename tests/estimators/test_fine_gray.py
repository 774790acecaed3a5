import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

FORMULA = "Surv(time, outcome) ~ age + male"


def fine_gray(formula, data, **options):
    return js.fine_gray(formula, data, **{"cause": "death", "censored": "censored"} | options)


@pytest.fixture(scope="module")
def data():
    rows = js.datasets.load("mgus").dropna()[::12].reset_index(drop=True)
    rows.loc[::5, "outcome"] = "progression"
    return rows.assign(time=np.ceil(rows.time / 12), site=rows.index % 3, pair=rows.index // 2)


def as_spells(data):
    """Geskus's form: a unit that failed of another cause has a weighted spell for each later year."""
    spells = []
    for _, own in data.groupby("site"):
        censoring = js.kaplan_meier("Surv(time - 0.5 * (outcome != 'censored'), outcome == 'censored') ~ 1", own)
        for row in own.to_dict("records"):
            spells.append(row | {"start": 0, "w": 1})
            later = np.arange(row["time"], own.time.max()) if row["outcome"] == "progression" else []
            chances = censoring.survival(np.r_[row["time"] - 1, later])
            spells += [
                row | {"start": t, "time": t + 1, "w": w} for t, w in zip(later, chances[1:] / chances[0], strict=True)
            ]
    return type(data)(spells)


def test_it_is_coxs_model_on_weighted_spells(data):
    fit = fine_gray(f"{FORMULA} + strata(site)", data)
    twin = js.cox(
        "Surv(start, time, outcome == 'death') ~ age + male + strata(site)",
        as_spells(data),
        weights="w",
        ties="breslow",
    )
    assert_allclose(fit.coef, twin.coef, rtol=1e-6)
    assert_allclose(fit.incidence([3, 9], data[:4]), twin.incidence([3, 9], data[:4]), rtol=1e-6)


def test_errors_are_the_infinitesimal_jackknifes_with_the_censoring_estimated(data, monkeypatch):
    data, formula = data[:50], f"{FORMULA} + strata(site)"
    fit = fine_gray(formula, data)
    slopes = np.array([(fine_gray(formula, data, weights=1 + 1e-4 * row).coef - fit.coef) / 1e-4 for row in np.eye(50)])
    assert_allclose(fit.covariance(), slopes.T @ slopes, rtol=2e-3)
    pairs = slopes[::2] + slopes[1::2]
    assert (fine_gray(f"{formula} + cluster(pair)", data).se ** 2 > (pairs**2).sum(axis=0) * 25 / 24).all()
    monkeypatch.setattr("jaxsurv.fit.leverage._HEAVY", np.inf)  # so that no pair's score is enlarged
    assert_allclose(fine_gray(f"{formula} + cluster(pair)", data).covariance(), pairs.T @ pairs * 25 / 24, rtol=2e-3)


def test_it_matches_cmprsk():
    fit = fine_gray(FORMULA, js.datasets.load("mgus"), cause="progression")
    assert_allclose([fit.coef, fit.se], [[-0.01733815, -0.26003824], [0.0057371, 0.18568103]], rtol=5e-3)


def test_without_covariates_it_is_close_to_aalen_johansen():
    data, ages = js.datasets.load("mgus"), [24, 120, 240]
    steps = js.competing_risks("Surv(time, outcome) ~ 1", data, censored="censored").cause("death")
    assert_allclose(
        fine_gray("Surv(time, outcome) ~ 1", data).band("incidence", ages), steps.band("incidence", ages), rtol=0.02
    )


def test_weights_repeat_rows_and_a_file_gives_the_same(data, tmp_path):
    fit = fine_gray("Surv(time, outcome) ~ s(age) + male", data, weights=1 + data.site)
    repeated = fine_gray("Surv(time, outcome) ~ s(age) + male", data.loc[data.index.repeat(1 + data.site)])
    fit.save(tmp_path / "fit.json")
    assert_allclose(
        js.load(tmp_path / "fit.json").band("incidence", 5, data[:2]),
        repeated.band("incidence", 5, data[:2]),
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: fine_gray(FORMULA, d).incidence(9, d[:1], given=2), "given age"),
        (lambda d: fine_gray(FORMULA, d).survival(9, d[:1]), "all causes"),
        (lambda d: fine_gray(FORMULA, d, cause="deaht"), "Did you mean 'death'"),
        (lambda d: fine_gray(FORMULA, d, cause=None), "Name the labels"),
        (lambda d: fine_gray("Surv(time / 2, time, outcome) ~ age", d), "from age 0"),
        (lambda d: fine_gray(f"{FORMULA} + frailty(site)", d), "frailty"),
    ],
)
def test_refusals(data, call, words):
    with pytest.raises(js.DataError, match=words):
        call(data)

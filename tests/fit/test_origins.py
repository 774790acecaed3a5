"""Where each stratum has its own baseline, no answer depends on a column's origin."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("error::jaxsurv.DataWarning")
TERMS = "year * strata(g)"
Y, CAUSES = f"Surv(t, e) ~ {TERMS}", f"Surv(t, why) ~ {TERMS}"
AGES = [0.3, 0.8]
FITS = {
    "cox": lambda d: js.cox(Y, d),
    "shrunk cox": lambda d: js.cox(Y, d, shrink=True),
    "ridge": lambda d: js.cox("Surv(t, e) ~ year + ridge(year:g) + strata(g)", d),
    "cox with an offset": lambda d: js.cox("Surv(t, e) ~ strata(g) + offset(0.2 * year * (g == 'b'))", d),
    "fine_gray": lambda d: js.fine_gray(CAUSES, d, cause="wear", censored="none"),
    "spline": lambda d: js.spline_hazard(Y, d, knots=3),
    "cox causes": lambda d: js.competing_risks(CAUSES, d, censored="none", model=js.cox),
    "spline causes": lambda d: js.competing_risks(CAUSES, d, censored="none", model=js.spline_hazard, knots=3),
}


def study(origin, n=300):
    rng = np.random.default_rng(0)
    year, g = rng.uniform(-5, 5, n), np.resize(list("abc"), n)
    life = rng.exponential(size=n) / np.exp(year * np.resize([0.3, -0.3, 0.1], n))
    why = np.where(life < 2, rng.choice(["wear", "shock"], n), "none")
    return pd.DataFrame({"t": life.clip(max=2), "e": life < 2, "why": why, "year": year + origin, "g": g})


def units(origin):
    return pd.DataFrame({"year": np.array([-2.0, 1, 3]) + origin, "g": list("abc")})


def test_cox_matches_r_far_from_the_origin():
    """survival's coxph(Surv(t, e) ~ year * strata(g)), and its survfit, on `study(0)`."""
    fit = js.cox(Y, study(2000))
    assert_allclose(fit.coef, [0.36318539253, -0.64925527907, -0.29108949951], rtol=1e-6)
    assert_allclose(fit.loglik, -911.71539157, rtol=1e-9)
    assert_allclose(fit.survival(0.8, units(2000)).ravel(), [0.72143046899, 0.46409375175, 0.44015868356], rtol=1e-6)
    assert_allclose(
        js.cox(Y, study(0)).baseline([0.8])["cumulative_hazard"],
        [0.67509928487, 1.0219094246, 0.66101229464],
        rtol=1e-6,
    )


def test_the_centred_baseline_stands_at_the_mean_of_all_strata():
    data = study(0).assign(year=lambda d: d.year + 4 * (d.g == "b"))
    fit = js.cox("Surv(t, e) ~ year + strata(g)", data)
    at_mean = fit.cumulative_hazard(AGES, units(0).assign(year=data.year.mean()))
    assert_allclose(fit.baseline(AGES, centered=True)["cumulative_hazard"], at_mean.ravel())


@pytest.mark.parametrize("name", FITS)
def test_bands_and_files_ignore_the_origin(name, tmp_path):
    near, far = FITS[name](study(0)), FITS[name](study(2000))
    far.save(tmp_path / "whole.json")
    far.save(tmp_path / "bare.json", rows=False)
    near.save(tmp_path / "near.json", rows=False)

    def band(fit, origin):
        return np.array((fit.cause("wear") if "causes" in name else fit).band("incidence", AGES, units(origin)))

    expected = band(near, 0)
    assert_allclose(band(far, 2000), expected, atol=1e-5)
    assert_allclose(band(js.load(tmp_path / "whole.json"), 2000), expected, atol=1e-5)
    bare = band(js.load(tmp_path / "bare.json"), 2000)
    assert_allclose(bare, band(js.load(tmp_path / "near.json"), 0), atol=0.01)
    assert_allclose(bare, expected, atol=0.01 if "spline" in name else 0.07)


@pytest.mark.parametrize("name", ["cox", "fine_gray", "spline"])
def test_the_bootstrap_ignores_the_origin(name):
    near, far = (FITS[name](study(at)).bootstrap(50, seed=1).band("incidence", AGES, units(at)) for at in (0, 2000))
    assert_allclose(far, near, atol=1e-4)


def test_the_jax_model_centres_each_stratum():
    fit = FITS["spline"](study(2000))
    with jax.enable_x64():
        model = fit.to_jax()
        hazard = jax.jit(jax.vmap(model.cumulative_hazard, (None, None, 0)))
        hazards = hazard(model.params, 0.8, model.encode(units(2000)))
    assert_allclose(hazards, FITS["spline"](study(0)).cumulative_hazard(0.8, units(0)).ravel(), rtol=1e-4)


def test_a_file_without_rows_has_no_stratums_mean(tmp_path):
    data = study(2000).assign(year=lambda d: d.year + 30 * (d.g == "b"))
    js.cox("Surv(t, e) ~ year + strata(g)", data).save(tmp_path / "fit.json", rows=False)
    scaling = js.load(tmp_path / "fit.json").__jaxsurv_record__().hazards[0].model.optimum.scaling
    years = scaling.centres(3)[:, 1]
    assert_allclose(years, years.round(), rtol=0, atol=1e-9)
    assert_allclose(years, data.groupby("g").year.mean(), rtol=0, atol=3)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(js.parametric_aft, {"family": "gompertz"}), (js.spline_hazard, {"knots": 3}), (js.cox, {})],
)
def test_an_offset_that_the_columns_span_only_moves_their_coefficients(estimator, options):
    plain, moved = (
        estimator(f"Surv(t, e) ~ year + {'strata(g)' if estimator is js.cox else 'g'} {more}", study(0), **options)
        for more in ("", "+ offset(30 * year)")
    )
    assert_allclose(moved.coef + 30 * (moved.coef.index == "year"), plain.coef, atol=1e-5)

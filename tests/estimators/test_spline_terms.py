"""Strata, offsets and clusters in the penalized models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import fit, lung, units

import jaxsurv as js

STRATA, AGES = "Surv(time, status) ~ age + ecog + strata(sex)", [100, 400, 800]


@pytest.mark.parametrize("options", [{"penalty": 0}, {"penalty": 0, "shape": "increasing"}])
def test_strata_without_covariates_are_separate_fits_on_shared_knots(options):
    data = lung().assign(status=lambda d: d.status * (d.time < 700), time=lambda d: d.time.clip(upper=700))
    joint = js.spline_hazard("Surv(time, status) ~ strata(sex)", data, knots=[250], **options)
    apart = [
        js.spline_hazard("Surv(time, status) ~ 1", rows, knots=[250], **options) for _, rows in data.groupby("sex")
    ]
    assert_allclose(joint.loglik, sum(one.loglik for one in apart), rtol=1e-7)
    assert_allclose(joint.spline_coef, [one.spline_coef for one in apart], rtol=1e-4, atol=1e-9)
    bands = np.stack([one.band("survival", AGES) for one in apart], axis=1)
    assert_allclose(joint.band("survival", AGES, {"sex": [1, 2]}), bands, rtol=1e-3)


@pytest.mark.slow
def test_stratified_effects_and_curves_are_near_coxs_and_can_be_saved_and_sampled(tmp_path):
    spline, cox, new = js.spline_hazard(STRATA, lung()), js.cox(STRATA, lung()), lung().groupby("sex").head(1)
    assert (abs(spline.coef - cox.coef) < 0.15 * cox.se).all()
    assert_allclose(spline.se, cox.se, rtol=0.03)
    assert_allclose(spline.survival(AGES, new), cox.survival(AGES, new), atol=0.05)
    spline.save(tmp_path / "fit.json")
    assert_allclose(js.load(tmp_path / "fit.json").quantile(0.5, new), spline.quantile(0.5, new))
    assert_allclose(spline.sample(chains=2).se, spline.se, rtol=0.15)


@pytest.mark.parametrize("name", ["mixture_aft", "spline_hazard"])
def test_an_offset_of_a_covariate_moves_only_its_coefficient(name):
    plain, moved = (fit(name, units(), "Surv(time, event) ~ x" + more) for more in ("", " + offset(0.7 * x + 3)"))
    assert_allclose(moved.coef["x"], plain.coef["x"] - 0.7, atol=1e-5)
    assert_allclose(*(one.band("survival", [5, 12], {"x": [0, 1]}) for one in (plain, moved)), atol=1e-5)


@pytest.mark.parametrize("name", ["mixture_aft", "spline_hazard"])
def test_copies_within_clusters_neither_roughen_the_fit_nor_narrow_its_bands(name):
    data = lung().assign(id=lambda d: d.index)
    once, many = (fit(name, data.loc[data.index.repeat(k)], "Surv(time, status) ~ sex + cluster(id)") for k in (1, 20))
    assert abs(many.edf - once.edf) < 1
    widths = [np.diff(one.band("survival", AGES, {"sex": [1]})[1:], axis=0) for one in (once, many)]
    assert_allclose(*widths, rtol=0.1)
    with pytest.raises(js.DataError, match="frailty"):
        many.sample()


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("strata(age)", "no events in the stratum age = 39"),
        ("strata(age, sex)", "up to 50"),
    ],
)
def test_strata_that_cannot_be_fitted_are_named(right, message):
    with pytest.raises(js.DataError, match=message):
        js.spline_hazard(f"Surv(time, status) ~ {right}", lung())

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import LUNG, lung, units

import jaxsurv as js
from jaxsurv import cli
from jaxsurv.saving.codec import decode
from jaxsurv.saving.schema import Code

Y, CAUSES = "Surv(time, status)", "Surv(time, status * (1 + (age % 3 == 0))) ~ age + sex"
FITS = {  # with how closely the limits agree
    "spline": (lambda d: js.spline_hazard(f"{Y} ~ s(age) + strata(sex)", d), 1e-9),
    "clustered weibull": (lambda d: js.parametric_aft(f"{LUNG} + cluster(name)", d), 1e-9),
    "kaplan_meier": (lambda d: js.kaplan_meier(f"{Y} ~ sex", d), 1e-6),
    "cox": (lambda d: js.cox(f"{Y} ~ age + strata(sex)", d), 1e-3),
    "clustered cox": (lambda d: js.cox(f"{LUNG} + cluster(name)", d), 0.05),
    "fine_gray": (lambda d: js.fine_gray(CAUSES, d, cause=1, censored=0), 1e-3),
    "cox cause": (lambda d: js.competing_risks(CAUSES, d, censored=0, model=js.cox).cause(2), 5e-3),
    "frailty cause": (
        lambda d: js.competing_risks(
            f"{CAUSES} + offset(ecog / 9) + offset(sex / 9) + (1 | ward)",
            d.assign(ward=d.index % 4),
            censored=0,
            model=js.parametric_aft,
        ).cause(1),
        1e-6,
    ),
    "spline cause": (lambda d: js.competing_risks(CAUSES, d, censored=0, model=js.spline_hazard).cause(1), 1e-6),
}


@pytest.fixture(scope="module")
def data():
    return lung().dropna().assign(name=lambda d: [f"patient {at // 2}" for at in range(len(d))])


def shared(fit, folder):
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        fit.save(folder / "fit.json", rows=False)
    return js.load(folder / "fit.json")


def contents(value):
    """All the numbers and the words in a file."""
    if isinstance(value, dict) and value["type"] == "array":
        return decode(value, Code()).ravel().tolist()
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return [value] if parts is None else [leaf for part in parts for leaf in contents(part)]


@pytest.mark.parametrize("name", FITS)
def test_it_predicts_with_limits_and_refuses_what_needs_rows(name, data, tmp_path):
    fit, tolerance = FITS[name][0](data), FITS[name][1]
    loaded, response = shared(fit, tmp_path), fit.summary().facts["Formula"].partition("~")[0]
    assert_allclose(loaded.incidence([200, 400], data[:3]), fit.incidence([200, 400], data[:3]))
    assert_allclose(
        loaded.band("incidence", [200, 400], data[:3]), fit.band("incidence", [200, 400], data[:3]), tolerance
    )
    assert_allclose(loaded.performance(response, data, 300), fit.performance(response, data, 300), rtol=2e-3)
    assert loaded.n == fit.n and loaded.summary().facts == fit.summary().facts
    if hasattr(fit, "coef"):
        assert_allclose([loaded.coef, loaded.se], [fit.coef, fit.se])
    for call in (loaded.cross_validate, loaded.bootstrap):
        with pytest.raises(js.DataError, match="rows=False"):
            call()


def test_the_file_names_no_unit_and_does_not_grow(tmp_path):
    sizes = []
    for n in (300, 10_000):
        data = units(n).assign(u=np.random.default_rng(0).normal(size=n)).rename(index="patient {}".format)
        loaded = shared(js.parametric_aft("Surv(time, event) ~ x + u", data), tmp_path)
        saved = pd.Series(contents(json.loads((tmp_path / "fit.json").read_text())["content"]))
        assert (
            not saved.isin([*data.index, *data.time]).any() and saved.isin(data.u).sum() <= 6
        )  # the median, to plot at
        sizes.append(len(saved))
    assert sizes[1] < 1.1 * sizes[0]
    assert loaded.forecast([5], {"x": [0], "u": [0]}, given=3).table["expected"].item() > 0
    with pytest.raises(js.DataError, match="rows=False"):
        loaded.residuals()


def test_a_frailtys_groups_are_left_out(data, tmp_path):
    fit, new = js.parametric_aft(f"{Y} ~ sex + frailty(name)", data), data[:2]
    with pytest.warns(js.DataWarning, match="new group only"):
        fit.save(tmp_path / "fit.json", rows=False)
    assert "patient" not in (tmp_path / "fit.json").read_text()
    with pytest.warns(js.DataWarning, match="every group as new"):
        assert_allclose(
            js.load(tmp_path / "fit.json").band("survival", 300, new), fit.band("survival", 300, new[["sex"]])
        )


def test_coxs_file_warns_and_cannot_be_solved_for_covariates(data, tmp_path):
    with pytest.warns(js.DataWarning, match="time of every event"):
        js.cox(f"{Y} ~ age", data).save(tmp_path / "fit.json", rows=False)
    record = js.load(tmp_path / "fit.json").__jaxsurv_record__()
    means = record.errors.shared[0, 1:] / record.estimate[1:]  # of age, in each risk set
    assert len(np.unique(means.round(12))) <= len(means) / 10
    with pytest.raises(js.DataError, match="takes no rows=False"):
        js.turnbull(f"{Y} ~ 1", data).save(tmp_path / "other.json", rows=False)


def test_the_command_cross_validates_and_leaves_the_rows_out(tmp_path, capsys):
    path, fit = str(tmp_path / "fit.json"), ["fit", "lung", f"{Y} ~ age + sex", "--model", "parametric"]
    assert not cli.main([*fit, "--cross-validate", "3", "--times", "365", "--save", path, "--no-rows"])
    auc = js.parametric_aft(fit[2], lung()).cross_validate(365, 3).loc["auc_365", "estimate"]
    assert f"{auc:.4g}" in capsys.readouterr().out and "without its rows" in str(js.load(path).summary())
    assert not cli.main(["predict", path, "lung", "--times", "365", "--level", "0.9"])
    assert cli.main([*fit, "--no-rows"]) and "needs --save" in capsys.readouterr().err

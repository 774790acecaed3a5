"""Studies as they come: redundant columns, rare levels, many strata, rounded times and slips in the formula."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import REGRESSIONS, fit, lung, units

import jaxsurv as js

regressions = pytest.mark.parametrize("name", REGRESSIONS[:4])
Y = "Surv(time, event) ~ "


@regressions
def test_a_level_without_events_leaves_the_other_terms_alone(name):
    data = units(400).assign(site=np.resize(["north", "south", "east"], 400))
    data.loc[data.index[data.event == 0][:3], "site"] = "island"
    with pytest.warns(js.DataWarning, match="site = island would run away") as caught:
        model = fit(name, data, Y + "x + site")
    without = fit(name, data[data.site != "island"], Y + "x + site")
    assert len(caught) == 1 and "island" in str(model.summary())
    assert_allclose([model.coef["x"], model.se["x"]], [without.coef["x"], without.se["x"]], rtol=0.03)


@regressions
def test_a_dot_is_all_columns_but_the_response_and_the_weights(name):
    data = units().assign(z=np.arange(100) % 7, n=1 + np.arange(100) % 3)
    assert fit(name, data, Y + ".", weights="n").coef.equals(fit(name, data, Y + "x + z", weights="n").coef)


def test_an_effect_in_each_stratum_is_that_of_its_own_fit():
    model = js.cox("Surv(time, status) ~ age:strata(sex)", lung())
    own = [js.cox("Surv(time, status) ~ age", rows) for _, rows in lung().groupby("sex")]
    assert_allclose(model.coef, [each.coef["age"] for each in own], rtol=1e-6)
    assert_allclose(model.loglik, sum(each.loglik for each in own))


def test_matched_pairs_give_mcnemars_estimate_and_test():
    pairs, first = 20_000, 11_000
    data = pd.DataFrame({"pair": np.arange(pairs).repeat(2), "x": np.tile([1, 0], pairs), "event": 1})
    data["time"] = np.where((data.pair < first) == (data.x == 1), 3, 4)
    model = js.cox(Y + "x + strata(pair)", data)
    assert_allclose([*model.coef, *model.se], [np.log(11 / 9), np.sqrt(1 / 11_000 + 1 / 9000)])
    assert_allclose(js.compare(Y + "x + strata(pair)", data, method="logrank").statistic, 2000**2 / pairs)


@pytest.mark.parametrize("name", ["mixture_aft", "spline_hazard"])
@pytest.mark.parametrize("share", [1, 0.8])
def test_rounded_times_keep_their_effect_and_warn_once(name, share):
    data = units(600)
    rounded = np.where(np.arange(600) < 600 * share, np.round(data.time / 3).clip(lower=0.4) * 3, data.time)
    with pytest.warns(js.DataWarning, match=r"look rounded.*Interval\(") as caught:
        model = fit(name, data.assign(time=rounded))
    exact = fit(name, data)
    assert len(caught) == 1 and abs(model.coef["x"] - exact.coef["x"]) < 0.5 * exact.se["x"]
    assert_allclose(model.se["x"], exact.se["x"], rtol=0.2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (Y + "x + I(time > 10)", "time is on both sides"),
        (Y + "x + cluster(x)", "lie in one cluster"),
        ("Surv(time, CNSR) ~ x", "CNSR"),
        ("Surv(time, censored) ~ x", "censored"),
    ],
)
def test_a_slip_in_the_formula_is_named(formula, message):
    with pytest.warns(js.DataWarning) as caught:
        js.parametric_aft(formula, units().assign(CNSR=lambda d: d.event, censored=lambda d: d.event))
    assert message in str(caught[0].message)


def test_a_unit_far_older_than_all_others_is_named_and_does_not_cancel_replacement():
    data, costs = units(400).query("x == 0"), {"planned_cost": 1, "failure_cost": 5}
    usual = js.spline_hazard(Y + "1", data).replacement_age(**costs)
    data = pd.concat([data.assign(entry=0), pd.DataFrame({"time": 120, "event": 0, "entry": 110}, ["relic"])])
    with pytest.warns(js.DataWarning) as caught:
        best = js.spline_hazard("Surv(entry, time, event) ~ 1", data).replacement_age(**costs)
    assert "row relic" in str(caught[0].message)
    assert_allclose(best[["age", "cost_rate"]], usual[["age", "cost_rate"]], rtol=0.15)


def test_counts_test_proportional_hazards_as_repeated_rows_do():
    """R's cox.zph gives these statistics for the repeated rows, and others for the weights."""
    data = lung().assign(n=1 + np.arange(len(lung())) % 2)
    table = js.cox("Surv(time, status) ~ age", data, weights="n").test_proportional_hazards()
    assert_allclose(table["statistic"], 0.61281163, rtol=1e-5)


@pytest.mark.parametrize("left", ["Surv(time)", "Surv(time, event=event)", "Surv(0 * time, time, event)"])
def test_the_intervals_that_the_warning_offers_can_be_pasted(left):
    data = units(400).assign(time=lambda d: np.ceil(d.time / 3) * 3, event=1)
    with pytest.warns(js.DataWarning) as caught:
        js.spline_hazard(f"{left} ~ x", data)
    up, down = re.findall(r"write (Interval\(.*?\))\.(?: |$)", str(caught[0].message))
    for response, ends in ((up, (data.time - 3, data.time)), (down, (data.time, data.time + 3))):
        assert_allclose(js.parametric_aft(f"{response} ~ 1", data).loglik, js.parametric_aft(js.Interval(*ends)).loglik)


def test_a_frailty_of_centres_does_not_hide_that_subjects_fail_repeatedly():
    data = units(120).assign(subject=np.arange(120) // 2, centre=np.arange(120) // 20, event=1)
    data["time"] = data.groupby("subject").time.cumsum()
    js.cox("Surv(time, event, id=subject) ~ frailty(subject)", data)
    with pytest.warns(js.DataWarning, match="within a group of centre"):
        js.cox("Surv(time, event, id=subject) ~ frailty(centre)", data)


@pytest.mark.parametrize(
    ("short", "written_out"),
    [
        (". - ecog", "age + sex"),
        (". - `ecog` - sex", "age"),
        (". - ecog + age:sex", "age * sex"),
        ("(. - ecog) * sex", "age * sex"),
        (". + age", "age + sex + ecog"),
        ("`age` + sex - age", "sex"),
    ],
)
def test_a_column_is_one_term_with_or_without_backticks_and_within_the_dot(short, written_out):
    data = js.datasets.load("lung")[["time", "status", "age", "sex", "ecog"]]
    one, other = (js.cox(f"Surv(time, status) ~ {right}", data).coef for right in (short, written_out))
    pd.testing.assert_series_equal(one, other)


def test_a_column_that_costs_many_rows_is_named():
    data = js.datasets.load("lung").assign(note=lambda d: d.age.where(d.index % 2 == 0) ** 2)
    with pytest.warns(js.DataWarning, match="Left out 113 rows .* note is empty in 50% of the rows"):
        js.cox("Surv(time, status) ~ sex + note", data)


@pytest.mark.parametrize("term", ["frailty(ecog * sex)", "(1 | ecog + sex)"])
def test_crossed_groups_are_not_read_as_arithmetic(term):
    with pytest.raises(js.DataError, match=r"\(1 \| a\) \+ \(1 \| b\)"):
        js.cox(f"Surv(time, status) ~ age + {term}", js.datasets.load("lung"))


def test_the_dot_leaves_the_response_out_of_the_scale_too():
    data = js.datasets.load("lung")[["time", "status", "sex"]]
    one, other = (js.parametric_aft("Surv(time, status) ~ sex", data, scale=side) for side in (".", "sex"))
    assert one.scale_coef.equals(other.scale_coef)


@regressions
@pytest.mark.parametrize("code", [999, -999])
def test_a_code_for_unknown_among_a_covariates_values_is_named(name, code):
    data = js.datasets.load("lung")
    data.loc[[3, 8], "age"] = code
    with pytest.warns(js.DataWarning, match=f"age is {code} in rows 3, 8, and otherwise from 39 to 82"):
        spoilt = fit(name, data, "Surv(time, status) ~ age + sex")
    assert "rows 3" not in str(spoilt.summary())

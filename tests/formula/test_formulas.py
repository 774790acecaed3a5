"""Responses, formulas and the kinds of table that hold them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import lung, units

import jaxsurv as js
from jaxsurv.formula.preparing import prepare

FORMULA = "Surv(time, event) ~ x"


def rows(sample):
    return np.column_stack([sample.entry, sample.lower, sample.upper])[sample.positions]


def test_the_three_ways_to_write_entry_agree():
    table = {"a": [0, 1, 2], "t": [3, 4, 5], "d": [1, 0, 1]}
    for left in ("Surv(a, t, d)", "Surv(t, d, entry=a)", "Interval(t, np.where(d == 1, t, np.inf), entry=a)"):
        assert_array_equal(rows(prepare(f"{left} ~ 1", table)), [[0, 3, 3], [1, 4, np.inf], [2, 5, 5]])


def test_empty_ends_are_censoring():
    sample = prepare("Interval(l, u) ~ 1", {"l": [None, 0, 2, 3, 4], "u": [1, 2, None, np.inf, 4]})
    assert_array_equal(rows(sample)[:, 1:], [[0, 1], [0, 2], [2, np.inf], [3, np.inf], [4, 4]])


@pytest.mark.parametrize("events", [[1, 0], [True, False], ["yes", "no"], [" Y", "n"], ["TRUE", "False"], [1.0, 0.0]])
def test_event_codings(events):
    assert_array_equal(js.Surv([1, 2], events).upper, [1, np.inf])


@pytest.mark.parametrize(
    ("events", "listed"),
    [
        ([1, 2, 2], r"2 \(2 rows\), 1 \(1 row\)"),
        (["dead", "well", "dead"], r"'dead' \(2 rows\), 'well' \(1 row\)"),
        (["F", "F", "F"], r"'F' \(3 rows\)"),
        (["F", "N", "F"], r"'F' \(2 rows\), 'N' \(1 row\)"),
    ],
)
def test_any_other_coding_is_listed_and_not_guessed(events, listed):
    with pytest.raises(js.DataError, match=f"{listed}.*status == VALUE") as caught:
        prepare("Surv(time, status) ~ 1", {"time": [1, 2, 3], "status": events})
    assert "competing" not in str(caught.value)


def test_three_codes_may_be_competing_risks():
    with pytest.raises(js.DataError, match=r"other values are in row 2.*competing_risks"):
        js.Surv([1, 2, 3], [0, 1, 2])


def test_a_missing_status_is_not_a_censoring():
    with pytest.warns(js.DataWarning, match=r"1 row with a missing value \(row 1\)"):
        assert len(prepare("Surv(t, s == 2) ~ 1", {"t": [1, 2, 3], "s": [2, None, 1]}).labels) == 2


def test_one_warning_counts_what_is_left_out_and_the_summary_repeats_it():
    data = units().assign(entry=lambda d: d.time * (d.index == 9), x=lambda d: d.x.mask(d.index < 2))
    with pytest.warns(js.DataWarning) as caught:
        fit = js.parametric_aft("Surv(time, event, entry=entry) ~ x", data)
    assert len(caught) == 1 and caught[0].filename == __file__ and fit.n == 97
    assert "2 rows with a missing value" in str(fit.summary()) and "1 row without follow-up" in str(fit.summary())


def test_every_kind_of_table_gives_one_fit():
    data = units()
    expected = js.parametric_aft(FORMULA, data).coef
    for table in (data.to_dict("list"), pl.from_pandas(data), data.convert_dtypes(), data.rename(columns=str.upper)):
        assert_allclose(js.parametric_aft(FORMULA, table).coef, expected)
    bare = js.parametric_aft(js.Surv(data.time.to_numpy(), data.event.to_numpy()), data[["x"]].to_numpy())
    assert_allclose(bare.coef, expected)
    assert bare.survival([5], np.array([[0], [1]])).shape == (2, 1)


def test_round_off_makes_no_distinct_time():
    fit = js.kaplan_meier("Surv(t, d) ~ 1", {"t": [0.1 + 0.2, 0.3, 1], "d": [1, 0, 1]})
    assert_allclose(fit.survival([0.3, 0.7 - 0.4]), [2 / 3, 2 / 3])


def test_the_first_sorted_level_is_the_reference():
    data = units().assign(make=lambda d: np.where(d.x == 0, "zeta", "alpha"))
    coef = js.parametric_aft("Surv(time, event) ~ make", data).coef
    assert list(coef.index) == ["Intercept", "make[T.zeta]"]
    assert_allclose(coef.iloc[1], -js.parametric_aft(FORMULA, data).coef["x"])


@pytest.mark.parametrize("right", ["center(age)", "bs(age, df=4)", "poly(age, 2)", "C(sex) * age", "I(age > 60)"])
def test_a_row_predicts_alone_as_among_the_others(right):
    data = lung()
    fit = js.parametric_aft(f"Surv(time, status) ~ {right}", data)
    assert_allclose(fit.survival([300], data.iloc[[5]])[0], fit.survival([300], data)[5])


def test_quoted_names():
    data = units().rename(columns={"time": "age (years)", "x": "load %"})
    assert list(js.parametric_aft("Surv(`age (years)`, event) ~ `load %`", data).coef.index) == ["Intercept", "load %"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(tme, event) ~ x", "Did you mean 'time'"),
        ("Surv(time, event)", "two sides"),
        ("time ~ x", "must start with Surv"),
        ("Surv(time, event) ~ 0 + x", "intercept"),
        ("Surv(time, event) ~ np.log(x)", "undefined in rows 0, 2"),
        ("Surv(time, event) ~ I(time - np.mean(time))", "depends on the other rows"),
        ("Surv(time, event) ~ stray", "'broken' in row 3"),
        ("Surv(time, event) ~ when", "dates"),
        ("Surv(time, event) ~ blank", "'blank' is empty"),
        ("Interval(time) ~ x", r"Interval\(lower, upper\)"),
    ],
)
def test_a_bad_formula_names_its_fault(formula, message):
    data = units().assign(stray=lambda d: d.time.astype(str).mask(d.index == 3, "broken"), when=pd.Timestamp(0))
    with pytest.raises(js.DataError, match=message):
        js.parametric_aft(formula, data.assign(blank=np.nan))


def test_series_in_different_orders_are_not_paired():
    data = units()
    with pytest.raises(js.DataError, match="different orders"):
        js.Surv(data.time, data.event[::-1])


def test_the_users_table_is_neither_changed_nor_shared():
    data = units()
    fit, before = js.cox(FORMULA, data), data.copy()
    residuals = fit.residuals("martingale")
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, "time"] = 1.0
    assert_allclose(fit.residuals("martingale"), residuals)

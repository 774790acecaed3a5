"""Input that could be taken for something else is read rightly, or refused with its remedy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.formula.preparing import prepare

ONE_ROW_EACH = {
    "gaps": ([1, 1, 1, 2, 2, 2], [210, 95, 40, 300, 120, 175], [1, 1, 0, 1, 1, 0]),
    "sorted gaps": ([1, 1, 1, 2, 2, 2], [40, 95, 210, 120, 175, 300], [0, 1, 1, 1, 0, 1]),
    "gaps that all end in failure": ([1, 1, 1, 2, 2, 2], [210, 95, 140, 30, 120, 75], [1] * 6),
    "eyes with one end of follow-up": ([1, 1, 2, 2], [10, 46, 38, 38], [1, 0, 0, 0]),
    "eyes of which one always fails": (
        np.repeat(range(5), 2),
        [1, 9, 9, 2, 3, 9, 5, 4, 6, 9],
        [1, 0, 0, 1, 1, 0, 1, 1, 1, 0],
    ),
}
HISTORIES = {  # with the entries that follow from them
    "repairs in any order": ([1, 2, 1, 1, 2], [9, 4, 2, 5, 7], [0, 1, 1, 1, 0], [5, 0, 0, 2, 4]),
    "spells in any order": ([1, 2, 1, 1, 2], [9, 4, 2, 5, 7], [1, 0, 0, 0, 0], [5, 0, 0, 2, 4]),
    "inspections": ([1, 1, 1, 1, 2, 2], [1, 2, 3, 4, 2, 4], [0, 1, 0, 0, 1, 0], [0, 1, 2, 3, 0, 2]),
    "failures alone": ([1, 1, 1, 2, 2], [2, 5, 9, 4, 7], [1] * 5, [0, 2, 5, 0, 4]),
}


def with_ids(unit, time, event):
    return prepare("Surv(t, e, id=unit) ~ 1", {"unit": unit, "t": time, "e": event}, takes=["repeated events"])


@pytest.mark.parametrize("name", ONE_ROW_EACH)
def test_lifetimes_of_their_own_are_not_chained(name):
    with pytest.raises(js.DataError, match=r"cluster\(unit\)"):
        with_ids(*ONE_ROW_EACH[name])


@pytest.mark.parametrize("name", HISTORIES)
def test_a_subjects_ages_are_chained(name):
    *columns, entries = HISTORIES[name]
    sample = with_ids(*columns)
    assert sample.entry[sample.positions].tolist() == entries


def encoded(right, **more):
    data = {"t": [1, 2, 3, 4], "a": [1.0, 2, 4, 8], "b": [3.0, 1, 2, 5], "g": list("xyxy"), **more}
    sample = prepare(f"Surv(t) ~ {right}", data)
    return pd.DataFrame(sample.x[sample.positions], columns=sample.design.names).iloc[:, 1:]


@pytest.mark.parametrize(
    "right",
    ["1/a", "b + 1/a", "(a + b)/2", "a:2", "b * (a - 1)", "a/b", "log(a)/log(b)", "-a", "a - 60", "a + log(b) - b"],
)
def test_bare_arithmetic_is_refused(right):
    with pytest.raises(js.DataError, match=r"I\("):
        encoded(right)


@pytest.mark.parametrize(
    ("right", "width"),
    [("g/a", 3), ("C(b > 2)/a", 3), ("a*b - a:b", 2), ("(a + b)**2", 3), (". - g - t", 2), ("1 + a", 1)],
)
def test_the_signs_of_a_formula_keep_their_meaning(right, width):
    assert encoded(right).shape[1] == width


KELVIN = np.array([300, 350, 400, 450])


@pytest.mark.parametrize(
    ("name", "values"), [("temp", KELVIN), ("T_K", KELVIN - 250), ("kelvin", KELVIN), ("tempF", KELVIN - 200)]
)
def test_arrhenius_refuses_what_may_not_be_celsius(name, values):
    with pytest.raises(js.DataError, match=rf"arrhenius\(celsius={name}\)"):
        encoded(f"arrhenius({name})", **{name: values})


@pytest.mark.parametrize("argument", ["kelvin=k", "k - 273.15", "temp", "celsius=hot", "hot_C"])
def test_arrhenius_in_a_known_unit(argument):
    kelvin = KELVIN + 300 * ("hot" in argument)
    x = encoded(f"arrhenius({argument})", k=kelvin, **dict.fromkeys(["temp", "hot", "hot_C"], kelvin - 273.15))
    assert_allclose(x.iloc[:, 0], 11604.518 / kelvin)


def test_true_and_false_as_text_count_in_arithmetic():
    x = encoded("I(p + q) + I(2 * p)", p=["TRUE", "false", "True", "FALSE"], q=["TRUE", "TRUE", "FALSE", "FALSE"])
    assert x.to_numpy().T.tolist() == [[2, 1, 1, 0], [2, 0, 2, 0]]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet"])
def test_true_and_false_in_a_file(tmp_path, ending):
    table = pd.DataFrame({"p": ["TRUE", "false", " True"], "q": ["TRUE", None, "FALSE"], "r": ["TRUE", "no", "T"]})
    getattr(table, "to_excel" if ending == "xlsx" else f"to_{ending}")(path := tmp_path / f"a.{ending}", index=False)
    read = js.read_table(path)
    assert read.p.dtype == bool and read.p.tolist() == [True, False, True]
    assert_allclose(read.q, [1, np.nan, 0])
    assert read.r.tolist() == ["TRUE", "no", "T"]


def groups_found(fitted, asked):
    sample = prepare("Surv(t) ~ frailty(site)", {"t": np.arange(len(fitted)) + 1, "site": fitted}, takes=["frailty"])
    numbers = sample.covariates.group(sample.covariates.encode(pd.DataFrame({"site": asked})))[:, 0]
    return [None if number < 0 else sample.covariates.groups[0].labels[number] for number in numbers]


@pytest.mark.parametrize(
    ("fitted", "asked", "expected"),
    [
        (["Site 9", "Site 10"], ["site 9 ", "SITE10", "Site 09", "Site 1"], ["Site 9", "Site 10", "Site 9", None]),
        (["007", "070"], [7, 70.0, 700], ["007", "070", None]),
        ([7, 70], ["007", "70.0", " 7"], [7, 70, 7]),
        (["A1-02", "A1-20", "1.05"], ["a1-2", "1.5"], ["A1-02", None]),
        (["07", "7"], ["07", 7], ["07", "7"]),
    ],
)
def test_a_frailtys_group_in_another_spelling(fitted, asked, expected):
    assert groups_found(fitted, asked) == expected


def test_a_spelling_that_fits_two_groups_is_refused():
    with pytest.raises(js.DataError, match="any of the groups '007', '07'"):
        groups_found(["007", "07"], [7])


def test_new_rows_may_spell_true_where_a_gap_made_the_column_numbers():
    fit = js.parametric_aft("Surv(t) ~ coated", {"t": [1, 2, 3, 5, 8, 9], "coated": [0.0, 0, 1, 0, 1, 1]})
    assert (fit.survival([4], {"coated": ["TRUE", "false"]}) == fit.survival([4], {"coated": [1, 0]})).all()

"""What the expressions of a formula mean: types, empty cells, names, weights and habits from R."""

import datetime
import pickle
import tracemalloc
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.preparing import prepare

NAN, INF = np.nan, np.inf


def table(**more):
    data = pd.DataFrame({"t": np.arange(1.0, 13), "e": 1, "g": list("bca") * 4})
    data["x"] = [62, 55, 48, 70, 66, 51, 59, 45, 64, 58, 73, 41]
    return data.assign(male=np.arange(12) % 2 == 0, old=data.x > 60).assign(**more)


def fitted(right, data=None, **options):
    return prepare(f"Surv(t, e) ~ {right}", table() if data is None else data, **options)


def matrix(right, data=None, **options):
    sample = fitted(right, data, **options)
    return sample.x[sample.positions, 1:]


def encoded(sample, new):
    return sample.covariates.encode(sample.covariates.frame(new))[:, 1:]


def ends(left, data):
    sample = prepare(f"{left} ~ 1", data)
    return np.column_stack([sample.lower, sample.upper])[sample.positions]


@pytest.mark.parametrize("new", [[False, True], [0, 1], [0.0, 1.0], ["no", "yes"], ["FALSE", "TRUE"], ["F", "1"]])
@pytest.mark.parametrize("right", ["male", "C(male)", "C(male, levels=[0, 1])", "I(male & True)", "I(1 - ~male)"])
def test_a_boolean_may_come_back_in_any_form(right, new):
    assert_array_equal(encoded(fitted(right), {"male": new}), [[0], [1]])


@pytest.mark.parametrize(
    ("levels", "new"),
    [
        (["1", "2", "3a"], [1, 2]),
        (["1", "2", "3a"], [1.0, 2.0]),
        (["01", "02", "x"], [1, 2]),
        ([1, 2, 3], ["1", "2"]),
        ([1, 2, "3a"], ["1", "2"]),
        (["False", "True", "unknown"], [False, True]),
        (["Andr\u00e9", "B", "C"], ["Andre\u0301", "B"]),
    ],
)
@pytest.mark.parametrize("dtype", [None, "category"])
def test_categories_may_come_back_as_a_file_gives_them(levels, new, dtype):
    sample = fitted("C(g)", table(g=pd.Series(levels * 4, dtype=dtype)))
    assert_array_equal(encoded(sample, {"g": new}), [[0, 0], [1, 0]])


@pytest.mark.parametrize(
    ("right", "fit", "new", "message"),
    [
        ("C(g)", ["1.1", "1.10", "2"], [1.1], "g has 1.1, which could be any of"),
        ("I(g > 1)", [1, 2, 3], ["2", "two"], "g must hold numbers, but has 'two' in row 1"),
        ("g", [True, False, True], [1, 2], "g was true or false in the fit, but has 2.0 in row 1"),
        ("I(g >= 'b')", pd.CategoricalDtype(list("cba"), ordered=True), ["d"], "g has 'd', which the fit does not"),
        ("bs(g, df=3)", [1, 2, 3], [2, 9, 2], "covers 1 to 3, and has values beyond that in row 1\\."),
    ],
)
def test_new_data_that_cannot_be_converted_are_refused_by_name(right, fit, new, message):
    data = table(g=fit * 4) if isinstance(fit, list) else table().astype({"g": fit})
    with pytest.raises(js.DataError, match=message):
        encoded(fitted(right, data), {"g": new})


def test_polars_categories_stay_categories_in_sorted_order():
    data = pl.from_pandas(table(g=["3", "1", "2"] * 4)).with_columns(pl.col("g").cast(pl.Categorical))
    assert fitted("g", data).design.names == ["Intercept", "g[T.2]", "g[T.3]"]


def test_the_fitted_order_holds_for_new_text():
    data = table().astype({"g": pd.CategoricalDtype(list("cba"), ordered=True)})
    assert_array_equal(encoded(fitted("I(g >= 'b')", data), {"g": list("abc")}), [[1], [1], [0]])


@pytest.mark.parametrize("dtype", [bool, int, "int8", "uint8", float, "boolean", "Int64", "category"])
def test_logic_and_arithmetic_do_not_depend_on_storage(dtype):
    data, (a, b) = table().astype({"male": dtype, "old": dtype}), table()[["male", "old"]].to_numpy(int).T
    found = matrix("I(male + old) + I(male - old) + I(male | old) + I(male & ~old) + I(male and not old)", data)
    assert_array_equal(found.T, [a + b, a - b, a | b, a * (1 - b), a * (1 - b)])


@pytest.mark.parametrize("base", [2**60, 2**63])
def test_long_codes_stay_apart(base):
    lots = [base + 1, base + 2, None] * 4
    polars = pl.from_pandas(table()).with_columns(lot=pl.Series(lots, dtype=pl.UInt64))
    for data in (table(lot=pd.array(lots, "UInt64")), polars, {"t": 1, "e": 1, "lot": lots}):
        with pytest.warns(js.DataWarning, match="4 rows with a missing value"):
            sample = fitted("lot", data, kind=Grouping)
        assert sample.design.names == [f"lot = {lot}" for lot in lots[:2]]
        assert sample.covariates.encode(pd.DataFrame({"lot": [str(base + 2)]})).item() == 1


@pytest.mark.parametrize(
    ("event", "cells"), [("s.astype(bool)", ["0", "1"]), ("s == '2'", ["x", 2]), ("s == 'TRUE'", [False, True])]
)
def test_text_and_values_that_say_the_same_are_equal(event, cells):
    assert_array_equal(ends(f"Surv(t, {event})", {"t": [1, 2], "s": cells}), [[1, INF], [2, 2]])


def test_dates_may_be_categories_on_request():
    data = table(day=pd.to_datetime(["2020-01-01", "2021-01-01"] * 6))
    assert_array_equal(encoded(fitted("C(day)", data), {"day": ["2021-01-01", "2020-01-01"]}), [[1], [0]])


@pytest.mark.parametrize("event", ["s == 2", "2 == s", "s > 1", "np.isin(s, [2])", "s.isin([2])", "s.eq(2)", "s - 1"])
def test_a_status_is_read_as_numbers_or_refused(event):
    assert_array_equal(ends(f"Surv(t, {event})", {"t": [1, 2], "s": ["1", "2"]}), [[1, INF], [2, 2]])
    with pytest.raises(js.DataError, match=r"'\?' in row 1"):
        ends(f"Surv(t, {event})", {"t": [1, 2, 3], "s": ["1", "?", "2"]})


@pytest.mark.parametrize("codes", [[1, 2, "3a"], ["1", "2", "3a"]])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_codes_may_mix_numbers_and_words(codes, dtype):
    data = table(stage=pd.Series(codes * 4, dtype=dtype))
    assert_array_equal(matrix("I(stage == 1) + I(stage != 2)", data).T, [[1, 0, 0] * 4, [1, 0, 1] * 4])
    assert_array_equal(encoded(fitted("I(stage == 1)", data), {"stage": ["3a"]}), [[0]])


def test_a_word_among_numbers_may_mean_unknown():
    with pytest.warns(js.DataWarning, match="'lost' in row 1"):
        assert_array_equal(ends("Surv(t, s == 2)", {"t": [1, 2], "s": [2, "lost"]}), [[1, 1], [2, INF]])
    for cells in ([2, "?"], ["2", "lost"]):
        with pytest.raises(js.DataError, match="in row 1"):
            ends("Surv(t, s == 2)", {"t": [1, 2], "s": cells})


def test_a_comparison_after_logic_is_taken_where_r_and_python_agree():
    data = table(k=[1, 2, 3, 4] * 3)
    a, b = data[["male", "old"]].to_numpy(int).T
    found = matrix("I(male & old == 1) + I(male | old == True) + I(k.astype(int) & 2 == 2)", data)
    assert_array_equal(found.T, [a & b, a | b, [0, 1, 1, 0] * 3])
    with pytest.warns(js.DataWarning, match="unlike in R"):
        assert_array_equal(matrix("I(male & old == 0)", data).T, [1 - a * b])
    with pytest.raises(js.DataError, match="k must be true or false"):
        matrix("I(male & k == 1)", data.astype({"male": int}))
    with pytest.raises(js.DataError, match="brackets"):
        matrix("I(male & x > 60)", data)


def test_numbers_stored_as_text_are_not_joined_or_repeated():
    data = {"a": ["1", "2"], "b": ["3", "4"]}
    assert_array_equal(ends("Surv(a * 2)", data), [[2, 2], [4, 4]])
    with pytest.raises(js.DataError, match="numbers stored as text"):
        ends("Surv(a + b)", data)


@pytest.mark.parametrize(
    ("event", "doubt"),
    [("why == 'Worn'", "also has 'WORN '"), ("why.isin(['Worn'])", "also has 'WORN '"), ("why == 'wron'", "never has")],
)
def test_a_comparison_with_text_warns_of_other_spellings(event, doubt):
    with pytest.warns(js.DataWarning, match=doubt) as caught:
        ends(f"Surv(t, {event})", {"t": [1, 2, 3], "why": ["Worn", "WORN ", "sold"]})
    assert len(caught) == 1


@pytest.mark.parametrize(
    "time",
    [
        "np.where(d == 1, a, b)",
        "ifelse(d, a, b)",
        "a.fillna(b)",
        "a.where(d == 1, b)",
        "b.mask(d == 1, a)",
        "np.fmax(a, b)",
        "np.where(np.isnan(a), b, a)",
        "np.select([d == 1, d == 0], [a, b])",
    ],
)
def test_an_empty_cell_that_is_not_needed_costs_no_row(time):
    data = {"a": [5, NAN, 7], "b": [NAN, 6, 2], "d": [1, 0, 1], "t": [1, 2, 3], "e": 1}
    assert_array_equal(ends(f"Surv({time}, d)", data), [[5, 5], [6, INF], [7, 7]])
    assert_array_equal(matrix(f"I({time})", data).ravel(), [5, 6, 7])


@pytest.mark.parametrize(
    "left",
    [
        "Surv(t, s != 1)",
        "Surv(t, np.where(s == 2, 1, 0))",
        "Surv(t, np.isin(s, [2]))",
        "Surv(t, ~(s == 1))",
        "Surv(t, (s == 2) | (t > 9))",
        "Surv(t, w == 'dead')",
        "Surv(t, w.str.startswith('d'))",
        "Interval(t, np.where(s == 2, t, np.inf))",
        "Interval(t, np.where(s == 2, t, np.nan))",
    ],
)
def test_an_empty_cell_that_is_needed_leaves_the_row_out(left):
    with pytest.warns(js.DataWarning, match=r"missing value \(row 1\)"):
        found = ends(left, {"t": [1, 2, 3], "s": [2, None, 1], "w": ["dead", None, "well"]})
    assert_array_equal(found, [[1, 1], [3, INF]])


def test_true_or_unknown_is_true_and_an_empty_end_stays_open():
    assert_array_equal(ends("Surv(t, a | b)", {"t": [1, 2], "a": [1, 0], "b": [None, 0]}), [[1, 1], [2, INF]])
    for upper in ("u / 1", "np.where(u > 0, u, np.inf)"):
        assert_array_equal(ends(f"Interval(l, {upper})", {"l": [1, 2], "u": [3, None]}), [[1, 3], [2, INF]])


@pytest.mark.parametrize(
    "right",
    [
        "I(x > np.quantile(x, 0.9))",
        "np.minimum(x, x.quantile(0.95))",
        "I(x / x.max())",
        "I(x > x.mean() + 9 * x.std())",
        "x.rank()",
        "np.cumsum(x)",
        "x.sort_values()",
        "np.sort(x)",
        "pd.qcut(x, 3)",
        "pd.cut(x, 3)",
        "I(x.groupby(g).transform('mean'))",
        "I(g.astype('category').cat.codes)",
        "center(x - x.min())",
        "np.isin(t, x - 40)",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused(right):
    with pytest.raises(js.DataError, match=r"other rows|another order"):
        fitted(right)


STATEFUL = ["center(x)", "scale(x)", "standardize(x)", "poly(x, 3)", "bs(x, df=6)", "ns(x, 3)", "center(bs(x, df=4))"]


@pytest.mark.parametrize("right", [*STATEFUL, "cr(x, df=3, constraints='center')", "scale(x, center=False)"])
def test_transforms_learn_from_weights_as_from_repeated_rows(right):
    data = table(w=[1, 5, 1, 0, 2, 9, 1, 1, 3, 1, 1, 4])
    expected = encoded(fitted(right, data.loc[data.index.repeat(data.w)]), data)
    assert_allclose(encoded(fitted(right, data, weights="w"), data), expected, atol=1e-10)
    halves = fitted(right, pd.concat([data, data]), weights=np.tile(data.w, 2) / 2, robust=False)
    assert_allclose(encoded(halves, data), expected, atol=1e-10)


def test_ns_spans_the_natural_splines_with_the_knots_of_r():
    """The truncated power basis, with knots at the tertiles and the ends. It is straight beyond them."""
    knots, new = np.quantile(table().x, [0, 1 / 3, 2 / 3, 1]), np.linspace(20, 90, 15)
    cubes = np.maximum(new[:, None] - knots, 0) ** 3
    parts = (cubes[:, :3] - cubes[:, 3:]) / (knots[3] - knots[:3])
    basis = np.column_stack([np.ones(15), new, parts[:, :2] - parts[:, 2:]])
    ours = np.column_stack([np.ones(15), encoded(fitted("ns(x, df=3)"), {"x": new})])
    assert_allclose(ours @ np.linalg.lstsq(ours, basis)[0], basis, atol=1e-7)


@pytest.mark.parametrize(
    ("habit", "ours"),
    [
        ("factor(g)", "C(g)"),
        ("as.factor(old)", "C(old)"),
        ('relevel(factor(g), ref = "b")', "C(g, levels=['b', 'a', 'c'])"),
        ("factor(g, levels = c('c', 'a', 'b'))", "C(g, levels=['c', 'a', 'b'])"),
        ("I(1 + x^2 / 2)", "I(1 + x**2 / 2)"),
        ("I(2^(x / 10))", "I(2**(x / 10))"),
        ("poly(x, 2, raw = TRUE)", "x + I(x**2)"),
        ("C(relevel(g, 'c'))", "C(g, levels=['c', 'a', 'b'])"),
        ("ns(x)", "I((x - 41) / 32)"),
        ("splines::ns(x, 2)", "ns(x, df=2)"),
        ("as.numeric(x > 60)", "old"),
        ("pmin(x, 60)", "np.minimum(x, 60)"),
        ("log(ph.age) + Q('ph.age')", "log(x) + x"),
        ("I(50 < x < 60)", "I((x > 50) & (x < 60))"),
    ],
)
def test_habits_from_r_and_patsy_work(habit, ours):
    assert_allclose(matrix(habit, table(**{"ph.age": table().x})), matrix(ours))


@pytest.mark.parametrize(
    "left",
    [
        "Surv(OS.time, OS)",
        "survival::Surv(time = OS.time, event = OS == TRUE)",
        "Surv(time = 0, time2 = OS.time, event = OS, type = 'counting')",
        'Surv(OS.time, r, type = "interval2")',
    ],
)
def test_responses_as_r_writes_them(left):
    assert_array_equal(ends(left, {"OS.time": [1, 2], "OS": [1, 0], "r": [1, None]}), [[1, 1], [2, INF]])


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("Surv(t, e) ~ x + x**2", r"I\(x\*\*2\)"),
        ("Surv(t, e) ~ log(x)^3", r"I\(log\(x\)\*\*3\)"),
        ("Surv(t, e) ~ x*x", r"I\(x\*\*2\)"),
        ("Surv(t, e) ~ I(x^t)", r"\*\* for a power"),
        ("Surv(t, e) ~ pspline(x)", r"ns\(x"),
        ("Surv(t, e) ~ log(x, 10)", "log10"),
        ("Surv(t, e) ~ I(!male)", "~ for 'not'"),
        ("Surv(t, e == 1 | x > 60) ~ 1", r"\(a == 1\) \|"),
        ("Surv(t, e, type='left') ~ 1", r"Interval\(lower, upper\)"),
        ("Surv(d$t, d$e) ~ 1", "column alone"),
        ("Surv('t', 'e') ~ 1", "without quotation marks"),
    ],
)
def test_other_habits_get_our_spelling(formula, spelling):
    with pytest.raises(js.DataError, match=spelling):
        prepare(formula, table())


def test_a_difference_written_as_a_removal_is_refused():
    with pytest.raises(js.DataError, match=r"I\(... - t\)"):
        fitted("x - t")


@pytest.mark.parametrize(
    "name", ["Treatment", "center", "C", "I", "np", "log", "int", "class", "lambda", "c", "a.b", "\u00b5g", "5yr", "NA"]
)
def test_a_column_may_have_any_name(name):
    sample = fitted(f"{name} + np.log({name}) + center({name}) + C(g, Treatment('b'))", table(**{name: table().x}))
    assert_allclose(sample.x[sample.positions, 1:], matrix("x + np.log(x) + center(x) + C(g, Treatment('b'))"))
    assert sample.design.names[1] == name and sample.covariates.columns == [name, "g"]


def test_one_name_in_two_unicode_forms_is_one_group():
    makes = [unicodedata.normalize(form, "Fran\u00e7ois") for form in ("NFC", "NFD")] + ["Alder"]
    for dtype in (object, "category"):
        assert len(fitted("g", table(g=pd.Series(makes * 4, dtype=dtype)), kind=Grouping).design.names) == 2


def test_a_matrix_of_new_rows_is_in_the_order_of_the_text():
    sample = fitted("np.where(old, x, 0):male + g")
    named = {"old": [True], "x": [60], "male": [True], "g": ["b"]}
    assert_array_equal(encoded(sample, [[True, 60, True, "b"]]), encoded(sample, named))


@pytest.mark.parametrize("right", ["pd.cut(x, [0, 60, 100])", "scipy.special.gammaln(x)", "np.where(old, 'a', 'b')"])
def test_a_sample_can_be_pickled(right):
    sample = fitted(right)
    assert_array_equal(encoded(pickle.loads(pickle.dumps(sample)), table()), encoded(sample, table()))
    assert scipy.special  # the formula finds it here


def test_durations_and_differences_of_dates_are_days():
    start = pd.Series(pd.to_datetime(["2020-03-28", "2020-01-01"]).tz_localize("Europe/Paris"))
    data = pd.DataFrame({"start": start, "t": pd.to_timedelta([36, 48], unit="h"), "e": [1, 0]})
    data["end"] = (data.start + data.t).dt.tz_convert("UTC")
    for held in (data, pl.from_pandas(data), data.convert_dtypes(dtype_backend="pyarrow"), data.astype(object)):
        for time in ("t", "end - start", "t / pd.Timedelta(days=1)", "(end - start).dt.total_seconds() / 86400"):
            assert_array_equal(ends(f"Surv({time}, e)", held), [[1.5, 1.5], [2, INF]])
    sample = prepare(js.Surv(data.t, data.e), None)
    assert sample.time_name == "t (days)" and sample.notes == ["Durations are counted in days."]
    days = {"a": [datetime.date(2020, 1, 1)], "b": [datetime.date(2020, 1, 11)]}
    assert_array_equal(ends("Surv(b - a)", pl.DataFrame(days)), [[10, 10]])
    with pytest.raises(js.DataError, match="t holds durations, but e holds numbers"):
        ends("Surv(t, entry=e)", data)


def test_dates_and_durations_as_covariates_keep_their_kind():
    data = table(wait=pd.to_timedelta(table().x, unit="D"))
    data["built"] = pd.Timestamp("2000-01-01", tz="Asia/Tokyo") + data.wait
    sample = fitted("wait + I(built.dt.day)", data)
    assert_array_equal(encoded(sample, {"wait": ["36h"], "built": ["2001-01-04T20:00Z"]}), [[1.5, 5]])
    with pytest.raises(js.DataError, match=r"(?s)wait held durations.*built had the time zone Asia/Tokyo"):
        encoded(sample, {"wait": [3], "built": ["2001-01-04"]})


@pytest.mark.parametrize(
    "right",
    [
        "poly(x, 2000)",
        "bs(x, df=2000)",
        "ns(x, 2000)",
        "cr(x, df=2000)",
        "bs(x, degree=2000)",
        "C(a) * C(b)",
        pytest.param(" + ".join(f"x{i}" for i in range(9000)), id="sum"),
        "(a + b + x + t + e)**30",
        pytest.param(" * ".join(f"I(x + {i})" for i in range(30)), id="product"),
    ],
)
def test_a_design_past_the_limit_is_refused_before_it_is_built(right):
    rows = np.arange(5000)
    data = {"t": rows + 1.0, "e": 1, "x": rows / 5000, "a": rows % 70, "b": rows // 70}
    tracemalloc.start()
    try:
        with pytest.raises(js.DataError, match="limit is 500"):
            fitted(right, data)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_a_design_inside_the_limit_is_built():
    rows = np.arange(484)
    assert fitted("C(a) * C(b)", {"t": rows + 1, "e": 1, "a": rows % 22, "b": rows // 22}).x.shape == (484, 484)


@pytest.mark.parametrize("term", ["center", "scale", "ns"])
def test_transforms_count_times_in_days_whatever_their_resolution(term):
    wait, expected = pd.to_timedelta(table().x, unit="D"), matrix(f"{term}(x)")
    for values in (wait, pd.Timestamp("2020-01-01") + wait, pd.Timestamp("1950-01-01", tz="UTC") + wait):
        sample = fitted(f"{term}(when)", table(when=values.dt.as_unit("s")))
        assert_allclose(encoded(sample, {"when": values.dt.as_unit("ns")}), expected, atol=1e-9)


def test_a_sum_of_numbers_is_named_as_beside_categories():
    data = table(**{"a b": table().x ** 2})
    plain, mixed = (fitted(f"male + np.log(x) + `a b`{more}", data) for more in ("", " + g"))
    assert plain.design.names == mixed.design.names[:4] and plain.design.terms.items() < mixed.design.terms.items()
    assert_array_equal(plain.x[plain.positions], mixed.x[mixed.positions, :4])


def test_new_data_is_told_all_that_it_lacks():
    with pytest.raises(js.DataError, match=r"no column 'x', 'old' in the new data.*depends on g, x, old"):
        encoded(fitted("g + x + old"), {"g": ["a"]})

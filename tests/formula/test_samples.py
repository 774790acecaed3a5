"""What `prepare` makes of whole tables: pairing, bad rows, special terms, causes and the saved record."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.preparing import prepare, prepare_for
from jaxsurv.saving.samples import sample_from, sample_record

ALL = ("strata", "cluster", "offset")


def table(**more):
    columns = {"t": [5, 8, 12, 3, 9, 15], "e": [1, 1, 0, 1, 0, 1], "x": [6, 5, 4, 7, 2, 1], "g": list("babbaa")}
    return pd.DataFrame(columns | {"s": [1, 1, 2, 2, 2, 1], "id": list("zzyyxx")}).assign(**more)


def fitted(right, data=None, **options):
    return prepare(f"Surv(t, e) ~ {right}", table() if data is None else data, **{"takes": ALL} | options)


@pytest.mark.parametrize("index", [range(6), list("uvwxyz"), range(10, 16)])
def test_labels_in_another_order_are_never_paired_by_position(index):
    data = table().set_axis(index)
    response, moved = js.Surv(data.t, data.e), data.sort_values("x")
    for covariates, weights in [(moved[["x"]], None), (moved.x, None), ({"x": moved.x}, None), (data[["x"]], moved.s)]:
        with pytest.raises(js.DataError, match="different orders"):
            prepare(response, covariates, weights)


def test_shifted_labels_are_refused_and_unlabelled_rows_go_by_position():
    data = table().set_axis(list("uvwxyz"))
    with pytest.raises(js.DataError, match="different orders"):
        js.Surv(data.t[1:], data.e[:-1])
    moved = table().sort_values("x")
    sample = prepare(js.Surv(moved.t.to_numpy(), moved.e.to_numpy()), moved[["x"]], moved.s)
    assert_array_equal(sample.x, fitted("x").x)
    assert_array_equal(sample.weights, fitted("x", weights="s").weights)


def test_labels_that_may_be_positions_get_a_warning():
    data = table()
    with pytest.warns(js.DataWarning, match="paired by position") as caught:
        prepare(js.Surv(data.t[:-1], data.e[:-1]), data.x[1:])
    assert len(caught) == 1


def test_all_kinds_of_bad_row_are_reported_at_once_and_each_row_once():
    data = table(t=[-1, "soon", 12, 3, 0, 15], e=[1, 1, 0, "?", 1, 0], a=[2, 0, 13, 0, 0, 0], s=[1, 1, 1, 1, 1, -1])
    with pytest.raises(js.DataError) as caught:
        prepare("Surv(t, e, entry=a) ~ center(np.log(x - 1)) + g", data.assign(g=[1, 2, "n/a", 4, 5, 6]), "s")
    lines = str(caught.value).splitlines()
    expected = ["'soon' in row 1.", "are in row 3.", "s is negative or infinite in row 5.", "t is negative in row 0."]
    expected += ["time 0 in row 4.", "before a in row 2.", "undefined in row 5.", "'n/a' in row 2."]
    assert len(lines) == len(expected) and all(part in line for part, line in zip(expected, lines, strict=True))


def test_the_warning_names_a_left_out_row_and_the_record_does_not():
    data = table(x=[6, 5, None, 7, 2, 1], g=["a", "b", "secret", "a", "b", "a"]).set_axis([f"P{i}" for i in range(6)])
    with pytest.warns(js.DataWarning, match="row P2"):
        record = sample_record(fitted("x + g", data))
    assert record["notes"] == ["Left out 1 row with a missing value."]
    assert "P2" not in repr(record) and "secret" not in repr(record)


def test_a_sample_shares_no_memory_with_the_table():
    data = table(w=2.0)
    sample = fitted("x", data, weights="w")
    data.loc[:, "w"] = 50.0
    assert_array_equal(sample.row_weights, 2)


@pytest.mark.parametrize("right", ["lot", "lot + g", "I(x > 30)", "C(lot // 2)"])
def test_every_group_has_one_profile(right):
    rows = np.arange(60)
    covariates = fitted(
        right, {"t": rows + 1, "e": 1, "x": rows, "lot": rows % 20, "g": rows % 3}, kind=Grouping
    ).covariates
    groups = covariates.encode(pd.DataFrame(covariates.profiles))
    assert_array_equal(groups.ravel(), np.arange(len(covariates.designs[0].names)))


def test_a_regression_shows_every_category_and_every_stratum():
    data = {"t": np.arange(1, 61), "e": 1, "x": np.arange(60), "lot": np.arange(60) % 12}
    for right in ("x + C(lot)", "x + strata(lot)"):
        assert fitted(right, data).covariates.profiles == {"x": [29] * 12, "lot": list(range(12))}


def test_strata_and_offsets_follow_the_designs_columns():
    data, sample = table(), fitted("offset(np.log(x)) + strata(g) + I(x + 1) + strata(s) + offset(2 * s) + cluster(id)")
    covariates, x = sample.covariates, sample.x[sample.positions]
    assert covariates.strata_names == ["g = a, s = 1", "g = a, s = 2", "g = b, s = 1", "g = b, s = 2"]
    assert covariates.columns == ["x", "g", "s"] and sample.design.names == ["Intercept", "I(x + 1)"]
    assert_array_equal(x[:, : covariates.designs[0].width], np.c_[np.ones(6), data.x + 1])
    assert_array_equal(covariates.stratum(x), [2, 0, 3, 3, 1, 0])
    assert_allclose(covariates.offset(x), np.log(data.x) + 2 * data.s)
    assert_array_equal(covariates.encode(data.drop(columns="id")), x)
    assert_array_equal(sample.clusters[sample.positions], [2, 2, 1, 1, 0, 0])
    assert fitted("strata(g, s)").covariates.strata_names == covariates.strata_names


def test_without_specials_there_is_one_stratum_and_no_offset():
    sample = fitted("x")
    covariates = sample.covariates
    assert not covariates.stratum(sample.x).any() and not covariates.offset(sample.x).any()
    assert (covariates.strata_names, covariates.has_offset, sample.clusters, sample.causes) == ([], False, None, [])


def test_strata_as_groups_and_as_a_scale():
    assert fitted("g + strata(s)", kind=Grouping, takes=()).design.names == fitted("g + s", kind=Grouping).design.names
    apart = fitted("g + strata(s)", kind=Grouping)
    assert apart.design.names == ["g = a", "g = b"] and apart.covariates.strata_names == ["s = 1", "s = 2"]
    sample = fitted("x + strata(g) + strata(s)", strata_as_scale=True, more={"log_scale": "x"})
    crossed = [f"strata(g, s)[T.{cell}]" for cell in ("a, 2", "b, 1", "b, 2")]
    assert sample.covariates.designs[1].names == ["Intercept", "x", *crossed] and not sample.covariates.strata_names
    assert_array_equal(sample.covariates.encode(table()[2:3]), [[1, 4, 1, 4, 0, 0, 1]])


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("x + strata(g)", {"takes": ()}, "cox, spline_hazard, parametric_aft, mixture_aft, compare"),
        ("offset(x)", {"takes": ["strata"]}, "stute_aft take it"),
        ("x * cluster(g)", {}, "a term by itself"),
        ("I(2 * offset(x))", {}, "a term by itself"),
        ("cluster(id) + cluster(g)", {}, "one cluster"),
        ("cluster(e > 5)", {}, "only one cluster"),
        ("offset(g)", {}, "one number for each row"),
        ("strata('g')", {}, "without quotation marks"),
    ],
)
def test_a_misused_special_term_is_refused(right, options, message):
    with pytest.raises(js.DataError, match=message):
        fitted(right, **options)


def test_equal_rows_of_different_clusters_stay_apart_however_many_there_are():
    with pytest.warns(js.DataWarning, match=r"missing value \(row 1200\)"):
        sample = fitted("cluster(id)", {"t": 1, "e": 1, "id": [*(f"unit {i // 2}" for i in range(1200)), None]})
    assert_array_equal(sample.clusters, np.arange(600))
    assert_array_equal(sample.counts, 2)
    assert sample.robust


def test_overlapping_spells_of_a_subject_are_refused_and_units_in_a_cluster_are_not():
    heart = js.datasets.load("heart_transplant")
    row = heart.index[heart.start > 5][0]
    prepare("Surv(start, stop, status, id=patient) ~ 1", heart)
    heart.loc[row, "start"] -= 1
    prepare("Surv(start, stop, status) ~ cluster(patient)", heart, takes=ALL)
    with pytest.raises(js.DataError, match=f"overlap.*row {row}\\."):
        prepare("Surv(start, stop, status, id=patient) ~ 1", heart)


def test_the_name_of_the_time_and_the_units_in_service():
    lefts = {
        "Surv(t, e)": "t",
        "Surv(0, t, e)": "t",
        "Surv(t / 7)": "t / 7",
        "Surv(t + x)": "Time",
        "Interval(t, t)": "Time",
    }
    assert {left: prepare(f"{left} ~ 1", table()).time_name for left in lefts} == lefts
    assert prepare(js.Surv([1, 2]), None).time_name == "Time"
    sample = fitted("1", table(in_service=[0, 0, 1, 0, 0, 0]), weights=[0, 1, 1, 1, 1, 1])
    assert sample.in_service.tolist() == [False, True, False, False, False]
    assert fitted("1", table(in_service=1990)).in_service is None


def test_causes_from_exact_times():
    data = table(t=5, why=["wear", "none", "shock", "lost", "wear", "wear"])
    for response in ("Surv(t, why) ~ 1", js.Surv(data.t, cause=data.why)):
        sample = prepare(response, data if isinstance(response, str) else None, censored=["none", "lost"])
        assert sample.causes == ["shock", "wear"] and sample.cause[sample.positions].tolist() == [1, -1, 0, -1, 1, 1]
        assert_array_equal(sample.failed, sample.cause >= 0)
    ordered = data.astype({"why": pd.CategoricalDtype(["wear", "none", "lost", "shock"])})
    assert prepare("Surv(t, why) ~ 1", ordered, censored="none").causes == ["wear", "lost", "shock"]
    assert prepare("Surv(t, why) ~ 1", table(why=[0, 1, 2] * 2), censored="0").causes == [1, 2]
    assert prepare("Surv(t, why) ~ 1", table(why=["a", None] * 3), censored="").failed.sum() == 3


def test_causes_from_intervals():
    data = {"l": [1, 2, 3, 4], "u": [2, None, 5, None], "why": ["wear", "none", None, None]}
    formula = "Interval(l, u, cause=why) ~ 1"
    assert prepare(formula, data, censored="none").cause.tolist() == [0, -1, -2, -1]
    with pytest.raises(js.DataError, match=r"(?s)gives a cause in row 1,.*marks censoring in row 0,"):
        prepare(formula, data, censored="wear")
    with pytest.raises(js.DataError, match=r"'alive' does not occur in why, which holds 'none' \(1 row\)"):
        prepare(formula, data, censored="alive")
    with pytest.raises(js.DataError, match="competing_risks"):
        prepare(formula, data)


def test_held_out_rows_are_read_under_the_fitted_covariates():
    covariates, new = fitted("center(x) + strata(g)").covariates, table()[:2].assign(w=[2, 3])
    for response in ("Surv(t, e)", "Surv(t, e) ~ x", js.Surv(new.t, new.e)):
        sample = prepare_for(covariates, response, new, "w")
        assert_allclose(sample.x, [[1, 6 - 25 / 6, 1], [1, 5 - 25 / 6, 0]])
        assert sample.weights.tolist() == [2, 3] and sample.covariates is covariates
    with pytest.raises(js.DataError, match="different orders"):
        prepare_for(covariates, js.Surv(new.t, new.e), new[::-1])


def test_a_record_has_text_keys_and_gives_the_sample_back():
    def keys(value):
        parts = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else []
        return [*(value if isinstance(value, dict) else []), *(key for part in parts for key in keys(part))]

    formula = "Surv(t, e) ~ poly(x, 2) + np.cbrt(x) + relevel(g, 'b') + strata(s) + offset(x) + cluster(id)"
    with pytest.warns(js.DataWarning, match="only 3 clusters"):
        sample = prepare(formula, table(), takes=ALL, censored=0)
    record = sample_record(sample)
    assert all(isinstance(key, str) for key in keys(record))
    again = sample_from(record)
    assert again.covariates == sample.covariates and again.causes == [1]
    assert_array_equal(again.covariates.encode(table()), sample.x[sample.positions])
    assert_array_equal(again.clusters, sample.clusters)
    record["covariates"]["offsets"]["text"] = "0 + I(x.to_csv('ran'))"
    with pytest.raises(js.DataError, match="no code"):
        sample_from(record)


def test_a_sample_of_format_1_keeps_its_arithmetic():
    record = sample_record(fitted("I(a + b)", table(a=True, b=[True, False] * 3)))
    del record["covariates"]["kinds"], record["covariates"]["designs"][0]["as_python"]
    both = pd.DataFrame({"a": [True], "b": [True]})
    assert_array_equal(sample_from(record).covariates.encode(both), [[1, 1]])


@pytest.mark.parametrize(
    "name", ["CNSR", "censored", "is_censored", "isCensored", "cens", "OS_CENSOR", "Censored (1/0)"]
)
@pytest.mark.parametrize(("flags", "no"), [([0, 0, 1, 0], 0), (["no", "no", "yes", "no"], False)])
def test_an_event_that_is_named_for_the_censored(name, flags, no):
    data = {"t": [3, 5, 8, 9], name: flags}
    with pytest.warns(js.DataWarning, match=f"write `?{re.escape(name)}`? == {no} in its place") as caught:
        assert js.kaplan_meier(f"Surv(t, `{name}`) ~ 1", data).survival([8]) == pytest.approx(0.5)
    assert len(caught) == 1
    for event in (f"`{name}` == {no}", f"~`{name}`"):
        assert js.kaplan_meier(f"Surv(t, {event}) ~ 1", data).survival([3]) == pytest.approx(0.75)


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census", "licensed"])
def test_other_names_of_events_pass(name):
    assert js.kaplan_meier(f"Surv(t, {name}) ~ 1", {"t": [3, 5], name: [1, 0]}).survival([4]) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"t": [1, 2], "odd": pl.Series([[1], [2]], dtype=pl.List(getattr(pl, "Int128", pl.Int64)))}),
        pa.table({"t": [1, 2], "odd": pa.array([1, 2**30], pa.date32())}),
        pa.table({"t": [1, 2], "odd": pa.UnionArray.from_sparse(pa.array([0, 0], pa.int8()), [pa.array([1, 2])])}),
        {"t": [1, 2], "odd": [[1], [1, 2]]},
    ],
)
def test_an_unused_column_may_have_any_type(table):
    assert js.kaplan_meier("Surv(t) ~ 1", table).survival([1]) == pytest.approx(0.5)

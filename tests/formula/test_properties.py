"""The same data give the same sample, however they are held, ordered and named; and a row is encoded by itself."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js
from jaxsurv.formula.design import Design, Grouping
from jaxsurv.formula.preparing import prepare

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
quick = settings(max_examples=25, deadline=None, derandomize=True)

COLUMNS = ("t", "e", "x", "n", "g", "b", "w")
GROUPS = ["{g}", "{b}", "{n}", "I({x} > 0)", "factor({n})", "I({g} == 'one')", "np.where({b}, 'yes', 'no')"]
TERMS = [*GROUPS, "{x}", "center({x}):{g}", "poly({x}, 2)", "ns({x}, 3)", "I({b} + ({n} > 1))", "I({b} | ({x} > 0))"]
HOLDERS = {
    "dict of lists": lambda d: {name: [None if pd.isna(v) else v for v in d[name]] for name in d},
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "records": lambda d: d.to_dict("records"),
    "objects": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes(),
    "pandas on Arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "lazy polars": lambda d: pl.from_pandas(d).lazy(),
    "polars categories": lambda d: pl.from_pandas(d).with_columns(pl.col(pl.String).cast(pl.Categorical)),
    "Arrow": pa.Table.from_pandas,
    "Arrow dictionaries": lambda d: with_dictionaries(d),
    "pandas on Arrow dictionaries": lambda d: with_dictionaries(d).to_pandas(types_mapper=pd.ArrowDtype),
}


def with_dictionaries(data):
    table = pa.Table.from_pandas(data)
    return table.set_column(COLUMNS.index("g"), "g", table["g"].dictionary_encode())


@st.composite
def cases(draw):
    """A table with a few empty cells, a formula with its names left open, and the kind of its right-hand side."""
    rng, kind = np.random.default_rng(draw(st.integers(0, 999))), draw(st.sampled_from([Design, Grouping]))
    columns = [rng.integers(1, 9, 40) / 2, rng.random(40) < 0.7, rng.normal(size=40).round(2), rng.integers(0, 3, 40)]
    columns += [rng.choice(["two", "one", "three"], 40), rng.random(40) < 0.5, rng.integers(0, 4, 40)]
    data = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
    for name in draw(st.sets(st.sampled_from(COLUMNS), max_size=2)):
        data[name] = data[name].astype(object if name in "egb" else float).mask(rng.random(40) < 0.1, None)
    terms = draw(st.lists(st.sampled_from(TERMS if kind is Design else GROUPS), min_size=1, max_size=3, unique=True))
    return data, "Surv({t}, {e}) ~ " + " + ".join(terms), kind


def sample_of(data, formula, kind, names=COLUMNS):
    written = {short: name if name.isidentifier() else f"`{name}`" for short, name in zip(COLUMNS, names, strict=True)}
    return prepare(formula.format(**written), data, names[-1], kind=kind)


def assert_same(one, other):
    for part in ("lower", "upper", "x", "weights"):
        assert_allclose(getattr(one, part), getattr(other, part), atol=1e-10)
    assert list(one.covariates.profiles.values()) == list(other.covariates.profiles.values())


@pytest.mark.parametrize("holder", HOLDERS)
@settings(quick, max_examples=8)
@given(case=cases())
def test_the_holder_and_the_row_order_do_not_matter(holder, case):
    data, *model = case
    expected, held = sample_of(data, *model), HOLDERS[holder](data[::-1].reset_index(drop=True))
    found = sample_of(held, *model)
    assert_same(found, expected)
    assert found.design.names == expected.design.names
    used = HOLDERS[holder](data.loc[expected.labels].reset_index(drop=True))
    assert_allclose(expected.covariates.encode(expected.covariates.frame(used)), expected.x[expected.positions])


AWKWARD = ["Treatment", "center", "C", "I", "np", "poly", "factor", "Surv", "class", "a.b", "a b", "Intercept", "x"]
NAMES = st.sampled_from(AWKWARD) | st.text(st.characters(exclude_characters="`", codec="utf-8"), min_size=1, max_size=5)


@quick
@given(case=cases(), names=st.lists(NAMES, min_size=len(COLUMNS), max_size=len(COLUMNS), unique=True))
def test_the_column_names_do_not_matter(case, names):
    data, *model = case
    assert_same(sample_of(data.set_axis(names, axis=1), *model, names), sample_of(data, *model))


@quick
@given(case=cases(), rows=st.lists(st.integers(0, 10**6), min_size=1, max_size=4))
def test_a_row_is_encoded_alone_as_among_its_neighbours(case, rows):
    sample = sample_of(*case)
    data, rows = case[0].loc[sample.labels], np.array(rows) % len(sample.labels)
    new = pd.concat([data.iloc[rows], pd.DataFrame(index=["empty"])])
    x = sample.covariates.encode(new)
    assert_allclose(x[:-1], sample.x[sample.positions[rows]], atol=1e-12)
    assert_allclose(sample.covariates.encode(data.iloc[rows[:1]]), x[:1], atol=1e-12)
    assert np.isnan(x[-1]).all()


def test_every_holder_gives_one_curve():
    data = js.datasets.load("lung").assign(g=lambda d: d.sex.map({1: "male", 2: "female"}))
    data = data[["time", "status", "age", "sex", "g"]]
    expected = js.kaplan_meier("Surv(time, status) ~ g", data).survival([200, 400], {"g": ["female", "male"]})
    for hold in HOLDERS.values():
        fit = js.kaplan_meier("Surv(time, status) ~ g", hold(data[::-1].reset_index(drop=True)))
        assert_array_equal(fit.survival([200, 400], {"g": ["female", "male"]}), expected)

"""What holds for any table: its format, the order of its rows and the names of its columns change nothing."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxsurv as js

WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "csv.gz": lambda table, path: table.to_csv(path, index=False, sep="\t", quoting=1, encoding="utf-8-sig"),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path, index=False),
}
WORDS = st.builds(
    "{}{}{}".format, st.sampled_from("BQé工"), st.text(" ,;'\"#|.-1zµ", max_size=5), st.sampled_from("xZ7")
)
NAMES = WORDS.map(lambda word: " ".join(word.split())) | st.sampled_from(["Treatment", "C", "time (h)", "class", "sep"])
CELLS = [
    st.integers(-(10**14), 10**14),
    st.floats(-1e9, 1e9).map(lambda value: round(value, 3)) | st.just(np.nan),
    WORDS | WORDS.map("{0}\n{0}".format) | st.just(np.nan),
    st.integers(0, 999).map("0{:03}".format),
]
seeded = settings(deadline=None, derandomize=True, database=None, phases=[Phase.generate])


@st.composite
def tables(draw):
    names, rows = draw(st.lists(NAMES, min_size=2, max_size=5, unique=True)), draw(st.integers(1, 8))
    columns = [draw(st.lists(draw(st.sampled_from(CELLS)), min_size=rows, max_size=rows)) for _ in names[1:]]
    table = pd.DataFrame(dict(zip(names, [np.arange(rows) + 0.5, *columns], strict=True)))
    return table.iloc[draw(st.permutations(range(rows)))][draw(st.permutations(names))].reset_index(drop=True)


@pytest.fixture(scope="module")
def through(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")

    def each_format(table):
        for ending, write in WRITERS.items():
            write(table, folder / f"t.{ending}")
            yield js.read_table(folder / f"t.{ending}")

    return each_format


@settings(seeded, max_examples=60)
@given(tables())
def test_every_format_gives_the_same_table(through, table):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A quoted cell")  # random text may look like rows
        for found in through(table):
            assert_frame_equal(found.where(found.notna(), np.nan), table, check_dtype=False, rtol=1e-14)


@settings(seeded, max_examples=6)
@given(st.lists(NAMES, min_size=4, max_size=4, unique_by=str.casefold), st.integers(0, 1000))
def test_every_format_gives_the_same_fit(through, names, seed):
    lung = js.datasets.load("lung")[["time", "status", "age", "sex"]].assign(
        sex=lambda d: d["sex"].map({1: "m", 2: "f"})
    )
    expected = js.cox("Surv(time, status) ~ age + sex", lung)
    for found in through(lung.set_axis(names, axis=1).sample(frac=1, random_state=seed)):
        fit = js.cox("Surv(`{}`, `{}`) ~ `{}` + `{}`".format(*names), found)
        assert_allclose([fit.coef, fit.se], [expected.coef, expected.se], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@settings(seeded, max_examples=300)
@given(
    st.lists(
        st.sampled_from([*'at1.,,;"# \t\n\n\ré', "NA", "2020-01-01", "[h]", "Total", "t,e\n", "1,2\n"]), max_size=25
    )
)
def test_any_text_gives_a_table_or_a_data_error(tmp_path_factory, pieces):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes("".join(pieces).encode())
    with contextlib.suppress(js.DataError):
        table = js.read_table(path)
        assert len(table) and table.columns.is_unique


def test_the_lines_of_a_quoted_cell_do_not_choose_the_delimiter(through):
    table = pd.DataFrame({"time": [1.5, 0.5], "note": ['leak; "minor"\nseal; "worn"'] * 2})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A quoted cell")
        for found in through(table):
            assert_frame_equal(found, table, check_dtype=False)

"""Workbooks, archives, Parquet and the files of other statistical packages."""

import gzip
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv as js
from jaxsurv.files import archives

UNITS = pd.DataFrame({"t": [1.5, 2.0, 4.0], "arm": [2.0, 1.0, np.nan], "site": ["a", "b", "c"]})
XLS = Path(__file__).with_name("units.xls")


@pytest.fixture
def workbook(tmp_path):
    def of_rows(*rows, merged=()):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return of_rows


def test_a_formula_without_a_result_is_no_empty_cell(workbook):
    with pytest.warns(js.DataWarning, match="formulas in B2, B3 have no results"):
        table = js.read_table(workbook(["lower", "upper"], [1, "=A2+2"], [2, "=A3+2"], [3, 5]))
    with pytest.raises(js.DataError, match="=A2"):
        js.turnbull("Interval(lower, upper) ~ 1", table)


def test_merged_cells_hold_what_they_show(workbook):
    rows = [["Fleet"], ["id", "Ages"], [None, "lower", "upper"], ["a", 1, 6], ["b", 2], ["c", 7]]
    table = js.read_table(workbook(*rows, merged=["A1:C1", "A2:A3", "B2:C2", "C4:C5", "B6:C6"]))
    assert table.to_dict("list") == {"id": ["a", "b", "c"], "lower": [1, 2, 7], "upper": [6, 6, 7]}


def test_a_sheet_by_its_position(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        for rows, title in enumerate(("north", "0", "2020"), 1):
            UNITS[:rows].to_excel(book, sheet_name=title, index=False)
    assert [len(js.read_table(path, sheet=sheet)) for sheet in (0, "0", "2", 2020)] == [1, 2, 3, 3]
    with pytest.raises(js.DataError, match="no sheet 3"):
        js.read_table(path, sheet=3)


def test_an_old_workbook():
    pytest.importorskip("xlrd")
    expected = {"built": pd.to_datetime(["2001-02-03", "2004-05-06"]), "t": [1.5, 2], "failed": [True, False]}
    assert_frame_equal(js.read_table(XLS), pd.DataFrame(expected | {"make": "Müller"}), check_dtype=False)


def test_a_zip_with_one_table(tmp_path, workbook):
    with zipfile.ZipFile(path := tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(workbook(["t"], [5]), "export/t.xlsx")
        archive.writestr("__MACOSX/export/._t.xlsx", "")
        archive.writestr("README.txt", "Ages")
    assert js.read_table(path).to_dict("list") == {"t": [5]}
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("u.csv", "t\n6\n")
    with pytest.raises(js.DataError, match=r"one table.*t\.xlsx, u\.csv"):
        js.read_table(path)


@pytest.mark.parametrize("member", [None, "t.csv", "[Content_Types].xml"])
def test_too_large_a_file_is_refused_before_it_is_unpacked(tmp_path, monkeypatch, member):
    monkeypatch.setattr(archives, "UNPACKED", 20_000_000)
    if member:
        with zipfile.ZipFile(tmp_path / "t", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(member, b"1\n" * 11_000_000)
    else:  # in parts, so that the size which gzip states is too small
        (tmp_path / "t").write_bytes(gzip.compress(b"1\n" * 500_000) * 22)
    tracemalloc.start()
    try:
        with pytest.raises(js.DataError, match="limit of 20,000,000 bytes"):
            js.read_table(tmp_path / "t")
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("frame", "columns"),
    [
        (UNITS.set_index("site"), ["site", "t", "arm"]),
        (UNITS.set_index("site", drop=False), ["t", "arm", "site"]),
        (UNITS.set_index(["site", "t"]), ["site", "t", "arm"]),
        (UNITS.rename_axis("t"), ["t_index", "t", "arm", "site"]),
        (UNITS.set_axis(["x", "y", "z"]), ["index", "t", "arm", "site"]),
        (UNITS.set_axis([7, 3, 4]), ["t", "arm", "site"]),
    ],
)
def test_parquet_s_index(tmp_path, frame, columns):
    frame.to_parquet(tmp_path / "t")
    table = js.read_table(tmp_path / "t")
    assert list(table.columns) == columns
    assert_frame_equal(table[UNITS.columns], UNITS)


@pytest.mark.parametrize("writer", ["write_dta", "write_sav"])
def test_value_labels_become_categories_in_the_order_of_their_codes(tmp_path, writer):
    write = getattr(pytest.importorskip("pyreadstat"), writer)
    write(UNITS, tmp_path / "t", variable_value_labels={"arm": {1: "placebo", 2: "drug"}, "t": {4: "or more"}})
    with pytest.warns(js.DataWarning, match="t keeps its codes.*'or more'"):
        table = js.read_table(tmp_path / "t")
    arm = pd.Categorical(["drug", "placebo", None], ["placebo", "drug"])
    assert_frame_equal(table, UNITS.assign(arm=arm), check_dtype=False)


def test_sas_transport_and_old_stata(tmp_path):
    pytest.importorskip("pyreadstat").write_xport(UNITS, tmp_path / "t.xpt")
    UNITS.to_stata(tmp_path / "t.dta.gz", write_index=False, version=114)
    for name in ("t.xpt", "t.dta.gz"):
        assert_frame_equal(js.read_table(tmp_path / name), UNITS, check_dtype=False)


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    UNITS.to_stata(tmp_path / "t.dta")
    for library, path in (("pyreadstat", tmp_path / "t.dta"), ("xlrd", XLS)):
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(js.DataError, match=rf"{library}.*jaxsurv\[formats\]"):
            js.read_table(path)

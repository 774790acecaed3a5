"""Workbooks, archives, Parquet and the files of other statistical packages."""

import datetime
import gzip
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from openpyxl.xml.constants import SHARED_STRINGS
from pandas.testing import assert_frame_equal

import jaxsurv as js
from jaxsurv import caps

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
def test_too_large_a_file_is_refused(tmp_path, monkeypatch, member):
    monkeypatch.setattr(caps, "UNPACKED", 20_000)
    if member:
        with zipfile.ZipFile(tmp_path / "t", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(member, b"1\n" * 11_000)
    else:  # with a damaged end, which is reached only if it is unpacked past the limit
        (tmp_path / "t").write_bytes(gzip.compress(b"1\n" * 500_000) + b"junk")
    with pytest.raises(js.DataError, match="limit of 20,000 bytes"):
        js.read_table(tmp_path / "t")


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
    assert list(table["arm"].cat.categories) == list(arm.categories)
    assert_frame_equal(table.astype({"arm": object}), UNITS.assign(arm=arm.astype(object)), check_dtype=False)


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


def test_durations_in_an_old_workbook():
    pytest.importorskip("xlrd")
    table = js.read_table(XLS.with_name("durations.xls"))  # shown as [h]:mm:ss, [h]:mm and [mm]:ss
    for name in table:
        assert list(table[name]) == list(pd.to_timedelta(["3:30:00", "36:00:00", "2000:15:00"]))


@pytest.mark.parametrize(("written", "meant"), [("a_x000D_\nb", "a\r\nb"), ("_x005F_x0041_", "_x0041_")])
def test_escapes_in_a_workbook(workbook, written, meant):
    assert js.read_table(workbook(["in_x0020_use", "t"], [written, 1])).to_dict("list") == {"in use": [meant], "t": [1]}


def test_escapes_among_shared_strings(workbook, tmp_path):
    """Excel keeps text in a table of its own, which openpyxl does not write."""
    with zipfile.ZipFile(workbook(["t"], [7], [8])) as source, zipfile.ZipFile(tmp_path / "u.xlsx", "w") as copy:
        parts = {name: source.read(name).decode() for name in source.namelist()}
        space, kind = "http://schemas.openxmlformats.org/spreadsheetml/2006/main", SHARED_STRINGS
        words = "".join(f"<si><t>{word}</t></si>" for word in ("t", "a_x0009_b", "_x005F_x0041_"))
        parts["xl/sharedStrings.xml"] = f'<sst xmlns="{space}">{words}</sst>'
        rows = "".join(f'<row r="{at + 1}"><c r="A{at + 1}" t="s"><v>{at}</v></c></row>' for at in range(3))
        parts["xl/worksheets/sheet1.xml"] = f'<worksheet xmlns="{space}"><sheetData>{rows}</sheetData></worksheet>'
        entry = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
        parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", entry)
        for name, text in parts.items():
            copy.writestr(name, text)
    assert list(js.read_table(tmp_path / "u.xlsx")["t"]) == ["a\tb", "_x0041_"]


@pytest.mark.parametrize(
    ("writer", "formats", "number", "meant"),
    [
        ("dta", "%td %tdDD/NN/CCYY %-tdMon_dd,_CCYY %dD_m_Y", 17970, "2009-03-14"),
        ("dta", "%tc %tcDDmonCCYY_HH:MM", 17970.5 * 86_400_000, "2009-03-14 12:00"),
        ("dta", "%tw", 49 * 52 + 10, "2009-03-12"),
        ("dta", "%tm %tmCCYY-NN", -1, "1959-12-01"),
        ("dta", "%tq", 49 * 4 + 2, "2009-07-01"),
        ("dta", "%th", 99, "2009-07-01"),
        ("xport", "DATE9. DDMMYYP10. WORDDATE18. MONYY7. YYQ6. E8601DA. NLDATE20. EURDFDD8.", 17970, "2009-03-14"),
        ("xport", "DATETIME22.3 DTDATE9. E8601DN10. NLDATM30. MDYAMPM.", 17970.5 * 86_400, "2009-03-14 12:00"),
        ("sav", "DATE11 EDATE10 MOYR8 QYR8 DATETIME20", 137_775 * 86_400, "1960-01-01"),
    ],
)
def test_dates_under_any_display_format(tmp_path, writer, formats, number, meant):
    shown = {f"c{at}": name for at, name in enumerate(formats.split())}
    frame = pd.DataFrame(dict.fromkeys(shown, (float(number), np.nan)) | {"t": [1.0, 2.0]})
    getattr(pytest.importorskip("pyreadstat"), f"write_{writer}")(frame, tmp_path / "t", variable_format=shown)
    table = js.read_table(tmp_path / "t")[list(shown)]
    assert {pd.Timestamp(day) for day in table.iloc[0]} == {pd.Timestamp(meant)} and table.iloc[1].isna().all()


def test_other_formats_keep_their_numbers_and_long_times_their_days(tmp_path):
    frame = pd.DataFrame({"cost": [17970.0], "run": [100_000.0], "at": [3600.0]})
    shown = {"cost": "DOLLAR8.", "run": "TIME8.", "at": "TIME8."}
    pytest.importorskip("pyreadstat").write_xport(frame, tmp_path / "t", variable_format=shown)
    assert js.read_table(tmp_path / "t").iloc[0].tolist() == [17970, pd.Timedelta(seconds=100_000), datetime.time(1)]


def test_single_precision_gives_the_numbers_that_were_typed(tmp_path):
    pytest.importorskip("pyreadstat")
    typed = [0.1, 2.3, 1234.56, 1e-5, 16_777_216]
    pd.DataFrame({"t": np.float32(typed), "u": 1 / 3}).to_stata(tmp_path / "t.dta", write_index=False)
    assert js.read_table(tmp_path / "t.dta").to_dict("list") == {"t": typed, "u": [1 / 3] * 5}


@pytest.fixture
def labelled(tmp_path):
    def read(labels, **options):
        frame = pd.DataFrame({"t": [1.0, 2, 3, 5, 6, 7], "status": [2.0, 1, 2, 2, 1, 9]})
        write = pytest.importorskip("pyreadstat").write_sav
        write(frame, tmp_path / "t.sav", variable_value_labels={"status": dict(zip((1, 2, 9), labels, strict=True))})
        return js.read_table(tmp_path / "t.sav", **options)

    return read


@pytest.mark.parametrize("missing", [9, "refused"])
@pytest.mark.parametrize("event", ["status == 2", "status == 'Dead'", "status > 1", "status - 1", "status in [2, 3]"])
def test_a_number_beside_labels_is_their_code(labelled, event, missing):
    table = labelled(["Alive", "Dead", "Refused"], missing=missing).dropna()
    assert js.kaplan_meier(f"Surv(t, {event}) ~ 1", table).survival([4])[0] == pytest.approx(4 / 5 * 2 / 3)


def test_a_saved_fit_keeps_the_codes(labelled, tmp_path):
    js.kaplan_meier("Surv(t) ~ I(status >= 2)", labelled(["Low", "Mid", "High"])).save(tmp_path / "fit.json")
    for status in (["Low", "High"], [1, 9]):  # of the times 2 and 6, and of 1, 3, 5 and 7
        assert js.load(tmp_path / "fit.json").survival([2], {"status": status}).ravel().tolist() == [0.5, 0.75]


@pytest.mark.parametrize(
    ("labels", "by", "left"), [(["2", "4", "8+"], "labels", 0.8), (["2", "4", "more"], "codes", 5 / 8)]
)
def test_labels_that_look_like_other_codes_are_pointed_at(labelled, labels, by, left):
    with pytest.warns(js.DataWarning, match=f"compared by its {by}"):
        assert js.kaplan_meier("Surv(t, status == 2) ~ 1", labelled(labels)).survival([3])[0] == pytest.approx(left)


def test_markers_in_typed_files(workbook, tmp_path):
    table = js.read_table(
        workbook(["t", "out"], [-99, datetime.date(1900, 3, 1)], ["?", None], [5, datetime.date(2020, 1, 1)]),
        missing=[-99, "?", "1900-03-01"],
    )
    assert table["t"].dtype == float and table.dropna().to_numpy().tolist() == [[5, pd.Timestamp("2020-01-01")]]
    UNITS.astype({"site": "category"}).to_parquet(tmp_path / "t")
    assert js.read_table(tmp_path / "t", missing=[4, "b"]).isna().sum().tolist() == [1, 1, 1]


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="an early polars")
def test_parquet_with_a_type_that_arrow_lacks(tmp_path):
    pl.DataFrame({"t": [1.5, 2], "key": pl.Series([1, 2], dtype=pl.Int128)}).write_parquet(tmp_path / "t")
    with pytest.warns(js.DataWarning, match="type that Arrow lacks"):
        assert list(js.read_table(tmp_path / "t")["t"]) == [1.5, 2]

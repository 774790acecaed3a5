"""What is written comes back as it was."""

import csv
import datetime
import errno
import os

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import jaxsurv as js
from jaxsurv.files.reading import read_file
from jaxsurv.files.writing import as_csv, passed_through, write_atomically, write_table

TEXT = 'n,firmware,part,region,note\n-1,1.10,2E3,NA,=1+1\n,1.1,007,EU,#N/A\n3,2,1E5,-,"a\rb"\n'


@pytest.fixture
def copy(tmp_path):
    def of(content, name):
        (tmp_path / "in").write_bytes(content)
        table, path = read_file(tmp_path / "in", keep_written=True), str(tmp_path / name)
        write_table(passed_through(table, path), path)
        return path

    return of


def test_csv_keeps_every_spelling(copy):
    with open(copy(TEXT.encode(), "out.csv"), newline="") as file:
        assert list(csv.reader(file))[1:] == [
            ["-1", "1.10", "2E3", "NA", "'=1+1"],
            ["", "1.1", "007", "EU", "#N/A"],
            ["3", "2", "1E5", "-", "a\rb"],
        ]
    assert as_csv(pd.DataFrame({"a": ["x\ry", "x\r\ny"]}), line_end="\n") == 'a\n"x\ry"\n"x\r\ny"\n'


def test_text_stays_text_in_a_workbook_and_in_parquet(copy):
    sheet = openpyxl.load_workbook(copy(TEXT.encode(), "out.XLSX")).active
    assert [cell.value for cell in sheet[2]] == [-1, "1.10", "2E3", "NA", "=1+1"]
    assert sheet["E2"].data_type == sheet["E3"].data_type == "s" and sheet["A3"].value is None
    assert list(pd.read_parquet(copy(TEXT.encode(), "out.parquet")).iloc[0]) == [-1, "1.10", "2E3", "NA", "=1+1"]


def test_decimal_commas_become_points(copy):
    assert pd.read_csv(copy(b"t;x\n1.250;2,5\n850;3\n", "out.csv.gz")).to_dict("list") == {
        "t": [1250, 850],
        "x": [2.5, 3],
    }


def test_parquet_s_types_come_through(copy):
    moment = datetime.datetime(2020, 1, 2, 3, tzinfo=datetime.UTC)
    columns = {"id": [2**60 + 1, None], "day": [moment.date(), None], "at": [moment, None], "x": [float("inf"), 1.0]}
    parquet.write_table(pa.table(columns), buffer := pa.BufferOutputStream())
    content = buffer.getvalue().to_pybytes()
    assert parquet.read_table(copy(content, "out.parquet")).to_pydict() == columns
    row = [cell.value for cell in openpyxl.load_workbook(copy(content, "out.xlsx")).active[2]]
    assert row == [str(2**60 + 1), datetime.datetime(2020, 1, 2), "2020-01-02 03:00:00+00:00", "Inf"]


@pytest.mark.parametrize(
    ("name", "rows", "message"), [("t.xls", 1, "End its name"), ("t.xlsx", 2**20, "1,048,575 rows")]
)
def test_what_a_format_cannot_hold_is_refused(tmp_path, name, rows, message):
    with pytest.raises(js.DataError, match=message):
        write_table(pd.DataFrame({"t": range(rows)}), str(tmp_path / name))
    assert not any(tmp_path.iterdir())


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_the_disk(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_the_disk)
    (path := tmp_path / "t.xlsx").write_text("earlier")
    with pytest.raises(OSError, match=r"No space.*t\.xlsx"):
        write_table(pd.DataFrame({"t": [1]}), str(path))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_the_draft_of_a_private_file_is_private(tmp_path, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    (tmp_path / "old").touch(0o640)
    (tmp_path / "usual").touch()
    for name in ("old", "new"):
        write_atomically(tmp_path / name, b"x")
    assert modes[0] == 0o600 and (tmp_path / "old").stat().st_mode & 0o777 == 0o640
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "usual").stat().st_mode

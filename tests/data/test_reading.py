"""Files as people save them."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv as js

CLEAN = pd.DataFrame(
    {"lower": [0.5, 2.25, 3.0], "upper": [1.5, np.nan, 4.75], "make": ["Müller", "a b", "c"], "n": [1, 2, 30]}
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")


@pytest.fixture
def read(tmp_path):
    def of_content(content, **options):
        (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return js.read_table(tmp_path / "table.csv", **options)

    return of_content


VARIANTS = {
    "plain": TEXT,
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows lines": TEXT.replace("\n", "\r\n"),
    "old Mac lines": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "semicolons": TEXT.replace(",", ";"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "Excel's hint": "sep=;\n" + TEXT.replace(",", ";"),
    "title": "Fleet report, 2020\n\n" + TEXT,
    "padded title": "Fleet report,,,\n,,,\n" + TEXT,
    "empty rows": TEXT.replace("\n", "\n\n,,,\n"),
    "spaces": TEXT.replace(",", " , "),
    "trailing delimiters": TEXT.replace("\n", ",\n"),
    "all quoted": CLEAN.to_csv(index=False, quoting=1),
    "repeated header": TEXT.replace("3.0,", "lower,upper,make,n\n3.0,"),
    **{word: CLEAN.to_csv(index=False, na_rep=word) for word in ("NA", ".", "#N/A", "NULL", "nan")},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file(read, name):
    assert_frame_equal(read(VARIANTS[name]), CLEAN, check_dtype=False)


def test_a_code_page_is_announced_and_can_be_named(read):
    with pytest.warns(js.DataWarning, match="Windows-1252.*Müller"):
        assert_frame_equal(read(TEXT.encode("cp1252")), CLEAN, check_dtype=False)
    assert read("t,make\n1,Škoda Plzeň\n".encode("cp1250"), encoding="cp1250")["make"][0] == "Škoda Plzeň"


def test_workbooks_and_parquet(tmp_path):
    CLEAN.to_parquet(tmp_path / "table.parquet")
    CLEAN.to_excel(tmp_path / "table.xlsx", index=False, startrow=2, startcol=1)
    for name in ("table.parquet", "table.xlsx"):
        assert_frame_equal(js.read_table(tmp_path / name), CLEAN, check_dtype=False)


def test_a_sheet_is_not_guessed(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "table.xlsx") as book:
        CLEAN.to_excel(book, sheet_name="north", index=False)
        CLEAN[:2].to_excel(book, sheet_name="south", index=False)
    with pytest.raises(js.DataError, match="north, south"):
        js.read_table(path)
    assert len(js.read_table(path, sheet="south")) == 2


def test_infinity_thousands_and_codes(read):
    table = read('id,t,u\n007,"1,234.5",Inf\n008,2.5,3\n')
    assert table.to_dict("list") == {"id": ["007", "008"], "t": [1234.5, 2.5], "u": [np.inf, 3]}


def test_an_ambiguous_number_needs_the_option(read):
    text = "t;d\n1.234;1\n12.500;0\n"
    with pytest.raises(js.DataError, match=r"'1\.234' in line 2.*decimal"):
        read(text)
    assert list(read(text, decimal=",")["t"]) == [1234, 12500]
    assert list(read(text, decimal=".")["t"]) == [1.234, 12.5]


def test_a_stray_word_does_not_make_categories(read):
    with pytest.warns(js.DataWarning, match="'ask Ops' in line 4"):
        table = read("t,age\n1,50\n2,60\n3,ask Ops\n4,55\n")
    with pytest.raises(js.DataError, match="ask Ops"):
        js.parametric_aft("Surv(t) ~ age", table)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,d\n", "no rows"),
        ("1,0\n2,1\n", "column names"),
        ("t,t\n1,2\n", "two columns named"),
        ("t,d\n1,0\n2,1\n3,1\n4,0\n2,5,1\n", "Line 6"),
        ('t,d\n1,"a\n2,b\n', "never closed"),
        (b"\xd0\xcf\x11\xe0\0\0", "Save it as xlsx"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
        (b"PAR1junk", "damaged Parquet"),
    ],
)
def test_a_bad_file_names_its_fault(read, content, message):
    with pytest.raises(js.DataError, match=message):
        read(content)

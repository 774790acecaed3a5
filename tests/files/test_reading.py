"""Files as people save them."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxsurv as js
from jaxsurv.files.reading import read_file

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
    "byte-order mark": TEXT.encode("utf-8-sig"),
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
    "comments": '# Exported 2020-01-01, by Ops, 5" pipes, all\n# "a\n#\n# 1, 2, 3, 4\n' + TEXT,
    "many comments": "# a, b, c, d\n" * 300 + TEXT,
    "a year above": "Year,2020,,\n" + TEXT,
    "details": "Site,North\nExported,2020-01-01\nUnits,3\n" + TEXT,
    "a title as wide as the table": "Fleet,report,for,Ops\n\n" + TEXT,
    "groups above the names": "Ages,,Details,\n" + TEXT,
    "units in brackets": TEXT.replace("make,n\n", "make,n\n[h],(h),,[-]\n"),
    "bare units": TEXT.replace("make,n\n", "make,n\nyears,years,,-\n"),
    "spaces before quotes": CLEAN.to_csv(index=False, quoting=1).replace('","', '", "'),
    "aligned columns": CLEAN.assign(make=["Müller", '"a b"', "c"]).to_string(index=False),
    "delimiters after rows only": TEXT.replace("\n", ",,\n").replace("n,,", "n"),
    "no last line end": TEXT.rstrip(),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    **{word: CLEAN.to_csv(index=False, na_rep=word) for word in ("NA", ".", "#N/A", "NULL", "nan")},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file(read, name):
    assert_frame_equal(read(VARIANTS[name]), CLEAN, check_dtype=False)


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (" ", "."), ("\t", "."), (";", ",")])
def test_rs_row_names_have_no_heading(read, delimiter, decimal):
    rows = ['"t"|"e"|"arm"', '"1"|0.5|1|"a b"', '"4"|2.25|0|"c"', '"2"|3.75|1|"c"', ""]
    table = read("\n".join(rows).replace(".", decimal).replace("|", delimiter))
    assert table.to_dict("list") == {
        "column_1": [1, 4, 2],
        "t": [0.5, 2.25, 3.75],
        "e": [1, 0, 1],
        "arm": ["a b", "c", "c"],
    }


def test_row_names_without_quotes_are_a_guess_and_decimal_commas_are_none(read):
    with pytest.warns(js.DataWarning, match="row's name"):
        assert read("t\te\nMazda\t5\t1\nFiat\t7\t0\n")["t"].tolist() == [5, 7]
    with pytest.raises(js.DataError, match=r"more cells.*every column a name"):
        read("t,e\n1,5,1\n4,25,0\n7,5,1\n")


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_no_later_stream_is_lost(read, codec):
    first, second = codec.compress(b"t\n1\n2\n"), codec.compress(b"3\n4\n")
    assert read(first + second)["t"].tolist() == [1, 2, 3, 4]
    for at in (0, len(second) // 2):
        for damaged in (second[:at] + bytes([second[at] ^ 255]) + second[at + 1 :], second[: at + 1]):
            with pytest.raises(js.DataError, match="damaged"):
                read(first + damaged)


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman", "gbk", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_another_encoding_is_asked_for(read, encoding):
    with pytest.raises(js.DataError, match=r"not UTF-8 text.*option encoding"):
        read(TEXT.encode(encoding))
    assert_frame_equal(read(TEXT.encode(encoding), encoding=encoding), CLEAN, check_dtype=False)


def test_an_encoding_that_does_not_fit_is_refused(read):
    for encoding, message in (("cp1252", "not cp1252 text.*option encoding"), ("windows", "no encoding 'windows'")):
        with pytest.raises(js.DataError, match=message):
            read(TEXT.encode("utf-16"), encoding=encoding)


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
        ("t,d\n1,0\n2,1\n3,1\n4,0\n2,5,1\n", "more cells.*line 6"),
        ('t,d\n1,"a\n2,b\n', "never closed"),
        (b"\xd0\xcf\x11\xe0\0\0", "Save it as xlsx"),
        ('t,e,note\n1,1,"abc\n2,0,x\n3,1,"def\n4,1,y\n', "lines 2, 4 is never closed"),
        ('t,e,sites\n1.250,1,"1,2"\n2.500,0,3\n', "'1.250' in line 2.*decimal"),
        ("t\te\tsites\n1.250\t1\t1,2\n2.500\t0\t3\n", "'1.250' in line 2.*decimal"),
        ("t;e;version\n1,250;1;1.10\n2,500;0;2.1\n", "'1,250' in line 2.*decimal"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-12], "cut short"),
        (b"t,d\n1,a\0b\n2,c\n", "line 2 holds a NUL"),
        (b"PK\x03\x04junk", "damaged"),
        ("t,d\n1,0\n".encode("utf-16-le"), "option encoding"),
        (b"PAR1\x15junk", "damaged Parquet"),
    ],
)
def test_a_bad_file_names_its_fault(read, content, message):
    with pytest.raises(js.DataError, match=message):
        read(content)


def test_all_kinds_of_bad_row_come_in_one_run(read):
    text = 't,e,e,note\n1,1,1,"two\nlines"\n2,0,0,"open\n\n3,1,1,x,y\n4,1\n?,1,1,z\n5,0,0,z\n6,0,0,z,z\n'
    with pytest.warns(js.DataWarning) as doubts, pytest.raises(js.DataError) as fault:
        read(text)
    assert all(part in str(fault.value) for part in ("line 4 is never", "4 in lines 6, 10.", "two columns named 'e'"))
    short, stray = (str(doubt.message) for doubt in doubts)
    assert "fewer cells than the header's 4 in line 7." in short and "'?' in line 8," in stray


@pytest.mark.parametrize("ending", ["3", "3\n", "3\r\n\r\n", "(2 rows)\n"])
def test_a_cut_last_line_is_no_censored_unit(read, ending):
    with pytest.warns(js.DataWarning, match="Left out line 4.*cut short"):
        assert read("lower,upper\n1,2\n2,5\n" + ending).to_dict("list") == {"lower": [1, 2], "upper": [2, 5]}


@pytest.mark.parametrize(
    ("text", "doubt", "rows"),
    [
        ("lower,upper\n1,2\n2,5\n3,", "Line 4.*may be cut short", 3),
        ("lower,upper\n1\n2,5\n3\n", "fewer cells.*lines 2, 4", 3),
        ('t,e,note\n1,1,"\n2,0,x\n3,1,"\n4,1,y\n', "line 2 runs over lines that look like rows", 2),
        ("id,t,e\na,1.5,1\nb,2,1\nTotal,3.5,2\n", "Left out line 4.*totals", 2),
        ("id,t,e\na,1.5,1\nb,2,1\nTotal,9,1\n", "Line 4 starts with 'Total'", 3),
        ("t,e\n1,1\n# the second rig\n2,0\n", "line 3 as comments", 2),
        ("t,load\nrunning hours,newtons\n1,1\n2,0\n", "line 2 as a row of units", 2),
        ("a,Alder,5\nb,Birch,6\nc,Alder,7\n", "Line 1 .* looks like data", 2),
    ],
)
def test_a_doubtful_line_is_pointed_at(read, text, doubt, rows):
    with pytest.warns(js.DataWarning, match=doubt):
        assert len(read(text)) == rows


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,in,\na,1965-03-01,\nb,1972-07-15,check\n", ["id", "in", "column_3"]),
        ("id,make,\na,Alder,check\nb,Birch,\nc,Birch,\n", ["id", "make", "column_3"]),
        (",t,make\na,1,Alder\nb,2,Birch\n", ["column_1", "t", "make"]),
        ("# from the rig\n#,t,e\n1,5,1\n2,6,0\n", ["#", "t", "e"]),
        ("#id,t\n#1,5\n#2,6\n", ["#id", "t"]),
        ("#id,t\n#A,5\n#B,6\nC,7\n", ["#id", "t"]),
        ("#id,t\n#A,5\n#B,6\n", ["#id", "t"]),
        ("id,t,e\n#A,5,1\n#B,6,0\n", ["id", "t", "e"]),
        ("# from the rig\nid;t\n#A;5\nB;6\n", ["id", "t"]),
        ("#id,make\nA,Alder\nB,Birch\n", ["#id", "make"]),
        ("#id,make\n#A,Alder\nB,Birch\n", ["#id", "make"]),
        ("# id;make\nA;Alder\nB;Birch\n", ["# id", "make"]),
        ("# in the yard,make\nA,Alder\nB,Alder\n", ["# in the yard", "make"]),
        ("#make\nAlder\nBirch\n", ["#make"]),
        ("# as of today, from the rig\nid,make\nA,Alder\nB,Birch\n", ["id", "make"]),
        ("# rig\nmake\nAlder\nBirch\n", ["make"]),
        ('"Time\n(h)",e\n5,1\n6,0\n', ["Time (h)", "e"]),
        ("PAR1,t\n1,2\n2,3\n", ["PAR1", "t"]),
        ("surgery,t\nTotal,1\nPartial,2\nTotal,3\n", ["surgery", "t"]),
    ],
)
def test_the_header_is_found_and_no_row_is_lost(read, text, expected):
    table = read(text)
    assert list(table.columns) == expected and len(table) == len(pd.read_csv(io.StringIO(text.split("rig\n")[-1])))


def test_the_header_and_the_delimiter_can_be_named(read):
    assert read("1,2,3\nid,2019,2020\na,5,6\n", header_line=2).to_dict("list") == {
        "id": ["a"],
        "2019": [5],
        "2020": [6],
    }
    assert read('t¦note\n1¦"a¦b"\n', delimiter="¦").to_dict("list") == {"t": [1], "note": ["a¦b"]}


def test_thousands_follow_the_file_s_custom(read):
    assert list(read("t;x\n1.250;2,5\n12.000;3\n")["t"]) == [1250, 12000]
    assert list(read('t,x\n"1,250",2.5\n"12,000",3\n')["t"]) == [1250, 12000]
    assert list(read("t\tx\n1.250\t2,5\n850\t3\n")["t"]) == [1250, 850]


def test_a_late_cell_counts_as_much_as_an_early_one(read):
    rows = "1,2,3,x\n" * 300_000  # more than one of pyarrow's blocks
    with pytest.warns(js.DataWarning, match="'0x10' in line 300002"):
        table = read(f'a,b,c,d\n{rows}0x10,007,"1 234.5","{"y" * 3_000_000}"\n')
    assert list(table.iloc[-1])[:3] == ["0x10", "007", 1234.5] and len(table) == 300_001


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_rows_know_their_lines(tmp_path, line_end):
    (path := tmp_path / "t.csv").write_bytes('# c\nt,note\n1,"a\nb"\n\n,\n  \n2,c\n'.replace("\n", line_end).encode())
    assert list(read_file(path).lines) == [3, 8] and list(read_file(path, keep_empty=True).lines) == [3, 6, 8]


PORTAL = "#Patient\tMonths, in all\tState\n#STRING\tNUMBER\tSTRING\n#1\t9\t0\nID\tMONTHS\tSTATUS\n"


@pytest.mark.parametrize("months", [[9.5, 12, 34], ["long", "short", "long"]])
def test_cbioportal_s_comments(read, months):
    table = read(PORTAL + "".join(f"P-{at}\t{value}\t0:LIVING\n" for at, value in enumerate(months)))
    assert table.to_dict("list") == {"ID": ["P-0", "P-1", "P-2"], "MONTHS": months, "STATUS": ["0:LIVING"] * 3}


def test_tcga_s_further_names_and_codes(read):
    head = "barcode\tdeath\tcontact\tage\nbarcode\tdays_to_death\tfollowup\tage\nCDE_ID:7\tCDE_ID:\tCDE_ID:\tCDE_ID:9\n"
    rows = ["a\t[Not Available]\t[Not Available]\t[Not Available]", "b\t30\t[Not Available]\t61"]
    rows += [f"{name}\t[Not Applicable]\t400\t55" for name in "cdef"]
    with pytest.warns(js.DataWarning, match="Skipped lines 2, 3 ") as caught:
        table = read(head + "\n".join(rows) + "\n", missing=["[not available]", "[Not Applicable]"])
    assert len(caught) == 1 and list(table["barcode"]) == list("abcdef")
    assert table[["death", "contact", "age"]].sum().tolist() == [30, 1600, 281]


@pytest.mark.parametrize("row", ["a,lost,lost,Elm", "a,[Not Available],[Not Applicable],Elm", "a,lost,gone,Ash"])
def test_a_first_row_without_its_numbers_is_kept(read, row):
    with pytest.warns(js.DataWarning, match="option missing"):
        assert len(read(f"id,t,u,make\n{row}\nb,1,2,Ash\nc,3,4,Ash\n")) == 3


def test_markers_of_missing_values(read):
    text = "days,stage,dose\n10,II,-99.0\n'--, n.s. ,5\n-99,I,99\n"
    assert read(text, missing=["'--", "N.S.", -99]).astype(object).fillna(0).to_numpy().tolist() == [
        [10, "II", 0],
        [0, 0, 5],
        [0, "I", 99],
    ]
    assert read(text, missing={"days": "'--", "dose": [-99]}).isna().sum().tolist() == [1, 0, 1]
    with pytest.raises(js.DataError, match="no column 'day'"):
        read(text, missing={"day": "'--"})


@pytest.mark.parametrize("formula", ["Surv(t) ~ 1", "Surv(e) ~ t", "Surv(e, t > 2) ~ 1", "Surv(e, t == 2) ~ 1"])
def test_a_fit_blames_the_word_and_not_the_decimal_commas(read, formula):
    with pytest.warns(js.DataWarning):
        table = read("t;e\n1,5;1\n2,5;2\nlost;3\n1.200,5;4\n3;5\n")
    with pytest.raises(js.DataError, match=r"has 'lost' in row 2\."):
        js.parametric_aft(formula, table)


def test_booleans_and_words_that_repeat(read):
    table = read("event;flag;make;load\n" + "TRUE;true;a;1,5\n false;;b;\nTrue;FALSE;true;2\n" * 10, missing=0)
    columns = {
        "event": [True, False, True],
        "flag": [1, np.nan, 0],
        "make": ["a", "b", "true"],
        "load": [1.5, np.nan, 2],
    }
    assert_frame_equal(table, pd.DataFrame({name: values * 10 for name, values in columns.items()}))

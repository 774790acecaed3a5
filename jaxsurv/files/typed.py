"""The formats that store each column's type: Parquet, Stata, SAS and SPSS, with their dates.

pyreadstat converts only the formats on its list, which lacks %tm and WORDDATE, and drops the days of a long time.
"""

import importlib
import io
import re
from collections.abc import Hashable
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsurv import caps
from jaxsurv.errors import DataError, first_few, library_warnings_ignored
from jaxsurv.files.cells import Markers
from jaxsurv.files.findings import FilePath, Findings
from jaxsurv.tables.columns import as_level, composed
from jaxsurv.tables.frames import as_frame, with_codes

_SECONDS = {"day": 86_400, "moment": 1, "tick": 1e-3, "clock": 1, "clock tick": 1e-3, "whole day": 1}
_PER_YEAR = {"week": 52, "month": 12, "quarter": 4, "half": 2}
_WIDTH = r"[\d.]*"
_SIGN = "[BCDNPS]?"
_FORMATS = {  # what a number counts under each format; the first match holds
    "Stata": {
        "clock tick": r"%-?tcHH:MM(:SS)?",
        "tick": r"%-?t[cC].*",
        "day": r"%-?t?d.*",
        "week": r"%-?tw.*",
        "month": r"%-?tm.*",
        "quarter": r"%-?tq.*",
        "half": r"%-?th.*",
        "business day": r"%-?tb.*",
    },
    "SAS": {
        "moment": rf"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
        rf"|NLDATM[A-Z]*|[A-Z]{{3}}DFDT){_WIDTH}",
        "day": rf"((DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?){_SIGN}|DATE|DAY|DOWNAME|H(EB)?DATE|JUL(DAY|IAN)|PDJUL[GI]"
        rf"|MINGUO|NENGO|MON(NAME|TH|YY)|YYMON|QTRR?|YEAR|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|(B|E|IS)8601DA"
        rf"|NLDATE[A-Z]*|[A-Z]{{3}}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)){_WIDTH}",
        "clock": rf"(TIME|TIMEAMPM|TOD|HHMM|(B|E|IS)8601TM){_WIDTH}",
    },
    "SPSS": {
        "moment": rf"(DATETIME|YMDHMS){_WIDTH}",
        "whole day": rf"([AEJS]?DATE|MOYR|QYR|WKYR){_WIDTH}",
        "clock": rf"D?TIME{_WIDTH}",
    },
}
_PACKAGES = {  # a file's first bytes: its package, and pyreadstat's reader
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata", "read_dta"),
    rb"\$FL[23]@\(#\)": ("SPSS", "read_sav"),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("SAS", "read_xport"),
}


def library_for(path: FilePath, kind: str, name: str) -> ModuleType:
    """Import a library of the extra `formats`, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(f"{path} is {kind}, which needs {name}: pip install 'jaxsurv[formats]'.") from None


def _as_displayed(values: pd.Series, package: str, display: str, findings: Findings) -> pd.Series:
    """Dates, moments or times of day if the format shows those. A week, a month or a quarter gives its first day."""
    formats = _FORMATS[package].items()
    unit = next((unit for unit, pattern in formats if re.fullmatch(pattern, display, re.IGNORECASE)), None)
    if unit == "business day":
        findings.doubts.append(f"{values.name} stays a count of business days, for the file lacks their calendar.")
    if unit in (None, "business day"):
        return values
    counts = values.fillna(0).to_numpy(float)
    origin = np.datetime64("1582-10-14" if package == "SPSS" else "1960")
    if unit in _PER_YEAR:
        years, parts = np.divmod(np.floor(counts).clip(-1e6, 1e6).astype(int), _PER_YEAR[unit])
        within = (7 * parts).astype("m8[D]") if unit == "week" else (parts * 12 // _PER_YEAR[unit]).astype("m8[M]")
        first_days = (origin + years.astype("m8[Y]") + within).astype("M8[D]")
        counts = (first_days - origin).astype(float)
        unit = "day"
    spans = np.round((counts * _SECONDS[unit]).clip(-1e12, 1e12) * 1e6).astype("m8[us]")
    if unit.startswith("clock") and (spans // np.timedelta64(1, "D")).any():  # which a time of day would cut short
        return pd.Series(spans, values.index).where(values.notna())
    moments = pd.Series(origin + spans, values.index).where(values.notna())
    beyond = (moments.dt.year < 1) | (moments.dt.year > 9999)
    if beyond.any():
        shown = first_few([f"{value:g}" for value in values[beyond].unique()])
        findings.doubts.append(f"{values.name} stays a number: its format is {display}, but {shown} is no date.")
        return values
    if unit.startswith("clock"):
        moments = moments.dt.time
    elif unit.endswith("day"):
        moments = moments.dt.date
    return moments.where(values.notna(), np.nan)


def is_parquet(content: bytes) -> bool:
    """A text file may start with the same four letters, but no binary follows them."""
    return bool(re.match(rb"PAR1(\x15|[^\x00]{0,1000}\x00)", content))


def read_parquet(content: bytes, path: FilePath, findings: Findings, exact_integers: bool = False) -> pd.DataFrame:
    """The columns, and an index that is more than row numbers. Integers with gaps are floats, unless exact."""
    from pyarrow import parquet

    def dtype(kind: pa.DataType) -> pd.ArrowDtype | None:
        return pd.ArrowDtype(kind) if exact_integers and pa.types.is_integer(kind) else None

    try:
        try:
            file = parquet.ParquetFile(pa.BufferReader(content))
        except pa.ArrowNotImplementedError as error:  # Parquet's own types still hold without the writer's
            file = parquet.ParquetFile(pa.BufferReader(content.replace(b"ARROW:schema", b"ARROW:unused")))
            findings.doubts.append(
                f"{path} has a column of a type that Arrow lacks ({error}). It is read as bytes, and any durations "
                "as plain numbers."
            )
        caps.require_cells(file.metadata.num_rows * file.metadata.num_columns, str(path), "Read a part with pandas.")
        table = file.read(use_pandas_metadata=True)
        try:
            frame = table.to_pandas(types_mapper=dtype)
        except (ValueError, LookupError, NotImplementedError):  # a column that pandas has no type for
            frame = as_frame(table)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # pyarrow raises many kinds
        raise DataError(f"{path} is a damaged Parquet file: {error}") from None
    index = frame.index
    frame = frame.reset_index(drop=True).rename(columns=lambda name: str(name).strip())
    for level in reversed(range(index.nlevels)):
        labels = index.get_level_values(level)
        if labels.name is None and index.nlevels == 1 and pd.api.types.is_integer_dtype(labels):
            continue
        name = str(labels.name or ("index" if index.nlevels == 1 else f"level_{level}")).strip()
        if name not in frame.columns:
            frame.insert(0, name, labels)
        elif not frame[name].astype(object).equals(pd.Series(labels, dtype=object)):
            frame.insert(0, f"{name}_index", labels, allow_duplicates=True)
    return frame


def read_labelled(
    content: bytes, path: FilePath, encoding: str | None, markers: Markers, findings: Findings
) -> pd.DataFrame | None:
    """A Stata, SAS or SPSS file with its dates and value labels, or None if the content is none of those."""
    found = next((found for mark, found in _PACKAGES.items() if re.match(mark, content)), None)
    if not found:
        return None
    package, reader = found
    kind = f"a file of {package}"
    pyreadstat = library_for(path, kind, "pyreadstat")
    try:
        with library_warnings_ignored(module="pyreadstat"):
            read = getattr(pyreadstat, reader)
            frame, about = read(io.BytesIO(content), encoding=encoding, disable_datetime_conversion=True)
            formats = about.value_labels
            if reader == "read_sas7bdat" and (catalog := _catalog(Path(path).expanduser())):
                formats = pyreadstat.read_sas7bcat(str(catalog), encoding=encoding)[1].value_labels
                findings.notes.append(f"Read the value labels from {catalog.name}.")
    except MemoryError:
        raise
    except Exception as error:
        raise DataError(f"{path} is {kind} that cannot be read: {error}") from None
    columns = {}
    for name, values in frame.items():
        stored, width = about.readstat_variable_types[name], about.variable_storage_width[name]
        if stored == "string":
            values = values.where(values != "")  # these formats have no missing text
        elif values.dtype == object:  # whole numbers with gaps
            values = values.astype(float)
        elif stored == "float" or (package == "SAS" and width < 8):
            values = _as_typed_in(values, bits=24 if stored == "float" else 8 * width - 12)
        labels = formats.get(about.variable_to_label.get(name), {})
        values = markers.clear_codes(values, labels)
        if stored != "string":
            values = _as_displayed(values, package, about.original_variable_types[name] or "", findings)
        columns[name] = _with_labels(values, labels, findings) if labels else values
    return pd.DataFrame(columns)


def _as_typed_in(values: pd.Series, bits: int) -> pd.Series:
    """Numbers that were stored in so few bits, with their fewest decimals: 0.1, and not 0.10000000149."""
    found = values
    for decimals in range(15, -1, -1):
        rounded = values.round(decimals)
        found = found.mask((rounded - values).abs() <= values.abs() * 2.0**-bits, rounded)
    return found


def _catalog(path: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    return next(filter(Path.is_file, (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))), None)


def _with_labels(codes: pd.Series, labels: dict[Hashable, str], findings: Findings) -> pd.Series:
    """Categories in the order of their codes. A quantity with a few labelled values stays a number."""
    present = sorted(codes.dropna().unique())
    if labelled := [f"{as_level(code)} is {labels[code]!r}" for code in present if code in labels]:
        if len(labelled) == len(present) == len({labels[code] for code in present}):
            words = [composed(labels[code]) for code in present]
            categories = with_codes(words, present) if codes.dtype.kind in "fi" else words
            return codes.astype(pd.CategoricalDtype(present)).cat.rename_categories(categories)
        findings.doubts.append(
            f"{codes.name} keeps its codes, for they do not each have a label of their own: {first_few(labelled)}. "
            "If a label marks missing values, name it with the option missing."
        )
    return codes

"""The formats that store each column's type: Parquet, Stata, SAS and SPSS."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxsurv import caps
from jaxsurv.data.categories import as_level, composed
from jaxsurv.data.frames import as_frame
from jaxsurv.data.value_labels import with_codes
from jaxsurv.errors import DataError, first_few, library_warnings_ignored
from jaxsurv.files.display_formats import as_displayed
from jaxsurv.files.extras import library_for
from jaxsurv.files.findings import Findings
from jaxsurv.files.markers import Markers

_PACKAGES = {  # a file's first bytes: its package, and pyreadstat's reader
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata", "read_dta"),
    rb"\$FL[23]@\(#\)": ("SPSS", "read_sav"),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("SAS", "read_xport"),
}


def is_parquet(content: bytes) -> bool:
    """A text file may start with the same four letters, but no binary follows them."""
    return bool(re.match(rb"PAR1(\x15|[^\x00]{0,1000}\x00)", content))


def read_parquet(content: bytes, path: Any, findings: Findings, exact_integers: bool = False) -> pd.DataFrame:
    """The columns, and an index that is more than row numbers. Integers with gaps are floats, unless exact."""
    from pyarrow import parquet

    def dtype(kind: pa.DataType) -> Any:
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
    index, frame = frame.index, frame.reset_index(drop=True).rename(columns=lambda name: str(name).strip())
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
    content: bytes, path: Any, encoding: str | None, markers: Markers, findings: Findings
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
            values = as_displayed(values, package, about.original_variable_types[name] or "", findings)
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


def _with_labels(codes: pd.Series, labels: dict[Any, str], findings: Findings) -> pd.Series:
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

"""The parts of a chart of returns: its lots, their quantities, and the returns in each calendar month."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.date_spellings import as_number
from jaxsurv.data.frames import find_column
from jaxsurv.errors import DataError, first_few
from jaxsurv.files.findings import Findings
from jaxsurv.files.months import calendar_months, month_numbers, name_month

_TOTAL = re.compile(r"total|\bsum(me|a)?\b|gesamt|^all$", re.I)
_QUANTITY = re.compile(r"ship|sold|sale|qty|quant|units|volume|produc|built|deliver|^n$", re.I)
_BLANK = re.compile(r"[\s.x–—-]*", re.I)


class Chart(NamedTuple):
    """A chart without its totals.

    Attributes:
        lots: The column that names each lot, and then those that are neither its quantity nor returns.
        months: Each lot's month, as a number.
        shipped: Each lot's quantity.
        returns: The counts by lot and column, under the chart's own labels. NaN where a cell is blank.
        ages: For each of those cells, the months from the lot's to that of the returns.
    """

    lots: pd.DataFrame
    months: np.ndarray
    shipped: np.ndarray
    returns: pd.DataFrame
    ages: np.ndarray

    def name_cells(self, cells: np.ndarray) -> str:
        return _name_cells(self.returns, self.lots.iloc[:, 0], cells)


def read_chart(frame: pd.DataFrame, shipped: str | None, findings: Findings) -> Chart:
    if not pd.api.types.is_integer_dtype(frame.index) or frame.index.name:  # as a pivot table has its lots
        frame = frame.reset_index(names=[name or "lot" for name in frame.index.names], allow_duplicates=True)
    if not frame.columns.is_unique:
        raise DataError(
            f"There are two columns named {first_few(frame.columns[frame.columns.duplicated()])}. Rename one."
        )
    labels, is_dated = _return_columns(list(frame.columns))
    others = [label for label in frame.columns if label not in labels]
    is_total = frame[others].astype(object).map(lambda c: isinstance(c, str) and bool(_TOTAL.search(c))).any(axis=1)
    frame = frame[~is_total.astype(bool) & frame.notna().any(axis=1)]
    quantity = None if shipped is None else find_column(frame, shipped)
    lot, months = _lot_column(frame, [label for label in others if label != quantity])
    if quantity is None:
        quantity = _quantity_column(frame, [label for label in others if label != lot], labels[0])

    counts = _counts(frame[[quantity, *labels]], frame[lot], findings)
    is_sum = frame[lot].isna() & np.isclose(2 * counts.fillna(0), counts.sum()).all(axis=1)  # totals without a label
    if (rows := np.isnan(months) & ~is_sum.to_numpy()).any():
        cells = first_few([f"{cell!r} in row {row}" for row, cell in frame[lot][rows].fillna("").items()])
        findings.faults.append(f"{lot} must name a month, such as 2024-03, but has {cells}.")
    elif np.nanmax(months) < 999 and not np.isin(np.diff(months[~is_sum]), (0, 1, 2)).all():
        findings.faults.append(f"{lot} has no years, and its months do not follow one another. Write them as 2024-03.")
    if findings.faults:
        findings.deliver()
    frame, counts, months = frame[~is_sum], counts[~is_sum], months[~is_sum]

    ages = _ages(labels, is_dated, months, counts[labels].notna().to_numpy(), findings)
    carried = [label for label in others if label not in (lot, quantity) and not _TOTAL.search(str(label))]
    return Chart(frame[[lot, *carried]], months, counts[quantity].fillna(0).to_numpy(), counts[labels], ages)


def _return_columns(labels: list[Any]) -> tuple[list[Any], bool]:
    """The columns of returns, and whether they are headed by calendar months."""
    dated, numbered = (np.flatnonzero(~np.isnan(read(labels))) for read in (calendar_months, month_numbers))
    if not len(found := dated if len(dated) >= len(numbered) else numbered):
        raise DataError(
            "A chart needs a column of returns for each month, headed such as 2024-03 or Mar 24, or by the month in "
            f"service, such as 1, 2, 3. The columns are {first_few(labels, 8)}."
        )
    between = (labels[at] for at in range(found[0], found[-1]) if at not in found)
    if strays := [repr(label) for label in between if not _TOTAL.search(str(label))]:
        raise DataError(f"Cannot read the heading {first_few(strays)} as a month. Write it as its neighbours are.")
    return [labels[at] for at in found], found is dated


def _lot_column(frame: pd.DataFrame, labels: list[Any]) -> tuple[Any, np.ndarray]:
    """The first column that mostly holds months, or numbers of months that count up by one; and those months."""
    for label in labels:
        cells = list(frame[label])
        for months in (calendar_months(cells), month_numbers(cells) - 1):
            known = np.unique(months[~np.isnan(months)])
            is_counted = pd.api.types.is_numeric_dtype(frame[label])  # a quantity can pass for a spreadsheet's day
            if np.isnan(months).mean() < 0.5 and (
                not is_counted or (len(known) > 1 and np.median(np.diff(known)) == 1)
            ):
                return label, months
    raise DataError(
        f"A chart needs a column with each lot's month, such as 2024-03. It has {first_few(labels) or 'none'}."
    )


def _quantity_column(frame: pd.DataFrame, labels: list[Any], first_return: Any) -> Any:
    """The one column of numbers before the returns, or else the one whose name says so."""
    numeric = [label for label in labels if frame[label].map(as_number).astype(float).notna().mean() >= 0.5]
    before = [label for label in numeric if frame.columns.get_loc(label) < frame.columns.get_loc(first_return)]
    named = [label for label in numeric if _QUANTITY.search(str(label))]
    for found in (before if not named or before == named else [], named):
        if len(found) == 1:
            return found[0]
    raise DataError(
        f"Say which column holds the quantity shipped, with the option shipped. The chart has "
        f"{first_few(numeric) or 'no numbers'} beside its returns."
    )


def _counts(cells: pd.DataFrame, lots: pd.Series, findings: Findings) -> pd.DataFrame:
    """The quantity and the returns as numbers. A plan may give a fraction of a unit, but a return cannot."""
    cells = cells.astype(object)
    counts = cells.map(as_number).astype(float)
    is_blank = cells.isna() | cells.map(lambda cell: isinstance(cell, str) and bool(_BLANK.fullmatch(cell)))
    is_count = np.isfinite(counts) & (counts >= 0) & ((counts % 1 == 0) | (np.arange(cells.shape[1]) == 0))
    if (bad := ~(is_blank | is_count).to_numpy(bool)).any():
        findings.faults.append(f"A chart must hold counts of units, but has {_name_cells(cells, lots, bad)}.")
    return counts


def _ages(labels: list[Any], is_dated: bool, months: np.ndarray, filled: np.ndarray, findings: Findings) -> np.ndarray:
    """The months from each lot's to that of each column."""
    heads = calendar_months(labels, since=months.min()) if is_dated else month_numbers(labels)
    if is_dated and months.min() < 999 < heads.min():
        raise DataError("The columns of returns have years, but the lots have none. Write the lots as 2024-03.")
    if len(repeated := np.flatnonzero(pd.Series(heads).duplicated(keep=False))):
        raise DataError(f"The columns {first_few([labels[at] for at in repeated])} name one month. Keep one.")
    if len(heads) > 1 and np.diff(np.sort(heads)).min() > 1:
        raise DataError(f"A chart needs a column for every month, but has {first_few(labels)}.")
    ages = heads - (months[:, None] if is_dated else 0 * months[:, None])
    lag = (months - months.min())[:, None]
    if not is_dated and not filled[heads - heads.min() < lag].any() and filled[lag[:, 0] >= len(heads) / 2].any():
        findings.doubts.append(
            "The columns are numbered, but the blank cells form the lower left triangle. So they were read as calendar "
            "months, counted from the first lot's. If they are months in service, write 0 where nothing was returned."
        )
        ages = ages - lag
    expected = np.arange(min(heads.min(), months.min() + 1 if is_dated else 1), heads.max())
    if len(absent := np.setdiff1d(expected, heads)):
        names = [name_month(month) if is_dated else f"month {month:g}" for month in absent]
        findings.doubts.append(
            f"There is no column for {first_few(names)}, which counts as no returns. If they were not recorded then, "
            "leave out the lots that were shipped before."
        )
    return ages


def _name_cells(cells: pd.DataFrame, lots: pd.Series, chosen: np.ndarray) -> str:
    """Name cells for a message: `3 for the lot Mar 24 (row 2) under Feb 24`."""

    def short(value: Any) -> str:
        return f"{value:g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")

    found = [
        f"{short(cells.iat[row, at])} for the lot {short(lots.iat[row])} (row {cells.index[row]}) under "
        f"{short(cells.columns[at])}"
        for row, at in np.argwhere(chosen)
    ]
    return first_few(found, 3)

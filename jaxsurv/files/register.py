"""From the dates in an asset register to ages."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.frames import as_frame, find_column, plain
from jaxsurv.errors import DataError, first_few, name_rows, require_choice, warn

_DAYS = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0, "hours": 1 / 24}
_NUMERIC = re.compile(r"(\d{1,2})\s?[./-]\s?(\d{1,2})\s?[./-]\s?(\d{4})((?:[ T,].*)?)")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}([ T].*)?|[12]\d{7}")
_NAMED_MONTH = re.compile(r"(?=.*[A-Za-z]{3})(?=.*\b\d{4}\b)(?=.*(?<![:\d])\d{1,2}(?![:\d])).*")


def ages_from_dates(
    data: Any,
    *,
    installed: str,
    failed: str,
    end: Any,
    start: Any = None,
    removed: str | None = None,
    unit: str = "years",
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Add the columns `entry`, `exit` and `event` to a register, for `Surv(exit, event, entry=entry)`.

    A unit enters at its age on `start`, or at 0 if it was installed later. It exits when it fails, when it
    is removed or on `end`, whichever comes first. Units never in service inside the window are left out,
    with a warning.

    Args:
        data: The register, one row for each unit.
        installed: The column of installation dates. Dates may also all be calendar years, as numbers.
        failed: The column of failure dates, empty for units that have not failed.
        end: The last date of observation.
        start: The date from which failures were recorded, if that is not the very beginning.
        removed: The column of dates on which working units were taken out of service.
        unit: That of the ages: "years" (of 365.25 days), "months", "weeks", "days" or "hours".
        day_first: How to read 01/02/2020. It is needed only if no date in the register settles that.
    """
    require_choice("unit", unit, _DAYS)
    frame = as_frame(data)
    if taken := [name for name in ("entry", "exit", "event") if name in frame.columns]:
        raise DataError(
            f"The register already has a column {first_few(taken)}. Rename it, so that it is not overwritten."
        )
    if pd.isna(end):
        raise DataError("end must be the last date of observation.")
    names = [name for name in (installed, failed, removed) if name is not None]
    written = [(name, plain(frame[find_column(frame, name)])) for name in names]
    window = [(name, plain(pd.Series([date], index=[name]))) for name, date in (("start", start), ("end", end))]
    born, broke, *rest, first, last = _days([*written, *window], day_first)
    left = rest[0] if rest else np.full(len(frame), np.nan)

    if first[0] >= last[0]:
        raise DataError(f"The window is empty: start ({start}) is not before end ({end}).")
    for rows, problem in (
        (broke < born, f"{failed} is before {installed}"),
        (left < born, f"{removed} is before {installed}"),
        (left < broke, f"{failed} is after {removed}"),
    ):
        if rows.any():
            raise DataError(f"{problem} in {name_rows(frame.index[rows])}. Correct the dates, or remove such rows.")
    if (undated := np.isnan(born)).any():
        warn(f"{installed} is empty in {name_rows(frame.index[undated])}, so the ages there are missing.")
    stop, event = np.fmin(np.fmin(broke, left), last), broke <= last
    entry, exit = np.maximum(np.fmax(first, born) - born, 0), stop - born
    # A failure on the day of installation stays, for the estimator to point at: dropping it would flatter the fleet.
    outside = (exit <= entry) & ~(event & (exit == 0) & ~(born < first))
    if outside.any():
        warn(
            f"Left out {outside.sum():,} of the units, never in service inside the window "
            f"({name_rows(frame.index[outside])})."
        )
    return frame.assign(entry=entry / _DAYS[unit], exit=exit / _DAYS[unit], event=event.astype(int))[~outside]


def _days(columns: list[tuple[str, pd.Series]], day_first: bool | None) -> list[np.ndarray]:
    """Each column in days from a common origin, with NaN where it is empty."""
    as_numbers = [pd.to_numeric(values.astype(object), errors="coerce").astype(float) for _, values in columns]
    is_year = [
        years.between(1000, 3000) | values.isna() for years, (_, values) in zip(as_numbers, columns, strict=True)
    ]
    if all(marks.all() for marks in is_year):
        return [years.to_numpy() * _DAYS["years"] for years in as_numbers]
    if day_first is None:
        day_first = _settle_order(columns)
    days = []
    for name, values in columns:
        position, distinct = pd.factorize(values)
        found = np.array([*(_parse(value, day_first) for value in distinct), np.nan])
        if (bad := np.isnan(found[position]) & (position >= 0)).any():
            where = "" if name in ("start", "end") and len(values) == 1 else f" in {name_rows(values.index[bad])}"
            raise DataError(
                f"Cannot read {values[bad].iloc[0]!s} in {name} as a date{where}. Write dates as 2020-12-31, with a "
                "four-digit year, or give all of them as calendar years."
            )
        days.append(found[position])
    return days


def _settle_order(columns: list[tuple[str, pd.Series]]) -> bool:
    """Whether days come first. Only the register's own dates can prove it."""
    proofs: dict[bool, str] = {}
    doubtful = None
    for number, (name, values) in enumerate(columns):
        for value in values.dropna().unique():
            if isinstance(value, str) and (match := _NUMERIC.fullmatch(value.strip())):
                one, two = int(match[1]), int(match[2])
                if max(one, two) <= 12 and one != two:
                    doubtful = doubtful or f"{value} in {name}"
                elif one != two and (number < len(columns) - 2 or not (doubtful or proofs)):
                    proofs[one > 12] = f"{value} in {name}"
    if len(proofs) == 2:
        raise DataError(f"{proofs[True]} has the day first, but {proofs[False]} has the month first. Use one order.")
    if doubtful and not proofs:
        raise DataError(f"{doubtful} can be read with the day or the month first. Say which with the option day_first.")
    return True in proofs


def _parse(value: Any, day_first: bool) -> float:
    if isinstance(value, str | int | float):
        text = f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value).strip()
        if match := _NUMERIC.fullmatch(text):
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            text = f"{match[3]}-{month:0>2}-{day:0>2}{match[4]}"
        elif not (_YEAR_FIRST.fullmatch(text) or _NAMED_MONTH.fullmatch(text)):
            return np.nan
        if (parts := re.match(r"\d{4}[./-](\d{1,2})", text)) and int(parts[1]) > 12:  # pandas would swap them
            return np.nan
        value = text
    try:
        stamp = pd.Timestamp(value)
    except (ValueError, TypeError):
        return np.nan
    return float(np.datetime64(stamp.to_datetime64(), "s").astype(np.int64)) / 86_400

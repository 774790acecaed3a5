"""The months, or other periods, that name the rows and the columns of a chart of returns."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsurv.tables.columns import as_level
from jaxsurv.tables.dates import MONTH_NAME, MONTHS, DaySpan, read_date

FIRST_DATED = 1000  # lower numbers only count the periods, or are months without a year

_AROUND = re.compile(
    r"^(returns?|returned|ret|claims?|failures?)(\s+in)?[\s_:]*|^x(?=\d)|[\s_]+(returns|claims)$", re.I
)
_UNITS = {
    "month": "mis|mos?|m|months?(?:[ _]in[ _]service)?",
    "week": "wis|wks?|w|weeks?(?:[ _]in[ _]service)?",
    "quarter": "qtrs?|q|quarters?(?:[ _]in[ _]service)?",
    "year": "yrs?|y|years?(?:[ _]in[ _]service)?",
    "day": "d|days?(?:[ _]in[ _]service)?",
}
_ISO_WEEK = re.compile(r"(\d{4})[ -]?[wW](\d\d?)")
_SHORT_YEAR = re.compile(rf"(?:({MONTH_NAME}[ ./'’-]*|\d\d?[./-]\d\d?[./-]|\d\d?/|\d\d?[ -]{MONTH_NAME}[ -])(\d\d))")
_YEAR_AHEAD = re.compile(rf"(\d\d)[ -]({MONTH_NAME})")  # as a spreadsheet shows Jan-24 in some countries


@dataclass(frozen=True)
class Period:
    """The step of a chart: a day, week, month, quarter or year. Each period of the calendar has a number."""

    name: str = "month"

    def dated(self, cells: Sequence[object], since: float | None = None) -> np.ndarray:
        """The period in which each cell lies, or NaN. Weeks start on Monday.

        Days come first if that reads more cells, or tells more apart. Names of months without a year follow one
        another, from `since` on.
        """
        texts = [_respelt(cell) for cell in cells]
        readings = [np.array([self._of(text, day_first) for text in texts], float) for day_first in (False, True)]
        found = max(readings, key=_fitness)
        if np.isnan(found).all() and self.name == "month":
            for at, text in enumerate(texts):
                if isinstance(text, str) and re.fullmatch(rf"{MONTH_NAME}\.?", text):
                    month = MONTHS.index(text[:3].lower())
                    since = month if since is None else since + (month - since) % 12
                    found[at] = since
        return found

    def numbered(self, cells: Sequence[object]) -> np.ndarray:
        """The number in each cell such as `3`, `M3` or `3 months`, or NaN."""
        unit = rf"(?:{_UNITS[self.name]}|age|period)"
        spelling = re.compile(rf"(?:{unit}[\s_+-]*)?(\d{{1,3}})(?:\.0|st|nd|rd|th)?(?:[\s_-]*{unit})?", re.I)
        matches = (spelling.fullmatch(_bare(cell)) for cell in cells)
        return np.array([match[1] if match else np.nan for match in matches], float)

    def is_named_in(self, cell: object) -> bool:
        return bool(re.search(rf"(?<![a-z])(?:{_UNITS[self.name]})(?![a-z])", str(cell), re.I))

    def spell(self, number: float) -> str:
        """A period for a message."""
        at = int(number)
        is_dated = number >= FIRST_DATED
        if self.name == "month":
            return f"{MONTHS[at % 12].capitalize()} {at // 12}" if is_dated else MONTHS[at % 12].capitalize()
        if not is_dated:
            return f"{self.name} {at + 1}"
        if self.name == "week":
            return f"the week of {datetime.date.fromordinal(7 * at + 1)}"
        if self.name == "quarter":
            return f"{at // 4}Q{at % 4 + 1}"
        return str(at if self.name == "year" else datetime.date.fromordinal(at))

    def _of(self, cell: object, day_first: bool) -> float:
        first, last = _days(cell, day_first)
        return np.nan if first is pd.NaT or self._number(first) != self._number(last) else self._number(first)

    def _number(self, day: pd.Timestamp) -> int:
        if self.name == "day":
            return day.toordinal()
        if self.name == "week":
            return (day.toordinal() - 1) // 7
        return (12 * day.year + day.month - 1) // {"month": 1, "quarter": 3, "year": 12}[self.name]


PERIODS = {name: Period(name) for name in _UNITS}


def _fitness(found: np.ndarray) -> tuple[int, int, int]:
    """How many cells are read, how many of them differ, and how many follow one another."""
    known = found[~np.isnan(found)]
    return len(known), len(set(known)), int((np.diff(np.unique(known)) == 1).sum())


def _bare(cell: object) -> str:
    return _AROUND.sub("", str(as_level(cell)).strip())


def _respelt(cell: object) -> object:
    """A chart is recent, so it may give a year in two digits."""
    if isinstance(cell, float) and cell % 1 > 0:  # 03.2024 and 2024.10 look like numbers
        cell = f"{cell:07.4f}" if cell < 13 else f"{cell:.2f}"
    if not isinstance(cell, str):
        return "" if pd.isna(cell) else cell
    text = re.sub(r"^(\d{4})[._ ](\d\d)$|^(\d\d)\.(\d{4})$", lambda m: f"{m[1] or m[4]}-{m[2] or m[3]}", _bare(cell))
    text = text.replace("_", " ")
    if match := _YEAR_AHEAD.fullmatch(text):
        text = f"{match[2]} {match[1]}"
    if match := _SHORT_YEAR.fullmatch(text):
        return re.sub("['’]", " ", match[1]) + ("19" if match[2] >= "70" else "20") + match[2]
    return text


def _days(cell: object, day_first: bool) -> DaySpan:
    """The first and the last day that a cell may mean."""
    if isinstance(cell, pd.Period):
        return cell.start_time, cell.start_time if cell.freqstr[0] == "W" else cell.end_time
    if isinstance(cell, str) and (week := _ISO_WEEK.fullmatch(cell)):
        monday = pd.to_datetime(f"{week[1]} {week[2]} 1", format="%G %V %u", errors="coerce")
        return monday, monday
    return read_date(cell, day_first)

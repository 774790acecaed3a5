"""The months that name the rows and the columns of a chart of returns."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.categories import as_level
from jaxsurv.data.date_spellings import MONTH_NAME, MONTHS, read_date

_AROUND = re.compile(
    r"^(returns?|returned|ret|claims?|failures?)(\s+in)?[\s_:]*|^x(?=\d)|[\s_]+(returns|claims)$", re.I
)
_UNIT = r"(?:mis|mos?|m|months?(?:[ _]in[ _]service)?|age|period)"
_NUMBERED = re.compile(rf"(?:{_UNIT}[\s_+-]*)?(\d{{1,3}})(?:\.0|st|nd|rd|th)?(?:[\s_-]*{_UNIT})?", re.I)
_SHORT_YEAR = re.compile(rf"(?:({MONTH_NAME}[ ./'’-]*|\d\d?[./-]\d\d?[./-]|\d\d?/|\d\d?[ -]{MONTH_NAME}[ -])(\d\d))")
_YEAR_AHEAD = re.compile(rf"(\d\d)[ -]({MONTH_NAME})")  # as a spreadsheet shows Jan-24 in some countries


def calendar_months(cells: Sequence[Any], since: float | None = None) -> np.ndarray:
    """Each cell's month, counted from the year 0, or NaN.

    Days come first if that tells more months apart. Names without a year follow one another, from `since` on.
    """
    texts = [_respelt(cell) for cell in cells]
    readings = [np.array([_month(text, day_first) for text in texts], float) for day_first in (False, True)]
    months = max(readings, key=lambda found: len(set(found[~np.isnan(found)])))
    if np.isnan(months).all():
        for at, text in enumerate(texts):
            if isinstance(text, str) and re.fullmatch(rf"{MONTH_NAME}\.?", text):
                month = MONTHS.index(text[:3].lower())
                months[at] = since = month if since is None else since + (month - since) % 12
    return months


def month_numbers(cells: Sequence[Any]) -> np.ndarray:
    """The number in each cell such as `3`, `M3` or `3 months`, or NaN."""
    matches = (_NUMBERED.fullmatch(_bare(cell)) for cell in cells)
    return np.array([match[1] if match else np.nan for match in matches], float)


def name_month(month: float) -> str:
    year, name = int(month) // 12, MONTHS[int(month) % 12].capitalize()
    return f"{name} {year}" if year > 999 else name


def _bare(cell: Any) -> str:
    return _AROUND.sub("", str(as_level(cell)).strip())


def _respelt(cell: Any) -> Any:
    """A chart is recent, so it may give a year in two digits."""
    if isinstance(cell, pd.Period):
        return cell.start_time if cell.freqstr[0] in "MD" else ""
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


def _month(cell: Any, day_first: bool) -> float:
    first, last = read_date(cell, day_first)
    return np.nan if first is pd.NaT or first.month != last.month else 12 * first.year + first.month - 1

"""Stata, SAS and SPSS store a date as a number, and only its display format says what that counts.

pyreadstat converts only the formats on its list, which lacks %tm and WORDDATE, and drops the days of a long time.
"""

import re

import numpy as np
import pandas as pd

from jaxsurv.errors import first_few
from jaxsurv.files.findings import Findings

_SECONDS = {"day": 86_400, "moment": 1, "tick": 1e-3, "clock": 1, "clock tick": 1e-3, "whole day": 1}
_PER_YEAR = {"week": 52, "month": 12, "quarter": 4, "half": 2}
_WIDTH, _SIGN = r"[\d.]*", "[BCDNPS]?"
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


def as_displayed(values: pd.Series, package: str, display: str, findings: Findings) -> pd.Series:
    """Dates, moments or times of day if the format shows those. A week, a month or a quarter gives its first day."""
    formats = _FORMATS[package].items()
    unit = next((unit for unit, pattern in formats if re.fullmatch(pattern, display, re.IGNORECASE)), None)
    if unit == "business day":
        findings.doubts.append(f"{values.name} stays a count of business days, for the file lacks their calendar.")
    if unit in (None, "business day"):
        return values
    counts, origin = values.fillna(0).to_numpy(float), np.datetime64("1582-10-14" if package == "SPSS" else "1960")
    if unit in _PER_YEAR:
        years, parts = np.divmod(np.floor(counts).clip(-1e6, 1e6).astype(int), _PER_YEAR[unit])
        within = (7 * parts).astype("m8[D]") if unit == "week" else (parts * 12 // _PER_YEAR[unit]).astype("m8[M]")
        first_days = (origin + years.astype("m8[Y]") + within).astype("M8[D]")
        counts, unit = (first_days - origin).astype(float), "day"
    spans = np.round((counts * _SECONDS[unit]).clip(-1e12, 1e12) * 1e6).astype("m8[us]")
    if unit.startswith("clock") and (spans // np.timedelta64(1, "D")).any():  # which a time of day would cut short
        return pd.Series(spans, values.index).where(values.notna())
    moments = pd.Series(origin + spans, values.index).where(values.notna())
    if (beyond := (moments.dt.year < 1) | (moments.dt.year > 9999)).any():
        shown = first_few([f"{value:g}" for value in values[beyond].unique()])
        findings.doubts.append(f"{values.name} stays a number: its format is {display}, but {shown} is no date.")
        return values
    if unit.startswith("clock"):
        moments = moments.dt.time
    elif unit.endswith("day"):
        moments = moments.dt.date
    return moments.where(values.notna(), np.nan)

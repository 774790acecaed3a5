"""What the user asked of a report, and how it spells numbers and lists."""

import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.errors import DataError
from jaxsurv.questions.replacement import Costs

NEAR, FAR = 1.25, 2  # times the oldest age in the records: the most that a finding may name, and that a table may
_MOST_HORIZONS = 60


def number(value: float) -> str:
    """Three digits or so, and never an exponent for a number of ordinary size."""
    if not np.isfinite(value):
        return ""
    if abs(value) >= 1e12 or 0 < abs(value) < 1e-6:
        return f"{value:.1e}"
    if abs(value) >= 99.95 or float(value).is_integer():
        return f"{value:,.0f}"
    return f"{value:.{1 if abs(value) >= 1 else 1 - int(np.floor(np.log10(abs(value))))}f}"


def about(value: float) -> str:
    """A number for a sentence: whole, unless it is small."""
    return f"{value:.1g}" if 0.001 <= value < 1 else number(round(value) if 3 <= value < np.inf else value)


def about_age(age: float) -> str:
    """An age for a sentence. Unlike a count, a small one keeps its decimals."""
    return about(age) if age >= 10 else number(age)


def percent(share: float) -> str:
    if 0 < share < 0.001 or share > 0.995:
        return "under 0.1%" if share < 0.5 else "100%" if share > 1 - 1e-9 else "over 99%"
    decimals = 1 if 0 < share < 0.1 else 0
    return "" if np.isnan(share) else f"{100 * share:.{decimals}f}%".replace(".0%", "%")


def count(value: float, noun: str) -> str:
    return f"{number(value)} {noun}{'' if value == 1 else 's'}"


def listed(items: Iterable[object], last_word: str = "and") -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} {last_word} {last}" if others else last


def length_heading(words: str, unit: str) -> str:
    return {"km": f"{words}, km", "mile": f"{words}, miles"}.get(unit, words)


def p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def first_sentence(text: str) -> str:
    return re.split(r"(?<=\.)\s+(?=[A-Z])", text, maxsplit=1)[0]


@dataclass(frozen=True)
class Plan:
    """The options, checked.

    Attributes:
        horizons: The ends of the forecast's periods.
        until: The age up to which failures count, if there is one.
        unit: The unit of time, in the plural.
        last_year: The calendar year in which the records end, if they end on 31 December.
        costs: The costs of replacing a unit, if given.
        level: The level of all limits.
        seed: Seeds all simulations.
        progress: Whether to name each step on the standard error.
    """

    horizons: np.ndarray
    until: float | None
    unit: str
    last_year: int | None
    costs: Costs | None
    level: float
    seed: int
    progress: bool

    @property
    def percent(self) -> str:
        return f"{100 * self.level:g}%"

    @property
    def one(self) -> str:
        """The unit of time, in the singular."""
        return self.unit.removesuffix("s")

    @property
    def ahead(self) -> str:
        """The whole time that is forecast."""
        return self.next(self.horizons[-1])

    def next(self, span: float) -> str:
        return f"the next {self.one if span == 1 else self.span(span)}"

    def span(self, length: float) -> str:
        spelt = re.sub(r"(\.\d*[1-9])0+$", r"\1", number(length))
        return f"{spelt} {self.one if length == 1 else self.unit}"

    def rate(self, length_unit: str, usual: float) -> tuple[float, str]:
        """A factor that keeps rates near this `usual` one readable, and the words for rates times that."""
        factor = 1000 ** max(0, int(np.ceil(np.log10(0.01 / usual) / 3)))
        one = length_unit or "unit"
        many = one if one == "km" else re.sub(r"^\w+", r"\g<0>s", one)
        return factor, f"per {one if factor == 1 else f'{factor:,} {many}'} and {self.one}"

    def step_name(self, step: float) -> str:
        """That of a year, or of a chart's period, which is this long."""
        return self.one if step == 1 else "year"

    def counted(self, ages: pd.Series) -> pd.Series:
        """For how long the failures of units of these ages count. A negative age is a later start."""
        return np.clip(np.minimum(ages + self.horizons[-1], self.until or np.inf) - np.maximum(ages, 0), 0, None)

    def periods(self, horizons: np.ndarray, lag: float = 0) -> list[str]:
        """A name for each period of a forecast made `lag` before the end."""
        starts = np.r_[0, horizons[:-1]]
        if self.last_year is None or (np.r_[horizons, lag] % 1).any():
            ends = zip(starts, horizons, strict=True)
            return [
                f"{stop:g}" if (np.diff(horizons, prepend=0) == 1).all() else f"{start:g}–{stop:g}"
                for start, stop in ends
            ]
        years = zip(starts + self.last_year - lag + 1, horizons + self.last_year - lag, strict=True)
        return [f"{first:.0f}" if first == last else f"{first:.0f}–{last:.0f}" for first, last in years]

    @property
    def period_name(self) -> str:
        is_calendar = self.last_year is not None and not (self.horizons % 1).any()
        return "Year" if is_calendar else f"{self.unit.capitalize()} ahead"

    def announce(self, step: str) -> None:
        if self.progress:
            print(f"{step}...", file=sys.stderr, flush=True)


def read_horizons(horizons: ArrayLike) -> np.ndarray:
    spans = np.unique(caps.require_numbers(horizons, "horizons"))
    if not 0 < len(spans) <= _MOST_HORIZONS or spans[0] <= 0:
        raise DataError(f"horizons must be 1 to {_MOST_HORIZONS} lengths of time above 0.")
    return spans


def usual_horizons(last_age: float, unit: str, is_whole: bool = False, left: float = np.inf) -> np.ndarray:
    """Round periods that reach up to half as far as the data do, or else through the time that is `left` to count.

    They are whole if the data's ages are, and in months.
    """
    is_to_the_end = 0 < left < (20 if unit == "years" else np.inf)
    reach = left if is_to_the_end else last_age / 2
    if unit == "months":
        step = next((step for step in (1, 3, 6) if reach <= 24 * step), 12)
        return step * np.arange(1.0, np.clip(np.ceil(reach / step), 1, 24 if is_to_the_end else 12) + 1)
    if unit == "years" and reach >= 3:
        return np.arange(1.0, (np.ceil(left) if is_to_the_end else min(10, reach // 1)) + 1)
    steps = 10 ** np.floor(np.log10(reach / 10)) * np.array([1, 2, 5])
    step = steps[steps <= reach / 9.995].max()
    if is_whole:
        step = max(step, 1)
    periods = np.ceil(reach / step) if is_to_the_end else np.clip(reach * 1.001 // step, 1, 10)
    return np.array([float(f"{step * count:.3g}") for count in range(1, int(periods) + 1)])


def closing_year(end: object, unit: str) -> int | None:
    match = re.fullmatch(r"(\d{4})(?:-12-31.*)?|(?:31[./-]12|12[./-]31)[./-](\d{4})", str(end).strip())
    return int(match[1] or match[2]) if match and unit == "years" else None

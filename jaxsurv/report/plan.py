"""What the user asked of a report, and the words for it."""

import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv import limits
from jaxsurv.errors import DataError
from jaxsurv.questions.replacement import Costs
from jaxsurv.report.words import number

_MOST_HORIZONS = 60


@dataclass(frozen=True)
class Plan:
    """The options, checked.

    Attributes:
        horizons: The ends of the forecast's periods.
        unit: The unit of time, in the plural.
        last_year: The calendar year in which the records end, if they end on 31 December.
        costs: The costs of replacing a unit, if given.
        level: The level of all limits.
        seed: Seeds all simulations.
        progress: Whether to name each step on the standard error.
    """

    horizons: np.ndarray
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
        return f"{number(length)} {self.one if length == 1 else self.unit}"

    def periods(self, horizons: np.ndarray, lag: float = 0) -> list[str]:
        """A name for each period of a forecast made `lag` before the end."""
        starts = np.r_[0, horizons[:-1]]
        if self.last_year is None or (np.r_[horizons, lag] % 1).any():
            return [f"{start:g}–{stop:g}" for start, stop in zip(starts, horizons, strict=True)]
        years = zip(starts + self.last_year - lag + 1, horizons + self.last_year - lag, strict=True)
        return [f"{first:.0f}" if first == last else f"{first:.0f}–{last:.0f}" for first, last in years]

    @property
    def period_name(self) -> str:
        is_calendar = self.last_year is not None and not (self.horizons % 1).any()
        return "Year" if is_calendar else f"{self.unit.capitalize()} ahead"

    def announce(self, step: str) -> None:
        if self.progress:
            print(f"{step}...", file=sys.stderr, flush=True)


def read_horizons(horizons: Any) -> np.ndarray:
    spans = np.unique(limits.require_numbers(horizons, "horizons"))
    if not 0 < len(spans) <= _MOST_HORIZONS or spans[0] <= 0:
        raise DataError(f"horizons must be 1 to {_MOST_HORIZONS} lengths of time above 0.")
    return spans


def usual_horizons(last_age: float, unit: str) -> np.ndarray:
    """Up to ten round periods, which reach about half as far as the data do or less."""
    if unit == "years" and last_age >= 6:
        return np.arange(1.0, min(10, last_age // 2) + 1)
    steps = 10 ** np.floor(np.log10(last_age / 20)) * np.array([1, 2, 5])
    return np.array([float(f"{steps[steps <= last_age / 19.99].max() * count:.3g}") for count in range(1, 11)])


def closing_year(end: Any, unit: str) -> int | None:
    match = re.fullmatch(r"(\d{4})(?:-12-31.*)?|(?:31[./-]12|12[./-]31)[./-](\d{4})", str(end).strip())
    return int(match[1] or match[2]) if match and unit == "years" else None

"""Numbers and lists as the report spells them."""

from typing import Any

import numpy as np


def number(value: float) -> str:
    """Three digits or so, and never an exponent for a number of ordinary size."""
    if not np.isfinite(value):
        return "" if np.isnan(value) else "∞"
    if abs(value) >= 1e12 or 0 < abs(value) < 1e-6:
        return f"{value:.1e}"
    if abs(value) >= 99.95 or float(value).is_integer():
        return f"{value:,.0f}"
    return f"{value:.{1 if abs(value) >= 1 else 1 - int(np.floor(np.log10(abs(value))))}f}"


def about(value: float) -> str:
    """A number for a sentence: whole, unless it is small."""
    return number(round(value) if 3 <= value < np.inf else value)


def percent(share: float) -> str:
    return "" if np.isnan(share) else "<0.1%" if 0 < share < 0.001 else f"{100 * share:.{int(0 < share < 0.1)}f}%"


def count(value: float, noun: str) -> str:
    return f"{number(value)} {noun}{'' if value == 1 else 's'}"


def listed(items: Any) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last

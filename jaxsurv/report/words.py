"""Numbers and lists as the report spells them."""

import re
from typing import Any

import numpy as np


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


def percent(share: float) -> str:
    if 0 < share < 0.001 or share > 0.995:
        return "under 0.1%" if share < 0.5 else "100%" if share > 1 - 1e-9 else "over 99%"
    return "" if np.isnan(share) else f"{100 * share:.{int(0 < share < 0.1)}f}%".replace(".0%", "%")


def count(value: float, noun: str) -> str:
    return f"{number(value)} {noun}{'' if value == 1 else 's'}"


def listed(items: Any, last_word: str = "and") -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} {last_word} {last}" if others else last


def length_heading(words: str, unit: str) -> str:
    return {"km": f"{words}, km", "mile": f"{words}, miles"}.get(unit, words)


def p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def first_sentence(text: str) -> str:
    return re.split(r"(?<=\.)\s+(?=[A-Z])", text, maxsplit=1)[0]

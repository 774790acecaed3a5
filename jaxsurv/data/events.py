"""Which rows failed, and of what. No coding is guessed."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.data.categories import as_level, find_levels, level_codes, listed, meant_level
from jaxsurv.data.column_kinds import truths
from jaxsurv.errors import DataError, Faults, first_few, name_rows, raise_or_gather, warn

CENSORED = -1
UNKNOWN_CAUSE = -2

_CENSORED = re.compile(r"(is|r|right|os|pfs|dfs|rfs)?(cnsr|cens(or(ed|ing|ship)?)?|csr)(fl|flag|ind)?")
_REVERSING = {"not", "non", "un"}


def event_indicator(values: pd.Series, time: str, faults: Faults | None) -> np.ndarray:
    """Events as 1, censorings as 0 and missing values as NaN."""
    coded = truths(values)
    if not (other := coded < 0).any():
        return coded
    time, name = (_as_written(str(part)) for part in (time, values.name))
    message = f"{name} must mark events as 0/1, true/false or yes/no, but holds {count_values(values)}."
    if (coded == 0).any() and (coded == 1).any():
        message += f" The other values are in {name_rows(values.index[other])}."
    message += f" Say which value is the event, as in Surv({time}, {name} == VALUE)."
    if values.nunique() > 2:
        message += " If several are events, they may be competing risks: see js.competing_risks."
    raise_or_gather(message, faults)
    return np.where(other, 0, coded)


def doubt_direction(flags: pd.Series) -> None:
    """Warn of a column of events whose name says that it marks the censored."""
    words = set(re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]", " ", str(flags.name)).lower().split())
    if any(map(_CENSORED.fullmatch, words)) and not words & _REVERSING and not (truths(flags) < 0).any():
        name = flags.name if str(flags.name).isidentifier() else f"`{flags.name}`"
        no, yes = (0, 1) if flags.dtype.kind in "fiu" else (False, True)
        warn(
            f"Rows where {name} is {yes} count as events, but the name suggests that they are censored. If they are, "
            f"write {name} == {no} in its place. If they are events, as in some of R's data, write {name} == {yes}."
        )


def count_values(values: pd.Series) -> str:
    """List values for a message, the commonest first: `'dead' (12 rows), 'well' (1 row)`."""
    counts = values.value_counts().loc[lambda counts: counts > 0]
    shown = sorted(counts.iloc[:1000].items(), key=lambda item: (-item[1], str(item[0])))[:10]
    words = [f"{as_level(value)!r} ({count:,} {'row' if count == 1 else 'rows'})" for value, count in shown]
    more = f" and {len(counts) - len(shown):,} more" if len(counts) > len(shown) else ""
    return first_few(words, 10) + more if words else "only empty cells"


def _as_written(name: str) -> str:
    return name if name.isidentifier() or not name.replace(" ", "").isalnum() else f"`{name}`"


def censored_rows(labels: pd.Series, censored: Any) -> np.ndarray:
    """Where the label is `censored`, or one of several. Empty text or NaN stands for empty cells."""
    levels = [as_level(level) for level in labels.dropna().unique()]
    is_censored = np.zeros(len(labels), bool)
    for mark in censored if pd.api.types.is_list_like(censored) else [censored]:
        rows = labels.isna() if pd.isna(mark) or mark == "" else labels.isin([meant_level(mark, levels, "censored")])
        if not rows.any():
            raise DataError(
                f"censored={listed([mark])} does not occur in {labels.name}, which holds {count_values(labels)}. "
                "Pass the label of the censored rows, '' if their cells are empty, or [] if there are none."
            )
        is_censored |= rows.to_numpy(bool)
    return is_censored


def number_causes(labels: pd.Series, failed: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The causes that occur, and each row's position among them."""
    known, name = failed & labels.notna().to_numpy(), str(labels.name)
    causes = find_levels(labels[known], name, caps.GROUPS)
    codes = np.where(failed, UNKNOWN_CAUSE, CENSORED)
    codes[known] = level_codes(labels[known], causes, name)
    return causes, codes

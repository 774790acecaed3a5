"""Risk sets that empty before later units enter."""

from typing import Any

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.errors import warn
from jaxsurv.runtime.sample_rows import members


def risk_set_notes(sample: Sample, rows: Any, where: str = "", zero_at: float = np.inf) -> list[str]:
    """Warn if the curve reaches 0, or nobody is at risk, before later units enter."""
    entry = sample.entry[rows]
    if not entry.any():
        return []
    order = np.argsort(entry)
    entry, seen = entry[order], np.maximum.accumulate(sample.last[rows][order])
    gaps = np.flatnonzero(entry[1:] > seen[:-1])
    if zero_at <= entry[-1]:
        note = (
            f"Everyone at risk{where} has failed by age {zero_at:.6g}, so the curve falls to 0 there although more "
            f"units enter later, and the likelihood has no maximum that uses them. Predict with given={zero_at:.6g} "
            "or a later age."
        )
    elif len(gaps):
        start, stop = seen[gaps[0]], entry[gaps[0] + 1]
        note = (
            f"Nobody is at risk{where} between ages {start:.6g} and {stop:.6g}, so the curve counts no failures "
            f"there. Predict with given={entry[gaps[-1] + 1]:.6g} or a later age."
        )
    else:
        return []
    warn(note)
    return [note]


def group_notes(sample: Sample, zeros: list[float] | None = None) -> list[str]:
    """`risk_set_notes` for each group."""
    names, notes = sample.design.names, []
    for group, rows in enumerate(members(sample)):
        where = f" in the group {names[group]}" if len(names) > 1 else ""
        notes += risk_set_notes(sample, rows, where, zeros[group] if zeros else np.inf)
    return notes


def first_zero(times: np.ndarray, jumps: np.ndarray) -> float:
    """The first time with an infinite jump of the cumulative hazard."""
    return float(times[np.isinf(jumps)].min(initial=np.inf))

"""Rows as they are seen from a landmark: an age that their units have reached."""

from dataclasses import replace

import numpy as np

from jaxsurv import caps
from jaxsurv.errors import DataError, name_rows
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample
from jaxsurv.questions.horizons import outlive


def read_landmark(given: float | None, times: np.ndarray) -> float | None:
    if given is None:
        return None
    given = caps.require_between("given, the one age from which all units are scored,", given, 0, np.inf, closed=True)
    if given and (times <= given).any():
        raise DataError(f"times are ages, so they must lie after given={given:g}, and {times.min():g} does not.")
    return given


def from_landmark(sample: Sample, given: float | None) -> tuple[np.ndarray, Sample]:
    """The positions of the rows that outlive an age, and those rows as seen from there.

    A subject's spells become one row, which keeps the covariates that it had at the landmark.
    """
    if given is None:
        return np.arange(len(sample.x)), sample
    is_alive = outlive(sample, given)
    if (unknown := is_alive & (sample.lower < given * (1 - TIE)))[sample.positions].any():
        raise DataError(
            f"Whether the unit was alive at given={given:g} is unknown in "
            f"{name_rows(sample.labels[unknown[sample.positions]])}. Give an age at which all units were inspected."
        )
    firsts = lasts = np.flatnonzero(is_alive)
    if sample.has_spells and len(firsts):
        firsts, lasts = _unbroken_spells(sample, firsts, given)
    if not len(lasts):
        raise DataError(f"No unit is under observation at given={given:g}. Give an age within the follow-up.")
    entry = np.maximum(sample.entry[firsts], given)
    return lasts, replace(sample.take(lasts), x=sample.x[firsts], entry=entry)


def _unbroken_spells(sample: Sample, rows: np.ndarray, given: float) -> tuple[np.ndarray, np.ndarray]:
    """Among these rows, each subject's first, and the one in which it next fails or drops out of sight."""
    if sample.subjects is None:
        raise DataError(
            "The rows are spells, and a landmark needs to know whose: write Surv(start, stop, event, id=subject)."
        )
    rows = rows[np.lexsort([sample.entry[rows], sample.subjects[rows]])]
    before, after = rows[:-1], rows[1:]
    is_same = sample.subjects[before] == sample.subjects[after]
    goes_on = is_same & ~sample.failed[before] & (sample.entry[after] <= sample.last[before] * (1 + TIE))
    firsts, lasts = np.flatnonzero(np.r_[True, ~goes_on]), np.flatnonzero(np.r_[~goes_on, True])
    kept = np.r_[True, ~is_same][firsts]
    if (sample.x[before[is_same]] != sample.x[after[is_same]]).any():  # so a later entrant's were unknown then
        kept &= sample.entry[rows[firsts]] <= given * (1 + TIE)
    return rows[firsts[kept]], rows[lasts[kept]]

"""A sample's rows as the nonparametric estimators take them: by group, padded, and on their risk sets."""

from typing import Any

import numpy as np

from jaxsurv.core import RiskSets, risk_sets
from jaxsurv.data.sample import Sample
from jaxsurv.runtime.compiling import bucket, pad


def members(sample: Sample) -> list[np.ndarray]:
    """The rows of each group."""
    return _rows_by(sample.x[:, 0])


def padded_times(sample: Sample, rows: Any) -> list[Any]:
    """The entries, exits and event marks of some rows, padded to a bucket."""
    size = bucket(len(sample.lower[rows]))
    return [pad(values[rows], size) for values in (sample.entry, sample.lower, sample.failed)]


def padded_sets(sample: Sample, rows: Any) -> Any:
    return risk_sets(*padded_times(sample, rows))


def event_grid(times: np.ndarray, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times of some events; and for those of each stratum, `stratum * len(ages)` plus their position."""
    ages, position = np.unique(times, return_inverse=True)
    keys = stratum.astype(np.int64) * len(ages) + position
    return ages, np.unique(keys, return_counts=True)[0]  # the counts make NumPy sort, which is quicker


def stratified_sets(entry: np.ndarray, exit: np.ndarray, event: np.ndarray, stratum: np.ndarray) -> Any:
    """Risk sets in which no row meets one of another stratum.

    The grid holds each stratum's event times, one stratum after another, and then one place that no event has.
    """
    ages, keys = event_grid(exit[event], stratum[event])
    origin = stratum.astype(np.int64) * len(ages)

    def passed(times: np.ndarray) -> np.ndarray:
        """The positions up to each row's time."""
        within = np.searchsorted(ages, times, side="right")
        return np.searchsorted(keys, origin + within) if origin.any() else within

    start, stop = passed(np.where(entry == 0, -1, entry)), passed(exit) - 1  # from 0, a row is at risk at 0 too
    # A row that is at risk at no event has an empty range.
    start, stop = np.where(stop < start, 1, start), np.where(stop < start, 0, stop)
    return RiskSets(np.r_[ages[keys % max(len(ages), 1)], np.inf], start, stop, event)  # type: ignore[arg-type]


def censoring_sets(exit: np.ndarray, censored: np.ndarray, stratum: np.ndarray) -> Any:
    """The risk sets of censoring. At a tie the failures come first, so they are not at risk of it."""
    return stratified_sets(np.zeros(len(exit)), np.where(censored, exit, np.nextafter(exit, -1)), censored, stratum)


def strata_rows(sample: Sample) -> list[np.ndarray]:
    """The rows of each stratum; all rows, if there are no strata."""
    return _rows_by(sample.covariates.stratum(sample.x))


def _rows_by(number: np.ndarray) -> list[np.ndarray]:
    number = number.astype(np.int16 if number.max() < 1 << 15 else np.int64)  # the first sorts in linear time
    return np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])

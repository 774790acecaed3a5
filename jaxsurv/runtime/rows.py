"""A sample's rows as the nonparametric estimators take them: by group, padded, and on their risk sets."""

from typing import Any

import numpy as np

from jaxsurv.core import risk_sets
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


def stratified_sets(sample: Sample) -> Any:
    """Risk sets in which no row meets one of another stratum. The grid holds the strata one after another."""
    if not sample.covariates.strata:
        return padded_sets(sample, slice(None))
    entry, exit, event = padded_times(sample, slice(None))
    ages, ranks = np.unique(np.r_[entry, exit], return_inverse=True)
    keys: Any = ranks.reshape(2, -1) + len(ages) * pad(sample.covariates.stratum(sample.x), len(exit))
    sets: Any = risk_sets(keys[0], keys[1], event)
    return sets._replace(times=ages[sets.times % len(ages)])


def strata_rows(sample: Sample) -> list[np.ndarray]:
    """The rows of each stratum; all rows, if there are no strata."""
    return _rows_by(sample.covariates.stratum(sample.x))


def _rows_by(number: np.ndarray) -> list[np.ndarray]:
    number = number.astype(np.int16)
    return np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])

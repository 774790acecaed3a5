"""A sample's rows as the nonparametric estimators take them: by group, padded, and on their risk sets."""

from typing import Any

import numpy as np

from jaxsurv.core import risk_sets
from jaxsurv.data.sample import Sample
from jaxsurv.runtime.compiling import bucket, pad


def members(sample: Sample) -> list[np.ndarray]:
    """The rows of each group."""
    group = sample.x[:, 0].astype(np.int16)
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def padded_times(sample: Sample, rows: Any) -> list[Any]:
    """The entries, exits and event marks of some rows, padded to a bucket."""
    size = bucket(len(sample.lower[rows]))
    return [pad(values[rows], size) for values in (sample.entry, sample.lower, sample.failed)]


def padded_sets(sample: Sample, rows: Any) -> Any:
    return risk_sets(*padded_times(sample, rows))

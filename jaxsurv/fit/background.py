"""What a life table knows of a sample's rows, and of new ones."""

import numpy as np

from jaxsurv import caps
from jaxsurv.core.backend import Array
from jaxsurv.core.background import Expected, Rates
from jaxsurv.core.likelihood import KnownHazard
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.life_tables import YEARS_IN
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import on_host


def expected_of(covariates: Covariates, x: Array, unit: float = 1.0) -> Expected | None:
    """The background of encoded rows, if there is one, for times that count in `unit`s of the user's."""
    background = covariates.background
    if background is None or background.table is None:
        return None
    table = background.table
    rates = Rates(table.ages, table.years, table.rates)
    return Expected.of(rates, x[..., covariates.place(background)], unit * YEARS_IN[table.unit])


@on_host()
def known_hazard(sample: Sample, lower: np.ndarray, upper: np.ndarray, unit: float) -> KnownHazard | None:
    """That of the sample's rows with these ends. Its rate is for each `unit` of time.

    A sample that was stripped of its columns, for the sake of its times alone, has none.
    """
    background = sample.covariates.background
    if background is None or background.table is None or not sample.x.shape[1]:
        return None
    lower = np.maximum(lower, sample.entry)
    limit = np.full(len(lower), np.inf) if sample.truncation is None else sample.truncation
    ends = [np.where(np.isfinite(end), end, start) for start, end in ((lower, upper), (sample.entry, limit))]
    times = np.column_stack([sample.entry, lower, *ends])
    reached, rate = np.empty(times.shape), np.empty(len(times))
    for block in caps.blocks(len(times), 16 * (len(background.table.years) + 4)):
        expected = expected_of(sample.covariates, sample.x[block, None])
        assert expected
        reached[block], rate[block] = (
            expected.cumulative_hazard(times[block]),
            expected.hazard(lower[block, None])[:, 0],
        )
    at_entry, at_lower, at_upper, at_limit = reached.T
    survived, within, window = np.maximum([at_lower - at_entry, at_upper - at_lower, at_limit - at_entry], 0)
    return KnownHazard(survived, within, window, np.where(lower == upper, rate * unit, 0))


def deaths_by_row(sample: Sample) -> np.ndarray:
    """The deaths in each distinct row, and those that the table expects there. Sampling weights count as their mean.

    A death in an interval counts at its middle. Under truncation only the dead are seen, so the table expects none.
    """
    known = known_hazard(sample, sample.lower, sample.upper, 1.0)
    assert known
    expected = np.where(known.window > 0, 0, known.survived - np.expm1(-known.within) / 2)
    return sample.weights / sample.unit_weight * np.array([sample.failed, expected])


def telling_failures(sample: Sample) -> float:
    """The units that failed. Over a life table, as many deaths of known cause as would fix the excess as well."""
    if sample.covariates.background is None:
        return float(sample.counts @ sample.failed)
    observed, expected = deaths_by_row(sample).sum(axis=1)
    return float(max(observed - expected, 0) ** 2 / observed)

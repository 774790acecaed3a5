"""Tests of whether groups share one lifetime distribution."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.errors import DataError, require_choice
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.comparing.comparison import (
    Comparison,
    Outcome,
    group_table,
    sample_notes,
    some_groups,
    some_rows,
)
from jaxsurv.estimators.comparing.ranks import log_rank_test, omnibus_test
from jaxsurv.estimators.comparing.splines import resampled_test, spline_ratio_test, weighted_test
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.tasks import members, strata_rows

TITLES = {
    "likelihood_ratio": "Spline likelihood-ratio test",
    "logrank": "Log-rank test",
    "spline": "Weighted spline test",
    "weighted_km": "Weighted Kaplan-Meier test",
}


@without_background
def compare(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    method: str = "likelihood_ratio",
    weight: int | None = None,
    rho: float = 0.0,
    gamma: float = 0.0,
    draws: int = 999,
    seed: int = 0,
    robust: bool | None = None,
) -> Comparison:
    """Test whether groups have the same hazard. All methods take delayed entry.

    Args:
        formula: Such as `"Surv(time, event) ~ make"`; or a `Surv` or `Interval` of arrays. `strata()`
            compares the groups within strata, and `cluster()` allows for units that belong together.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: Counts of units, or sampling weights: a column name or an array.
        method: "likelihood_ratio" detects any difference, crossing hazards too, under any censoring.
            "logrank" is best when the hazards are proportional, and takes any censoring too. "spline" and
            "weighted_km" are the spline paper's tests for two groups.
        weight: For those two, the paper's weight over age, with Z the share at risk: 1 is constant (the
            default), 2 is Z, 3 is Z₁Z₂/Z and 4 is 1 - Z.
        rho: With `gamma`, for "logrank", Fleming and Harrington's weight S^rho (1 - S)^gamma, where S is the survival
            of all groups. 1 stresses early differences, as Peto's test does.
        gamma: 1 stresses late differences.
        draws: The permutations that calibrate the likelihood ratio when events are few; or the bootstrap draws
            behind "spline" and "weighted_km" under clusters or sampling weights.
        seed: Seeds them.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
    """
    require_choice("method", method, TITLES)
    require_choice("weight", weight, (None, 1, 2, 3, 4))
    draws = caps.require_count("draws", draws, 19, caps.DRAWS)
    is_weighted = method in ("spline", "weighted_km")
    if weight is not None and not is_weighted:
        raise DataError(f"weight belongs to the methods 'spline' and 'weighted_km', not to {method!r}.")
    powers = [caps.require_between(name, value, 0, 20, closed=True) for name, value in (("rho", rho), ("gamma", gamma))]
    if any(powers) and method != "logrank":
        raise DataError(f"rho and gamma belong to method='logrank', not to {method!r}.")
    takes = ("strata", "cluster", "events at 0") if method == "logrank" else ("strata", "cluster")
    sample = prepare(formula, data, weights, robust=robust, kind=Grouping, takes=takes)
    sample = replace(sample, weights=sample.weights / sample.unit_weight)
    names = sample.design.names
    if len(names) < 2 or (is_weighted and len(names) > 2):
        wanted = "two groups; 'likelihood_ratio' and 'logrank' take more" if len(names) > 2 else "at least two groups"
        raise DataError(f"The formula makes {len(names)}, but {method!r} compares {wanted}.")
    sample.require_events("compare")
    if is_weighted:
        sample.require_right_censored(f"The method {method!r}", "method='likelihood_ratio' or 'logrank'")
    caps.require_cells(16 * len(names) * len(sample.weights), "The comparison", "Use fewer groups.")
    _require_common_ages(sample)

    test = partial(_test, sample, method, weight or 1, powers, draws, seed)
    statistic, df, p_value, calibration = test(list(range(len(names))))
    if not np.isfinite(statistic + p_value):
        raise DataError(
            "Too few events fall at ages where the groups are at risk together, so they cannot be compared."
        )
    groups = group_table(sample, sample.failed)
    notes = sample_notes(sample)
    title = "Omnibus score test" if method == "likelihood_ratio" and sample.robust else TITLES[method]
    if any(powers):
        title += ", weighted with rho = {:g} and gamma = {:g}".format(*powers)
    return Comparison(method, float(statistic), df, float(p_value), calibration, groups, notes, title, test)


def _test(
    sample: Sample, method: str, weight: int, powers: list[float], draws: int, seed: int, groups: list[int]
) -> Outcome:
    sample = some_groups(sample, groups)
    if method == "logrank":
        return log_rank_test(sample, *powers)
    if method == "likelihood_ratio" and sample.robust:
        return omnibus_test(sample)

    def test(sample: Sample) -> Outcome:
        strata = [some_rows(sample, rows) for rows in strata_rows(sample) if sample.failed[rows].any()]
        strata = [stratum for stratum in strata if stratum.x[:, 0].any()]  # with one group it says nothing
        if not strata:
            return Outcome(np.nan, None, np.nan, "")
        if method == "likelihood_ratio":
            return spline_ratio_test(strata, draws, seed)
        return weighted_test(strata, method, weight)

    return resampled_test(sample, test, draws, seed) if sample.robust else test(sample)


def _require_common_ages(sample: Sample) -> None:
    spans = np.array([(sample.entry[rows].min(), sample.last[rows].max()) for rows in members(sample)])
    overlaps = (spans[:, :1] < spans[:, 1]) & (spans[:, 1:] > spans[:, 0])
    alone = overlaps.sum(axis=1) < 2
    if alone.any():
        name = sample.design.names[int(alone.argmax())]
        raise DataError(f"The group {name} is never at risk at the same age as another, so it cannot be compared.")

"""How well a fit predicts rows that it did not see: discrimination, calibration and error, with limits."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.errors import DataError, each_warning_once, first_few, warn
from jaxsurv.parts import Parts
from jaxsurv.prediction.queries import read_points
from jaxsurv.questions.calibration import calibration_slope
from jaxsurv.questions.concordance import ordered_pairs, share_of_pairs
from jaxsurv.questions.effects import LIMITS
from jaxsurv.questions.folds import in_new_groups, out_of_fold
from jaxsurv.questions.held_out import HeldOut, read_held_out, slope_time, why_unweighted
from jaxsurv.questions.horizon import Horizon, Statistic, with_limits

_FEW_EVENTS = 20


def performance(
    parts: Parts, response: Any, data: Any, times: Any, weights: Any, censored: Any, level: float
) -> pd.DataFrame:
    parts.refuse_average("measure of performance")
    times, level = np.unique(read_points(times, "times")), caps.require_between("level", level, 0, 1)
    with each_warning_once():
        held = HeldOut.of(parts, read_held_out(parts, response, data, weights, censored), times)
        return _table(held, times, _measures(held, times, slope_time(parts, times)), {}, level)


def cross_validate(parts: Parts, times: Any, folds: int, seed: int, level: float) -> pd.DataFrame:
    """Each row is in the refits that predict the others, so the rows' errors are correlated.

    Each of a model's p degrees of freedom adds 1/p of the optimism, and the square of that to the variance.
    """
    times, level = np.unique(read_points(times, "times")), caps.require_between("level", level, 0, 1)
    with each_warning_once():
        held, last = out_of_fold(parts, times, folds, seed), slope_time(parts, times)
        apparent = HeldOut.of(parts, in_new_groups(held.sample), times)._replace(fold=held.fold)
        honest, flattering = _measures(held, times, last), _measures(apparent, times, last)
        columns = sum(len(design.names) - 1 for design in parts.study.covariates.designs if design.names)
        size = max(min(columns, parts.regression.optimum.edf if parts.regression else np.inf), 1)
        more = {name: np.nan_to_num(flattering[name][0] - honest[name][0]) ** 2 / size for name in honest}
        return _table(held, times, honest, more, level)


def _measures(held: HeldOut, times: np.ndarray, last: float) -> dict[str, Statistic]:
    """Those that are defined for these rows."""
    sample, reason, measures = held.sample, why_unweighted(held.sample), {}
    if sample.truncation is None and not (reason and held.cause is not None):
        measures = {"concordance": _concordance(held), "calibration_slope": calibration_slope(held, last)}
    horizons = [] if reason else [Horizon(sample, time, held.cause) for time in times]
    for name, measure in (("auc", _auc), ("brier", _brier)):
        for at, horizon in enumerate(horizons):
            measures[f"{name}_{horizon.time:.12g}"] = measure(horizon, held.hazards[:, at], held.fold)
    if (values := held.log_likelihood) is not None:
        with np.errstate(invalid="ignore"):  # a row may be impossible under the fit
            measures["log_likelihood"] = sample.weights @ values, values - np.average(values, weights=sample.weights)
    return measures


def _table(
    held: HeldOut, times: np.ndarray, measures: dict[str, Statistic], more: dict[str, float], level: float
) -> pd.DataFrame:
    """`more` is added to the variances."""
    sample, reason, notes = held.sample, why_unweighted(held.sample), []
    rows = {
        name: with_limits(
            sample, measure, level, name not in ("calibration_slope", "log_likelihood"), more.get(name, 0)
        )
        for name, measure in measures.items()
    }
    undefined = ["the concordance", "the calibration slope"] * ("concordance" not in rows)
    if reason and (undefined := undefined + ["the AUC", "Brier's score"] * bool(len(times))):
        message = f"With {reason} these are not defined: {first_few(undefined)}."
        if not rows:
            raise DataError(f"{message} A model with a likelihood, such as spline_hazard, can be judged by that.")
        notes.append(f"{message} They are left out.")
    for time in (time for time in times if np.isnan(measures.get(f"auc_{time:.12g}", [0])[0])):
        if problem := Horizon(sample, time, held.cause).problem:
            notes.append(f"{problem}, so some measures there are NaN.")
    events = sample.counts @ (sample.failed if held.cause is None else sample.cause == held.cause)
    if events < _FEW_EVENTS:
        notes.append(
            f"These rows have only {events:.3g} events, so the measures are rough and their limits may not cover."
        )
    elif np.isnan(rows.get("concordance", [0])[0]):
        notes.append("No two units can be ranked, so there is no concordance. In cross-validation, use fewer folds.")
    elif np.isnan(rows.get("calibration_slope", [0])[0]) and rows["concordance"][0] != 0.5 and not notes:
        notes.append("No calibration slope fits these rows. The usual cause is an extreme prediction for an outlier.")
    if notes:
        warn("\n".join(notes))
    return pd.DataFrame(list(rows.values()), list(rows), LIMITS)


def _concordance(held: HeldOut) -> Statistic:
    folds = [np.flatnonzero(held.fold == fold) for fold in range(held.fold[-1] + 1)]
    pairs = [ordered_pairs(held.sample.take(rows), held.rank[rows], held.cause) for rows in folds]
    return share_of_pairs(held.sample, np.hstack(pairs))


def _auc(horizon: Horizon, hazards: np.ndarray, fold: np.ndarray) -> Statistic:
    """The chance that a unit which has failed by the time had a higher risk than one which has not."""
    is_case, weights = horizon.is_case, horizon.sample.weights * horizon.factors
    pairs = np.empty((2, len(fold)))
    for rows in (fold == number for number in range(fold[-1] + 1)):
        rank, own = np.unique(hazards[rows], return_inverse=True)[1], is_case[rows]
        cases, others = np.bincount(rank, weights[rows] * own), np.bincount(rank, weights[rows] * ~own)
        above, below = cases.sum() - np.cumsum(cases) + cases / 2, np.cumsum(others) - others / 2
        pairs[:, rows] = np.where(own, below[rank], above[rank]), np.where(own, others.sum(), cases.sum())
    concordant, total = pairs @ weights / 2
    total = total if total > 0 and not np.isnan(hazards).any() else np.nan
    return concordant / total, horizon.influence((pairs[0] - concordant / total * pairs[1]) / total)


def _brier(horizon: Horizon, hazards: np.ndarray, fold: np.ndarray) -> Statistic:
    return horizon.mean((horizon.is_case + np.expm1(-hazards)) ** 2)

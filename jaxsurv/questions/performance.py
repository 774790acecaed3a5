"""How well a fit predicts rows that it did not see: discrimination, calibration and error, with limits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.core import Derivatives, Newton, PartialLikelihood, Status
from jaxsurv.core.backend import Array
from jaxsurv.curves.queries import read_points
from jaxsurv.errors import DataError, each_warning_once, first_few, warn
from jaxsurv.fit.variance import inverse
from jaxsurv.parts import Parts
from jaxsurv.questions.effects import LIMITS
from jaxsurv.questions.held_out import HeldOut, in_new_groups, out_of_fold, read_held_out, slope_time, why_unweighted
from jaxsurv.questions.scores import (
    Horizon,
    Statistic,
    covariance,
    critical,
    ordered_pairs,
    share_of_pairs,
    with_limits,
)
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.tasks import stratified_sets

_MOST_GROUPS, _EVENTS_IN_GROUP = 10, 12
_EVENTS_FOR_KNOTS = (15, 40, 150, 500)  # from which the curve has 2, 3, 4 and 5 knots

_FEW_EVENTS = 20


def _calibration_slope(held: HeldOut, time: float) -> Statistic:
    """The factor on the predictor that suits these rows best: 1 for a right model, and less for an overfitted one.

    Under proportional hazards it is the coefficient in Cox's regression. Otherwise the predicted hazard is multiplied
    by a power of its own level, or for a competing cause the state at `time` is regressed on the predictor.
    """
    sample, weights = held.sample, held.sample.weights
    x = held.predictor
    spread = np.sqrt(np.average(x**2, weights=weights))
    if not spread > 1e-9 or not sample.failed.any():
        return np.nan, x * np.nan
    design = np.array([np.ones(len(x)), x / spread])
    if held.cause is not None:
        coef, influence = _regress_state(Horizon(sample, time, held.cause), design)
    elif held.spans is not None:
        is_known = np.isfinite(held.spans[:, 0]) & ~np.isnan(held.spans[:, 1])  # a step curve may have ended
        low, high = np.where(is_known, held.spans.T, 0)
        coef, influence = _regress_hazard(design, low, high - low, weights * is_known)
        coef, influence = coef + spread, influence * is_known
    else:
        sets = stratified_sets(sample.entry, sample.lower, sample.failed, held.stratum)
        has_ties = len(sets.times) <= sample.counts @ sample.failed  # which call for Efron's rule
        partial = PartialLikelihood(sets, design[1:].T, weights, sample.counts, has_ties)
        coef, influence = _maximum(partial.derivatives, lambda coef: partial.row_scores(coef).T, 1, weights.mean())
    return coef[-1] / spread, influence[-1] / spread


def calibration_curve(horizon: Horizon, risk: np.ndarray, level: float) -> np.ndarray | None:
    """Predicted risks, and a natural spline of the observed with its limits. None if risks or events are few."""
    from scipy.interpolate import CubicSpline

    sample = horizon.sample
    x = np.log(-np.log1p(-risk.clip(1e-10, 1 - 1e-10)))
    events = min(sample.counts @ horizon.is_case, sample.counts @ (~horizon.is_case & (horizon.factors > 0)))
    shares = np.r_[0.01, np.linspace(0.1, 0.9, np.searchsorted(_EVENTS_FOR_KNOTS, events, side="right") + 1), 0.99]
    first, *inner, last = np.quantile(x, shares, weights=sample.weights, method="inverted_cdf")
    knots = np.unique(inner)
    if len(knots) < 2 or len(np.unique(x)) <= _MOST_GROUPS:
        return None
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    grid = np.linspace(first, last, 101)

    def basis(at: np.ndarray) -> np.ndarray:
        inside = at.clip(knots[0], knots[-1])
        return spline(inside) + spline(inside, 1) * (at - inside)[:, None]

    coef, influence = _regress_state(horizon, basis(x).T)
    variance = ((basis(grid) @ covariance(sample, influence)) * basis(grid)).sum(axis=1)
    margin = critical(sample, level) * np.sqrt(variance)
    curves = np.vstack([grid, basis(grid) @ coef + np.outer([0, -1, 1], margin)])
    return None if np.isnan(coef).any() else -np.expm1(-np.exp(curves.clip(max=30)))


def observed_by_group(horizon: Horizon, risk: np.ndarray, level: float) -> np.ndarray:
    """For groups of like risk: its mean, and Kaplan-Meier's or Aalen-Johansen's estimate with its limits."""
    sample = horizon.sample
    edges = np.unique(risk)
    if len(edges) > _MOST_GROUPS:
        count = int(np.clip(sample.counts @ horizon.is_case // _EVENTS_IN_GROUP, 3, _MOST_GROUPS))
        edges = np.quantile(risk, np.arange(1, count) / count, weights=sample.weights, method="inverted_cdf")
    group = np.searchsorted(edges, risk)
    table = []
    for rows in (np.flatnonzero(group == number) for number in np.unique(group)):
        part = replace(horizon, sample=sample.take(rows))
        predicted = np.average(risk[rows], weights=part.sample.weights)
        table.append([predicted, *with_limits(part.sample, part.mean(part.is_case), level)])
    return np.array(table).T


def _regress_state(horizon: Horizon, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The binary regression with the complementary log-log link, weighted for censoring."""
    is_case = horizon.is_case
    weights = horizon.sample.weights * horizon.factors * (np.nan if horizon.problem else 1)
    coef, slopes = _regress_hazard(design, 1.0 * ~is_case, np.where(is_case, 1, np.inf), weights)
    return coef, horizon.influence(slopes)


def _regress_hazard(
    design: np.ndarray, low: np.ndarray, width: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log-linear factor on a hazard, of which each unit outlived `low` and failed within `width` more."""

    def rows(coef: np.ndarray) -> tuple[np.ndarray, ...]:
        factor = np.exp(coef @ design)
        within = (factor * width).clip(1e-300, 700)
        share = within / np.expm1(within)
        value = np.where(width > 0, np.log(-np.expm1(-within)), coef @ design)
        return value - factor * low, share - factor * low, share * (1 - share - within) - factor * low

    def derivatives(coef: np.ndarray) -> Derivatives:
        value, slope, bend = (weights * each for each in rows(coef))
        return Derivatives(value.sum(), design @ slope, (design * bend) @ design.T)

    return _maximum(derivatives, lambda coef: design * rows(coef)[1], len(design), weights.mean())


@on_host()
def _maximum(
    derivatives: Callable[[np.ndarray], Derivatives], scores: Callable[[np.ndarray], Array], size: int, weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their derivatives by the rows' weights. All are NaN if the likelihood has no maximum."""
    start = np.zeros(size)
    if np.isfinite(weight):
        state = Newton(lambda coef: derivatives(coef).times(-1 / weight)).run(start)
        if state.status == Status.CONVERGED and np.linalg.eigvalsh(state.derivatives.hessian).min() > 1e-4:
            coef = np.asarray(state.params)
            return coef, inverse(weight * np.asarray(state.derivatives.hessian)) @ np.asarray(scores(coef))
    return start * np.nan, np.asarray(scores(start)) * np.nan


def performance(
    parts: Parts, response: Any, data: Any, times: ArrayLike, weights: Any, censored: Any, level: float
) -> pd.DataFrame:
    parts.refuse_average("measure of performance")
    times = np.unique(read_points(times, "times"))
    level = caps.require_between("level", level, 0, 1)
    with each_warning_once():
        held = HeldOut.of(parts, read_held_out(parts, response, data, weights, censored), times)
        return _table(held, times, _measures(held, times, slope_time(parts, times)), {}, level)


def cross_validate(parts: Parts, times: ArrayLike, folds: int, seed: int, level: float) -> pd.DataFrame:
    """Each row is in the refits that predict the others, so the rows' errors are correlated.

    Each of a model's p degrees of freedom adds 1/p of the optimism, and the square of that to the variance.
    """
    times = np.unique(read_points(times, "times"))
    level = caps.require_between("level", level, 0, 1)
    with each_warning_once():
        held = out_of_fold(parts, times, folds, seed)
        last = slope_time(parts, times)
        apparent = HeldOut.of(parts, in_new_groups(held.sample), times)
        honest, flattering = _measures(held, times, last), _measures(apparent, times, last)
        columns = sum(len(design.names) - 1 for design in parts.study.covariates.designs if design.names)
        size = max(min(columns, parts.regression.optimum.edf if parts.regression else np.inf), 1)
        more = {name: np.nan_to_num(flattering[name][0] - honest[name][0]) ** 2 / size for name in honest}
        return _table(held, times, honest, more, level)


def _measures(held: HeldOut, times: np.ndarray, last: float) -> dict[str, Statistic]:
    """Those that are defined for these rows."""
    sample = held.sample
    reason = why_unweighted(sample)
    measures = {}
    if sample.truncation is None and not (reason and held.cause is not None):
        measures = {"concordance": _concordance(held), "calibration_slope": _calibration_slope(held, last)}
    horizons = [] if reason else [Horizon(sample, time, held.cause) for time in times]
    for name, measure, risks in (("auc", _auc, held.ranks[:, 1:]), ("brier", _brier, held.hazards)):
        for at, horizon in enumerate(horizons):
            measures[f"{name}_{horizon.time:.12g}"] = measure(horizon, risks[:, at])
    if (values := held.log_likelihood) is not None:
        with np.errstate(invalid="ignore"):  # a row may be impossible under the fit
            measures["log_likelihood"] = sample.weights @ values, values - np.average(values, weights=sample.weights)
    return measures


def _table(
    held: HeldOut, times: np.ndarray, measures: dict[str, Statistic], more: dict[str, float], level: float
) -> pd.DataFrame:
    """`more` is added to the variances."""
    sample = held.sample
    reason = why_unweighted(sample)
    notes = []
    rows = {
        name: with_limits(
            sample, measure, level, name not in ("calibration_slope", "log_likelihood"), more.get(name, 0)
        )
        for name, measure in measures.items()
    }
    undefined = []
    if "concordance" not in rows:
        undefined += ["the concordance", "the calibration slope"]
    if len(times):
        undefined += ["the AUC", "Brier's score"]
    if reason and undefined:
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
        notes.append("No two units can be ranked, so there is no concordance.")
    elif np.isnan(rows.get("calibration_slope", [0])[0]) and rows["concordance"][0] != 0.5 and not notes:
        notes.append("No calibration slope fits these rows. The usual cause is an extreme prediction for an outlier.")
    if notes:
        warn("\n".join(notes))
    return pd.DataFrame(list(rows.values()), list(rows), LIMITS)


def _concordance(held: HeldOut) -> Statistic:
    rank = np.unique(held.ranks[:, 0], return_inverse=True)[1]
    return share_of_pairs(held.sample, ordered_pairs(held.sample, rank, held.cause))


def _auc(horizon: Horizon, risks: np.ndarray) -> Statistic:
    """The chance that a unit which has failed by the time had a higher risk than one which has not."""
    is_case = horizon.is_case
    weights = horizon.sample.weights * horizon.factors
    rank = np.unique(risks, return_inverse=True)[1]
    cases, others = np.bincount(rank, weights * is_case), np.bincount(rank, weights * ~is_case)
    above, below = cases.sum() - np.cumsum(cases) + cases / 2, np.cumsum(others) - others / 2
    pairs = np.array([np.where(is_case, below[rank], above[rank]), np.where(is_case, others.sum(), cases.sum())])
    concordant, total = pairs @ weights / 2
    total = total if total > 0 and not np.isnan(risks).any() else np.nan
    return concordant / total, horizon.influence((pairs[0] - concordant / total * pairs[1]) / total)


def _brier(horizon: Horizon, hazards: np.ndarray) -> Statistic:
    return horizon.mean((horizon.is_case + np.expm1(-hazards)) ** 2)

"""How well a fit predicts rows that it did not see: discrimination, calibration and error, with limits."""

from collections.abc import Callable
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
from jaxsurv.formula.preparing import prepare_for
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.smooths import natural_spline
from jaxsurv.parts import Parts
from jaxsurv.questions.effects import LIMITS
from jaxsurv.questions.held_out import (
    HeldOut,
    in_new_groups,
    out_of_fold,
    overall_ranks,
    read_held_out,
    shares_below,
    slope_time,
    why_unweighted,
)
from jaxsurv.questions.horizons import Horizon, Statistic, horizon_at, starting_age
from jaxsurv.questions.intervals import interval_briers
from jaxsurv.questions.landmarks import from_landmark, read_landmark
from jaxsurv.questions.scores import (
    auc,
    brier,
    brier_rows,
    concordance,
    covariance,
    critical,
    cumulative_hazards,
    log_likelihoods,
    with_limits,
)
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.tasks import stratified_sets

_MOST_GROUPS, _EVENTS_IN_GROUP = 10, 12
_EVENTS_FOR_KNOTS = (15, 40, 150, 500)  # from which the curve has 2, 3, 4 and 5 knots

_FEW_EVENTS = 20
_LATE_START = 0.05  # as a share of the first time, from which a start that the data chose is announced

NOT_SHARES = ("calibration_slope", "log_likelihood")  # the other measures lie between 0 and 1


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
        coef, influence = _regress_state(held.horizon(time), design)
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
    sample = horizon.sample
    x = np.log(-np.log1p(-risk.clip(1e-10, 1 - 1e-10)))
    events = min(sample.counts @ horizon.is_case, sample.counts @ (~horizon.is_case & (horizon.factors > 0)))
    shares = np.r_[0.01, np.linspace(0.1, 0.9, np.searchsorted(_EVENTS_FOR_KNOTS, events, side="right") + 1), 0.99]
    first, *inner, last = np.quantile(x, shares, weights=sample.weights, method="inverted_cdf")
    knots = np.unique(inner)
    if len(knots) < 2 or len(np.unique(x)) <= _MOST_GROUPS:
        return None
    grid = np.linspace(first, last, 101)
    at_rows, basis = (natural_spline(knots, np.eye(len(knots)), at) for at in (x, grid))
    coef, influence = _regress_state(horizon, at_rows.T)
    variance = ((basis @ covariance(sample, influence)) * basis).sum(axis=1)
    margin = critical(sample, level) * np.sqrt(variance)
    curves = np.vstack([grid, basis @ coef + np.outer([0, -1, 1], margin)])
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
        part = Horizon(sample.take(rows), horizon.time, horizon.cause, horizon.start)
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


def score(parts: Parts, response: Any, data: Any, times: ArrayLike, weights: Any, given: float | None) -> pd.Series:
    """Some of the estimates of `performance`, without the work that the others and all limits take."""
    parts.family.require_all_causes("score")
    parts.refuse_average("score")
    times = read_points(times, "times")
    given = read_landmark(given, times)
    sample = prepare_for(parts.study.covariates, response, data, weights, takes_zero=not parts.likelihood)
    sample = from_landmark(sample, given)[1]
    caps.require_cells(len(sample.x) * len(times), "The scores", "Ask for fewer times.")
    with each_warning_once():
        measures = {"log_likelihood": _total(sample, log_likelihoods(parts, sample))} if parts.likelihood else {}
        ranks = overall_ranks(parts, sample, given)
        measures["concordance"] = concordance(sample, ranks)
        if len(times):
            measures |= brier_rows(times, _briers(parts, sample, ranks, times, given))
    return pd.Series({name: estimate for name, (estimate, _) in measures.items()}, name="score", dtype=float)


def _briers(parts: Parts, sample: Sample, ranks: np.ndarray, times: np.ndarray, given: float | None) -> list[Statistic]:
    if sample.has_spells:
        raise DataError(
            "The rows are spells, and Brier's score would count each as a subject. With id=, given= scores each "
            "subject by its covariates at that age. If each row is a subject, say so with id=."
        )
    if sample.truncation is not None:
        raise DataError("Under right truncation no survivor is seen, so there is no Brier score. Ask for no times.")
    if sample.bounded.any():
        return interval_briers(parts, sample, times)
    start = starting_age(sample, given)
    ranks = shares_below(ranks, sample.weights)
    horizons = [horizon_at(sample, time, None, start, ranks) for time in times]
    notes = _notes_on_entry(start, times, given)
    notes += [f"{each.problem}, so the Brier score there is NaN." for each in horizons if np.isnan(each.factors[0])]
    if notes:
        warn("\n".join(notes))
    return list(map(brier, horizons, cumulative_hazards(parts, sample, times, start).T))


def performance(
    parts: Parts,
    response: Any,
    data: Any,
    times: ArrayLike,
    weights: Any,
    censored: Any,
    level: float,
    given: float | None,
) -> pd.DataFrame:
    parts.refuse_average("measure of performance")
    times = np.unique(read_points(times, "times"))
    level, given = caps.require_between("level", level, 0, 1), read_landmark(given, times)
    with each_warning_once():
        sample = from_landmark(read_held_out(parts, response, data, weights, censored), given)[1]
        held = HeldOut.of(parts, sample, times, given)
        return _table(held, times, _measures(held, times, slope_time(parts, times, given)), {}, level, given)


def cross_validate(
    parts: Parts, times: ArrayLike, shares: np.ndarray, level: float, given: float | None
) -> pd.DataFrame:
    """Each row is in the refits that predict the others, so the rows' errors are correlated.

    Each of a model's p degrees of freedom adds 1/p of the optimism, and the square of that to the variance.
    """
    times = np.unique(read_points(times, "times"))
    level, given = caps.require_between("level", level, 0, 1), read_landmark(given, times)
    with each_warning_once():
        held = out_of_fold(parts, times, shares, given)
        last = slope_time(parts, times, given)
        apparent = HeldOut.of(parts, in_new_groups(held.sample), times, given)
        honest, flattering = _measures(held, times, last), _measures(apparent, times, last)
        columns = sum(len(design.names) - 1 for design in parts.study.covariates.designs if design.names)
        size = max(min(columns, parts.regression.optimum.edf if parts.regression else np.inf), 1)
        more = {name: np.nan_to_num(flattering[name][0] - honest[name][0]) ** 2 / size for name in honest}
        return _table(held, times, honest, more, level, given)


def _measures(held: HeldOut, times: np.ndarray, last: float) -> dict[str, Statistic]:
    """Those that are defined for these rows."""
    sample = held.sample
    reason = why_unweighted(sample)
    measures = {}
    if sample.truncation is None and not (reason and held.cause is not None):
        measures["concordance"] = concordance(sample, held.ranks[:, 0], held.cause)
        measures["calibration_slope"] = _calibration_slope(held, last)
    if not reason:
        horizons = [held.horizon(time) for time in times]
        for horizon, risks in zip(horizons, held.ranks[:, 1:].T, strict=False):  # a fold may have ranked by more
            measures[f"auc_{horizon.time:.12g}"] = auc(horizon, risks)
        measures |= brier_rows(times, list(map(brier, horizons, held.hazards.T)))
    if held.log_likelihood is not None:
        measures["log_likelihood"] = _total(sample, held.log_likelihood)
    return measures


def _total(sample: Sample, values: np.ndarray) -> Statistic:
    with np.errstate(invalid="ignore"):  # a row may be impossible under the fit
        return sample.weights @ values, values - np.average(values, weights=sample.weights)


def _notes_on_entry(start: float, times: np.ndarray, given: float | None) -> list[str]:
    if given is not None or start <= _LATE_START * times.min():
        return []
    return [
        f"Few units are under observation before the age {start:.6g}, so the scores at each time are those of the "
        "units that reach it. given= sets that age."
    ]


def _table(
    held: HeldOut,
    times: np.ndarray,
    measures: dict[str, Statistic],
    more: dict[str, float],
    level: float,
    given: float | None,
) -> pd.DataFrame:
    """`more` is added to the variances."""
    sample = held.sample
    reason = why_unweighted(sample)
    notes = []
    if len(times) and not reason and sample.entry.any():
        notes = _notes_on_entry(held.start, times, given)
    rows = {
        name: with_limits(sample, measure, level, name not in NOT_SHARES, more.get(name, 0))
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
        remedy = " With id=, given= scores each subject by its covariates at that age." if reason == "spells" else ""
        notes.append(f"{message} They are left out.{remedy}")
    for time in (time for time in times if np.isnan(measures.get(f"auc_{time:.12g}", [0])[0])):
        if problem := held.horizon(time).problem:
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

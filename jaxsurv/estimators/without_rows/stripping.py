"""From a fit to all of it that is about no one unit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.regression.frailty import GroupEffects
from jaxsurv.data.grouping import FrailtyGroups, Grouping
from jaxsurv.data.sample import Sample
from jaxsurv.engine.problem import Optimum
from jaxsurv.errors import warn
from jaxsurv.estimators.competing.hazards import CauseHazardsFit
from jaxsurv.estimators.cox.cox_fit import CoxFit
from jaxsurv.estimators.fine_gray import FineGrayFit
from jaxsurv.estimators.product_limit import ProductLimitFit
from jaxsurv.estimators.without_rows.fit_without_rows import Hazard, SharedFit, SharedRecord, View
from jaxsurv.parts import Parts, parts_of
from jaxsurv.questions.scores import ranking_ages
from jaxsurv.results.competing import Cause
from jaxsurv.results.likelihood_fit import LikelihoodFit
from jaxsurv.runtime.sample_rows import members
from jaxsurv.runtime.sandwich import cluster_df
from jaxsurv.saving.documents import strip_rows
from jaxsurv.uncertainty.bands import normal_critical, widened
from jaxsurv.uncertainty.linearized import Jumps
from jaxsurv.uncertainty.monotone import event_ages
from jaxsurv.uncertainty.profile import Profile

_RUN = 10  # steps that share one mean of the covariates at risk, whose changes would spell out the units that left
_STEPS = (
    "A step curve still shows the time of every event and, by its heights, the number or the total risk of the units "
    "that left between two of them. To share less, fit spline_hazard."
)
_GROUPS = "The effects of the frailty's groups are left out, so the file predicts for a new group only."
_WALD = "Failures are few, so the fit has likelihood-ratio limits. Those need the rows, and the file gives Wald's."

strip_rows.register(SharedFit, lambda fit: fit)
strip_rows.register(Cause, lambda cause: strip_rows(cause.__jaxsurv_record__().source).cause(cause.name))


@strip_rows.register(LikelihoodFit | CoxFit | FineGrayFit | ProductLimitFit | CauseHazardsFit)
def _strip(fit: Any) -> SharedFit:
    causes = [fit.cause(name) for name in fit.causes] if isinstance(fit, CauseHazardsFit) else []
    parts, fits = parts_of(fit), fit.__jaxsurv_record__().fits if causes else [fit]
    hazards = [_hazard(own, parts_of(place)) for own, place in zip(fits, causes or [fit], strict=True)]
    sample, steps, limits = parts.sample, [own.steps[0] for own in hazards if own.steps], parts.uncertainty
    optimum = _without_groups(parts.likelihood.optimum) if parts.likelihood else None
    if optimum and causes:
        models = tuple(own.optimum.model for own in hazards if own.optimum)
        optimum = optimum._replace(model=replace(optimum.model, models=models))
    record = SharedRecord(
        _made_up(sample),
        np.unique(np.concatenate(steps) if steps else _round(event_ages(sample))),
        _round(ranking_ages(parts), digits=4),
        fit.n,
        sample.has_repeats,
        hazards,
        optimum,
        parts.estimates[0],
        parts.coefficients.inner_covariance() if parts.coefficients else None,
        _jumps(parts, hazards) if steps else parts.general.root(),  # type: ignore[attr-defined]
        getattr(limits.general if isinstance(limits, Profile) else limits, "is_rigid", False),
        parts.family.review.__name__,
        [_view(each) for each in [*causes, fit]],
    )
    is_profiled = any((named := parts_of(each).coefficients) and named.own_limits for each in causes or [fit])
    if (
        cautions := [_STEPS] * bool(steps)
        + [_GROUPS] * bool(sample.covariates.optional_columns)
        + [_WALD] * is_profiled
    ):
        warn("\n".join(cautions))
    return SharedFit(record)


def _hazard(fit: Any, place: Parts) -> Hazard:
    parts, record, steps = parts_of(fit), fit.__jaxsurv_record__(), None
    if isinstance(fit, CoxFit | FineGrayFit):
        steps = (baseline := record.baseline()).times, baseline.starts, baseline.ends
    elif isinstance(fit, ProductLimitFit) and not parts.sample.robust:
        ends = np.array([parts.sample.last[rows].max() for rows in members(parts.sample)])
        steps = np.concatenate(record.grids), np.cumsum([0, *map(len, record.grids)]), ends
    elif parts.regression is None:
        strip_rows(None)  # which refuses
    optimum = _without_groups(parts.regression.optimum) if parts.regression else None
    columns = place.columns.indices(place.sample.x.shape[1])[:2]
    return Hazard(_made_up(parts.sample), optimum, steps, np.arange(place.estimates.size)[place.entries], columns)


def _view(fit: Any) -> View:
    def fields(value: Any, names: str) -> dict[str, Any]:
        return {name: getattr(value, name) for name in names.split() if hasattr(value, name)}

    parts = parts_of(fit)
    family = fields(parts.family, "title has_hazard starts_at_entry row_cost cause")
    named = fields(parts.coefficients, "names matrix offset terms ratio df")
    return View(
        fit.summary(), family, named, fields(parts.general, "linear_from df") if parts.family.has_hazard else {}
    )


def _made_up(sample: Sample) -> Sample:
    """One average row, under covariates that name no group of a frailty and no unit's extreme value."""

    def unnamed(part: Any) -> Any:
        return replace(part, levels={name: [] for name in part.levels}) if isinstance(part, FrailtyGroups) else part

    known, x = sample.covariates, np.average(sample.x, axis=0, weights=sample.weights)
    for part in known.parts:
        if isinstance(part, Grouping):
            x[known.place(part)] = -isinstance(part, FrailtyGroups)
    covariates = replace(
        known,
        designs=list(map(unnamed, known.designs)),
        groups=unnamed(known.groups),
        ranges={name: [_round(low, np.floor), _round(high, np.ceil)] for name, (low, high) in known.ranges.items()},
    )
    start, end, one = _round(sample.entry.min(), np.floor), _round(sample.last.max(), np.ceil), np.ones(1)
    row: dict[str, Any] = {"lower": end * one, "upper": np.inf * one, "entry": start * one, "x": x[None]}
    row |= {
        "weights": one,
        "counts": one,
        "row_weights": one,
        "labels": pd.RangeIndex(1),
        "positions": np.zeros(1, int),
    }
    row |= {name: getattr(sample, name) for name in ("formula", "notes", "time_name", "causes")}
    return Sample(**row, covariates=covariates, robust=sample.robust and sample.clusters is None)


def _round(values: Any, how: Any = np.round, digits: int = 2) -> Any:
    unit = 10.0 ** (np.floor(np.log10(np.where(values == 0, 1, np.abs(values)))) + 1 - digits)
    return how(values / unit) * unit


def _without_groups(optimum: Optimum) -> Optimum:
    if (effects := getattr(optimum.model, "effects", None)) is None:
        return optimum
    none = np.zeros(1)
    blank = GroupEffects(none, none, 0 * effects.slopes[:1], effects.estimate, effects.sd, none)  # type: ignore[arg-type]
    return optimum._replace(model=replace(optimum.model, effects=blank))


def _jumps(parts: Parts, hazards: list[Hazard]) -> Jumps:
    """The errors of a step estimate. Those under sampling weights or clusters are matched to the bootstrap's."""
    estimate, curves, times = parts.estimates[0], [], np.zeros(parts.estimates.size)
    for own in hazards:
        assert own.steps
        times[at := own.entries[len(own.entries) - len(own.steps[0]) :]] = own.steps[0]
        curves += [curve for curve in np.split(at, own.steps[1][1:-1]) if len(curve)]
    if parts.sample.robust:
        draws, df, usual = parts.general.draws(0), cluster_df(parts.sample), normal_critical(0.95)
        changes = (draws - draws.mean(axis=0)) * widened(usual, df) / usual * np.sqrt((1 + 1 / df) / len(draws))
        basis = np.linalg.qr(changes[:, times == 0])[0]
        shared, variances, numbers = basis.T @ changes, np.zeros(len(times)), np.zeros(len(times), int)
        for number, at in enumerate(curves, 1):
            total = (np.cumsum(changes[:, at] - basis @ shared[:, at], axis=1) ** 2).sum(axis=0)
            variances[at], numbers[at] = np.diff(np.maximum.accumulate(total), prepend=0), number
        jumps = Jumps(times, variances, numbers, shared)
    else:
        jumps = parts.general.jumps()  # type: ignore[attr-defined]
    if jumps.shared is not None:
        for run in (run for at in curves for run in np.array_split(at, max(len(at) // _RUN, 1))):
            jumps.shared[:, run] = np.outer(jumps.shared[:, run].sum(axis=1), estimate[run] / estimate[run].sum())
    return jumps

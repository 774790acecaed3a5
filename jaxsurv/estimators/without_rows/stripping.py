"""From a fit to a new record of only what predictions need.

Nothing is copied whole and then blanked: each part is built from named fields, so one that a model gains later
stays out of the file until it is listed here.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core import CompetingHazards
from jaxsurv.core.states.transitions import slices
from jaxsurv.curves.model import FittedModel, StepAges
from jaxsurv.curves.queries import Query
from jaxsurv.errors import DataError, unheard, warn
from jaxsurv.estimators.competing.fit import CauseHazardsFit
from jaxsurv.estimators.cox.fine_gray import FineGrayFit
from jaxsurv.estimators.cox.fit import CoxFit
from jaxsurv.estimators.product_limit import ProductLimitFit
from jaxsurv.estimators.states.joined import normal_of
from jaxsurv.estimators.without_rows.closeness import require_close_coefficients, require_close_curves
from jaxsurv.estimators.without_rows.encoding import Encoding
from jaxsurv.estimators.without_rows.fit import Hazard, SharedFit, SharedRecord, View
from jaxsurv.estimators.without_rows.parameters import Restated, bare_optimum, restate
from jaxsurv.estimators.without_rows.rounding import Held, near, require_enough_units
from jaxsurv.estimators.without_rows.steps import (
    CoarseGrid,
    coarse_grid,
    event_grid,
    few_errors,
    fitted_errors,
    last_age,
)
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.scaling import Scaling
from jaxsurv.fit.terms import coefficient_matrix
from jaxsurv.fit.variance import square_root
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.groups import FrailtyGroups
from jaxsurv.formula.sample import Sample, StudyFacts
from jaxsurv.limits import held
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.profile import Profile
from jaxsurv.limits.walls import Walls
from jaxsurv.parts import Parts, parts_of
from jaxsurv.questions.effects import terms
from jaxsurv.results.competing import Cause
from jaxsurv.results.draws import Excess
from jaxsurv.results.fit import Fit, LikelihoodFit
from jaxsurv.results.summary import Summary, robust_notes
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.tasks import members, strata_rows
from jaxsurv.saving.documents import strip_rows

# The lines of a summary that hold counts, options and figures of the whole fit. Others quote ages and covariates.
_FACTS = {
    *("Formula", "Units", "Rows", "Subjects", "Sampling weights", "Clusters", "Strata", "Events", "Fitted"),
    *("Log-likelihood", "Log partial likelihood", "AIC", "Ties", "Family", "Spline", "Penalty", "Shrinkage", "Frailty"),
    "Background",
}
_PROBED_ROWS = 100
_MOST_UNSEEN = 0.25  # the share of the units that may have failed unseen
_GROUPS = "The effects of the frailty's groups are left out, so the file predicts for a new group only."
_HELD = "A coefficient that rests on a weak prior has two finite limits in the file, though the data give only one."


class _Model(NamedTuple):
    """The model of one cause, or of the only one, as the file will hold it."""

    parts: Parts  # of its own fit
    place: Parts  # which say where it stands in the whole fit
    entries: np.ndarray  # in that fit's estimate
    covariates: Covariates
    restated: Restated | None
    grid: CoarseGrid | None
    change: np.ndarray | None  # gives a row's fitted encoding from the file's

    @property
    def size(self) -> int:
        """The number of its parameters before any steps."""
        return len(self.restated.jacobian) if self.restated else 0

    @property
    def parameters(self) -> np.ndarray:
        return self.restated.optimum.estimate if self.restated else np.zeros(0)

    @property
    def strata(self) -> np.ndarray:
        """That of each step."""
        assert self.grid
        return np.repeat(np.arange(len(self.grid.ends)), np.diff(self.grid.starts))

    @property
    def walls(self) -> Walls | None:
        """Those of any effects that a weak prior holds."""
        named = self.place.coefficients
        if named and isinstance(named.held, held.Held) and named.are_held.any():
            return named.held.likelihood.walls
        return None

    def moved(self, changes: np.ndarray) -> np.ndarray:
        """How those follow changes of the whole fit's estimate, one in each row."""
        fitted = changes[:, self.entries[: self.size]]
        return fitted @ self.restated.jacobian.T if self.restated else fitted

    def steps(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Values for the whole fit's jumps as those of the steps, for a unit at the new centre."""
        assert self.grid
        jumps = values[..., self.entries[len(self.entries) - len(self.grid.step_of) :]]
        return self.grid.sums(jumps) * np.exp(power * self.restated.log_risk[self.strata] if self.restated else 0)

    def moved_steps(self, changes: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        if not self.restated:
            return self.steps(changes)
        log_risks = changes[:, self.entries[: self.size]] @ self.restated.log_risk_slopes.T
        return self.steps(changes) + log_risks[:, self.strata] * self.steps(estimate)


strip_rows.register(Cause, lambda cause: strip_rows(cause.__jaxsurv_record__().source).cause(cause.name))
strip_rows.register(Excess, lambda excess: strip_rows(excess.__jaxsurv_record__().source).excess)


@strip_rows.register
def _as_it_is(fit: SharedFit) -> SharedFit:
    if not fit.__jaxsurv_record__().is_rounded:
        raise DataError(
            "This file of an earlier release may hold single units' times and values, and without its rows they "
            "cannot be taken out. Save the full fit again with rows=False."
        )
    return fit


@strip_rows.register(LikelihoodFit | CoxFit | FineGrayFit | ProductLimitFit | CauseHazardsFit)
def _strip(fit: Fit) -> SharedFit:
    causes = [fit.cause(name) for name in fit.causes] if isinstance(fit, CauseHazardsFit) else []
    fits = fit.__jaxsurv_record__().fits if causes else [fit]
    in_whole: list[Fit] = [*causes] if causes else [fit]
    parts = parts_of(fit)
    parts.require_all_rows("count the units behind what it would save")
    _require_early_units(parts)
    models = [_model(alone, parts_of(place)) for alone, place in zip(fits, in_whole, strict=True)]
    sample = parts.sample
    grids = [model.grid for model in models if model.grid]

    estimate, errors = _estimate(parts, models)
    places = slices([model.size for model in models] + [len(grid.times) for grid in grids])
    entries = [np.r_[tuple(places[at :: len(models)])] for at in range(len(models))]
    hazards = [_hazard(model, at) for model, at in zip(models, entries, strict=True)]
    covariance = None
    if parts.coefficients:
        fitted = parts.coefficients.inner_covariance()
        moves = np.hstack([model.moved(np.eye(len(fitted))) for model in models])
        if any(model.walls for model in models):
            changes = _within_walls(square_root(fitted).T, models)
            fitted = changes.T @ changes
        covariance = moves.T @ fitted @ moves

    covariates = replace(Encoding(sample).covariates, designs=[]) if causes else models[0].covariates
    optimum = None
    if parts.likelihood:
        each = [model.restated.optimum for model in models if model.restated]
        optimum = _of_all_causes(parts.likelihood.optimum, each, estimate) if causes else each[0]
    views = [
        _view(cause, [model], [at], estimate, covariance)
        for cause, model, at in zip(causes, models, entries, strict=False)
    ]
    record = SharedRecord(
        study=_study(sample, covariates, grids),
        hazards=hazards,
        optimum=optimum,
        estimate=estimate,
        covariance=covariance,
        errors=errors,
        is_rigid=isinstance(parts.general, Normal) and parts.general.is_rigid,
        review=parts.family.review.__name__,
        views=[*views, _view(fit, models, entries, estimate, covariance)],
        position=-1,
        is_rounded=True,
    )
    shared = SharedFit(record)
    for position, model in enumerate(models):
        _require_close(model.place, parts_of(shared.cause(causes[position].name) if causes else shared), models)
    cautions = [_GROUPS] if sample.covariates.optional_columns else []
    if any(model.walls for model in models):
        cautions.append(_HELD)
    if cautions:
        warn("\n".join(cautions))
    return shared


def _require_close(fit: Parts, file: Parts, models: list[_Model]) -> None:
    """A step curve's limits come from the same formula in both, so only smooth ones are compared."""

    def restated(x: np.ndarray) -> np.ndarray:
        new = x.copy()
        for model in models:
            assert model.change is not None
            new[:, model.place.columns] = x[:, model.place.columns] @ np.linalg.pinv(model.change)
        return new

    if fit.family.has_hazard:
        x, known = fit.sample.x.copy(), fit.study.covariates
        x[:, [known.place(part).start for part in known.parts if isinstance(part, FrailtyGroups)]] = -1
        require_close_curves(fit, file, x, restated)
    require_close_coefficients(fit, file)


def _require_early_units(parts: Parts) -> None:
    """The limits that allow for a gap in the risk set rest on the ages of the few units around it."""
    if parts.family.unseen is None:
        return
    x, ages = parts.sample.x, parts.study.ranking_ages
    x = x[:: 1 + len(x) // _PROBED_ROWS]
    query = Query.from_new("survival", ages, x)
    if np.quantile(parts.family.unseen(query)[0].max(axis=1), 0.9) > _MOST_UNSEEN:
        raise DataError(
            "At some ages few or none are at risk before more enter, and a file without rows cannot keep the limits "
            "that allow for it. Start the curve where more are at risk: drop the rows that end before that age, and "
            "raise the earlier entries to it. Or fit spline_hazard."
        )


def _model(fit: Fit, place: Parts) -> _Model:
    parts = parts_of(fit)
    record = fit.__jaxsurv_record__()
    if parts.regression is None and not isinstance(fit, ProductLimitFit):
        strip_rows(None)  # which refuses
    baseline = record.baseline() if isinstance(fit, CoxFit | FineGrayFit) else None
    sample = baseline.regression.sample if baseline else parts.sample  # in which only one cause's rows fail
    require_enough_units(sample, parts.regression.optimum if parts.regression else None)
    encoding = Encoding(sample)
    entries = np.arange(place.estimates.size)[place.entries]
    grid = None
    if baseline:
        jump_times = np.split(baseline.steps.times, baseline.steps.starts[1:-1])
        grid = coarse_grid(sample, strata_rows(sample), jump_times, sample.covariates.strata_names or [""])
    elif isinstance(fit, ProductLimitFit):
        grid = coarse_grid(sample, members(sample), record.grids, sample.design.names)
    restated = change = None
    if parts.regression:
        optimum = parts.regression.optimum
        estimate = place.estimates[0, entries]
        change = encoding.change_of_basis(optimum.scaling.kept, _effects(optimum, estimate))
        restated = restate(sample, optimum, estimate, change)
    return _Model(parts, place, entries, encoding.covariates, restated, grid, change)


@on_host()
def _effects(optimum: Optimum, estimate: np.ndarray) -> np.ndarray:
    """Each column's coefficient, with those of an AFT model's location in units of its scale."""
    layout = optimum.model.layout
    params = estimate[: layout.size] * optimum.model.prior_units(estimate[: layout.size])
    return np.sum([coefficient_matrix(optimum.scaling, layout, name) @ params for name in layout.names], axis=0)


def _estimate(parts: Parts, models: list[_Model]) -> tuple[np.ndarray, np.ndarray | Jumps]:
    """All models' parameters and then their steps; and a root of their covariance, or their `Jumps`."""
    fitted = parts.estimates[0]
    estimate = np.concatenate([model.parameters for model in models])
    grids = [model.grid for model in models if model.grid]
    if not grids:
        changes = _within_walls(normal_of(parts).root().T, models)
        root = np.hstack([model.moved(changes) for model in models]).T
        return estimate, root if root.shape[0] == root.shape[1] else square_root(root @ root.T)
    variances, changes = fitted_errors(parts)
    changes = _within_walls(changes, models)
    shared = [*(model.moved(changes) for model in models), *(model.moved_steps(changes, fitted) for model in models)]
    variances = np.concatenate([np.zeros(len(estimate)), *(model.steps(variances, 2) for model in models)])
    errors = few_errors(variances, np.hstack(shared), len(estimate), grids)
    return np.concatenate([estimate, *(model.steps(fitted) for model in models)]), errors


def _within_walls(changes: np.ndarray, models: list[_Model]) -> np.ndarray:
    """Rows whose outer products add up to a covariance, narrowed since a file has no likelihood to stop at."""
    for model in models:
        if model.walls:
            changes = model.walls.narrowed(changes.T, model.entries[model.entries < changes.shape[1]]).T
    return changes


def _study(sample: Sample, covariates: Covariates, grids: list[CoarseGrid]) -> StudyFacts:
    """The study's names and counts, with ages that are no one unit's."""
    study = sample.study
    rare = Held.times_of(sample).rare
    last = Held.of(sample, sample.last)
    if grids:
        end = max(grid.ends.max() for grid in grids)
        event_ages = np.concatenate([grid.times for grid in grids])
    else:
        end = last_age(last, rare)
        event_ages = np.minimum(event_grid(last[sample.failed], np.inf, rare)[1], end)
    return StudyFacts(
        formula=study.formula,
        covariates=covariates,
        time_name=study.time_name,
        id_name=study.id_name,
        causes=study.causes,
        weight=study.weight,
        units=study.units,
        has_sampling_weights=study.has_sampling_weights,
        has_repeats=study.has_repeats,
        first_entry=max(Held.of(sample, sample.entry).outer_edge(rare), 0.0),
        event_ages=np.unique(event_ages),
        censoring_ages=np.array([end], float),
        ranking_ages=np.array([near(age, age / 20, rare) for age in np.minimum(study.ranking_ages, end)]),
    )


def _hazard(model: _Model, entries: np.ndarray) -> Hazard:
    grid, place = model.grid, model.place
    return Hazard(
        model=FittedModel(model.covariates, model.restated.optimum) if model.restated else None,
        steps=StepAges(grid.times, grid.starts, grid.ends) if grid else None,
        begins=grid.begins if grid else None,
        entries=entries,
        columns=place.columns.indices(place.study.covariates.width)[:2],
    )


def _of_all_causes(fitted: Optimum[CompetingHazards], each: list[Optimum], estimate: np.ndarray) -> Optimum:
    scalings = [cause.scaling for cause in each]
    scaling = Scaling.side_by_side(scalings)
    units = np.array([cause.unit for cause in scalings]) / scaling.unit
    sizes = tuple(len(cause.estimate) for cause in each)
    model = fitted.model
    models = tuple(cause.model for cause in each)
    joint = CompetingHazards(models, units, 0 * units, sizes, model.widths, model.panels, model.unknown_points)
    return bare_optimum(fitted, joint, scaling, estimate)


def _view(
    fit: Fit, models: list[_Model], entries: list[np.ndarray], estimate: np.ndarray, covariance: np.ndarray | None
) -> View:
    parts = parts_of(fit)
    named: dict[str, Any] = {}
    table = None
    if parts.coefficients:
        assert covariance is not None
        matrices, offsets, scales = [], [], []
        for model, at in zip(models, entries, strict=True):
            assert model.restated and model.parts.coefficients and model.parts.coefficients.ratio
            scaling, ratio = model.restated.optimum.scaling, model.parts.coefficients.ratio
            alone = Coefficients.of_design(model.parts.sample, scaling, estimate, lambda: covariance, ratio)
            matrices.append(alone.matrix @ np.eye(len(covariance))[at[: alone.matrix.shape[1]]])
            offsets.append(alone.offset)
            for scale in model.parts.coefficients.loose_scales:
                jacobian = model.restated.jacobian[np.ix_(scale.entries, scale.entries)]
                scales.append(scale._replace(weights=np.linalg.solve(jacobian.T, scale.weights)).placed(at))
        fitted = parts.coefficients
        df = float(fitted.df_of(fitted.matrix).min(initial=fitted.df))  # one for all, as the clusters are not kept
        named = {"names": fitted.names, "terms": fitted.terms, "ratio": fitted.ratio, "df": df}
        named |= {"matrix": np.vstack(matrices), "offset": np.concatenate(offsets), "loose_scales": tuple(scales)}
        table = Coefficients(estimate=estimate, inner_covariance=lambda: covariance, **named).table()
        if parts.regression:
            named["term_table"] = terms(parts, 0.95)
    family = {
        "title": parts.family.title,
        "has_hazard": parts.family.has_hazard,
        "starts_at_entry": parts.family.starts_at_entry,
        "row_cost": parts.family.row_cost,
        "cause": parts.family.cause,
    }
    normal, general = {}, parts.general
    with unheard():
        if parts.family.has_hazard:
            normal = {"linear_from": normal_of(parts).linear_from, "df": _fewest_df(parts, normal_of(parts))}
            normal["is_curved"] = isinstance(parts.uncertainty, Profile) or normal_of(parts).is_curved
            normal["has_cautious_draws"] = normal_of(parts).has_cautious_draws
            normal["inverts_curves"] = isinstance(parts.uncertainty, Profile)  # which is closer to the likelihood ratio
        elif isinstance(general, Linearized) and general.between_clusters is not None:
            normal = {"df": _fewest_df(parts, general)}
        return View(_summary(fit.summary(), parts.sample, table), family, named, normal)


def _fewest_df(parts: Parts, general: Normal | Linearized) -> float:
    """Degrees of freedom for all predictions: no more than any coefficient has, or than most of the units' curves."""
    sample, named = parts.sample, parts.coefficients
    if sample.clusters is None or named is None:
        return general.df
    x = sample.x[:: 1 + len(sample.x) // _PROBED_ROWS]
    query = Query.from_new("incidence", sample.study.ranking_ages, x)
    of_curves = np.quantile(general.df_of(parts.family.target(query).inner), 0.1, method="lower")
    return float(named.df_of(named.matrix).min(initial=of_curves))


def _summary(summary: Summary, sample: Sample, coefficients: pd.DataFrame | None) -> Summary:
    """With the file's own `coefficients`, which differ from the fit's where a knot or a mean was rounded."""

    def restated(table: pd.DataFrame) -> pd.DataFrame:
        if coefficients is None or "p_value" not in table:
            return table.filter(["units", "events"]) if "units" in table else pd.DataFrame()
        renamed = coefficients.rename(columns={"hazard_ratio": "subhazard_ratio"} if "subhazard_ratio" in table else {})
        table = table.copy()
        table.update(renamed)
        return table

    facts = {name: text for name, text in summary.facts.items() if name in _FACTS or name.startswith("Frailty ")}
    shown = None if summary.shown is None else restated(summary.shown)
    return Summary(summary.title, facts, restated(summary.table), robust_notes(sample), summary.labels, shown)

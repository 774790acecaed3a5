"""What `load` returns for a file that was saved with `rows=False`."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.curves.causes import AllCauses, OneCause, RegressionSteps
from jaxsurv.curves.family import CurveFamily, Tail
from jaxsurv.curves.model import FittedModel, StepAges
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import Curves
from jaxsurv.errors import DataError, warn
from jaxsurv.estimators.cox.fine_gray import FineGrayRegression, IncidenceSteps
from jaxsurv.fit.problem import Optimum
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import StudyFacts
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.general import Uncertainty
from jaxsurv.limits.incidence import incidence_limits
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.limits.monotone import CURVE_QUANTITIES, CurveLimits
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.ridge import ANCHORS, Anchors, along_ridge
from jaxsurv.limits.steps import StepBand
from jaxsurv.parts import Parts
from jaxsurv.results.competing import find_cause
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary
from jaxsurv.saving.schema import register_fields, saved_as

_PIECES = 16  # into which a coarse step is spread


class Hazard(NamedTuple):
    """The curves of one cause, or of the only one.

    Attributes:
        model: The regression, unless the curves are those of groups.
        steps: The ages of the jumps, if they are step curves.
        begins: The age from which each jump is spread evenly, if they are spread.
        entries: Its place in the estimate.
        columns: The start and the end of its place in `x`.
    """

    model: FittedModel | None
    steps: StepAges | None
    begins: np.ndarray | None
    entries: np.ndarray
    columns: tuple[int, int]

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> Curves:
        estimates, x = estimates[:, self.entries], x[:, slice(*self.columns)]
        if self.model is None:
            assert self.steps
            return self.steps.curves(estimates, x[:, 0].astype(int))
        if self.steps is None:
            return self.model.curves(estimates, x)
        if isinstance(self.model.optimum.model, FineGrayRegression):
            return IncidenceSteps.of(self.model, self.steps, estimates, x)
        return self.model.step_curves(self.steps, estimates, x)


class View(NamedTuple):
    """What the whole fit, or one cause, has of its own. The dictionaries hold fields of the classes that they name."""

    summary: Summary
    family: dict[str, Any]
    coefficients: dict[str, Any]
    normal: dict[str, Any]


class SharedRecord(NamedTuple):
    study: StudyFacts  # its events' ages are those of the steps, or else a few round ones
    hazards: list[Hazard]
    optimum: Optimum | None  # of the full likelihood, if there is one
    estimate: np.ndarray
    covariance: np.ndarray | None  # of its leading part, for the coefficients
    errors: np.ndarray | Jumps  # a root of the whole covariance, or the `Jumps`
    is_rigid: bool
    review: str  # the method of `Tail` that warns of extrapolation, if any
    views: list[View]  # each competing cause's, and last the whole fit's
    position: int  # the one that this is
    is_rounded: bool  # which a file of format 3 is not


register_fields("hazard", Hazard, "model steps begins entries columns")
register_fields("view", View, "summary family coefficients normal")
register_fields("summary", Summary, "title facts table notes labels shown")
register_fields("jumps", Jumps, "times variances curves shared")


class NotSavedError(DataError, AttributeError):
    """An `AttributeError` too, for `hasattr`."""


@saved_as("without_rows", SharedRecord)
class SharedFit(Fit[SharedRecord]):
    """A fit without its rows. What needs them, such as residuals, the bootstrap or cross-validation, is refused."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or hasattr(type(self), name):  # a property's own error stands
            return super().__getattribute__(name)
        raise NotSavedError(
            f"A fit that was saved with rows=False has no {name!r}. Ask the fit that holds the rows. This one gives "
            "coefficients, predictions with limits, and a summary with the log-likelihood of a regression."
        )

    def cause(self, name: Any) -> "SharedFit":
        """One of the causes, if this is a fit of `competing_risks`."""
        if len(self._record.views) == 1:
            raise DataError("Only a fit of competing_risks has causes to choose from.")
        return SharedFit(self._record._replace(position=find_cause(self._record.study.causes, name)))

    def summary(self) -> Summary:
        summary = self._record.views[self._record.position].summary
        return replace(summary, notes=[*summary.notes, "The fit was saved without its rows."])

    def _assemble(self) -> Parts:
        record = _in_pieces(self._record)
        study, estimate, view = record.study, record.estimate, record.views[record.position]
        models = [hazard.model for hazard in record.hazards if hazard.model]
        has_causes = len(record.views) > 1
        if has_causes:  # the causes' covariates stand side by side
            designs = [part for model in models for part in model.covariates.parts]
            study = replace(study, covariates=replace(study.covariates, designs=designs))
        family = _family(record)
        parts = Parts(study, estimate[None], family, _uncertainty(record, family), rows=None)
        if record.optimum:
            parts = replace(parts, likelihood=FittedModel(study.covariates, record.optimum))
        covariance = record.covariance
        if covariance is not None:
            named = Coefficients(estimate=estimate, inner_covariance=lambda: covariance, **view.coefficients)
            parts = replace(parts, coefficients=named)
        if has_causes and record.position < 0:
            return parts
        hazard = record.hazards[record.position]
        return replace(parts, regression=hazard.model, entries=hazard.entries, columns=slice(*hazard.columns))


def _family(record: SharedRecord) -> CurveFamily:
    family = CurveFamily(curves=partial(_curves, record), **record.views[record.position].family)
    if record.is_rounded and isinstance(record.errors, Jumps):
        family = replace(family, review=partial(_review_end, family, record.estimate))
    model = record.hazards[0].model
    if len(record.views) > 1 or model is None:
        return family
    if record.review in ("review_mean", "review_mixture"):
        typical = model.in_new_group(model.optimum.scaling.centres(model.optimum.model.layout.strata)[0])
        tail = Tail(typical, np.array([record.study.last_age]), family, record.estimate)
        family = replace(family, review=tail.review_mean if record.review == "review_mean" else tail.review_mixture)
    return replace(family, features=model.features)


def _curves(record: SharedRecord, estimates: np.ndarray, x: np.ndarray) -> Curves:
    each = [hazard.curves(estimates, x) for hazard in record.hazards]
    ages = record.study.event_ages
    if len(record.views) == 1:
        return each[0]
    position = None if record.position < 0 else record.position
    if record.hazards[0].steps:
        return RegressionSteps(each, ages, position)
    whole = AllCauses(each, float(np.median(ages)))
    return whole if position is None else OneCause(whole, position)


def _uncertainty(record: SharedRecord, family: CurveFamily) -> Uncertainty:
    estimate, errors = record.estimate, record.errors
    if not isinstance(errors, Jumps):
        displace, options = partial(_displace, record, errors), record.views[record.position].normal
        return Normal(estimate, lambda: errors, displace, record.study, is_rigid=record.is_rigid, **options)
    df = record.views[record.position].normal.get("df", np.inf)
    general = Linearized(estimate, lambda: errors, bootstrap=None, jumps_df=df)
    at_risk = partial(_at_risk, family, estimate, errors)
    by_group = record.hazards[0].model is None
    if record.position >= 0:
        return incidence_limits(record.study, estimate, family, general, at_risk, by_group)
    band = StepBand(record.study, estimate, family, general, at_risk, is_resampled=False, is_counted=by_group)
    return CurveLimits(estimate, lambda: band, general, are_independent=by_group)


def _displace(record: SharedRecord, root: np.ndarray, changes: np.ndarray) -> np.ndarray:
    study, draws = record.study, []
    ages = np.quantile(study.event_ages, ANCHORS)
    for model, at in ((hazard.model, hazard.entries) for hazard in record.hazards if hazard.model):
        drawn = model.displace(along_ridge(model.optimum.model, root[at], changes[:, at]), record.estimate[at])
        typical = model.in_new_group(model.optimum.scaling.centres(model.optimum.model.layout.strata)[0])
        x, entries = typical.repeat(len(ages), axis=0), np.full(len(ages), study.first_entry)
        anchors = Anchors.if_needed(model, root[at], x, entries, ages)
        draws.append(anchors.holding(drawn, changes[:, at], has_walls=False) if anchors else drawn)
    return np.hstack(draws)


def _in_pieces(record: SharedRecord) -> SharedRecord:
    """With each coarse step as many small ones, so that the cumulative hazard rises evenly between the grid's ages."""
    if not isinstance(record.errors, Jumps) or record.hazards[0].begins is None:
        return record
    errors = record.errors
    begins = errors.times.copy()
    for hazard in record.hazards:
        assert hazard.begins is not None
        begins[hazard.entries[len(hazard.entries) - len(hazard.begins) :]] = hazard.begins
    pieces = np.where(begins < errors.times, _PIECES, 1)
    source = np.repeat(np.arange(len(pieces)), pieces)
    share = 1 / pieces[source]
    to_come = np.cumsum(pieces)[source] - 1 - np.arange(len(source))
    times = errors.times[source] - (errors.times - begins)[source] * to_come * share
    is_step = errors.curves[source] > 0
    hazards = []
    for hazard in record.hazards:
        assert hazard.steps
        entries = np.flatnonzero(np.isin(source, hazard.entries))
        counts = np.cumsum(np.r_[0, pieces[hazard.entries[errors.curves[hazard.entries] > 0]]])
        steps = StepAges(times[entries[is_step[entries]]], counts[hazard.steps.starts], hazard.steps.ends)
        hazards.append(hazard._replace(steps=steps, entries=entries))
    assert errors.shared is not None
    errors = Jumps(times, errors.variances[source] * share, errors.curves[source], errors.shared[:, source] * share)
    study = replace(record.study, event_ages=np.unique(times[is_step]))
    estimate = record.estimate[source] * share
    return record._replace(study=study, hazards=hazards, estimate=estimate, errors=errors)


def _review_end(family: CurveFamily, estimate: np.ndarray, query: Query, values: np.ndarray) -> np.ndarray:
    if query.what in CURVE_QUANTITIES and query.complete.any() and len(query.points):
        end = family.curves(estimate[None], query.x[query.complete]).end().max()
        if query.points.max() > end * (1 + 4 * TIE):
            warn(f"The file's curve ends at age {end:.6g}, past which few units were followed, and is held flat.")
    return values


def _at_risk(family: CurveFamily, estimate: np.ndarray, errors: Jumps, query: Query) -> np.ndarray:
    """The units at risk, to judge by each curve's next step: its height over its variance."""
    curves = family.curves(estimate[None], query.x)
    is_step = errors.times > 0
    step = np.minimum(curves.inverse(query.ages, np.full((1, 1, 1), 1e-12)), np.maximum(curves.end(), query.ages))
    shares = np.where(is_step, errors.variances / np.where(is_step, estimate, 1), estimate)
    share = family.curves(shares[None], query.x).cumulative_hazard(query.ages, step)[0]
    return np.where(query.times[0] > query.ages[0], 1 / np.where(share > 0, share, np.inf), np.inf)

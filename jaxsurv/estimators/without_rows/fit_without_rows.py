"""What `load` returns for a file that was saved with `rows=False`."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxsurv.data.response import TIE
from jaxsurv.data.sample import Sample
from jaxsurv.engine.problem import Optimum
from jaxsurv.errors import DataError, warn
from jaxsurv.estimators.cox.baseline import Baseline
from jaxsurv.estimators.fine_gray import FineGrayRegression, IncidenceSteps
from jaxsurv.parts import Parts
from jaxsurv.prediction.cause_curves import AllCauses, OneCause
from jaxsurv.prediction.cause_steps import RegressionSteps
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.extrapolation import Tail
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query
from jaxsurv.prediction.table_curves import Table, TableCurves
from jaxsurv.results.competing import find_cause
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary
from jaxsurv.saving.schema import register_fields, saved_as
from jaxsurv.uncertainty.around_maximum import Likelihood
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.general_limits import Normal, Resampled
from jaxsurv.uncertainty.incidence import IncidenceLimits
from jaxsurv.uncertainty.linearized import Jumps, Linearized
from jaxsurv.uncertainty.monotone import CURVE_QUANTITIES, MonotoneBand
from jaxsurv.uncertainty.step_band import step_limits

_PIECES = 16  # into which a coarse step is spread


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise DataError(
        "This needs the fitted rows, and the file was saved with rows=False. Ask the fit that holds them. This one "
        "gives coefficients, predictions with limits, and its performance on new data."
    )


class _Missing:
    """Stands for an array of the rows, so that any use of them is refused."""

    __getattr__ = __getitem__ = __len__ = __array__ = __array_ufunc__ = __eq__ = __lt__ = __gt__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __matmul__ = __le__ = __ge__ = _refuse


def without_rows(sample: Sample, has_repeats: bool) -> Sample:
    names = ("lower", "upper", "entry", "x", "weights", "counts", "labels", "positions", "row_weights")
    missing: dict[str, Any] = dict.fromkeys(names, _Missing())
    vars(empty := replace(sample, **missing))["has_repeats"] = has_repeats
    return empty


class Hazard(NamedTuple):
    """The model of one cause, or of the only one.

    Attributes:
        sample: Its covariates, with one made-up row.
        optimum: Its maximum, unless it is no regression.
        steps: For step curves: the ages of all steps, where each curve's begin, and each curve's last age.
        entries: Its place in the estimate.
        columns: The start and the end of its place in `x`.
        begins: The age from which each step is spread evenly. In format 3 the steps are the fit's own, and are not.
    """

    sample: Sample
    optimum: Optimum | None
    steps: tuple[np.ndarray, np.ndarray, np.ndarray] | None
    entries: np.ndarray
    columns: tuple[int, int]
    begins: np.ndarray | None = None

    @property
    def regression(self) -> Any:
        return self.optimum and Likelihood(without_rows(self.sample, False), self.optimum)

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> Curves:
        estimates, x = estimates[:, self.entries], x[:, slice(*self.columns)]
        if self.steps is None:
            return self.regression.curves(estimates, x)
        if self.optimum:
            baseline = Baseline(self.regression, estimates[0, len(self.optimum.estimate) :], *self.steps)
            is_incidence = isinstance(self.optimum.model, FineGrayRegression)
            return IncidenceSteps.of(baseline, estimates, x) if is_incidence else baseline.curves(estimates, x)
        (times, starts, ends), (used, which) = self.steps, np.unique(x[:, 0].astype(int), return_inverse=True)
        places = {at: slice(*starts[at : at + 2]) for at in used}
        return TableCurves([Table.of_steps(times[p], estimates[:, p], ends[at]) for at, p in places.items()], which)


class View(NamedTuple):
    """What the whole fit, or one cause, has of its own. The dictionaries hold fields of the classes that they name."""

    summary: Summary
    family: dict[str, Any]
    coefficients: dict[str, Any]
    normal: dict[str, Any]


class SharedRecord(NamedTuple):
    sample: Sample  # one made-up row, from the least entry to the last age
    ages: np.ndarray  # those of the steps, or else a rough outline of the events'
    ranking_ages: np.ndarray
    units: float
    has_repeats: bool
    hazards: list[Hazard]
    optimum: Optimum | None  # of the full likelihood, if there is one
    estimate: np.ndarray
    covariance: np.ndarray | None  # of its leading part, for the coefficients
    errors: Any  # a root of the whole covariance, or the `Jumps`
    is_rigid: bool
    review: str  # the method of `Tail` that warns of extrapolation, if any
    views: list[View]  # each competing cause's, and last the whole fit's
    position: int = -1  # the one that this is
    is_rounded: bool = False  # which a file of format 3 is not


for _tag, _kind in (("hazard", Hazard), ("view", View)):
    register_fields(_tag, _kind, " ".join(_kind._fields))
register_fields("summary", Summary, "title facts table notes labels shown")
register_fields("jumps", Jumps, "times variances curves shared")


@saved_as("without_rows", SharedRecord)
class SharedFit(Fit[SharedRecord]):
    """A fit without its rows. What needs them, such as residuals, the bootstrap or cross-validation, is refused."""

    @property
    def n(self) -> float:
        return self._record.units

    def cause(self, name: Any) -> "SharedFit":
        """One of the causes, if this is a fit of `competing_risks`."""
        if len(self._record.views) == 1:
            raise DataError("Only a fit of competing_risks has causes to choose from.")
        return SharedFit(self._record._replace(position=find_cause(self._record.sample.causes, name)))

    def terms(self, level: float = 0.95) -> pd.DataFrame:
        table = super().terms(level)
        if self._record.is_rounded or "sd" not in table:
            return table
        return table.assign(edf=table["edf"].where(table["sd"].isna()))  # format 3 lacks that of a frailty

    def summary(self) -> Summary:
        summary = self._record.views[self._record.position].summary
        return replace(summary, notes=[*summary.notes, "The fit was saved without its rows."])

    @cached_property
    def _spread(self) -> SharedRecord:
        return _in_pieces(self._record)

    def _curves(self, estimates: np.ndarray, x: np.ndarray) -> Curves:
        record, position = self._spread, None if self._record.position < 0 else self._record.position
        each = [hazard.curves(estimates, x) for hazard in record.hazards]
        if len(record.views) == 1:
            return each[0]
        if record.hazards[0].steps:
            return RegressionSteps(each, record.ages, position)
        whole = AllCauses(each, float(np.median(record.ages)))
        return whole if position is None else OneCause(whole, position, (len(estimates), len(x)))

    def _displace(self, changes: np.ndarray) -> np.ndarray:
        estimate, hazards = self._record.estimate, self._record.hazards
        return np.hstack([own.regression.displace(changes[:, own.entries], estimate[own.entries]) for own in hazards])

    def _assemble(self) -> Parts:
        record, row = self._spread, self._record.sample
        if len(record.views) > 1:  # a file does not keep the kinds of the causes' parts side by side
            designs = [part for own in record.hazards for part in own.sample.covariates.parts]
            row = replace(row, covariates=replace(row.covariates, designs=designs))
        view, estimate, outline = record.views[record.position], record.estimate, _outline(row, record.ages)
        sample, family = without_rows(row, record.has_repeats), CurveFamily(curves=self._curves, **view.family)
        if record.review in ("review_mean", "review_mixture"):
            family = replace(family, review=getattr(Tail(outline, family, estimate), record.review))
        if isinstance(record.errors, Jumps):
            if record.is_rounded:
                family = replace(family, review=partial(_review_end, family, estimate))
            general = Linearized(Resampled(outline, estimate, _refuse), lambda: record.errors)
            at_risk = partial(_at_risk, family, estimate, record.errors)
            uncertainty: Any = step_limits(outline, estimate, family, general, at_risk, record.covariance is None)
            uncertainty = uncertainty if record.position < 0 else IncidenceLimits(estimate, family, general, at_risk)
        else:
            normal = Normal(estimate, lambda: record.errors, self._displace, **view.normal)
            uncertainty = MonotoneBand(normal, outline, record.is_rigid)
        more: dict[str, Any] = {"likelihood": record.optimum and Likelihood(sample, record.optimum), "outline": outline}
        if view.coefficients:
            covariance: Any = lambda: record.covariance  # noqa: E731
            more["coefficients"] = Coefficients(estimate=estimate, inner_covariance=covariance, **view.coefficients)
        if len(record.views) == 1 or record.position >= 0:
            own = record.hazards[record.position]
            more |= {"regression": own.regression, "columns": slice(*own.columns), "entries": own.entries}
            family = (
                replace(family, features=own.regression.features) if own.optimum and record.position < 0 else family
            )
        return Parts(sample, estimate[None], family, uncertainty, _refuse, ranking_ages=record.ranking_ages, **more)


def _in_pieces(record: SharedRecord) -> SharedRecord:
    """With each coarse step as many small ones, so that the cumulative hazard rises evenly between the grid's ages."""
    if record.hazards[0].begins is None:
        return record
    errors, begins = record.errors, record.errors.times.copy()
    for own in record.hazards:
        assert own.begins is not None
        begins[own.entries[len(own.entries) - len(own.begins) :]] = own.begins
    pieces = np.where(begins < errors.times, _PIECES, 1)
    source = np.repeat(np.arange(len(pieces)), pieces)
    share, to_come = 1 / pieces[source], np.cumsum(pieces)[source] - 1 - np.arange(len(source))
    times = errors.times[source] - (errors.times - begins)[source] * to_come * share
    is_step, hazards = errors.curves[source] > 0, []
    for own in record.hazards:
        assert own.steps
        entries = np.flatnonzero(np.isin(source, own.entries))
        counts = np.cumsum(np.r_[0, pieces[own.entries[errors.curves[own.entries] > 0]]])
        steps = times[entries[is_step[entries]]], counts[own.steps[1]], own.steps[2]
        hazards.append(own._replace(steps=steps, entries=entries))
    errors = Jumps(times, errors.variances[source] * share, errors.curves[source], errors.shared[:, source] * share)
    estimate = record.estimate[source] * share
    return record._replace(ages=np.unique(times[is_step]), hazards=hazards, estimate=estimate, errors=errors)


def _review_end(family: CurveFamily, estimate: np.ndarray, query: Query, values: np.ndarray) -> np.ndarray:
    if query.what in CURVE_QUANTITIES and query.complete.any() and len(query.points):
        end = family.curves(estimate[None], query.x[query.complete]).end().max()
        if query.points.max() > end * (1 + 4 * TIE):
            warn(f"The file's curve ends at age {end:.6g}, past which few units were followed, and is held flat.")
    return values


def _outline(sample: Sample, ages: np.ndarray) -> Sample:
    """The made-up row, and one like it that fails at each age."""
    rows = sample.take(np.zeros(len(ages) + 1, int))
    return replace(rows, lower=np.r_[ages, sample.lower], upper=np.r_[ages, np.inf], robust=False)


def _at_risk(family: CurveFamily, estimate: np.ndarray, errors: Jumps, query: Query) -> np.ndarray:
    """The units at risk, to judge by each curve's next step: its height over its variance."""
    curves, is_step = family.curves(estimate[None], query.x), errors.times > 0
    step = np.minimum(curves.inverse(query.ages, np.full((1, 1, 1), 1e-12)), np.maximum(curves.end(), query.ages))
    shares = np.where(is_step, errors.variances / np.where(is_step, estimate, 1), estimate)
    share = family.curves(shares[None], query.x).cumulative_hazard(query.ages, step)[0]
    return np.where(query.times[0] > query.ages[0], 1 / np.where(share > 0, share, np.inf), np.inf)

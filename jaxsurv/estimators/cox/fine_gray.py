"""Fine and Gray's regression of one cause's cumulative incidence."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.core import Rows
from jaxsurv.core.regression.partial import SubdistributionLikelihood
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.model import FittedModel, StepAges
from jaxsurv.curves.steps import TableCurves
from jaxsurv.errors import DataError, each_warning_once
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.cox.baseline import Baseline
from jaxsurv.estimators.cox.fit import fit_partial, partial_parts, proportionality_tests
from jaxsurv.estimators.cox.model import CoxRegression
from jaxsurv.fit.problem import Optimum
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import CENSORED, Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.competing import count_by_cause, find_cause
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, robust_notes, summarize, with_terms
from jaxsurv.runtime.tasks import censoring_sets, stratified_sets
from jaxsurv.saving.schema import register_fields, saved_as

_CAUSE_SPECIFIC = "competing_risks(..., model=js.spline_hazard)"
_MEANING = (
    "The ratios are of subdistribution hazards. One above 1 goes with a higher incidence of this cause, whether the "
    "covariate brings it on or holds the other causes back."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FineGrayRegression(CoxRegression):
    """Its rows fail only of the one cause, and their `cause` tells the other causes from censoring."""

    def prepare(self, rows: Rows) -> SubdistributionLikelihood:
        plain = super().prepare(rows)
        exit = np.asarray(rows.lower)
        event = np.asarray(plain.sets.event)
        stratum = np.asarray(rows.strata)
        is_censored = np.asarray(rows.cause == CENSORED)
        stays = ~is_censored & ~event
        just_after = np.nextafter(exit, np.inf)  # an entry of 0 would count the unit twice at time 0
        return SubdistributionLikelihood(
            **vars(plain),
            after=stratified_sets(just_after, np.where(stays, np.inf, exit), event, stratum),
            censoring=censoring_sets(exit, is_censored, stratum),
        )


register_fields("fine_gray_model", FineGrayRegression, "ties layout precision effects")


class IncidenceSteps(TableCurves):
    """Curves that say nothing of who is still alive, and so start only at age 0."""

    @classmethod
    def of(cls, model: FittedModel, baseline: StepAges, estimates: np.ndarray, x: np.ndarray) -> "IncidenceSteps":
        return cls(**vars(model.step_curves(baseline, estimates, x)))

    def _map(self, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        if arrays[0].any():
            raise DataError(
                "Fine and Gray's model does not say who survives all causes, so it cannot predict from a given age. "
                f"Use {_CAUSE_SPECIFIC}."
            )
        return super()._map(function, *arrays)


class FineGrayRecord(NamedTuple):
    sample: Sample  # with the failures of all causes
    position: int  # of the cause among them
    optimum: Optimum[CoxRegression]
    jumps: np.ndarray  # the baseline's

    def baseline(self) -> Baseline:
        return Baseline.of(Likelihood(_of_cause(self.sample, self.position), self.optimum), self.jumps)


@saved_as("fine_gray", FineGrayRecord)
class FineGrayFit(Fit[FineGrayRecord]):
    """What `fine_gray` returns. Its `hazard_ratios` and `cumulative_hazard` are those of the subdistribution."""

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Score tests that each term's effect on the subdistribution hazard stays the same over time."""
        remedy = "strata() allows for it, and competing_risks needs no such ratio."
        with each_warning_once(self._parts.warned):
            return proportionality_tests(self._baseline, remedy)

    def summary(self) -> Summary:
        parts = self._parts
        facts = {"Events": count_by_cause(parts), "Limits": "Wald, from the sandwich, with the censoring estimated"}
        notes = [*self._record.optimum.notes, *robust_notes(parts.sample), _MEANING]
        table = self._coefficients.table().rename(columns={"hazard_ratio": "subhazard_ratio"})
        return with_terms(parts, summarize(parts, facts, table, notes))

    @cached_property
    def _baseline(self) -> Baseline:
        return self._record.baseline()

    def _assemble(self) -> Parts:
        sample, position, optimum, _ = self._record
        baseline = self._baseline
        name = str(sample.causes[position])
        model = baseline.regression.fitted
        curves = partial(IncidenceSteps.of, model, baseline.steps)
        family = CurveFamily(f"Fine-Gray: {name}", curves, row_cost=16, cause=name, features=model.features)
        again = partial(_fit, position=position, shrink=optimum.is_shrunk)
        return partial_parts(FittedRows(sample, baseline.refit, fit_again=again), baseline, family, None)


@without_background
def fine_gray(
    formula: str | Response,
    data: Any = None,
    *,
    cause: Any = None,
    censored: Any = None,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    shrink: bool = False,
) -> FineGrayFit:
    """Fit proportional subdistribution hazards to one of several competing causes. Right censoring.

    Censoring is taken to be independent of the covariates within each stratum. Ties follow Breslow's rule.

    Args:
        formula: Such as `"Surv(time, outcome) ~ age + sex"`, with a label for each row; or a `Surv` of arrays with
            `cause=`. It may hold `s()`, `strata()`, `cluster()` and `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        cause: The label of the cause whose incidence is modelled.
        censored: The label of the censored rows, or several; `[]` if there are none.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        shrink: Draw the plain coefficients towards 0, by as much as the data suggest.
    """
    if cause is None or censored is None:
        raise DataError("Name the labels of the cause and of censoring, as in cause='relapse', censored='censored'.")
    takes = ("s", "strata", "cluster", "offset", "events at 0")
    sample = prepare(formula, data, weights, robust=robust, takes=takes, censored=censored)
    sample.require_events("fine_gray")
    sample.require_right_censored("fine_gray", _CAUSE_SPECIFIC)
    if sample.entry.any() or sample.is_coupled:
        raise DataError(
            f"fine_gray needs units seen from age 0, and the cause of every failure. Use {_CAUSE_SPECIFIC}."
        )
    return _fit(sample, find_cause(sample.causes, cause), shrink)


def _fit(sample: Sample, position: int, shrink: bool) -> FineGrayFit:
    optimum, jumps = fit_partial(_of_cause(sample, position), "breslow", shrink, "fine_gray", FineGrayRegression)
    return FineGrayFit(FineGrayRecord(sample, position, optimum, jumps))


def _of_cause(sample: Sample, position: int) -> Sample:
    """The weighted partial likelihood is no true one, so its errors are always the sandwich's."""
    return replace(sample, upper=np.where(sample.cause == position, sample.upper, np.inf), robust=True)

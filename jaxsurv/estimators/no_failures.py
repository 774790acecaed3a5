"""A Weibull of known shape, when nothing has failed.

Failures are a Poisson process in age to the power of the shape. The one parameter is the number of them that the
study could expect. Its estimate is 0, and it has only an upper limit: the number at which none would be a surprise.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy.special import gammainccinv

from jaxsurv import caps
from jaxsurv.curves.family import CurveFamily, Target
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import SearchedCurves
from jaxsurv.errors import DataError, warn
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.general import NORMAL_DRAWS, generator
from jaxsurv.limits.poisson import extremes, means_to_try
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, format_number, summarize
from jaxsurv.saving.schema import saved_as

_NOTE = (
    "No unit has failed, so the estimate is that none ever will. Use the one limit that exists. It is the end of a "
    "two-sided interval: for a one-sided 90% limit, ask for level=0.8."
)


class NoFailuresRecord(NamedTuple):
    sample: Sample
    shape: float


@dataclass(frozen=True)
class _PowerCurves(SearchedCurves):
    """The cumulative hazard is `rate * (age / unit) ** shape`. Unlike a Weibull's usual parameters, `rate` may be 0."""

    rate: np.ndarray
    shape: float
    unit: float

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            rise = (times / self.unit) ** self.shape - (given / self.unit) ** self.shape
            return np.where(self.rate > 0, self.rate * rise, 0)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            slope = self.shape / self.unit * (times / self.unit) ** (self.shape - 1)
            return np.where(self.rate > 0, self.rate * slope, 0)


@dataclass(frozen=True)
class _OneLimit:
    """The exact limits on the failures that can be expected. The report asks for them after one or two as well."""

    failures: float

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        return extremes(target, np.asarray, self.failures, level)

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        raise DataError("No unit has failed, so the data show no contrast. band gives each prediction's limit.")

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        """Their quantiles are the upper limits."""
        shares = (generator(seed).permutation(count) + 0.5) / count
        return gammainccinv(self.failures + 1, shares)[:, None]

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return means_to_try(query) + 1


@saved_as("no_failures", NoFailuresRecord)
class NoFailuresFit(Fit[NoFailuresRecord]):
    """What `parametric_aft` returns for a known `shape` and no failures. It has predictions, but no coefficients."""

    @property
    def family(self) -> str:
        """The name of the lifetime distribution."""
        return "weibull"

    def parameters(self, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The `shape` and the `scale`, of which only `scale_lower` is finite."""
        query = self._parts.query("quantile", -np.expm1(-1), newdata, None)
        scales = self._parts.band(query, caps.require_between("level", level, 0, 1), False).reshape(3, -1)
        ends = ("", "_lower", "_upper")
        columns = {f"shape{end}": self._record.shape for end in ends}
        return pd.DataFrame(columns | {f"scale{end}": row for end, row in zip(ends, scales, strict=True)}, query.labels)

    def summary(self) -> Summary:
        facts = {"Family": self.family, "Shape": f"{self._record.shape:g} (known)"}
        if not self._parts.study.covariates.columns:
            least = self.band("quantile", [-np.expm1(-1), 0.1])[1]
            facts |= {
                name: f"at least {format_number(age)} (one-sided 97.5%)"
                for name, age in zip(("Scale", "B10 life"), least, strict=True)
            }
        return summarize(self._parts, facts | {"Limits": "exact"}, pd.DataFrame(), [_NOTE])

    def _assemble(self) -> Parts:
        sample, shape = self._record
        unit = float(sample.last.max())
        unscaled = _PowerCurves(np.ones(1), shape, unit).between(sample.entry, sample.lower)
        offsets = sample.covariates.offset(sample.x)
        exposure = max(sample.weights @ (unscaled * np.exp(shape * (offsets.min() - offsets))), 1e-100)

        def curves(estimates: np.ndarray, x: np.ndarray) -> _PowerCurves:
            rates = estimates * np.exp(shape * (offsets.min() - sample.covariates.offset(x))) / exposure
            return _PowerCurves(rates[..., None], shape, unit)

        family = CurveFamily("Parametric AFT", curves, has_hazard=True, starts_at_entry=False)
        limit = _OneLimit(sample.weights @ sample.failed)
        return Parts(sample.study, np.zeros((1, 1)), family, limit, FittedRows(sample, _refuse_refit))


def _refuse_refit(*_: object) -> NoReturn:
    raise DataError("No unit has failed, so every refit would say the same. Use the fit's own limits, which are exact.")


def fit_without_failures(sample: Sample, shape: float) -> NoFailuresFit:
    covariates = sample.covariates
    if sample.design.width > 1 or covariates.groups or covariates.predictors:
        raise DataError(
            "There are no events, so no term can be estimated. Fit each group alone with ~ 1, or give a known "
            "acceleration as offset(-np.log(factor)). If some units did fail, check the event column."
        )
    if sample.robust or sample.truncation is not None:
        raise DataError(
            "There are no events, and the limit that remains takes each unit as independent and seen in any case. It "
            "has no form for cluster(), sampling weights or truncated_at=. If the weights count units, pass "
            "robust=False."
        )
    if not (sample.lower > sample.entry).any():
        raise DataError("There are no events, and no time in service. Check the columns of the response.")
    warn(_NOTE)
    return NoFailuresFit(NoFailuresRecord(sample, shape))

"""Competing causes that each have a model: their rows, and the parts of all together and of each."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from jaxsurv.curves.causes import CAUSE_COST, AllCauses, OneCause, RegressionSteps
from jaxsurv.curves.family import CurveFamily
from jaxsurv.estimators.states.joined import JoinedCox, JoinedRows, JoinedSmooth, normal_of
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.steps import IncidenceLimits, step_limits
from jaxsurv.parts import Parts

_TITLE = "Competing risks"


def cause_rows(whole: Sample, samples: list[Sample]) -> JoinedRows:
    """The distinct rows of the `whole` are at least as fine as any cause's."""
    count = len(whole.weights)
    example = np.empty(count, int)
    example[whole.positions] = np.arange(len(whole.positions))
    rows = [sample.positions[example] for sample in samples]
    x = [sample.x[at] for sample, at in zip(samples, rows, strict=True)]
    shares = [csr_array((np.ones(count), at, np.arange(count + 1))) for at in rows]
    return JoinedRows.of(whole, whole.causes, samples, x, shares)


def ends_for_cause(sample: Sample, position: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows' lower and upper ends, with the other causes as censoring.

    A failure of another cause within an interval is censored at its middle. The joint fit then corrects that.
    """
    is_cause = np.asarray(sample.cause == position)
    # The oldest keep their upper ends, so that the model spans all ages seen.
    censored = np.where(sample.last == sample.last.max(), sample.last, (sample.lower + sample.last) / 2)
    return np.where(is_cause, sample.lower, censored), np.where(is_cause, sample.upper, np.inf)


class CoxCauses(JoinedCox):
    def whole(self) -> Parts:
        """The parts of a failure from any cause."""
        parts, at_risk = self.parts(self._family(None)), partial(self.at_risk, range(len(self.baselines)))
        limits = step_limits(parts.sample, parts.estimates[0], parts.family, parts.uncertainty, at_risk)
        return replace(parts, uncertainty=limits)

    def one(self, whole: Parts, position: int) -> Parts:
        """The parts of one cause."""
        family = self._family(position)
        estimate = whole.estimates[0]
        limits = IncidenceLimits(estimate, family, whole.general, partial(self.at_risk, [position]))
        coefficients = self.joined.coefficients(position, estimate, self.covariance)
        return self.joined.of_one(whole, position, family=family, uncertainty=limits, coefficients=coefficients)

    @cached_property
    def _times(self) -> np.ndarray:
        sample = self.joined.rows.sample
        return np.unique(sample.lower[sample.failed])

    def _family(self, position: int | None) -> CurveFamily:
        def curves(estimates: np.ndarray, x: np.ndarray) -> RegressionSteps:
            return RegressionSteps(self.joined.curves(estimates, x), self._times, position)

        return self.joined.family(_TITLE, curves, 0)


class SmoothCauses(JoinedSmooth):
    @property
    def family(self) -> CurveFamily:
        """That of a failure from any cause."""
        return self.joined.family(_TITLE, self._all, 0)

    def one(self, whole: Parts, position: int) -> Parts:
        """The parts of one cause."""

        def curves(estimates: np.ndarray, x: np.ndarray) -> OneCause:
            return OneCause(self._all(estimates, x), position, (len(estimates), len(x)))

        causes = self.joined
        return causes.of_one(
            whole,
            position,
            family=causes.family(_TITLE, curves, CAUSE_COST * len(causes.each)),
            uncertainty=replace(normal_of(whole), df=normal_of(causes.each[position]).df),
            coefficients=causes.coefficients(position, whole.estimates[0], self.covariance),
        )

    def _all(self, estimates: np.ndarray, x: np.ndarray) -> AllCauses:
        return AllCauses(self.joined.curves(estimates, x), self.typical_age)

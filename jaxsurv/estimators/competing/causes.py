"""Competing causes that each have a model: their rows, curves and coefficients side by side, and their parts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise

import numpy as np
from jax.sharding import Mesh
from scipy.linalg import block_diag

from jaxsurv.core import CompetingHazards
from jaxsurv.curves.causes import CAUSE_COST, AllCauses, OneCause, RegressionSteps
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import Curves
from jaxsurv.errors import each_warning_once
from jaxsurv.estimators.cox.baseline import Baseline
from jaxsurv.estimators.cox.fit import CoxFit
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.variance import cluster_df, sandwich_filling, square_root
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.general import Resampled, Uncertainty
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.steps import IncidenceLimits, step_limits
from jaxsurv.parts import FittedRows, Parts, Sampling, parts_of
from jaxsurv.runtime.user_models import UserModel


@dataclass(frozen=True)
class CauseRows:
    """The rows of all causes' fits as one sample, whose covariates are theirs side by side.

    Attributes:
        sample: Its distinct rows are at least as fine as any cause's.
        columns: Each cause's part of `x`.
        rows: For each cause, its own distinct row for each of the sample's.
    """

    sample: Sample
    columns: list[slice]
    rows: list[np.ndarray]

    @classmethod
    def of(cls, whole: Sample, samples: list[Sample]) -> "CauseRows":
        example = np.empty(len(whole.weights), int)
        example[whole.positions] = np.arange(len(whole.positions))
        rows = [sample.positions[example] for sample in samples]
        known = whole.covariates
        designs = [part for sample in samples for part in sample.covariates.parts]
        covariates = Covariates(designs, known.profiles, known.discrete, known.kinds, ranges=known.ranges)
        x = np.hstack([sample.x[at] for sample, at in zip(samples, rows, strict=True)])
        return cls(replace(whole, covariates=covariates, x=x), slices([s.x.shape[1] for s in samples]), rows)

    def weights(self, position: int, weights: np.ndarray) -> np.ndarray:
        """Weights of the sample's rows, one set in each row of `weights`, as those of one cause's own distinct rows."""
        return np.array([np.bincount(self.rows[position], draw) for draw in weights])


def ends_for_cause(sample: Sample, position: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows' lower and upper ends, with the other causes as censoring.

    A failure of another cause within an interval is censored at its middle. The joint fit then corrects that.
    """
    is_cause = np.asarray(sample.cause == position)
    # The oldest keep their upper ends, so that the model spans all ages seen.
    censored = np.where(sample.last == sample.last.max(), sample.last, (sample.lower + sample.last) / 2)
    return np.where(is_cause, sample.lower, censored), np.where(is_cause, sample.upper, np.inf)


def slices(lengths: Iterable[int]) -> list[slice]:
    """The places of parts of these lengths, side by side."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


@dataclass(frozen=True)
class _Causes:
    """Each cause's parts, and where its entries stand in the estimate of all."""

    rows: CauseRows
    each: list[Parts]
    entries: list[np.ndarray]

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> list[Curves]:
        places = zip(self.each, self.entries, self.rows.columns, strict=True)
        return [parts.family.curves(estimates[:, entries], x[:, columns]) for parts, entries, columns in places]

    def refits(self, weights: np.ndarray, mesh: Mesh | None) -> list[np.ndarray]:
        """Each cause's estimates, fitted on its own under these weights of the whole sample."""
        return [parts.fitted_rows.refit(self.rows.weights(i, weights), mesh) for i, parts in enumerate(self.each)]

    def family(self, curves: Callable[[np.ndarray, np.ndarray], Curves], row_cost: int) -> CurveFamily:
        families = [parts.family for parts in self.each]
        title = f"Competing risks ({', '.join(dict.fromkeys(family.title for family in families))})"
        starts_at_entry = any(family.starts_at_entry for family in families)
        features = self._features if all(family.features for family in families) else None
        row_cost += sum(family.row_cost for family in families)
        latent = np.zeros(sum(map(len, self.entries)))
        for family, entries in zip(families, self.entries, strict=True):
            latent[entries] = 0 if family.latent is None else family.latent
        return CurveFamily(
            title,
            curves,
            families[0].has_hazard,
            starts_at_entry,
            row_cost,
            self._review,
            features=features,
            latent=latent if latent.any() else None,
        )

    def of_one(
        self, whole: Parts, position: int, family: CurveFamily, uncertainty: Uncertainty, coefficients: Coefficients
    ) -> Parts:
        """The parts of all causes, with one's terms."""
        return replace(
            whole,
            family=family,
            uncertainty=uncertainty,
            coefficients=coefficients,
            regression=self.each[position].regression,
            entries=self.entries[position],
            columns=self.rows.columns[position],
        )

    def _features(self, x: np.ndarray) -> np.ndarray:
        features = []
        for parts, columns in zip(self.each, self.rows.columns, strict=True):
            assert parts.family.features
            features.append(parts.family.features(x[:, columns]))
        return np.hstack(features)

    def coefficients(self, position: int, estimate: np.ndarray, covariance: Callable[[], np.ndarray]) -> Coefficients:
        """One cause's coefficients, as functions of the estimate of all."""
        named = self._named[position]
        entries = self.entries[position]
        matrix = np.zeros((len(named.names), self._leading))
        matrix[:, entries[: named.matrix.shape[1]]] = named.matrix
        placed = replace(named, matrix=matrix, estimate=estimate, inner_covariance=covariance)
        better = named.own_limits
        if better is None:
            return placed

        def limits(rows: np.ndarray, level: float) -> np.ndarray:
            return better(rows[:, entries[entries < rows.shape[1]]], level)

        return replace(placed, own_limits=limits)

    def all_coefficients(self, estimate: np.ndarray, covariance: Callable[[], np.ndarray]) -> Coefficients:
        """The coefficients of all causes, each named after its cause."""
        each = [self.coefficients(position, estimate, covariance) for position in range(len(self.each))]
        names: list[str] = []
        terms: dict[str, list[int]] = {}
        for cause, named in zip(self.rows.sample.causes, each, strict=True):
            terms |= {f"{cause}: {term}": [len(names) + i for i in at] for term, at in named.terms.items()}
            names += [f"{cause}: {name}" for name in named.names]
        matrix, offset = np.vstack([named.matrix for named in each]), np.concatenate([named.offset for named in each])
        # An AFT cause has an intercept, which is no ratio, so its time ratios are asked of the cause.
        ratio = "hazard_ratio" if all(named.ratio == "hazard_ratio" for named in each) else None
        return Coefficients(names, matrix, offset, estimate, covariance, terms, ratio, min(named.df for named in each))

    @property
    def _named(self) -> list[Coefficients]:
        return [parts.coefficients for parts in self.each if parts.coefficients]

    @property
    def _leading(self) -> int:
        """How many of the estimate's first entries the coefficients depend on."""
        pairs = zip(self.entries, self._named, strict=True)
        return max(entries[: named.matrix.shape[1]].max(initial=-1) for entries, named in pairs) + 1

    def _review(self, query: Query, values: np.ndarray) -> np.ndarray:
        with each_warning_once():
            for parts, columns in zip(self.each, self.rows.columns, strict=True):
                values = parts.family.review(replace(query, x=query.x[:, columns]), values)
        return values


@dataclass(frozen=True)
class CoxCauses:
    """Causes with Cox models. The estimate has all their coefficients, and then all their baselines' jumps."""

    causes: _Causes
    baselines: list[Baseline]

    @classmethod
    def of(cls, rows: CauseRows, fits: list[CoxFit]) -> "CoxCauses":
        each = [parts_of(fit) for fit in fits]
        baselines = [fit.__jaxsurv_record__().baseline() for fit in fits]
        widths = [baseline.size for baseline in baselines]
        places = slices(widths + [parts.estimates.size - width for parts, width in zip(each, widths, strict=True)])
        return cls(_Causes(rows, each, [np.r_[places[i], places[len(each) + i]] for i in range(len(each))]), baselines)

    def whole(self) -> Parts:
        """The parts of a failure from any cause."""
        causes, sample = self.causes, self.causes.rows.sample
        estimate = self._joined([parts.estimates for parts in causes.each])[0]
        size = sum(baseline.size for baseline in self.baselines)
        normal = Normal(
            estimate[:size], lambda: square_root(self._covariance()), np.asarray, sample.study, df=cluster_df(sample)
        )
        general = Linearized(estimate, self._jumps, Resampled(sample, estimate, self._refit), normal)
        family = self._family(None)
        limits = step_limits(sample, estimate, family, general, partial(self._at_risk, range(len(causes.each))))
        coefficients = causes.all_coefficients(estimate, self._covariance)
        return Parts(sample.study, estimate[None], family, limits, FittedRows(sample, self._refit), coefficients)

    def one(self, whole: Parts, position: int) -> Parts:
        """The parts of one cause."""
        family = self._family(position)
        estimate = whole.estimates[0]
        limits = IncidenceLimits(estimate, family, whole.general, partial(self._at_risk, [position]))
        coefficients = self.causes.coefficients(position, estimate, self._covariance)
        return self.causes.of_one(whole, position, family=family, uncertainty=limits, coefficients=coefficients)

    @cached_property
    def _times(self) -> np.ndarray:
        sample = self.causes.rows.sample
        return np.unique(sample.lower[sample.failed])

    def _family(self, position: int | None) -> CurveFamily:
        def curves(estimates: np.ndarray, x: np.ndarray) -> RegressionSteps:
            return RegressionSteps(self.causes.curves(estimates, x), self._times, position)

        return self.causes.family(curves, 0)

    def _joined(self, values: list[np.ndarray]) -> np.ndarray:
        """Each cause's values along the last axis, laid out as the estimate is."""
        return np.concatenate(values, axis=-1)[..., np.argsort(np.concatenate(self.causes.entries))]

    def _refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        return self._joined(self.causes.refits(weights, mesh))

    def _covariance(self) -> np.ndarray:
        """The covariance of all coefficients. Only clusters or sampling weights tie one cause's to another's."""
        rows = self.causes.rows
        regressions = [baseline.regression for baseline in self.baselines]
        apart = block_diag(*(regression.covariance() for regression in regressions))
        if not rows.sample.robust:
            return apart
        dfbeta = np.hstack(
            [model.dfbeta(len(model.optimum.estimate))[at] for model, at in zip(regressions, rows.rows, strict=True)]
        )
        is_between = block_diag(*(np.ones(model.optimum.precision.shape) for model in regressions)) == 0
        return np.where(is_between, sandwich_filling(rows.sample, [(slice(None), dfbeta)]), apart)

    def _jumps(self) -> Jumps:
        each = [baseline.errors() for baseline in self.baselines]
        shared = [np.zeros((0, len(jumps.times))) if jumps.shared is None else jumps.shared for jumps in each]
        curves = [jumps.curves * len(each) + position for position, jumps in enumerate(each)]
        times = self._joined([jumps.times for jumps in each])
        variances = self._joined([jumps.variances for jumps in each])
        return Jumps(times, variances, self._joined(curves), self._joined([block_diag(*shared)]))

    def _at_risk(self, positions: Iterable[int], query: Query) -> np.ndarray:
        """The least number at risk among these causes, each counted as its own model counts it."""
        columns = self.causes.rows.columns
        return np.min([self.baselines[i].at_risk(replace(query, x=query.x[:, columns[i]])) for i in positions], axis=0)


@dataclass(frozen=True)
class SmoothCauses:
    """Causes with likelihood models, whose parameters stand side by side."""

    causes: _Causes
    likelihood: Likelihood
    sampling: Sampling

    @classmethod
    def of(
        cls, rows: CauseRows, each: list[Parts], optimum: Optimum[CompetingHazards], sampling: Sampling
    ) -> "SmoothCauses":
        entries = [np.arange(part.start, part.stop) for part in slices(optimum.model.sizes)]
        likelihood = Likelihood(rows.sample, optimum)
        if rows.sample.is_coupled:
            each = [_with_joint_coefficients(parts, at, likelihood) for parts, at in zip(each, entries, strict=True)]
        return cls(_Causes(rows, each, entries), likelihood, sampling)

    def whole(self) -> Parts:
        """The parts of a failure from any cause."""
        likelihood, causes = self.likelihood, self.causes
        sample, estimate = likelihood.sample, likelihood.optimum.estimate
        normal = Normal.of(likelihood, min(normal_of(parts).linear_from for parts in causes.each))
        if not sample.is_coupled:  # a model's own way to valid draws starts from its own estimate
            normal = replace(normal, displace=self._displace)
        coefficients = causes.all_coefficients(estimate, likelihood.covariance)
        family = causes.family(self._all, 0)
        rows = FittedRows(sample, self._refit, likelihood)
        return Parts(
            sample.study, estimate[None], family, normal, rows, coefficients, likelihood.fitted, sampling=self.sampling
        )

    def one(self, whole: Parts, position: int) -> Parts:
        """The parts of one cause."""

        def curves(estimates: np.ndarray, x: np.ndarray) -> OneCause:
            return OneCause(self._all(estimates, x), position, (len(estimates), len(x)))

        causes = self.causes
        normal = replace(normal_of(whole), df=normal_of(causes.each[position]).df)
        return causes.of_one(
            whole,
            position,
            family=causes.family(curves, CAUSE_COST * len(causes.each)),
            uncertainty=normal,
            coefficients=causes.coefficients(position, whole.estimates[0], self.likelihood.covariance),
        )

    def _refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        if not self.likelihood.sample.is_coupled:
            return np.hstack(self.causes.refits(weights, mesh))
        for model in self.likelihood.optimum.model.models:
            if isinstance(model, UserModel):
                model.require_roughness()
        return self.likelihood.refit(weights, mesh)

    def _all(self, estimates: np.ndarray, x: np.ndarray) -> AllCauses:
        return AllCauses(self.causes.curves(estimates, x), float(np.median(self.likelihood.sample.last)))

    def _displace(self, changes: np.ndarray) -> np.ndarray:
        pairs = zip(self.causes.each, self.causes.entries, strict=True)
        return np.hstack([normal_of(parts).displace(changes[:, entries]) for parts, entries in pairs])


def normal_of(parts: Parts) -> Normal:
    """The general uncertainty of a likelihood fit."""
    general = parts.general
    assert isinstance(general, Normal)
    return general


def _with_joint_coefficients(first: Parts, entries: np.ndarray, joint: Likelihood) -> Parts:
    """A cause's first fit gives the coefficients' names and scales, and the joint fit their values and errors."""
    assert first.coefficients

    def covariance() -> np.ndarray:
        return joint.covariance()[np.ix_(entries, entries)]

    estimate = joint.optimum.estimate[entries]
    named = replace(first.coefficients, estimate=estimate, inner_covariance=covariance, own_limits=None)
    return replace(first, coefficients=named)

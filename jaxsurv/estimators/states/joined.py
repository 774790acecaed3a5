"""Transitions or causes that each have a fit: their rows, estimates, coefficients and errors side by side."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from scipy.linalg import block_diag, orth
from scipy.sparse import csr_array

from jaxsurv.core import Derivatives
from jaxsurv.core.states.transitions import Transitions, slices
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import Curves
from jaxsurv.errors import each_warning_once
from jaxsurv.estimators.cox.baseline import Baseline
from jaxsurv.estimators.states.joint import refit_jointly
from jaxsurv.estimators.states.panels import needed_panels
from jaxsurv.fit.held import held_functions
from jaxsurv.fit.leverage import Leverage
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.scaling import inner_rows
from jaxsurv.fit.states.solver import JointSolver, has_regressions
from jaxsurv.fit.variance import cluster_df, sandwich_filling, square_root
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.coupled import shortened
from jaxsurv.limits.general import Resampled, Uncertainty
from jaxsurv.limits.held import Held, HeldApart
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.walls import Walls
from jaxsurv.parts import FittedRows, Parts, Sampling, parts_of
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.user_models import UserModel

_MOST_ERRORS = 4


@dataclass(frozen=True)
class JoinedRows:
    """The rows of all transitions as one sample, whose covariates are theirs side by side.

    Attributes:
        sample: Those rows.
        names: The transitions'.
        columns: Each one's part of `x`.
        shares: For each, the matrix from weights of the sample's rows to those of the distinct rows of its own fit.
    """

    sample: Sample
    names: list[Any]
    columns: list[slice]
    shares: list[csr_array]

    @classmethod
    def of(
        cls, whole: Sample, names: list[Any], samples: list[Sample], x: list[np.ndarray], shares: list[csr_array]
    ) -> Self:
        """`x` has the rows of the `whole` under the covariates of each of the `samples`."""
        known = whole.covariates
        designs = [part for sample in samples for part in sample.covariates.parts]
        covariates = Covariates(designs, known.profiles, known.discrete, known.kinds, ranges=known.ranges)
        columns = slices([each.shape[1] for each in x])
        return cls(replace(whole, covariates=covariates, x=np.hstack(x)), names, columns, shares)


@dataclass(frozen=True)
class Joined:
    """Each transition's parts, and where its entries stand in the estimate of all."""

    rows: JoinedRows
    each: list[Parts]
    entries: list[np.ndarray]

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> list[Curves]:
        places = zip(self.each, self.entries, self.rows.columns, strict=True)
        return [parts.family.curves(estimates[:, entries], x[:, columns]) for parts, entries, columns in places]

    def refits(self, weights: np.ndarray, mesh: Mesh | None) -> list[np.ndarray]:
        """Each transition's estimates, fitted on its own under these weights of the whole sample."""
        return [
            parts.fitted_rows.refit(weights @ shares, mesh)
            for parts, shares in zip(self.each, self.rows.shares, strict=True)
        ]

    def family(self, kind: str, curves: Callable[[np.ndarray, np.ndarray], Curves], row_cost: int) -> CurveFamily:
        families = [parts.family for parts in self.each]
        title = f"{kind} ({', '.join(dict.fromkeys(family.title for family in families))})"
        starts_at_entry = any(family.starts_at_entry for family in families)
        features = self._features if all(family.features for family in families) else None
        row_cost += sum(family.row_cost for family in families)
        return CurveFamily(
            title,
            curves,
            families[0].has_hazard,
            starts_at_entry,
            row_cost,
            self._review,
            features=features,
            latent=self._latent(),
        )

    def of_one(
        self, whole: Parts, position: int, family: CurveFamily, uncertainty: Uncertainty, coefficients: Coefficients
    ) -> Parts:
        """The parts of all transitions, with one's terms."""
        return replace(
            whole,
            family=family,
            uncertainty=uncertainty,
            coefficients=coefficients,
            regression=self.each[position].regression,
            entries=self.entries[position],
            columns=self.rows.columns[position],
        )

    def _latent(self) -> np.ndarray | None:
        """The transitions' errors are independent. Past a few they share rows, as each row multiplies the nodes."""
        pairs = [(each.family.latent, at) for each, at in zip(self.each, self.entries, strict=True)]
        errors = [(row, at) for rows, at in pairs if rows is not None for row in rows]
        if not errors:
            return None
        count = max(min(len(errors), _MOST_ERRORS), *(len(rows) for rows, _ in pairs if rows is not None))
        latent = np.zeros((count, sum(map(len, self.entries))))
        for number, (row, at) in enumerate(errors):
            latent[number % count, at] = row
        return latent

    def _features(self, x: np.ndarray) -> np.ndarray:
        features = []
        for parts, columns in zip(self.each, self.rows.columns, strict=True):
            assert parts.family.features
            features.append(parts.family.features(x[:, columns]))
        return np.hstack(features)

    def coefficients(self, position: int, estimate: np.ndarray, covariance: Callable[[], np.ndarray]) -> Coefficients:
        """One transition's coefficients, as functions of the estimate of all."""
        named = self._named[position]
        entries = self.entries[position]
        matrix = np.zeros((len(named.names), self._leading))
        matrix[:, entries[: named.matrix.shape[1]]] = named.matrix
        leverage = tuple(model.placed(entries[: named.matrix.shape[1]]) for model in named.leverage)
        placed = replace(named, matrix=matrix, estimate=estimate, inner_covariance=covariance, leverage=leverage)
        placed = replace(placed, loose_scales=tuple(scale.placed(entries) for scale in named.loose_scales))
        better = named.own_limits
        if better is None:
            return placed

        def limits(rows: np.ndarray, level: float) -> np.ndarray:
            return better(rows[:, entries[entries < rows.shape[1]]], level)

        return replace(placed, own_limits=limits)

    def all_coefficients(self, estimate: np.ndarray, covariance: Callable[[], np.ndarray]) -> Coefficients:
        """The coefficients of all transitions, each named after its transition."""
        each = [self.coefficients(position, estimate, covariance) for position in range(len(self.each))]
        names: list[str] = []
        terms: dict[str, list[int]] = {}
        held = []
        for move, named in zip(self.rows.names, each, strict=True):
            if isinstance(named.held, Held):
                held.append((slice(len(names), len(names) + len(named.names)), named.held))
            terms |= {f"{move}: {term}": [len(names) + i for i in at] for term, at in named.terms.items()}
            names += [f"{move}: {name}" for name in named.names]
        matrix, offset = np.vstack([named.matrix for named in each]), np.concatenate([named.offset for named in each])
        # An AFT model has an intercept, which is no ratio, so its time ratios are asked of the transition.
        ratio = "hazard_ratio" if all(named.ratio == "hazard_ratio" for named in each) else None
        df, leverage = min(named.df for named in each), tuple(model for named in each for model in named.leverage)
        plain = Coefficients(names, matrix, offset, estimate, covariance, terms, ratio, df, leverage=leverage)
        plain = replace(plain, loose_scales=tuple(scale for named in each for scale in named.loose_scales))

        def limits(rows: np.ndarray, level: float) -> np.ndarray:
            table = plain.linear(rows, 0.0, level)
            for named, entries in zip(each, self.entries, strict=True):
                is_own = ~np.delete(rows, entries[entries < rows.shape[1]], axis=1).any(axis=1)
                if named.held and is_own.any():
                    table[:, is_own] = named.linear(rows[is_own], 0.0, level)
            return table

        return replace(plain, own_limits=limits, held=HeldApart(held)) if held else plain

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
class JoinedCox:
    """Cox models. The estimate has all their coefficients, and then all their baselines' jumps."""

    joined: Joined
    baselines: list[Baseline]

    @classmethod
    def of(cls, rows: JoinedRows, fits: list[Any]) -> Self:
        each = [parts_of(fit) for fit in fits]
        baselines = [fit.__jaxsurv_record__().baseline() for fit in fits]
        widths = [baseline.size for baseline in baselines]
        places = slices(widths + [parts.estimates.size - width for parts, width in zip(each, widths, strict=True)])
        return cls(Joined(rows, each, [np.r_[places[i], places[len(each) + i]] for i in range(len(each))]), baselines)

    def parts(self, family: CurveFamily) -> Parts:
        """Those of the whole, with the limits that serve any function of the estimate."""
        sample = self.joined.rows.sample
        estimate = self._joined([parts.estimates for parts in self.joined.each])[0]
        size = sum(baseline.size for baseline in self.baselines)
        coefficients = self.joined.all_coefficients(estimate, self.covariance)
        normal = Normal(
            estimate[:size],
            lambda: square_root(self.covariance()),
            np.asarray,
            sample.study,
            df=cluster_df(sample),
            leverage=coefficients.leverage,
        )
        resampled = Resampled(sample, estimate, self._refit)
        # Refits show the clusters' influence, unless they add random effects' errors as noise.
        has_groups = any(baseline.regression.optimum.model.effects for baseline in self.baselines)
        influence = self._influence if has_groups and sample.clusters is not None else None
        general = Linearized(estimate, self._jumps, resampled, normal, influence, leverage=self._leverage)
        return Parts(sample.study, estimate[None], family, general, FittedRows(sample, self._refit), coefficients)

    def _influence(self, member: np.ndarray, count: int) -> np.ndarray:
        """As `Baseline.influence`. The sets of rows move all the models, whose further errors are independent."""
        each = []
        for baseline, shares in zip(self.baselines, self.joined.rows.shares, strict=True):
            own, (whole, part) = np.zeros(shares.shape[1], int), shares.nonzero()
            own[part] = member[whole]
            each.append(baseline.influence(own, count))
        further = self._joined([block_diag(*(rows[count:] for rows in each))])
        return np.vstack([self._joined([rows[:count] for rows in each]), further])

    def _leverage(self) -> tuple[Leverage, ...]:
        """Each model's, with its clusters numbered as those of all rows are."""
        rows, placed = self.joined.rows, []
        for baseline, entries, shares in zip(self.baselines, self.joined.entries, rows.shares, strict=True):
            for model in baseline.leverage():
                own, clusters = baseline.regression.sample.clusters, rows.sample.clusters
                assert own is not None and clusters is not None
                numbers, (whole, part) = np.zeros(own.max() + 1, int), shares.nonzero()
                numbers[own[part]] = clusters[whole]
                placed.append(model.placed(entries)._replace(clusters=numbers[model.clusters]))
        return tuple(placed)

    def _joined(self, values: list[np.ndarray]) -> np.ndarray:
        """Each model's values along the last axis, laid out as the estimate is."""
        return np.concatenate(values, axis=-1)[..., np.argsort(np.concatenate(self.joined.entries))]

    def _refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        return self._joined(self.joined.refits(weights, mesh))

    def covariance(self) -> np.ndarray:
        """The covariance of all coefficients. Only clusters or sampling weights tie one model's to another's."""
        rows = self.joined.rows
        regressions = [baseline.regression for baseline in self.baselines]
        apart = block_diag(*(regression.covariance() for regression in regressions))
        if not rows.sample.robust:
            return apart
        dfbeta = np.hstack(
            [
                shares @ model.dfbeta(len(model.optimum.estimate))
                for model, shares in zip(regressions, rows.shares, strict=True)
            ]
        )
        is_between = block_diag(*(np.ones(model.optimum.precision.shape) for model in regressions)) == 0
        return np.where(is_between, sandwich_filling(rows.sample, [(slice(None), dfbeta)]), apart)

    def _jumps(self) -> Jumps:
        each = [baseline.errors() for baseline in self.baselines]
        shared = [np.zeros((0, len(jumps.times))) if jumps.shared is None else jumps.shared for jumps in each]
        curves = [jumps.curves * len(each) + position for position, jumps in enumerate(each)]
        times = self._joined([jumps.times for jumps in each])
        variances = self._joined([jumps.variances for jumps in each])
        lone = [jumps.is_lone for jumps in each if jumps.is_lone is not None]
        is_lone = self._joined(lone) if len(lone) == len(each) else None
        return Jumps(times, variances, self._joined(curves), self._joined([block_diag(*shared)]), is_lone)

    def at_risk(self, positions: Iterable[int], query: Query) -> np.ndarray:
        """The least number at risk among these transitions, each counted as its own model counts it."""
        columns = self.joined.rows.columns
        return np.min([self.baselines[i].at_risk(replace(query, x=query.x[:, columns[i]])) for i in positions], axis=0)


@dataclass(frozen=True)
class JoinedSmooth:
    """Likelihood models, whose parameters stand side by side. If they are `coupled`, they were fitted together.

    `held` then maps the estimate to the effects that a weak prior holds, one in each row.
    """

    joined: Joined
    likelihood: Likelihood
    is_coupled: bool
    held: np.ndarray | None = None

    @classmethod
    def of(cls, rows: JoinedRows, fits: list[Any], optimum: Optimum, is_coupled: bool) -> Self:
        each, entries = list(map(parts_of, fits)), [np.arange(at.start, at.stop) for at in optimum.model.places]
        likelihood = Likelihood(rows.sample, optimum)
        if not is_coupled:
            return cls(Joined(rows, each, entries), likelihood, False)
        held = _held_effects(optimum.model, each)
        each = [
            _with_joint_coefficients(parts, at, optimum.estimate, lambda: whole.covariance())
            for parts, at in zip(each, entries, strict=True)
        ]
        whole = cls(Joined(rows, each, entries), likelihood, True, held)
        return whole

    def parts(self, family: CurveFamily, for_sampling: Callable[[], Any]) -> Parts:
        """Those of the whole. `for_sampling` gives the fit that NUTS starts from."""
        likelihood, joined = self.likelihood, self.joined
        sample, estimate = likelihood.sample, likelihood.optimum.estimate
        normal = Normal.of(likelihood, min(normal_of(parts).linear_from for parts in joined.each))
        if not self.is_coupled:  # a model's own way to valid draws starts from its own estimate
            normal = replace(normal, displace=self._displace)
        elif has_regressions(likelihood.optimum.model):
            plain = normal.displace
            normal = replace(normal, displace=lambda changes: plain(self._shortened(changes)))
        if self.held is not None:  # that root stops at the walls already, so no limit is shortened again
            normal = replace(normal, root=lambda: self._root, is_curved=True, linear_from=np.inf)
        coefficients = joined.all_coefficients(estimate, self.covariance)
        if coefficients.are_held.any():
            normal = replace(normal, is_curved=True)
        rows, sampling = (
            FittedRows(sample, self._refit, likelihood),
            Sampling(for_sampling, 1, self._variables, joined.each),
        )
        return Parts(
            sample.study, estimate[None], family, normal, rows, coefficients, likelihood.fitted, sampling=sampling
        )

    def covariance(self) -> np.ndarray:
        return self.likelihood.covariance() if self.held is None else self._root @ self._root.T

    @cached_property
    def _root(self) -> np.ndarray:
        """That of a joint fit's covariance, narrowed to the walls of what is `held`."""
        optimum = self.likelihood.optimum

        def objective(params: np.ndarray) -> Derivatives:
            return self._solver.objective(optimum.model, params)

        def fall(change: np.ndarray) -> Derivatives:
            value, gradient, hessian = objective(optimum.estimate + change)
            value = value - peak.value - peak.gradient @ change
            return Derivatives(value, gradient - peak.gradient, hessian).times(1 / optimum.unit_weight)

        with on_host():
            peak = objective(optimum.estimate)
            return Walls.find(fall, optimum, self.held).narrowed(self.likelihood.root)

    @cached_property
    def typical_age(self) -> float:
        return float(np.median(self.likelihood.sample.last))

    @cached_property
    def _solver(self) -> JointSolver:
        problem, optimum = self.likelihood.problem, self.likelihood.optimum
        rows = inner_rows(problem.sample, problem.scaling)
        return JointSolver(problem, optimum.model, rows, needed_panels(optimum.model, optimum.estimate, rows).spans)

    def _refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        likelihood, optimum = self.likelihood, self.likelihood.optimum
        if not self.is_coupled:
            return np.hstack(self.joined.refits(weights, mesh))
        for model in optimum.model.models:
            if isinstance(model, UserModel):
                model.require_roughness()
        if not has_regressions(optimum.model):
            return likelihood.refit(weights, mesh)
        replicates = np.full((len(weights), len(optimum.estimate)), np.nan)
        if mesh is not None:  # compiled code cannot add a prior or panels, so the host takes over where it fails
            replicates[:] = likelihood.refit(weights, mesh)
        if (left := np.isnan(replicates).any(axis=1)).any():
            each = [own for parts in self.joined.each if (own := parts.fitted_rows.likelihood)]
            found = refit_jointly(likelihood, each, weights[left])
            replicates[left] = likelihood.add_prior_variance(found, weights[left])
        return replicates

    def _displace(self, changes: np.ndarray) -> np.ndarray:
        pairs = zip(self.joined.each, self.joined.entries, strict=True)
        return np.hstack([normal_of(parts).displace(changes[:, entries]) for parts, entries in pairs])

    def _shortened(self, changes: np.ndarray) -> np.ndarray:
        """A transition with `held` effects has its walls instead."""
        changes = changes.copy()
        for parts, entries in zip(self.joined.each, self.joined.entries, strict=True):
            if (own := parts.fitted_rows.likelihood) and (self.held is None or np.allclose(self.held[:, entries], 0)):
                changes[:, entries] = shortened(own, changes[:, entries])
        return changes

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        joined = self.joined
        tables = defaultdict(list)
        for move, parts, entries in zip(joined.rows.names, joined.each, joined.entries, strict=True):
            for name, table in parts.sampling.variables(draws[:, entries]).items():
                tables[name].append(table.add_prefix(f"{move}: "))
        return {name: pd.concat(each, axis=1) for name, each in tables.items()}


def starts_for_sampling(fits: list[Any]) -> list[Any] | None:
    """Other fits, if a model asks for one to sample around, as a spline without a penalty does."""
    starts = [start() if (start := parts_of(fit).sampling.start) else fit for fit in fits]
    return None if all(new is old for new, old in zip(starts, fits, strict=True)) else starts


def normal_of(parts: Parts) -> Normal:
    """The general uncertainty of a likelihood fit."""
    general = parts.general
    assert isinstance(general, Normal)
    return general


def _held_effects(model: Transitions, each: list[Parts]) -> np.ndarray | None:
    """Those that a transition's own prior holds, or the joint fit's. One that is held whole has no effects to tell."""
    if not has_regressions(model):
        return None
    identity = np.eye(sum(model.sizes))
    rows = [identity[:0]]
    for parts, at in zip(each, model.places, strict=True):
        assert parts.regression and parts.coefficients
        own = parts.regression.optimum
        if parts.coefficients.are_held.any():
            rows.append(held_functions(own) @ identity[at])
        slopes = own.model.layout.slopes(own.model.layout.names[0])
        if model.held is not None and not np.delete(model.held[0][at], slopes, axis=0).any():
            rows.append(np.asarray(model.held[0][at][slopes]))
    stacked = np.vstack(rows)
    return orth(stacked.T).T if stacked.any() else None


def _with_joint_coefficients(
    first: Parts, entries: np.ndarray, joint: np.ndarray, joint_covariance: Callable[[], np.ndarray]
) -> Parts:
    """A transition's own fit gives the coefficients' names and scales, and the joint fit their values and errors."""
    assert first.coefficients

    def covariance() -> np.ndarray:
        return joint_covariance()[np.ix_(entries, entries)]

    estimate = joint[entries]
    named = replace(first.coefficients, estimate=estimate, inner_covariance=covariance, own_limits=None, held=None)
    return replace(first, coefficients=named)

"""The curves and errors that follow from the maximum of Cox's partial likelihood."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax.sharding import Mesh

from jaxsurv import caps
from jaxsurv.core import Model, PartialLikelihood
from jaxsurv.core.backend import Array, reverse_cumsum, xp
from jaxsurv.core.models import solve
from jaxsurv.core.nonparametric.stacks import one_by_one
from jaxsurv.curves.model import StepAges
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import Curves
from jaxsurv.fit.leverage import Leverage
from jaxsurv.fit.variance import covariance_root, square_root
from jaxsurv.limits.likelihood import Likelihood, settled
from jaxsurv.limits.linearized import Jumps, clusters_influence
from jaxsurv.limits.steps import RiskSet
from jaxsurv.runtime.compiling import on_host, refuse_mesh
from jaxsurv.runtime.tasks import Task, event_grid
from jaxsurv.tables.merging import distinct_rows

_PASSES = 5  # the Newton steps of a refit


@dataclass(frozen=True)
class Baseline:
    """A fitted Cox model on the inner scale. Its estimate is the `regression`'s, and then the baseline's jumps.

    Attributes:
        regression: The partial likelihood at its maximum.
        jumps: Those of the cumulative hazard of a unit at its stratum's centre, stratum after stratum.
        steps: Their ages.
    """

    regression: Likelihood
    jumps: np.ndarray
    steps: StepAges

    @classmethod
    def of(cls, regression: Likelihood, jumps: np.ndarray) -> "Baseline":
        sample = regression.sample
        strata = regression.optimum.model.layout.strata
        stratum = sample.covariates.stratum(sample.x)
        ages, keys = event_grid(sample.lower[sample.failed], stratum[sample.failed])
        ends = np.zeros(strata)
        np.maximum.at(ends, stratum, sample.lower)
        starts = np.searchsorted(keys // len(ages), np.arange(strata + 1))
        return cls(regression, jumps, StepAges(ages[keys % len(ages)], starts, ends))

    @cached_property
    def estimate(self) -> np.ndarray:
        return np.r_[self.regression.optimum.estimate, self.jumps]

    @property
    def size(self) -> int:
        """The number of entries of the estimate before the jumps."""
        return len(self.regression.optimum.estimate)

    @cached_property
    def likelihood(self) -> PartialLikelihood:
        """That of the rows, with any random effects in its offset."""
        return self.regression.solver().likelihood_of(self.regression.optimum.model)

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> Curves:
        return self.regression.fitted.step_curves(self.steps, estimates, x)

    @cached_property
    @on_host()
    def _jump_variances(self) -> Array:
        """The variance of each jump, with the coefficients held fixed."""
        return self.likelihood.baseline_jumps(self.regression.solved)[1][:-1]

    @cached_property
    @on_host()
    def risk_set_means(self) -> Array:
        return self.likelihood.risk_set_means(self.regression.solved)

    def jump_changes(self, directions: np.ndarray) -> np.ndarray:
        """How the jumps follow the parameters along each row of `directions`."""
        if self.regression.optimum.model.effects is None:
            return -(directions @ self.risk_set_means[:-1].T) * self.jumps
        x = self.regression.sample.x
        centre = self.estimate[None, : self.size]
        changes = []
        for block in caps.blocks(len(directions), len(x)):
            both = self.regression.fitted.log_risks(np.vstack([centre, centre + directions[block]]), x)
            moved = replace(
                self.likelihood, x=(both[1:] - both[0]).T, offset=self.likelihood.log_risk(self.regression.solved)
            )
            changes.append(-on_host()(moved.risk_set_means)(np.zeros(len(both) - 1))[:-1].T * self.jumps)
        return np.vstack(changes)

    def leverage(self) -> tuple[Leverage, ...]:
        """That of the regression, with axes that move the jumps too."""
        stratum = self._strata

        def with_jumps(axes: np.ndarray) -> np.ndarray:
            slopes, levels = np.split(axes, [self.size], axis=1)
            return np.hstack([slopes, self.jump_changes(slopes) + levels[:, stratum % levels.shape[1]] * self.jumps])

        return tuple(each._replace(axes=with_jumps(each.axes)) for each in self.regression.optimum.leverage)

    def hazard_errors(self, block: Query) -> np.ndarray:
        """Tsiatis's formula, for a model without a frailty."""
        columns = np.vstack([self._jump_variances, self.jumps, self.jump_changes(np.eye(self.size))])
        stratum = self.regression.sample.covariates.stratum(block.x)
        sums = self.steps.curves(columns, stratum).between(block.ages, block.times)
        slopes = self.regression.optimum.scaling.regressors(block.x).T[..., None] * sums[1] + sums[2:]
        variance = sums[0] + (np.tensordot(self.regression.covariance(), slopes, 1) * slopes).sum(axis=0)
        return self._risk(block.x) * np.sqrt(np.maximum(variance, 0))[None]

    def _risk(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.regression.fitted.log_risks(self.estimate[None], x), -300, 300)).T

    def at_risk(self, query: Query) -> np.ndarray:
        """The units at risk in each row's stratum, each counted by its hazard relative to that row's."""
        counts = np.empty(query.times.shape[1:])
        stratum = self.regression.sample.covariates.stratum(query.x)
        for number in np.unique(stratum):
            rows = np.flatnonzero(self.regression.sample.covariates.stratum(self.regression.sample.x) == number)
            risk_set = RiskSet.of(self.regression.sample, rows, self._fitted_risks[rows])
            counts[stratum == number] = risk_set.at_risk(
                query.ages[0, stratum == number], query.times[0, stratum == number]
            )
        return counts / self._risk(query.x)

    @cached_property
    def _fitted_risks(self) -> np.ndarray:
        return self._risk(self.regression.sample.x).ravel()

    def errors(self) -> Jumps:
        """Those of the whole estimate: each jump's own, and those that come from the parameters."""
        root = self.regression.root.T
        times, variances, curves = (
            np.pad(each, (self.size, 0)) for each in (self.steps.times, self._jump_variances, self._strata + 1)
        )
        sample, is_lone = self.regression.sample, None
        if sample.clusters is not None:
            stratum = sample.covariates.stratum(sample.x)
            pairs = distinct_rows([stratum, sample.clusters])[0]
            is_lone = np.r_[False, np.bincount(stratum[pairs]) == 1][curves]
        return Jumps(times, variances, curves, np.hstack([root, self.jump_changes(root)]), is_lone)

    @on_host()
    def influence(self, member: np.ndarray, count: int) -> np.ndarray:
        """How the estimate follows the weights of `count` sets of rows; then the priors' share of the errors."""
        partial = self.likelihood
        regression = self.regression
        optimum = self.regression.optimum
        width = len(self.jumps) + 1
        sets = partial.sets
        log_risk = partial.log_risk(regression.solved)
        sums = partial.denominators(log_risk)
        risk = partial.weights * np.exp(log_risk)

        def table(position: Array, values: Array) -> np.ndarray:
            return np.bincount(member * (width + 1) + position, values, count * (width + 1)).reshape(count, -1)

        by_total, by_failing = sums.second(1.0, 0.0)
        at_risk = reverse_cumsum((table(sets.stop + 1, risk) - table(sets.start, risk))[:, 1:])
        changes = at_risk * (partial.events * by_total)
        by_event = (
            partial.weights * (sums.inverse / sums.total)[sets.stop] + risk * (partial.events * by_failing)[sets.stop]
        )
        changes += table(sets.stop, by_event * sets.event)[:, :-1]
        dfbeta = regression.dfbeta(self.size) * partial.weights[:, None]
        directions = np.array([np.bincount(member, column, count) for column in dfbeta.T]).reshape(self.size, count).T
        influence = np.hstack([directions, changes[:, :-1] + self.jump_changes(directions)])
        if not (optimum.terms or optimum.components or any(each.has_lone_cluster for each in optimum.leverage)):
            return influence
        shown = clusters_influence(directions, regression.sample, member, optimum.leverage)
        root = square_root(regression.covariance() - shown.T @ shown)
        rest = np.hstack([root, self.jump_changes(root)])
        if optimum.model.effects:
            # Random effects take up part of the baselines' levels. The clusters show that error too, in place of the
            # model: they move the effects' errors by their covariance with each level, times its score.
            errors = rest[len(regression.solved) + sum(e.width * (e.width + 1) // 2 for e in optimum.model.effects) :]
            events = partial.events[:-1]
            by_stratum = (self._strata[:, None] == np.unique(self._strata)) * events[:, None]
            to_scores = by_stratum / self.jumps[:, None]
            levels = errors[:, self.size :] @ to_scores / by_stratum.sum(axis=0)
            with_levels = levels.T @ errors
            influence += changes[:, :-1] @ to_scores @ with_levels
            errors -= np.linalg.pinv(levels.T) @ with_levels
        return np.vstack([influence, rest])

    @cached_property
    def _strata(self) -> np.ndarray:
        """That of each jump."""
        return np.repeat(np.arange(len(self.steps.ends)), np.diff(self.steps.starts))

    @cached_property
    def _root(self) -> np.ndarray:
        size = len(self.regression.solved)
        return covariance_root(self.regression.optimum.precision[:size, :size])

    @cached_property
    def _task(self) -> Task:
        optimum, rows = self.regression.optimum, len(self.regression.sample.weights)
        args = self.likelihood, optimum.model, optimum.estimate, self._root
        return Task(_refit, args, slice(None), rows, cost=32 * (1 + self.size), passes=_PASSES)

    def refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        regression, optimum = self.regression, self.regression.optimum
        if optimum.model.effects is not None:
            refuse_mesh(mesh, "The bootstrap of a fit with frailty()")
            return self._with_jumps(regression.refit(weights), weights)
        refits = self._task.run(weights, mesh)
        more = regression.add_prior_variance(refits[:, : self.size], weights) - refits[:, : self.size]
        if not more.any():
            return refits
        factors = np.exp(self.jump_changes(np.nan_to_num(more)) / self.jumps)
        return np.hstack([refits[:, : self.size] + more, refits[:, self.size :] * factors])

    @on_host()
    def _with_jumps(self, replicates: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Under random terms each replicate's baseline follows its own effects, so that their errors cancel.

        Given those, a jump has the error of a Poisson count. Clusters show their own in its place, but for the share
        of the baseline's level that the effects have taken out of them.
        """
        regression, partial = self.regression, self.likelihood
        sample, optimum = regression.sample, regression.optimum
        rng = np.random.default_rng(zlib.crc32(weights[0].tobytes()))
        inputs, finest = optimum.scaling.apply(sample.x), optimum.model.effects[-1]
        own = np.einsum("ra,rab->rb", finest.columns(inputs), finest.spread[sample.covariates.group(sample.x)[:, -1]])
        centre = partial.log_risk(regression.solved) - (own**2).sum(axis=1) / 2  # so that errors raise no mean risk
        centre = centre - regression.fitted.log_risks(optimum.estimate[None], sample.x)[0]
        jumps = np.empty((len(replicates), len(self.jumps)))
        for block in caps.blocks(len(replicates), len(centre)):
            for at, risks in enumerate(regression.fitted.log_risks(replicates[block], sample.x), block.start):
                counted = partial.weights if sample.clusters is None else weights[at]
                jumps[at] = replace(partial, weights=counted, offset=centre + risks).jumps(0 * regression.solved)[:-1]
        if sample.clusters is None:
            counts = self.jumps**2 / self._jump_variances
            return np.hstack([replicates, jumps * rng.standard_gamma(counts, jumps.shape) / counts])
        left = 1 - optimum.components[-1].edf / finest.mean.size
        level = rng.normal(0, np.sqrt((1 - left**2) / partial.events.sum()), (len(jumps), 1))
        return np.hstack([replicates, jumps * np.exp(level)])

    @on_host()
    def expected_events(self) -> np.ndarray:
        """For one unit of each distinct row."""
        log_risk = self.likelihood.log_risk(self.regression.solved)
        return np.asarray(self.likelihood.expected(log_risk, self.likelihood.denominators(log_risk)))


@one_by_one
def _refit(weights: Array, likelihood: PartialLikelihood, model: Model, start: Array, root: Array) -> Array:
    """The estimate under other weights; NaN if there is none."""
    likelihood = replace(likelihood, weights=weights)
    solution = solve(model, likelihood, 0.0, start)
    return xp.concatenate([settled(solution, root), likelihood.jumps(solution.params)[:-1]])

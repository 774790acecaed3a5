"""A penalized likelihood around its maximum: covariances, influence and refits."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsurv.core import Derivatives, Model, Rows, Solution, Status
from jaxsurv.core.backend import Array, xp
from jaxsurv.core.models import solve
from jaxsurv.core.nonparametric.stacks import one_by_one
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.predictors import LinearModel
from jaxsurv.curves.model import FittedModel
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.fit.background import telling_failures
from jaxsurv.fit.held import design_effects
from jaxsurv.fit.problem import Optimum, Problem
from jaxsurv.fit.regression import solver_for
from jaxsurv.fit.scaling import inner_rows, padded_rows, row_log_likelihoods
from jaxsurv.fit.variance import cluster_df, covariance_root, inverse, sandwich_filling, square_root, whitened
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.ridge import ANCHORS, Anchors
from jaxsurv.limits.walls import Walls, loose_functions
from jaxsurv.runtime.compiling import in_double, on_host, refuse_mesh
from jaxsurv.runtime.tasks import Task, is_small

_HOST_REPLICATES = 1000  # more at once are worth a program of their own
_PASSES = 5  # the Newton steps of a refit
_SHARES = (1, 0.7, 0.5, 0.25)  # of a change, as they are tried
_ENOUGH_FAILURES, _ENOUGH_FOR_EACH = 100, 20  # in all, and for each parameter; with both, normal limits cover


@dataclass(frozen=True)
class Likelihood:
    """A sample, and the maximum of a model's penalized likelihood on it."""

    sample: Sample
    optimum: Optimum

    @property
    def fitted(self) -> FittedModel:
        """All of it that predictions need."""
        return FittedModel(self.sample.covariates, self.optimum)

    @property
    def df(self) -> float:
        """The degrees of freedom of the covariance: finite with clusters, or where it allows for few events."""
        return min(self.optimum.df, cluster_df(self.sample))

    @property
    def problem(self) -> Problem:
        """The same rows, for another run of the solver."""
        self.require_all_rows("fit them again")
        return Problem(self.sample, self.optimum.scaling, None, self.optimum.is_shrunk)

    @property
    def solved(self) -> np.ndarray:
        """The parameters that the solver moves: all but those of random terms."""
        model = self.optimum.model
        return self.optimum.estimate[: model.layout.size] if isinstance(model, LinearModel) else self.optimum.estimate

    def solver(self) -> Any:
        """One for these rows, at the fit's variances. The model chooses its class."""
        return solver_for(self.problem, self.optimum.model)

    def require_all_rows(self, action: str) -> None:
        if self.optimum.is_partial:
            raise DataError(f"This process holds only some of the fit's rows, so it cannot {action}.")

    def covariance(self, kind: str | None = None) -> np.ndarray:
        """That of all parameters, of the kinds that `LikelihoodFit.covariance` describes."""
        kind = ("sandwich" if self.sample.robust else "bayesian") if kind is None else kind
        require_choice("kind", kind, ("bayesian", "asymptotic", "sandwich"))
        if kind == "bayesian":
            return self._plain if self.optimum.covariance is None else self.optimum.covariance
        if kind == "asymptotic":
            if not self.asymptotic_is_definite:
                warn("The asymptotic covariance is not positive definite at this penalty. Use the Bayesian one.")
            return self._plain @ self.optimum.information @ self._plain
        root = self.root if self.sample.robust else self._plain_root @ self._stretch(True)
        return root @ root.T

    @property
    def asymptotic_is_definite(self) -> bool:
        return bool(np.linalg.eigvalsh(self._plain_root.T @ self.optimum.information @ self._plain_root).min() > -1e-9)

    @cached_property
    def root(self) -> np.ndarray:
        """L with L Lᵀ the default covariance."""
        return self._plain_root @ self._stretch(self.sample.robust)

    @property
    def has_few_failures(self) -> bool:
        return telling_failures(self.sample) < _ENOUGH_FAILURES

    @property
    def is_skewed(self) -> bool:
        """Whether failures are few or truncated, so that the likelihood is far from normal."""
        sample, optimum = self.sample, self.optimum
        size = optimum.edf if optimum.penalty or optimum.has_chosen_terms else len(optimum.estimate)
        is_few = self.has_few_failures or telling_failures(sample) < _ENOUGH_FOR_EACH * size
        return bool(is_few or sample.truncation is not None)

    @property
    def is_plain(self) -> bool:
        """Whether it is a true likelihood whose rows are all here, without a penalty that was given or chosen."""
        optimum = self.optimum
        return not (self.sample.robust or optimum.penalty or optimum.has_chosen_terms or optimum.is_partial)

    @cached_property
    def lower_bounds(self) -> np.ndarray | None:
        model = self.optimum.model
        least = on_host()(model.lower_bounds) if isinstance(model, Regression) else in_double(model.lower_bounds)
        bounds = least(self.optimum.estimate)
        return None if bounds is None else np.asarray(bounds)

    def thinned(self, most: int) -> "Likelihood":
        """Of very many censored rows, an even selection by their share of the likelihood stands for all."""
        sample, optimum = self.sample, self.optimum
        failed = np.flatnonzero(sample.failed)
        room = max(most - len(failed), most // 2, 4 * len(optimum.estimate))
        if len(sample.weights) <= len(failed) + room:
            return self
        losses = np.abs(row_log_likelihoods(optimum.model, optimum.estimate[None], sample, optimum.scaling)[0])
        censored = np.flatnonzero(~sample.failed)
        censored = censored[np.argsort(losses[censored], kind="stable")]
        shares = sample.weights[censored] * (losses[censored] + losses[censored].mean() / 2)
        picks = np.searchsorted(np.cumsum(shares), (np.arange(room) + 0.5) / room * shares.sum())
        stands_for = np.r_[np.ones(len(failed)), shares.sum() / room / shares[picks]]
        kept = sample.take(np.r_[failed, censored[picks]])
        return Likelihood(replace(kept, weights=kept.weights * stands_for), optimum)

    def without_groups(self) -> "Likelihood":
        """That of the same rows with no random effects, around the same parameters, which are not its maximum."""
        optimum, size = self.optimum, len(self.solved)
        optimum = optimum._replace(
            model=replace(optimum.model, effects=None, layout=replace(optimum.model.layout, has_groups=False)),
            scaling=replace(optimum.scaling, group=None, slopes=None),
            estimate=self.solved,
            precision=optimum.precision[:size, :size],
            covariance=None,
        )
        return Likelihood(self.sample, optimum)

    @cached_property
    def anchors(self) -> Anchors | None:
        """Some of the units that failed, early and late. Truncation leaves their risks loose."""
        sample = self.sample
        failed = np.flatnonzero(sample.failed & (sample.last > sample.entry))
        if sample.truncation is not None or not len(failed):
            return None
        failed = failed[np.lexsort((sample.entry[failed], sample.last[failed]))]
        so_far = np.cumsum(sample.weights[failed])
        rows = failed[np.searchsorted(so_far, ANCHORS * so_far[-1])]
        ages = sample.entry[rows], sample.last[rows]
        return Anchors.if_needed(self.fitted, self.root, sample.x[rows], *ages)

    @cached_property
    def walls(self) -> Walls | None:
        """Those of a regression, if it has any. The rows without their random effects show as well where they stand."""
        optimum = self.optimum
        if optimum.is_partial or not isinstance(optimum.model, LinearModel) or not len(loose_functions(optimum)):
            return None
        plain = self._ungrouped
        anchors = self.anchors if plain is self and "cure" in optimum.model.layout.names else None

        def fall(change: np.ndarray) -> Derivatives:
            params = plain.fitted.displace(change[None])
            return self._fall((anchors.holding(params, change[None]) if anchors else params)[0])

        walls = Walls.find(fall, plain.optimum)
        effects = np.where(np.arange(len(walls.normals)) < walls.held, design_effects(optimum, walls.directions), 1)
        pairs = zip(walls.profiles, np.sqrt(effects), strict=True)
        walls = replace(walls, profiles=[(lengths, deviates / factor) for (lengths, deviates), factor in pairs])
        more = (0, 0), (0, len(optimum.estimate) - len(self.solved))
        return replace(walls, normals=np.pad(walls.normals, more), directions=np.pad(walls.directions, more))

    @cached_property
    def _ungrouped(self) -> "Likelihood":
        return self.without_groups() if self.sample.covariates.groups else self

    @cached_property
    def _fall(self) -> Callable[[np.ndarray], Derivatives]:
        """That of the log-likelihood and the terms' priors from the estimate, less its slope there, for one unit."""
        solver, optimum = self._ungrouped.solver(), self._ungrouped.optimum
        peak = solver.objective(optimum.model, optimum.estimate)

        def fall(params: np.ndarray) -> Derivatives:
            with np.errstate(all="ignore"):
                value, gradient, hessian = solver.objective(optimum.model, params)
                value = value - peak.value - peak.gradient @ (params - optimum.estimate)
                return Derivatives(value, gradient - peak.gradient, hessian).times(1 / optimum.unit_weight)

        return fall

    def towards_walls(self, origins: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Parameters whose walls' coordinates rise by `lengths`. A location moves in units of its own scale."""
        assert self.walls
        changes, layout = lengths @ self.walls.directions, self.optimum.model.layout
        if "log_scale" in layout.names:
            scale = layout.params["log_scale"].start
            changes[:, :scale] *= np.exp(origins[:, [scale]] - self.optimum.estimate[scale])
        return self.fitted.displace(changes, origins)

    def scores(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The gradient of each distinct row's log-likelihood, block by block."""
        self.require_all_rows("give the scores of all rows")
        size = len(self.optimum.estimate)
        for rows, scores in self.solver().scores(self.optimum.model, self.solved):
            yield rows, np.pad(scores, ((0, 0), (0, size - scores.shape[1])))

    def all_scores(self) -> np.ndarray:
        values = np.empty((len(self.sample.weights), len(self.optimum.estimate)))
        for rows, scores in self.scores():
            values[rows] = scores
        return values

    def dfbeta(self, size: int) -> np.ndarray:
        """The derivative of the first `size` parameters by each distinct row's weight."""
        free = self.optimum.free
        values = np.empty((len(self.sample.weights), size))
        response = inverse(self.optimum.precision[np.ix_(free, free)]) @ np.eye(len(free))[free, :size]
        for rows, scores in self.scores():
            values[rows] = scores[:, free] @ response
        return values

    def refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        """The maximum under other weights, with the penalties held. It is NaN where a coefficient runs away."""
        optimum, start = self.optimum, self.solved
        model, root = optimum.model, self._refit_root
        is_brief = len(weights) <= _HOST_REPLICATES and is_small(weights.size * _PASSES)
        if self.sample.covariates.groups:
            refuse_mesh(mesh, "The bootstrap of a fit with frailty()")
            replicates = np.array(
                [
                    np.pad(settled(each, root), (0, len(optimum.estimate) - len(start)))
                    for _, each in self.group_refits(weights)
                ]
            )
            replicates[:, len(start) :] = optimum.estimate[len(start) :]
        elif mesh is None and isinstance(model, Regression) and (is_brief or model.layout.strata > 1):
            rows = inner_rows(self.sample, optimum.scaling)
            replicates = self._task(rows).run_on_host(weights)
        else:
            replicates = self._padded_task.run_compiled(weights, mesh)
        return self.add_prior_variance(replicates, weights)

    @cached_property
    def _refit_root(self) -> np.ndarray:
        model = self.optimum.model
        size = model.layout.coefficients.stop if isinstance(model, Regression) else len(self.solved)
        return covariance_root(self.optimum.precision[:size, :size])

    def _task(self, rows: Rows) -> Task:
        args = rows, self.optimum.model, self.optimum.penalty, self.solved, self._refit_root
        return Task(_refit, args, slice(None), len(rows.lower), cost=4 * len(self.solved))

    @cached_property
    def _padded_task(self) -> Task:
        """It is kept, so that its rows go to the device once."""
        return self._task(padded_rows(self.sample, self.optimum.scaling))

    def group_refits(self, weights: np.ndarray) -> Iterator[tuple[Any, Solution]]:
        """The solver and its solution for each row of weights, which multiply whole groups of a frailty."""
        solver = self.solver()
        for reweighted in weights:
            solver.reweight(reweighted / self.sample.weights, np.random.default_rng(zlib.crc32(reweighted.tobytes())))
            with on_host():
                yield solver, solver.solve(self.optimum.model, self.optimum.penalty, self.solved)

    def add_prior_variance(self, replicates: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Refits show the noise in the rows. Add the rest of the covariance, which rests on the penalties."""
        optimum = self.optimum
        if optimum.covariance is None and not optimum.terms:
            return replicates
        root, stretch = self._plain_root, self._stretch(self.sample.robust)
        rng = np.random.default_rng(zlib.crc32(weights[0].tobytes()))
        shown = root.T @ (optimum.information if optimum.meat is None else optimum.meat) @ root
        changes = rng.standard_normal(replicates.shape) @ (root @ square_root(stretch @ stretch.T - shown)).T
        if np.isfinite(optimum.df):
            factor = np.sqrt(optimum.df / rng.chisquare(optimum.df, (len(replicates), 1)))
            changes = factor * changes + (factor - 1) * (replicates - optimum.estimate)
        if self.walls:
            return self._within_walls(self.walls, replicates, changes, rng)
        return self.fitted.displace(changes, replicates)

    def _within_walls(
        self, walls: Walls, replicates: np.ndarray, changes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The replicates with as much of their changes as the likelihood allows.

        Under a normal one the root of the deviance is a distance, so a change adds at most its own length to it.
        """
        (added, rest), (reached, _) = walls.split(changes), walls.split(replicates - self.optimum.estimate)
        deviates = walls.deviates(reached)
        # No weights give events to a group that has none, so most refits show nothing of a held estimate's error.
        lacking = np.sqrt((1 - deviates[:, : walls.held] ** 2).clip(0))
        added[:, : walls.held] = lacking * rng.standard_normal(lacking.shape)
        fall, size = self._fall, len(self.solved)

        def distances(some: np.ndarray) -> np.ndarray:
            return np.sqrt(2 * np.clip([fall(params).value for params in some[:, :size]], 0, None))

        moved, left = replicates.copy(), np.flatnonzero(~np.isnan(replicates).any(axis=1))
        squares = ((rest[:, :size] @ fall(self.solved).hessian) * rest[:, :size]).sum(axis=1).clip(0)
        most = np.sqrt(squares + (added**2).sum(axis=1))
        most[left] += distances(replicates[left])
        for share in _SHARES:
            lengths = walls.coordinates(deviates[left] + share * added[left]) - reached[left]
            moved[left] = self.towards_walls(self.fitted.displace(share * rest[left], replicates[left]), lengths)
            left = left[~(distances(moved[left]) <= most[left])]
            if not len(left):
                break
        return moved

    def _stretch(self, is_sandwich: bool) -> np.ndarray:
        """The matrix that turns the plain root into one that allows for the choice of penalty, and the sandwich."""
        root, covariance = self._plain_root, self.optimum.covariance
        stretch = np.eye(len(root)) if covariance is None else square_root(whitened(covariance, root))
        return stretch @ square_root(root.T @ self._sandwich_filling() @ root) if is_sandwich else stretch

    @cached_property
    def _plain(self) -> np.ndarray:
        """The inverse of the penalized information."""
        return inverse(self.optimum.precision)

    @cached_property
    def _plain_root(self) -> np.ndarray:
        return covariance_root(self.optimum.precision)

    def _sandwich_filling(self) -> np.ndarray:
        optimum = self.optimum
        meat = sandwich_filling(self.sample, self.scores()) if optimum.meat is None else optimum.meat
        # The penalty's share stays in, or the bands would ignore the bias of smoothing.
        return meat + optimum.unit_weight * (optimum.precision - optimum.information)


def settled(solution: Solution, root: Array) -> Array:
    """The estimate, or NaN if the solver failed or stopped only because the slope vanished.

    The curvature in some direction has then all but gone, against that of the fit whose covariance has this `root`.
    """
    size = len(root)
    with np.errstate(invalid="ignore"):
        curvature = xp.nan_to_num(root.T @ solution.penalized.hessian[:size, :size] @ root, posinf=0, neginf=0)
    is_curved = xp.linalg.eigvalsh(curvature).min() > 1e-5 if size else True
    return xp.where((solution.status == int(Status.CONVERGED)) & is_curved, solution.params, xp.nan)


@one_by_one
def _refit(weights: Array, rows: Rows, model: Model, penalty: jax.Array, start: jax.Array, root: jax.Array) -> Array:
    return settled(solve(model, model.prepare(rows.with_weights(weights)), penalty, start), root)

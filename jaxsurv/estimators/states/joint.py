"""The maximum of a likelihood that does not split by transition, with the penalties that it chooses.

Each transition comes with a fit of its own, to stand-in rows. That gives its model, its knots and a start. All else is
from the joint likelihood. Around its maximum that is nearly quadratic in one transition's parameters, with the others'
profiled out, and on this quadratic the engine chooses the transition's penalties as it would on rows.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy.linalg import block_diag

from jaxsurv.core import Derivatives, Model, Solution
from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import take
from jaxsurv.core.models import roughness_of
from jaxsurv.core.newton import quadratic
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.core.splines.hazard import SplineKernel
from jaxsurv.core.states.transitions import Transitions
from jaxsurv.errors import ConvergenceError, warn
from jaxsurv.estimators.states.panels import DRIFT, Panels, are_stale, correction, needed_panels
from jaxsurv.fit.penalties import NO_PENALTY, PenaltyGrid, widened, without_bounds
from jaxsurv.fit.problem import Optimum, Problem, Solver, failure, leverage_side_by_side
from jaxsurv.fit.regression import fit_regression
from jaxsurv.fit.scaling import inner_rows
from jaxsurv.fit.states.ascent import Spiked, ascend
from jaxsurv.fit.states.solver import GivenSolver, JointSolver, Outgrown, has_regressions
from jaxsurv.fit.terms import WEAK_SD, start_prior, total_precision
from jaxsurv.fit.variance import covariance_root, inverse, symmetric_eigen, widening
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.process import one_blas_thread

_MOST_RESTARTS = 10  # where hazards have grown so far that the panels no longer suit them
_MOST_ROUNDS = 6  # of choosing the penalties
_SETTLED = 0.1  # the squared distance, in standard errors, by which new penalties may move the estimate in the last
_MOST_ERRORS = 2.0  # how far a direction that the penalty dominates may seem to be from its own maximum
_UNBOUNDED = 30.0  # a standard error, in standard deviations of the prior that would hold it
_SHAPE_SD = 0.5  # that prior's, for a log scale or for the slope of a log hazard in log age


class Start(NamedTuple):
    """A transition's own fit, the penalties that its baseline may have, and whether its events are made up."""

    likelihood: Likelihood
    grid: PenaltyGrid
    is_made_up: bool = False


class Joint(NamedTuple):
    """The maximum, each transition's part of it, and whether a prior holds its "hazard", "effects" or "start"."""

    optimum: Optimum
    each: list[Optimum]
    held: dict[int, str]


def fit_jointly(sample: Sample, apart: Optimum, starts: list[Start], mesh: Mesh | None) -> Joint:
    """`apart` has the starts side by side. A prior holds what the rows cannot show, except in a user's own model."""
    search = _Search(Problem(sample, apart.scaling, mesh), apart, starts)
    with one_blas_thread(len(apart.estimate)):
        search.settle()
        for _ in range(_MOST_ROUNDS):
            before = search.solution
            if not search.choose_penalties():
                break
            search.settle()
            change = np.asarray(search.solution.params - before.params)
            if change @ search.solution.penalized.hessian @ change < _SETTLED * search.problem.unit_weight:
                break
        return search.result()


def refit_jointly(joint: Likelihood, each: list[Likelihood], weights: np.ndarray) -> np.ndarray:
    """The maximum under each row of `weights`, or NaN. The penalties stay; the panels and priors follow the weights."""
    estimates = np.full((len(weights), len(joint.optimum.estimate)), np.nan)
    problem, starts, panels = joint.problem, [Start(own, NO_PENALTY) for own in each], None
    for estimate, reweighted in zip(estimates, weights, strict=True):
        search = _Search(problem, joint.optimum, starts)
        search.panels = panels = panels or needed_panels(search.model, search.estimate, search.rows)
        search.rows = search.rows.with_weights(reweighted)
        with suppress(ConvergenceError):
            search.settle()
            estimate[:] = search.estimate
    return estimates


class _Search:
    """The model with its penalties so far, and its maximum."""

    solution: Solution

    def __init__(self, problem: Problem, apart: Optimum, starts: list[Start]) -> None:
        self.problem, self.starts = problem, starts
        self.each = [start.likelihood.optimum for start in starts]
        self.model: Transitions = apart.model
        self.apart, self.estimate = apart, apart.estimate
        self.rows = inner_rows(problem.sample, problem.scaling)
        self.is_on_host = problem.mesh is None and has_regressions(self.model)
        self.restarts = 0
        self.panels: Panels | None = None
        self.held: dict[int, str] = {}
        self._solver: Solver | None = None
        for number, start in enumerate(starts):
            if start.is_made_up:
                self._hold(number, None)

    @property
    def solver(self) -> Solver:
        if self._solver is None:
            assert self.panels
            self._solver = self.problem.solver(self.model)
            if self.is_on_host:
                self._solver = JointSolver(
                    self.problem, self.model, self.rows, self.panels.spans, self.restarts < _MOST_RESTARTS
                )
        return self._solver

    def settle(self) -> None:
        """Find the maximum, with enough panels, and with a prior on what runs away."""
        if self.panels is None:
            self._refine()
        while True:
            try:
                if any(map(self._holds, self._solutions())):
                    continue
            except Outgrown as stop:
                self.estimate, self._solver, self.restarts = stop.params, None, self.restarts + 1
                self._refine(must=True)
                continue
            except Spiked as stop:
                self._hold(stop.number, None)
                continue
            self._require_maximum()
            self.estimate = np.asarray(self.solution.params)
            if not self._refine():
                return

    def _solutions(self) -> Iterable[Solution]:
        if isinstance(self.solver, JointSolver):
            return ascend(self.solver, self.model, self.estimate, self.apart.estimate)
        return [self.solver.solve(self.model, 1.0, self.estimate)]

    def _holds(self, solution: Solution) -> bool:
        """Take this solution, and say whether it has called for a new prior."""
        self.solution = solution
        return self._hold_start() or self._hold_unbounded()

    def _refine(self, must: bool = False) -> bool:
        """Give more panels to the spans that need them, and say whether that may move the estimate."""
        old, at = self.panels, (self.model, self.estimate, self.rows)
        if old and not must and not are_stale(*at, old.spans):
            return False
        self.panels, self._solver = needed_panels(*at, old.by_row(len(self.rows.weights)) if old else None), None
        self.model = replace(self.model, panels=max(self.model.panels, self.panels.for_all))
        return True

    def _is_open(self, number: int) -> bool:
        """Whether a prior could yet hold more of this transition."""
        return isinstance(self.each[number].model, Regression) and self.held.get(number) != "hazard"

    def _hold_start(self) -> bool:
        """Put the engine's prior on each transition whose hazard falls as fast as its family allows."""
        if not np.isfinite(hessian := self.solution.penalized.hessian).all():
            return False
        covariance, params, found = inverse(hessian), np.asarray(self.solution.params), False
        for number, (at, own) in enumerate(zip(self.model.places, self.each, strict=True)):
            now = own._replace(estimate=params[at], precision=inverse(covariance[at, at]))
            sample, is_new = self.starts[number].likelihood.sample, all(term.is_chosen for term in own.terms)
            has_failed = is_new and bool(failure(self.solution.status))  # which may be another transition's fault
            if self._is_open(number) and (early := start_prior(sample, now, has_failed)):
                terms = [*own.terms, early]
                model = replace(own.model, precision=total_precision(terms, own.unit_weight))
                self.each[number] = own._replace(model=model, terms=tuple(terms))
                self.model = replace(self.model, models=tuple(each.model for each in self.each))
                if is_new:
                    self.held.setdefault(number, "start")
                found = True
        if found and not failure(self.solution.status):
            self.estimate = params
        return found

    def _hold_unbounded(self) -> bool:
        """Put a prior on the directions that the rows leave open; or after a failure, on the loosest transition."""
        hessian = np.nan_to_num(self.solution.penalized.hessian) / self.problem.unit_weight
        covariance, spreads, found = inverse(hessian), {}, False
        for number, at in enumerate(self.model.places):
            if not self._is_open(number):
                continue
            root, is_effect = _weak_prior(self.each[number])
            with on_host():  # an AFT model's effects grow with its scale
                root = root * np.minimum(self.each[number].model.prior_units(np.asarray(self.solution.params)[at]), 1)
            variances, vectors = symmetric_eigen(root @ covariance[at, at] @ root.T)
            spreads[number], wild = variances.max(), vectors[:, variances > _UNBOUNDED**2]
            if wild.size:
                # An effect that runs away takes the level along, which is that of mean covariates.
                is_whole = (
                    self.held.get(number) == "effects"
                    or np.linalg.svd(wild[is_effect], compute_uv=False).round(1).astype(bool).sum() < wild.shape[1]
                )
                self._hold(number, None if is_whole else np.linalg.qr(wild * is_effect[:, None]).Q)
                found = True
        if not found and spreads and failure(self.solution.status):
            self._hold(max(spreads, key=spreads.__getitem__), None)
            found = True
        return found

    def _hold(self, number: int, directions: np.ndarray | None) -> None:
        """Some directions in the coordinates of the transition's `_weak_prior`, or all."""
        optimum, at, size = self.starts[number].likelihood.optimum, self.model.places[number], len(self.estimate)
        root = _weak_prior(optimum)[0]
        root = root if directions is None else directions.T @ root
        precision, centre = map(np.array, self.model.held or (np.zeros((size, size)), np.zeros(size)))
        precision[at, at], centre[at] = self.problem.unit_weight * root.T @ root, optimum.estimate
        centre[at][optimum.model.layout.slopes(optimum.model.layout.names[0])] = 0
        self.model = replace(self.model, held=(precision, centre))
        self.held[number] = "hazard" if directions is None else "effects"
        if directions is None:
            self.estimate = np.r_[self.estimate[: at.start], centre[at], self.estimate[at.stop :]]
            self._solver = None

    def _require_maximum(self) -> None:
        """Raise if the solver failed, or if the joint likelihood is flat in a user's model whose own one curved."""
        solution, own = self.solution, self.apart.precision
        reason = failure(solution.status)
        if not (reason or has_regressions(self.model)):
            root = covariance_root(own)
            hessian = solution.penalized.hessian + np.diag(np.where(solution.free, 0, np.diag(own)))
            reason = "it is flat" if np.linalg.eigvalsh(root.T @ hessian @ root).min() < 1e-6 else ""
        if reason:
            kind = "causes" if self.model.graph.transient == 1 else "states"
            raise ConvergenceError(
                f"The joint likelihood has no maximum ({reason}). The likely cause is that the intervals are too wide, "
                f"or the known {kind} too few, to tell the hazards apart. Merge {kind}, or use a simpler model: a "
                "spline with penalty=0 needs fewer knots, or its default penalty."
            )

    def _optimum(self) -> Optimum:
        solution = self.solution
        if any(map(_has_shape, self.model.models)):
            solution = take(without_bounds(take(solution, None)), 0)
        return self.solver.optimum(self.model, solution, 1)

    def choose_penalties(self) -> bool:
        """Whether there were any to choose."""
        chosen = [
            at
            for at, start in enumerate(self.starts)
            if len(start.grid.penalties) > 1 or self.each[at].has_chosen_terms
        ]
        if not chosen:
            return False
        joint = self._optimum()
        for number in chosen:
            now, start = _marginal(joint, number, self.each[number]), self.starts[number]
            slope = np.asarray(self.solution.penalized.gradient)[self.model.places[number]]
            solver = _QuadraticSolver(start.likelihood.problem, now, slope)
            new, path = fit_regression(solver.problem, replace(now.model, precision=None), start.grid, solver)
            if path.failure:
                continue
            terms = (*new.terms, *(term for term in now.terms if not term.is_chosen))
            new = new._replace(
                model=replace(new.model, precision=total_precision(list(terms), new.unit_weight)),
                terms=terms,
                notes=now.notes,
                leverage=now.leverage,
            )
            self.each[number] = (
                widened(solver.problem, new) if np.isfinite(now.df) and new.covariance is not None else new
            )
        penalties = np.array([each.penalty for each in self.each], float)
        self.model = replace(self.model, models=tuple(each.model for each in self.each), penalties=penalties)
        return True

    def result(self) -> Joint:
        joint = self._optimum()._replace(
            df=min(each.df for each in self.each),
            units=self.problem.total / max(each.unit_weight for each in self.each),
            leverage=leverage_side_by_side(self.each),
        )
        assert self.panels
        if self.panels.drift > 2 * DRIFT:
            warn(f"The hazards change so fast that an estimate may be off by {self.panels.drift:.2g} errors.")
        if self.is_on_host:
            more = correction(self.model, self.estimate, self.rows, self.panels.spans)
            joint = joint._replace(loglik=joint.loglik + more, penalized_loglik=joint.penalized_loglik + more)
        if any(each.covariance is not None or each.terms for each in self.each):
            stretch = block_diag(*(widening(each.precision, covariance_of(each)) for each in self.each))
            root = stretch @ covariance_root(joint.precision)
            joint = joint._replace(covariance=root @ root.T)
        return Joint(joint, [_marginal(joint, at, each) for at, each in enumerate(self.each)], self.held)


def covariance_of(optimum: Optimum) -> np.ndarray:
    return inverse(optimum.precision) if optimum.covariance is None else optimum.covariance


def _has_shape(model: Model) -> bool:
    """Whether it is a spline hazard that must rise or fall."""
    return isinstance(model, Regression) and isinstance(model.kernel, SplineKernel) and bool(model.kernel.shape)


def _marginal(joint: Optimum, number: int, own: Optimum) -> Optimum:
    """One transition's part of the joint maximum, with the others' parameters profiled out."""
    at, covariance = joint.model.places[number], inverse(joint.precision)
    precision = inverse(covariance[at, at])
    response = precision @ covariance[at]
    penalty = (joint.precision - joint.information)[at, at]
    if joint.model.held is not None:  # which the transition's model does not know of
        penalty = penalty - joint.model.held[0][at, at]
    return own._replace(
        estimate=joint.estimate[at],
        free=joint.free[at],
        precision=precision,
        information=precision - penalty,
        edf=float(len(precision) - np.trace(covariance[at, at] @ penalty)),
        meat=None if joint.meat is None else response @ joint.meat @ response.T,
        covariance=None if joint.covariance is None else joint.covariance[at, at],
    )


class _QuadraticSolver(GivenSolver):
    """For a transition's likelihood as a quadratic around `optimum`, where the objective has this `slope`."""

    log_jacobian = 0.0

    @on_host()
    def __init__(self, problem: Problem, optimum: Optimum, slope: np.ndarray) -> None:
        self.problem, self.start, self.meat = problem, optimum.estimate, optimum.meat
        terms = [term for term in optimum.terms if term.is_chosen]
        model = replace(optimum.model, precision=total_precision(terms, optimum.unit_weight))
        penalty, prior = roughness_of(model, self.start).times(optimum.penalty), model.prior(self.start)
        penalty = penalty if prior is None else penalty.plus(1, prior)
        self.gradient = penalty.gradient - slope
        precision = optimum.precision - np.diag(np.where(optimum.free, 0, slope**2))
        # A likelihood that is flat or curves the wrong way would promise gains without end. It levels off, in truth.
        root = covariance_root(optimum.precision)
        shares, vectors = symmetric_eigen(root.T @ (precision - penalty.hessian) @ root)
        least = np.minimum((self.gradient @ root @ vectors / _MOST_ERRORS) ** 2 / optimum.unit_weight, 0.5)
        back = vectors.T @ np.linalg.inv(root)
        self.information = (back.T * np.maximum(shares, least)) @ back

    @property
    def placed(self) -> object:
        return self._derivatives

    def _derivatives(self, params: Array) -> Derivatives:
        change = params - self.start
        value, gradient, hessian = quadratic(-self.information, change)
        return Derivatives(value + self.gradient @ change, gradient + self.gradient, hessian)

    def optimum(self, model: Model, solution: Solution, penalty: float) -> Optimum:
        return super().optimum(model, solution, penalty)._replace(meat=self.meat)

    def scores(self, model: Model, params: np.ndarray) -> list[tuple[slice, np.ndarray]]:  # type: ignore[override]
        return [(slice(None), np.zeros((len(self.problem.sample.weights), 0)))]


def _weak_prior(optimum: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """The root of a prior on all that no penalty holds, and which of its rows are effects of covariates."""
    model = optimum.model
    layout, kernel, identity = model.layout, model.kernel, np.eye(model.layout.size)
    effects = identity[layout.slopes(layout.names[0])] * 2 / WEAK_SD  # half a binary column's range is its sd
    others = [identity[layout.params[name]] / (WEAK_SD if name == "cure" else _SHAPE_SD) for name in layout.names[1:]]
    if layout.intercepts:
        others.append(identity[:1] / WEAK_SD)
    for at in map(layout.baseline_of, range(layout.strata) if isinstance(kernel, SplineKernel) else ()):
        if isinstance(kernel, AgeingHazard):
            others += [identity[at][:1] / WEAK_SD, identity[at][[1 + kernel.spline.size // 2]] / _SHAPE_SD]
        else:
            others.append(identity[at] / WEAK_SD / (1 if kernel.logarithmic else optimum.estimate[at].mean()))
    root = np.vstack([effects, *others])
    return root, np.arange(len(root)) < len(effects)

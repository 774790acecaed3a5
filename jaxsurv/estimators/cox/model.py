"""Cox's partial likelihood as a model for the engine, with a frailty's effects as penalized coefficients.

Their Hessian is a diagonal less a sum over all event times. Those are gathered into a few runs, in each of which the
baseline moves as one. That leaves the estimate exact and makes the work linear in the groups.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from jaxsurv import caps
from jaxsurv.core import Derivatives, Lifetime, Model, PartialLikelihood, Rows, Solution
from jaxsurv.core.backend import Array, is_on_host, on_rows
from jaxsurv.core.likelihood import Inputs
from jaxsurv.core.regression.predictors import GroupEffects, Layout, LinearModel
from jaxsurv.errors import DataError
from jaxsurv.fit.frailty import FrailtySolver
from jaxsurv.fit.problem import Problem, Solver
from jaxsurv.fit.terms import penalized_terms, total_precision
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.process import one_blas_thread
from jaxsurv.runtime.tasks import stratified_sets

_RUNS = 24
_MOST_STRATA = 500  # with a frailty


class _Curvature(NamedTuple):
    """The effects' penalized information: diag(`diagonal`) less `shared` times its transpose."""

    diagonal: np.ndarray
    shared: np.ndarray
    factor: np.ndarray  # Cholesky's, of what the baseline's runs have left once the effects are free

    def loadings(self) -> np.ndarray:
        """The inverse is diag(1 / `diagonal`) plus this times its transpose."""
        return scipy.linalg.solve_triangular(self.factor, self.shared.T / self.diagonal, lower=True).T

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For right-hand sides along the first axis."""
        plain = right / self.diagonal
        return (
            plain
            + scipy.linalg.cho_solve((self.factor, True), (plain @ self.shared).T).T @ self.shared.T / self.diagonal
        )


class _GroupSolver(FrailtySolver["CoxRegression"]):
    """The partial likelihood at the best effects for each set of coefficients."""

    curvature: _Curvature | None = None  # the last that was found at the present `sd`

    def _prepare(self, model: "CoxRegression") -> None:
        self.plain = model.prepare(self.rows)
        self.effects = np.zeros(self.groups)
        self.slopes = np.zeros((model.layout.size, self.groups))
        self.last = np.zeros(model.layout.size)
        sets = self.plain.sets
        stratum = np.zeros(len(sets.times), int)
        stratum[sets.stop[sets.event]] = self.rows.strata[sets.event]
        if model.layout.strata > _MOST_STRATA:
            raise DataError(f"With frailty(), cox takes up to {_MOST_STRATA} strata, not {model.layout.strata:,}.")
        share = np.cumsum(self.plain.events)[:-1] / self.plain.events.sum()
        is_new = (np.diff(stratum[:-1]) != 0) | (np.diff(np.ceil(_RUNS * share - 1e-9)) != 0)
        self.run = np.cumsum(np.r_[False, is_new, False])
        self.starts = np.flatnonzero(np.r_[True, is_new])
        caps.require_cells(8 * self.groups * len(self.starts), "The groups' effects", "Use fewer strata.")

    @property
    def likelihood(self) -> PartialLikelihood:
        """With the effects as an offset, and each group's rows counted as often as it is."""
        offset = self.effects[self.group] + (0 if self.plain.offset is None else self.plain.offset)
        return replace(self.plain, offset=offset, weights=self.plain.weights * self.multiples[self.group])

    def _at(self, params: np.ndarray) -> tuple[Array, np.ndarray, Array, tuple[Array, ...]]:
        """The penalized value, and each row's events and those expected; then the same by run, for `_by_run`."""
        likelihood, sets = self.likelihood, self.plain.sets
        log_risk = likelihood.log_risk(params)
        sums = likelihood.denominators(log_risk)
        events = np.where(sets.event, likelihood.weights, 0)
        value = events @ log_risk - likelihood.events @ sums.value - self.multiples @ self.effects**2 / (2 * self.sd**2)
        jumps = likelihood.events / sums.total
        risk = likelihood.weights * np.exp(log_risk)
        passed = np.r_[0, np.cumsum(jumps * sums.inverse)]
        spared = np.where(sets.event, (jumps * sums.slope)[sets.stop], 0)
        expected = risk * (passed[sets.stop + 1] - passed[sets.start] + spared)
        return value, events, expected, (risk, passed, spared, np.add.reduceat(likelihood.events, self.starts))

    def _by_run(self, parts: tuple[Array, ...], factors: Array | float, member: np.ndarray, count: int) -> np.ndarray:
        """The expected events times `factors`, by set of rows and by run, over the root of each run's events."""
        risk, passed, spared, events = parts
        sets = self.plain.sets
        runs = len(self.starts)
        before = passed[self.starts]
        totals = np.zeros((2, count * runs))
        # A row has all runs before that of its exit in full, and that one in part; less the same for its entry.
        for position, run, sign, more in (
            (sets.stop + 1, self.run[sets.stop], 1, spared),
            (sets.start, self.run[sets.start], -1, 0),
        ):
            cell = member * runs + run
            weights = sign * risk * factors
            totals[0] += np.bincount(cell, weights, count * runs)
            totals[1] += np.bincount(cell, weights * (passed[position] - before[run] + more), count * runs)
        ending, part = totals.reshape(2, count, runs)
        later = ending @ np.tril(np.ones((runs, runs)), -1)
        return (later * np.diff(np.r_[before, passed[-1]]) + part) / np.sqrt(np.maximum(events, 1e-300))

    def _curvature(self, expected: Array, parts: tuple[Array, ...]) -> _Curvature:
        diagonal = np.bincount(self.group, expected, self.groups) + np.maximum(self.multiples, 1e-12) / self.sd**2
        shared = self._by_run(parts, 1.0, self.group, self.groups)
        return _Curvature(
            diagonal, shared, np.linalg.cholesky(np.eye(shared.shape[1]) - (shared.T / diagonal) @ shared)
        )

    def derivatives(self, model: "CoxRegression", params: np.ndarray) -> Derivatives:
        before = self.effects
        x = self.plain.x
        self.effects = before + np.clip((params - self.last) @ self.slopes, -3, 3)
        value, events, expected, parts = self._at(params)
        for _ in range(100 if np.isfinite(value) else 0):
            gradient = (
                np.bincount(self.group, events - expected, self.groups) - self.multiples * self.effects / self.sd**2
            )
            try:
                self.curvature = self._curvature(expected, parts)
            except np.linalg.LinAlgError:
                break
            start = self.effects
            step = self.curvature.solve(gradient)
            gain = gradient @ step
            if gain < 1e-7:  # the last step is taken without a look
                cross = np.array([np.bincount(self.group, column * expected, self.groups) for column in x.T])
                cross = cross.reshape(-1, self.groups)
                means = np.array([self._by_run(parts, column, 0 * self.group, 1)[0] for column in x.T])
                means = means.reshape(len(cross), len(self.starts))
                cross -= means @ self.curvature.shared.T
                self.effects = start + step
                self.slopes = -self.curvature.solve(cross)
                self.last = params
                information = (x.T * expected) @ x - means @ means.T + cross @ self.slopes.T
                return Derivatives(value + gain / 2, (events - expected) @ x - cross @ step, -information)
            for share in min(1, 3 / np.abs(step).max()) * 0.5 ** np.arange(30):
                self.effects = start + share * step
                trial = self._at(params)
                if trial[0] >= value - 1e-13 * np.abs(value):
                    break
            value, events, expected, parts = trial
        self.effects = before
        return Derivatives(np.array(np.nan), params, np.eye(len(params)))

    def move_to(self, sd: float) -> None:
        if self.curvature is not None:  # each effect goes where a normal likelihood would put it
            information = np.maximum(self.curvature.diagonal - 1 / self.sd**2, 0)
            self.effects = self.effects * (information + 1 / self.sd**2) / (information + 1 / sd**2)
            self.curvature = None
        self.sd = sd

    def solve(self, model: Model, penalty: float = 0.0, start: Array | None = None) -> Solution:
        """Its log-likelihood is Laplace's approximation to the integral over the effects."""
        solution = super().solve(model, penalty, start)
        if self.curvature is None:
            return solution
        self.effects = self.effects + (solution.params - self.last) @ self.slopes
        self.last = np.asarray(solution.params)
        volume = np.log(self.curvature.diagonal * self.sd**2).sum() / 2 + np.log(np.diag(self.curvature.factor)).sum()
        penalized = solution.penalized._replace(value=solution.penalized.value + volume)
        return solution._replace(loglik=solution.loglik - volume, penalized=penalized)

    @on_host()
    def posterior(self, model: "CoxRegression", params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self.derivatives(model, params)
        assert self.curvature is not None
        return self.effects, 1 / self.curvature.diagonal, np.hstack([self.slopes.T, self.curvature.loadings()])

    def scores(self, model: "CoxRegression", params: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """With the effects at their best, which follow the coefficients. Those of a group add up to its own."""
        with on_host():
            self.derivatives(model, params)
            likelihood = self.likelihood
            follows = self.slopes.T[self.group]
            profiled = replace(likelihood, x=likelihood.x + follows, offset=likelihood.log_risk(params))
            pull = self.effects / (self.sd**2 * np.bincount(self.group, likelihood.weights, self.groups))
            scores = profiled.row_scores(0 * params) - pull[self.group, None] * follows
        yield slice(None), scores


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoxRegression(LinearModel):
    """The fields are those of a `Regression`, with the rule for ties in place of a kernel."""

    ties: str = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    precision: Array | None = None
    effects: GroupEffects | None = None

    @classmethod
    def of(cls, problem: Problem, ties: str) -> "CoxRegression":
        return cls(ties, problem.layout(("log_hazard",), False, 0))

    def solver(self, problem: Problem) -> "_GroupSolver | _RiskSetSolver":
        return (_GroupSolver if self.layout.has_groups else _RiskSetSolver)(problem, self)

    def log_risk(self, params: Array, inputs: Inputs) -> Array:
        """Against a unit with mean covariates, in a known group or else a typical one."""
        (predictor,) = self.predictors(params, inputs)
        if self.effects is None:
            return predictor
        assert inputs.group is not None
        return predictor + self.frailty(params, inputs.group)[0]

    def start(self, rows: Rows) -> np.ndarray:
        return np.zeros(self.layout.size)

    def prepare(self, rows: Rows) -> PartialLikelihood:
        """On the host only."""
        entry = np.zeros(len(rows.lower)) if rows.entry is None else np.asarray(rows.entry)
        failed = np.isfinite(rows.upper)
        sets = stratified_sets(entry, np.asarray(rows.lower), failed, np.asarray(rows.strata))
        counts = rows.weights if rows.counts is None else rows.counts
        x = rows.x[:, self.layout.columns["log_hazard"]]
        has_ties = bool(np.bincount(sets.stop[failed], counts[failed]).max(initial=0) > 1)
        is_efron = self.ties == "efron" and has_ties
        return PartialLikelihood(sets, np.asfortranarray(x), rows.weights, counts, is_efron, rows.offset)

    def derivatives(self, params: Array, data: PartialLikelihood) -> Derivatives:
        if is_on_host() and isinstance(data.x, np.ndarray) and not params.any():
            return data.at_zero
        return on_rows(PartialLikelihood.derivatives, data, params)

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        raise NotImplementedError("Its baseline is no parameter.")


class _RiskSetSolver(Solver[CoxRegression]):
    """Without a frailty."""

    @property
    def likelihood(self) -> PartialLikelihood:
        return self.data

    def scores(self, model: "CoxRegression", params: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        yield slice(None), np.asarray(on_host()(self.likelihood.row_scores)(params))


def solver_without_redundancy(
    problem: Problem, ties: str, kind: type[CoxRegression]
) -> tuple[_GroupSolver | _RiskSetSolver, CoxRegression]:
    """A column that adds nothing among the units at risk together has no effect here, whatever it does in all rows."""
    model = kind.of(problem, ties)
    solver = model.solver(problem)
    if solver.start.any():  # a few of the rows fixed every coefficient
        return solver, model
    with on_host(), one_blas_thread(model.layout.size):
        information = -np.asarray(solver.likelihood.at_zero.hessian) / (problem.sample.weights @ problem.sample.failed)
    precision = total_precision(penalized_terms(problem.sample, problem.scaling, model.layout, problem.shrink), 1.0)
    if precision is not None:
        information = information + precision
    redundant = []
    for at in range(len(information)):
        if information[at, at] < 1e-9:
            redundant.append(problem.scaling.kept[at])
        else:
            information[at + 1 :, at + 1 :] -= np.outer(
                information[at + 1 :, at], information[at, at + 1 :] / information[at, at]
            )
    if not redundant:
        return solver, model
    scaling = replace(problem.scaling.learn(problem.sample, problem.shrink, redundant), unit=1.0, aliases=None)
    problem = replace(problem, scaling=scaling)
    model = kind.of(problem, ties)
    return model.solver(problem), model

"""The maximum of a user's likelihood, the choice of its penalty, and what is said when there is no maximum.

A penalty is chosen by Laplace's marginal likelihood, with the roughness read as a prior. Nothing is known of the
roughness's scale, so the search walks out both ways from a penalty that bends the objective as much as the rows do.
"""

from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.core import Derivatives, Newton, Rows, Solution, Status
from jaxsurv.core.backend import Array
from jaxsurv.core.models import roughness_of
from jaxsurv.errors import ConvergenceError, DataError, first_few, name_rows
from jaxsurv.estimators.custom.code import blaming, parameter_names, require_cumulative_hazard
from jaxsurv.fit.problem import Optimum, Problem, Solver, failure
from jaxsurv.fit.scaling import over_draws, row_log_likelihoods
from jaxsurv.fit.variance import covariance_root, symmetric_eigen
from jaxsurv.runtime.compiling import compiled, on_host
from jaxsurv.runtime.process import one_blas_thread, progress
from jaxsurv.runtime.user_models import UserModel

_RESTARTS = 15  # of a solver that runs out of steps or stops at a saddle, as it may on a network
_ACROSS, _JUMP = 1e-6, 1e-4  # a step across a kink, and the least jump of the slope at one, both in standard errors
_MOST_PENALTIES = 30  # each way, a factor of e apart
_HOPELESS = 6  # a log marginal likelihood so far below the best ends a walk
_SMOOTHEST = 0.01  # and so do this few degrees of freedom left to the roughness


def maximize(problem: Problem, model: UserModel, start: np.ndarray, penalty: float | None) -> Optimum[UserModel]:
    """The maximum at this penalty. Without one, that at the best; its `covariance` then allows for the choice."""
    solver = problem.solver(model)
    with progress("Fitting", "fit") as solver.tick, one_blas_thread(len(start)):
        with blaming("model"):
            require_cumulative_hazard(problem.sample, model, start[None], lambda _: "at the start")
            at_start = solver.objective(model, start)
        if not all(np.isfinite(part).all() for part in (*at_start, *_roughness(start, model))):
            raise _impossible_start(problem, model, start)
        if penalty is None:
            solution, optimum = _choose(solver, model, start, at_start.hessian)
        else:
            solution = _solve(solver, model, penalty, start)
            optimum = solver.optimum(model, solution, penalty)
    require_cumulative_hazard(problem.sample, model, optimum.estimate[None], lambda _: "where the solver stopped")
    if reason := failure(solution.status):
        raise ConvergenceError(
            f"No maximum was found ({reason}). Try a start nearer to the data, parameters that are free on the "
            "whole real line, or a penalty."
        )
    _require_determined(problem, optimum)
    return solver.with_leverage(optimum)


def _roughness(params: Array, model: UserModel) -> Derivatives:
    return compiled(roughness_of)(model, params)


def _scale(hessian: Array) -> np.ndarray:
    """The step in each parameter alone that costs about as much as a standard error; 0 where there is no curvature."""
    curvature = np.abs(np.diag(hessian))
    return np.where(curvature > 0, curvature, np.inf) ** -0.5


def _solve(solver: Solver, model: UserModel, penalty: float, start: Array) -> Solution:
    """Newton's method, which is started again while that may help."""
    for _ in range(1 + _RESTARTS):
        solution = solver.solve(model, penalty, start)
        if solution.status == Status.CONVERGED or not np.isfinite(solution.penalized.value):
            break
        _refuse_kink(solver, model, penalty, solution)
        start, hessian = solution.params, solution.penalized.hessian
        if solution.status == Status.STALLED:
            break
        if solution.status == Status.SADDLE:  # as where a network's unit has all its weights at 0
            scale = _scale(hessian)
            start = start + scale * symmetric_eigen(hessian * np.outer(scale, scale))[1][:, 0] / 2
    return solution


def _refuse_kink(solver: Solver, model: UserModel, penalty: float, solution: Solution) -> None:
    """Raise if the slope jumps where the solver stopped."""
    params, hessian = np.asarray(solution.params), solution.penalized.hessian
    scale = _scale(hessian)
    step = _ACROSS * scale * np.random.default_rng(0).standard_normal(len(params))
    after, before = (
        solver.objective(model, at).plus(penalty, _roughness(at, model)).gradient
        for at in (params + step, params - step)
    )
    jumps = scale * np.abs(after - before - 2 * hessian @ step)
    if np.isfinite(jumps).all() and jumps.max() > _JUMP:
        names = list(compress(parameter_names(solver.problem.sample, model, params), jumps > jumps.max() / 10))
        raise ConvergenceError(
            f"The solver is stuck at a kink: the slope by {first_few(names)} jumps there, as relu, maximum, "
            "clip or abs of a parameter makes it do. Newton's method and the limits need a smooth function, so write "
            "jax.nn.softplus or jnp.tanh in its place. Or train the model by gradients, and hand it to js.from_draws."
        )


class _Candidate(NamedTuple):
    """The maximum at one penalty.

    Attributes:
        log_penalty: The logarithm of that penalty.
        solution: The maximum.
        log_marginal: Laplace's marginal likelihood of the penalty, up to a constant.
        edf: The degrees of freedom in the directions that the roughness holds.
        root: Of the covariance.
    """

    log_penalty: float
    solution: Solution
    log_marginal: float
    edf: float
    root: np.ndarray


class _Prior(NamedTuple):
    """The roughness as a prior: its least value, its curvature there, and the number of directions that this holds."""

    least: float
    hessian: Array
    rank: int

    @classmethod
    def of(cls, model: UserModel, start: np.ndarray) -> "_Prior":
        with on_host():
            state = Newton(_roughness).run(start, model)
        least, _, hessian = state.derivatives
        rank = 0
        if state.status == Status.CONVERGED:
            scale = _scale(hessian)
            rank = int((np.linalg.eigvalsh(hessian * np.outer(scale, scale)) > 1e-11).sum())
        if not rank:
            raise DataError(
                "A penalty can be chosen only for a roughness that is smooth and curved at its least value, such as "
                "a sum of squares. Write it so, or pass penalty=."
            )
        return cls(float(least), hessian, rank)

    def judge(self, solution: Solution, log_penalty: float, unit_weight: float) -> _Candidate:
        """Where the likelihood curves the wrong way it counts as flat, or a network's near-saddles would win."""
        root = covariance_root(solution.penalized.hessian)
        shares, axes = symmetric_eigen(root.T @ solution.information @ root)  # the rows' part of the curvature
        root = root @ axes / np.sqrt(1 - shares.clip(max=0))
        fit = (np.exp(log_penalty) * self.least - solution.penalized.value) / unit_weight
        log_marginal = fit + self.rank * log_penalty / 2 + np.linalg.slogdet(root)[1]
        edf = (shares.clip(0) / (1 - shares.clip(max=0)))[: self.rank].sum()
        return _Candidate(log_penalty, solution, float(log_marginal), float(edf), root)


def _choose(
    solver: Solver, model: UserModel, start: np.ndarray, information: Array
) -> tuple[Solution, Optimum[UserModel]]:
    """The fit at the best penalty, or a failed one if none has a maximum. `information` is that at the start."""
    prior, unit_weight = _Prior.of(model, start), solver.problem.unit_weight
    ratios = np.abs(np.diag(information)) * _scale(prior.hessian) ** 2
    middle = float(np.median(np.log(ratios[ratios > 0]))) - 2 if ratios.any() else 0.0
    found: list[_Candidate] = []
    failed: dict[float, Solution] = {}

    def best() -> _Candidate:
        return max(found, key=lambda each: each.log_marginal)

    def attempt(log_penalty: float) -> _Candidate | None:
        nearest = min(found, key=lambda each: abs(each.log_penalty - log_penalty), default=None)
        solution = _solve(solver, model, np.exp(log_penalty), nearest.solution.params if nearest else start)
        if failure(solution.status):
            failed[log_penalty] = solution
            return None
        found.append(prior.judge(solution, log_penalty, unit_weight))
        return found[-1]

    for log_penalty in middle + np.arange(_MOST_PENALTIES):
        new = attempt(log_penalty)
        if new and (new.edf < _SMOOTHEST or new.log_marginal < best().log_marginal - _HOPELESS):
            break
        if len(failed) > 5:
            break
    if not found:
        return failed[middle], solver.optimum(model, failed[middle], np.exp(middle))
    for log_penalty in middle - np.arange(1, _MOST_PENALTIES):
        new = attempt(log_penalty)
        if not new or new.log_marginal < best().log_marginal - _HOPELESS:
            break

    grid = sorted(found, key=lambda each: each.log_penalty)
    logs, marginals, edfs = np.array([(each.log_penalty, each.log_marginal, each.edf) for each in grid]).T
    top, notes = int(marginals.argmax()), []
    if 0 < top < len(grid) - 1:
        bend, slope, _ = np.polyfit(logs[top - 1 : top + 2] - logs[top], marginals[top - 1 : top + 2], 2)
        attempt(logs[top] - slope / min(2 * bend, -1e-12))
    elif edfs[top] >= _SMOOTHEST:
        notes.append("The last penalty at which a maximum was found is the best, so another may be better still.")
    chosen = best()

    # The limits average over the penalties, under a prior that is flat in the degrees of freedom and so has no scale.
    weights = np.exp(marginals - marginals.max()) * (np.abs(np.gradient(edfs)) + 1e-12 if len(grid) > 1 else 1)
    shifts = [each.solution.params - chosen.solution.params for each in grid]
    covariance = sum(
        weight * (each.root @ each.root.T + np.outer(shift, shift) / unit_weight)
        for weight, each, shift in zip(weights / weights.sum(), grid, shifts, strict=True)
    )
    optimum = solver.optimum(model, chosen.solution, np.exp(chosen.log_penalty))
    return chosen.solution, optimum._replace(covariance=np.asarray(covariance), notes=tuple(notes))


def _impossible_start(problem: Problem, model: UserModel, start: np.ndarray) -> DataError:
    sample = problem.sample
    wrong = ~np.isfinite(row_log_likelihoods(model, start[None], sample, problem.scaling)[0])[sample.positions]
    if wrong.any():
        where = f"The likelihood is 0 or NaN at the start in {name_rows(sample.labels[wrong])}"
        return DataError(f"{where}. Choose a start under which the hazard there is positive and not vast.")
    return DataError(
        "The roughness, or a derivative by the parameters, is NaN or infinite at the start. Start away from points "
        "such as the root or logarithm of 0, and guard both branches of each jnp.where."
    )


def _require_determined(problem: Problem, optimum: Optimum[UserModel]) -> None:
    """Raise unless the objective is worse a standard error away, on both sides of every parameter."""
    root = covariance_root(optimum.precision * optimum.units / optimum.total)
    loose = ~(np.diag(root @ root.T) * np.diag(optimum.precision) * optimum.units / optimum.total < 1e11)
    if not loose.any():
        steps = root @ root.T / np.linalg.norm(root, axis=1, keepdims=True)
        points = optimum.estimate + np.concatenate([0 * steps[:1], steps, -steps])
        rows = problem.device_rows
        values = over_draws(_objective, optimum.model, points, rows, np.float64(optimum.penalty), block=8)
        loss = (values[0] - values[1:]).reshape(2, -1) * optimum.units / optimum.total
        loose = (np.abs(loss) < 1e-4).any(axis=0) & optimum.free
    loose = loose | (np.diag(optimum.precision) == 0)
    if loose.any():
        names = parameter_names(problem.sample, optimum.model, optimum.estimate)
        raise ConvergenceError(
            f"The data do not determine {first_few(np.array(names)[loose].tolist())}: the likelihood is flat that "
            "way, or rises without end. Remove or fix such parameters, or add a penalty."
        )


def _objective(model: UserModel, params: jax.Array, rows: Rows, penalty: jax.Array) -> Array:
    return rows.weights @ model.row_log_likelihood(params, rows) - penalty * model.roughness(params)

"""What a likelihood model provides, its penalized maximum, and the choice of its penalty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, cast

import jax

from jaxsurv.core.backend import Array, PyTree, SameArray, cond, is_on_host, linalg, scan, select, xp
from jaxsurv.core.guide import Guide, rough_start
from jaxsurv.core.likelihood import Inputs, Lifetime, Rows, sum_chunks, take
from jaxsurv.core.newton import Derivatives, Newton, State, Status, autodiff, restrict, zero_derivatives

DIFFERENCES_PRIOR = (4.0, 2.5)  # the mean and standard deviation of log λ, for differences of log-weights
WALK_PRIOR = (-1.0, 3.0)  # and for the random walk of a hazard's slope


class Model(ABC):
    """A family of lifetimes indexed by one parameter vector. Subclasses are pytrees."""

    @abstractmethod
    def lifetime(self, params: Array, x: Array) -> Lifetime:
        """The lifetimes of units with covariates `x`, shape (..., p)."""

    @abstractmethod
    def start(self, rows: Rows) -> Array:
        """Parameters from which to start the solver."""

    def lifetime_of(self, params: Array, inputs: Inputs) -> Lifetime:
        """`lifetime`, for a model that reads strata, groups or an offset too."""
        return self.lifetime(params, inputs.x)

    def derivatives(self, params: Array, data: PyTree) -> Derivatives:
        """The weighted log-likelihood of `prepare(rows)`, with its gradient and Hessian. By default, autodiff."""

        def chunk(rows: Rows) -> Derivatives:
            return autodiff(lambda at: rows.weights @ self.row_log_likelihood(at, rows))(params)

        return sum_chunks(chunk, data, 1024, data.mesh)

    def prepare(self, rows: Rows) -> PyTree:
        """Do once the work on the rows that does not depend on the parameters."""
        return rows

    def thinned(self, data: PyTree) -> PyTree | None:
        """On the host, some of many rows with the weight of all; or None if they are not worth condensing."""
        return None

    def condensed(self, params: Array, data: PyTree) -> PyTree | None:
        """On the host, far fewer rows whose likelihood has nearly the same form around `params`; or None."""
        return None

    def roughness(self, params: Array) -> Array | Derivatives:
        """What the penalty multiplies: a scalar, or its `Derivatives` to spare autodiff the work."""
        return zero_derivatives(params)

    def prior(self, params: Array) -> Derivatives | None:
        """Minus the log of a fixed prior, which is taken from the log-likelihood besides the penalty."""
        return None

    def lower_bounds(self, params: Array) -> Array | None:
        """The least value of each parameter, or None if all are free."""
        return None

    def coded_blocks(self) -> tuple[range, ...]:
        """The sets of parameters that another coding of the covariates would mix, if the maximum may not be unique."""
        return ()

    def displace(self, params: Array, change: Array) -> Array:
        """Valid parameters that equal `params + change` to first order."""
        lower = self.lower_bounds(params)
        return params + change if lower is None else xp.maximum(params + change, lower)

    def row_log_likelihood(self, params: Array, rows: Rows) -> Array:
        """Each row's log-likelihood, unweighted and by the plain route."""
        return rows.log_likelihood(self.lifetime_of(params, rows.inputs))


def roughness_of(model: Model, params: Array) -> Derivatives:
    rough = model.roughness(params)
    if isinstance(rough, Derivatives):
        return rough
    return autodiff(cast(Callable[[Array], Array], model.roughness))(params)


def _penalty_of(model: Model, params: Array, penalty: Array | float) -> Derivatives:
    """All that is taken from the log-likelihood: `penalty` times the roughness, and the prior."""
    rough, prior = roughness_of(model, params).times(penalty), model.prior(params)
    return rough if prior is None else rough.plus(1, prior)


class Solution(NamedTuple):
    """A penalized maximum likelihood estimate.

    Attributes:
        params: The estimate.
        loglik: The log-likelihood there, without the penalty.
        penalized: The objective that was minimised, minus the penalized log-likelihood, with derivatives.
        free: Which parameters are off their bounds.
        information: Minus the Hessian of the log-likelihood alone.
        edf: The effective degrees of freedom: the trace of the information over the penalized Hessian,
            on the parameters that are off their bounds.
        log_determinant: That of the penalized Hessian on the same parameters.
        steps: The solver's iterations.
        status: The solver's `Status`.
    """

    params: Array
    loglik: Array
    penalized: Derivatives
    free: Array
    information: Array
    edf: Array
    log_determinant: Array
    steps: Array
    status: Array

    @property
    def aic(self) -> Array:
        return 2 * self.edf - 2 * self.loglik


def penalized_objective(params: Array, model: Model, data: PyTree, penalty: Array | float) -> Derivatives:
    return _penalty_of(model, params, penalty).plus(-1, model.derivatives(params, data))


def _with_prior_at_end(model: Model, state: State) -> State:
    """Newton's last step keeps the Hessian from before it, and an AFT model's prior moves with its scale.

    Where the prior is tight, that little change exceeds all of the rows' information, from which its width is chosen.
    """
    now = model.prior(state.params) if is_on_host() and state.status == Status.CONVERGED else None
    before = None if now is None else model.prior(state.params - state.step)
    if now is None or before is None:
        return state
    hessian = state.derivatives.hessian + (now.hessian - before.hessian)
    return state._replace(derivatives=state.derivatives._replace(hessian=hessian))


def solution_at(model: Model, state: State, penalty: Array) -> Solution:
    lower, hessian = model.lower_bounds(state.params), state.derivatives.hessian
    taken = _penalty_of(model, state.params, penalty)
    free, matrix, rough = xp.ones(len(hessian), bool), hessian, taken.hessian
    if lower is not None:
        free = (state.params > lower) & (xp.diagonal(hessian) > 0)
        matrix, rough = restrict(hessian, free), xp.where(xp.outer(free, free), rough, 0)
    factor = linalg.lapack.dgetrf(matrix)[:2] if is_on_host() else linalg.lu_factor(matrix)  # neither warns if singular
    shrunk = xp.trace(linalg.lu_solve(factor, rough, check_finite=False))
    return Solution(
        params=state.params,
        loglik=taken.value - state.derivatives.value,
        penalized=state.derivatives,
        free=free,
        information=hessian - taken.hessian,
        edf=free.sum(dtype=hessian.dtype) - xp.where((rough != 0).any(), shrunk, 0),
        log_determinant=xp.log(xp.abs(xp.diagonal(factor[0]))).sum(),
        steps=state.steps,
        status=state.status,
    )


def solve(model: Model, data: PyTree, penalty: Array | float, start: Array) -> Solution:
    """`maximize` on rows that are prepared already."""
    weight = xp.asarray(penalty, start.dtype)
    if not len(start):  # Cox's model without covariates
        at_start = penalized_objective(start, model, data, weight)
        zero = 0 * weight
        status = zero + int(Status.CONVERGED)
        return Solution(start, -at_start.value, at_start, start > 0, at_start.hessian, zero, zero, zero, status)
    solver = Newton(penalized_objective, blocks=model.coded_blocks())
    state = solver.run(start, model, data, weight, lower=model.lower_bounds(start))
    return solution_at(model, _with_prior_at_end(model, state), weight)


def solve_path(model: Model, data: PyTree, penalties: Array, start: Array) -> Solution:
    """`penalty_path` on rows that are prepared already."""
    solver = Newton(penalized_objective, blocks=model.coded_blocks())
    lower = model.lower_bounds(start)
    guide, start = _guide(model, data, penalties, start) if lower is None else (None, start)
    fresh = solver.init_state(start)

    def fit(carry: PyTree, penalty: Array) -> tuple[PyTree, Solution]:
        params, known, previous = carry
        # Taking off nearly all of a penalty would leave mostly round-off, so a long fall starts afresh.
        known = select(
            previous < 100 * penalty, known.plus(penalty - previous, roughness_of(model, params)), fresh.derivatives
        )
        if guide:
            state = guide.solve(params, known)
        else:
            state = cond(
                xp.isnan(penalty),
                lambda: fresh,
                lambda: solver.run(params, model, data, penalty, lower=lower, known=known),
            )
        state = _with_prior_at_end(model, state)
        carry = select(state.status == int(Status.CONVERGED), (state.params, state.derivatives, penalty), carry)
        return carry, solution_at(model, state, penalty)

    return scan(fit, (start, fresh.derivatives, xp.asarray(xp.inf, start.dtype)), penalties.astype(start.dtype))


def _guide(model: Model, data: PyTree, penalties: Array, start: Array) -> tuple[Guide | None, Array]:
    """For a path on many rows. Rows are condensed around a point, so a few of them first bring the start near."""
    thinned = model.thinned(data) if is_on_host() and xp.isfinite(penalties).all() else None
    if thinned is None:
        return None, start

    def objective(params: Array, rows: PyTree, penalty: float) -> Derivatives:
        return penalized_objective(params, model, rows, penalty)

    guide = Guide(objective, data, partial(model.condensed, data=data), penalties.tolist())
    return guide, rough_start(objective, start, thinned, float(penalties[0]))


@jax.jit
def maximize(model: Model, rows: Rows, penalty: Array | float = 0.0, start: Array | None = None) -> Solution:
    """Maximise the log-likelihood less `penalty` times the roughness. Differentiable in rows and penalty."""
    return solve(model, model.prepare(rows), penalty, model.start(rows) if start is None else start)


@jax.jit
def penalty_path(model: Model, rows: Rows, penalties: Array) -> Solution:
    """`maximize` for each of a decreasing sequence of penalties, stacked.

    Each fit starts from the last that converged, and reuses its derivatives. A NaN penalty is skipped.
    """
    return solve_path(model, model.prepare(rows), penalties, model.start(rows))


class PenaltyPrior(NamedTuple):
    """A penalty read as a normal prior, whose precision λ is lognormal.

    Attributes:
        rank: The number of directions that the roughness holds.
        log_lambda: The mean and the standard deviation of log λ.
        least_roughness: The roughness of the smoothest parameters.
        has_saddles: Whether the likelihood may curve the wrong way by enough to cancel the penalty.
    """

    rank: Array | float
    log_lambda: tuple[float, float]
    least_roughness: Array | float = 0.0
    has_saddles: bool = False


def penalty_weights(
    path: Solution, penalties: SameArray, prior: PenaltyPrior, usable: Array, unit_weight: float = 1.0
) -> SameArray:
    """They add up to 1 over the `usable` solutions. `unit_weight` is the weight of one independent unit."""
    mean, sd = prior.log_lambda
    lambdas = penalties / unit_weight
    huge = xp.finfo(path.loglik.dtype).max / 4
    fit = lambdas * prior.least_roughness - path.penalized.value / unit_weight
    volume = (prior.rank * xp.log(lambdas) - path.log_determinant) / 2
    scores = xp.where(usable, fit + volume - ((xp.log(lambdas) - mean) / sd) ** 2 / 2, -xp.inf)
    scores = xp.nan_to_num(scores, nan=-huge, posinf=huge, neginf=-xp.inf)  # a singular Hessian has no determinant
    weights = xp.exp(scores - scores.max())
    return weights / weights.sum()


def away_from_saddles(path: Solution, usable: Array) -> Solution:
    """The same solutions, each with at least half of its penalties' curvature in every direction.

    A likelihood that curves the wrong way can all but cancel a penalty, but only close to the estimate. Laplace's
    approximation would take that for a wide peak: it would favour that penalty, and give it a vast variance.
    """
    hessians, is_usable = path.penalized.hessian, usable[:, None, None]
    curvatures = xp.where(is_usable, hessians, xp.eye(hessians.shape[1]))
    diagonals = xp.abs(xp.diagonal(curvatures, axis1=1, axis2=2))[:, :, None]
    scales = xp.maximum(diagonals, 1e-30 * diagonals.max(axis=1, keepdims=True)) ** -0.5
    values, vectors = xp.linalg.eigh(scales * curvatures * scales.mT)
    roots = scales * vectors / xp.sqrt(xp.maximum(values, 1e-14))[:, None]
    shares, axes = xp.linalg.eigh(roots.mT @ xp.where(is_usable, hessians - path.information, 0) @ roots)
    lacking, directions = xp.maximum(shares / 2 - 1, 0), curvatures @ roots @ axes
    penalized = path.penalized._replace(hessian=hessians + (directions * lacking[:, None]) @ directions.mT)
    return path._replace(penalized=penalized, log_determinant=path.log_determinant + xp.log1p(lacking).sum(axis=1))


def within_information(covariance: Array, path: Solution, weights: Array, unit_weight: float = 1.0) -> Array:
    """A covariance averaged over the penalties, with no variance beyond what a normal likelihood would allow.

    That is the likelihood's own variance, plus the fits' squared distances, which their deviances bound. Under a curved
    one, a fit can be far off in its parameters and yet agree in what the data fix, such as the risk by a first visit.
    """
    best = weights.argmax()
    most = 1 + 2 * weights @ xp.where(weights > 0, xp.abs(path.loglik - path.loglik[best]), 0) / unit_weight
    variances, vectors = xp.linalg.eigh(covariance)
    root = vectors * xp.sqrt(xp.maximum(variances, 0))[None]
    ratios, axes = xp.linalg.eigh(root.T @ path.information[best] @ root)
    excess = root @ axes * xp.sqrt(1 - most / xp.maximum(ratios, most))[None]
    return covariance - excess @ excess.T


class PenalizedModel(Protocol):
    """A `Model` that can say how to choose the penalty on its baseline."""

    @property
    def baseline_size(self) -> int:
        """The number of the baseline's parameters."""

    def penalties(self, rows: Rows) -> Array:
        """The usual ones to choose from."""

    def penalty_prior(self) -> PenaltyPrior:
        """The roughness as a prior."""


class Choice(NamedTuple):
    """The penalty that marginal likelihood chose.

    Attributes:
        solution: The fit there. Check its status.
        penalty: That penalty.
        weights: The posterior probability of each that was tried.
        covariance: That of the parameters, averaged over the penalties.
    """

    solution: Solution
    penalty: Array
    weights: Array
    covariance: Array


@jax.jit
def choose_penalty(model: PenalizedModel, rows: Rows, penalties: Array | None = None) -> Choice:
    """Fit a `default_spline` or a `MixtureAFT` at decreasing penalties, by default its estimator's, and choose one."""
    penalties = model.penalties(rows) if penalties is None else penalties
    path = penalty_path(model, rows, penalties)
    usable = (path.status == int(Status.CONVERGED)) & (path.edf >= path.params.shape[1] - model.baseline_size - 0.5)
    prior = model.penalty_prior()
    path = away_from_saddles(path, usable) if prior.has_saddles else path
    weights = penalty_weights(path, penalties, prior, usable)
    best = weights.argmax()
    shifts = path.params - path.params[best][None]
    each = xp.linalg.inv(path.penalized.hessian) + shifts[:, :, None] * shifts[:, None]
    covariance = xp.tensordot(weights, xp.where((weights > 1e-3)[:, None, None], each, 0), 1)
    covariance = within_information(covariance / xp.where(weights > 1e-3, weights, 0).sum(), path, weights)
    return Choice(take(path, best), penalties[best], weights, covariance)

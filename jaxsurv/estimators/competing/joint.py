"""The maximum of the likelihood of all causes, from a fit of each.

With exact times and known causes those fits are that maximum. Otherwise they give the models, their penalties and a
start, and the causes are then fitted together.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jax.sharding import Mesh
from scipy.linalg import block_diag

from jaxsurv.core import CompetingHazards
from jaxsurv.core.causes.quadrature import log_incidence, panel_edges
from jaxsurv.core.rows import take
from jaxsurv.data.events import UNKNOWN_CAUSE
from jaxsurv.data.sample import Sample
from jaxsurv.engine.matrices import covariance_root, inverse, widening
from jaxsurv.engine.penalty_path import without_bounds
from jaxsurv.engine.problem import Optimum, Problem, failure
from jaxsurv.engine.scaling import Scaling
from jaxsurv.errors import ConvergenceError, warn
from jaxsurv.estimators.competing.side_by_side import CauseRows
from jaxsurv.prediction.curves import ModelCurves
from jaxsurv.runtime.sandwich import sandwich_filling
from jaxsurv.uncertainty.around_maximum import Likelihood

_DRIFT = 0.05  # the most that the quadrature may move an estimate, in standard errors
_MOST_PANELS = 128
_MANY_ROWS = 20_000  # from here on, it pays to try the fewest panels
_PROBED_ROWS = 4096


def joint_optimum(rows: CauseRows, each: list[Likelihood], mesh: Mesh | None) -> Optimum:
    """The maximum for all causes, from each one's own."""
    sample, optima = rows.sample, [own.optimum for own in each]
    apart = _side_by_side(sample, optima)
    if not sample.is_coupled:
        if not sample.robust:
            return apart
        scores = np.hstack([own.all_scores()[at] for own, at in zip(each, rows.rows, strict=True)])
        return apart._replace(meat=sandwich_filling(sample, [(slice(None), scores)]))
    problem, estimate = Problem.of(sample, mesh, "competing_risks", apart.scaling), apart.estimate
    model, solved = _refined(apart.model, estimate, problem), None
    solver = problem.solver(model)
    while model is not solved:
        solution = solver.solve(model, 1.0, estimate)
        _require_settled(solution, apart)
        estimate, solved = solution.params, model
        model = _refined(model, estimate, problem)
    if any(getattr(getattr(own, "kernel", None), "shape", None) for own in model.models):
        solution = take(without_bounds(take(solution, None)), 0)
    optimum = solver.optimum(model, solution, 1)._replace(df=apart.df, units=apart.units)
    if apart.covariance is None:
        return optimum
    stretch = block_diag(*(widening(own.precision, _covariance(own)) for own in optima))
    root = stretch @ covariance_root(optimum.precision)
    return optimum._replace(covariance=root @ root.T)


def _side_by_side(sample: Sample, optima: list[Optimum]) -> Optimum:
    """The causes' own maxima as one, with no covariance between them."""

    def each(name: str, of: Any = optima) -> list[Any]:
        return [getattr(part, name) for part in of]

    scalings, first = each("scaling"), optima[0]
    unit, matrices = first.scaling.unit, each("matrix", scalings)
    model = CompetingHazards(
        tuple(each("model")),
        np.array(each("unit", scalings)) / unit,  # type: ignore[arg-type]
        np.array(each("penalty"), float),  # type: ignore[arg-type]
        tuple(map(len, each("estimate"))),
        tuple(matrix.shape[1] for matrix in matrices),
        4 if sample.bounded.sum() > _MANY_ROWS else 8,
        bool(np.any(sample.exact & (sample.cause == UNKNOWN_CAUSE))),
    )
    is_widened = any(own.covariance is not None or own.terms for own in optima)
    fields: dict[str, Any] = {name: sum(each(name)) for name in ("loglik", "penalized_loglik", "edf")}
    fields |= {name: min(each(name)) for name in ("df", "units")}  # the more cautious
    fields |= {name: np.concatenate(each(name)) for name in ("estimate", "free")}
    fields |= {name: block_diag(*each(name)) for name in ("precision", "information")}
    covariance = block_diag(*map(_covariance, optima)) if is_widened else None
    return first._replace(
        model=model,
        scaling=Scaling.side_by_side(scalings),
        penalty=1.0,
        meat=None,
        terms=(),
        sd_profile=None,
        notes=(),
        covariance=covariance,
        **fields,
    )


def _covariance(optimum: Optimum) -> np.ndarray:
    return inverse(optimum.precision) if optimum.covariance is None else optimum.covariance


def _refined(model: Any, estimate: np.ndarray, problem: Problem) -> CompetingHazards:
    """The model with enough panels in its quadrature.

    They are doubled until the rows' log-likelihoods hardly change, which bounds the change of any estimate.
    """
    sample, scaling = problem.sample, problem.scaling
    rows = np.flatnonzero(sample.bounded)
    if not len(rows):
        return model
    some = rows[:: -(-len(rows) // _PROBED_ROWS)]
    columns = model.split_inputs(scaling.apply(sample.x[some]))
    causes = [
        ModelCurves(each, params[None], x, scaling.unit * float(unit))
        for (each, params), x, unit in zip(model.split(estimate), columns, model.units, strict=True)
    ]

    def values(panels: int) -> np.ndarray:
        edges = panel_edges(sample.lower[some], sample.upper[some], panels).T[None]
        cumulative = np.array([np.diff(cause.between(np.zeros((1, 1, 1)), edges))[0].T for cause in causes])
        return log_incidence(cumulative.clip(1e-300), np.asarray(sample.cause)[some])

    coarse = values(model.panels)
    while True:
        fine = values(2 * model.panels)
        drift = np.sqrt(np.average((fine - coarse) ** 2, weights=sample.weights[some]) * sample.counts[rows].sum())
        if not drift > _DRIFT:
            return model
        if model.panels >= _MOST_PANELS:
            warn(f"The hazards change so fast within the intervals that an estimate may be off by {drift:.2g} errors.")
            return model
        model, coarse = replace(model, panels=2 * model.panels), fine


def _require_settled(solution: Any, apart: Optimum) -> None:
    """Raise if the solver failed, or if the joint likelihood is flat where the causes' own ones curved."""
    reason, root = failure(solution.status), covariance_root(apart.precision)
    hessian = solution.penalized.hessian + np.diag(np.where(solution.free, 0, np.diag(apart.precision)))
    if reason or np.linalg.eigvalsh(root.T @ hessian @ root).min() < 1e-6:
        raise ConvergenceError(
            f"The joint likelihood has no maximum ({reason or 'it is flat'}). The likely cause "
            "is that the intervals are too wide, or the known causes too few, to tell the causes' hazards apart. Merge "
            "causes, or use a simpler model: a spline with penalty=0 needs fewer knots, or its default penalty."
        )

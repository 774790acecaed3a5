"""The result of `competing_risks` with a model for each cause, at the maximum of the likelihood of all.

With exact times and known causes those fits are that maximum. Otherwise they give the models, their penalties and a
start, and the causes are then fitted together.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from scipy.linalg import block_diag

from jaxsurv import core
from jaxsurv.core import CompetingHazards
from jaxsurv.core.causes.intervals import log_incidence, panel_edges
from jaxsurv.core.likelihood import take
from jaxsurv.curves.smooth import ModelCurves
from jaxsurv.errors import ConvergenceError, DataError, warn
from jaxsurv.estimators.competing.causes import CauseRows, CoxCauses, SmoothCauses, ends_for_cause
from jaxsurv.fit.penalties import without_bounds
from jaxsurv.fit.problem import Optimum, Problem, failure
from jaxsurv.fit.scaling import Scaling
from jaxsurv.fit.variance import covariance_root, inverse, sandwich_filling, widening
from jaxsurv.formula.response import UNKNOWN_CAUSE
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.parts import Parts, Sampling, parts_of
from jaxsurv.results.competing import CauseParts, CompetingFit, count_by_cause
from jaxsurv.results.summary import Summary, robust_notes, summarize
from jaxsurv.saving.schema import register_fields, saved_as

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


class CauseHazardsRecord(NamedTuple):
    sample: Sample  # under all causes' terms together
    fits: list[Any]  # one for each cause, with the others as censoring
    optimum: Optimum | None  # of the likelihood of all causes; Cox's models have none
    notes: list[str]


@saved_as("cause_hazards", CauseHazardsRecord)
class CauseHazardsFit(CompetingFit[CauseHazardsRecord]):
    """What `competing_risks` returns with a model. It has all causes' coefficients, named as in "death: age"."""

    @property
    def loglik(self) -> float:
        """The log-likelihood of the times and the causes; for Cox's models, the sum of the partial ones."""
        optimum = self._record.optimum
        return sum(fit.loglik for fit in self._record.fits) if optimum is None else optimum.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of all causes."""
        optimum = self._record.optimum
        return sum(fit.edf for fit in self._record.fits) if optimum is None else optimum.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf."""
        return 2 * self.edf - 2 * self.loglik

    @property
    def ties(self) -> str:
        """The rule for tied events. Only Cox's models have one."""
        return " and ".join(dict.fromkeys(fit.ties for fit in self._record.fits))

    def summary(self) -> Summary:
        sample, _, optimum, notes = self._record
        facts = {
            "Events": count_by_cause(self._parts),
            "Fitted": "all causes together" if sample.is_coupled else "each cause with the others as censoring",
            "Log partial likelihood" if optimum is None else "Log-likelihood": f"{self.loglik:.3f}",
        }
        table = self._coefficients.table() if len(self.coef) else self._incidence_table(self.causes)
        lines = [
            cause for cause in self._causes if (own := parts_of(cause).regression) and own.optimum.has_chosen_terms
        ]
        more = [f"fit.cause({cause.name!r}).summary() shows that cause's penalized terms." for cause in lines[:1]]
        return summarize(self._parts, facts, table, [*notes, *robust_notes(sample), *more])

    def __jaxsurv_cause__(self, position: int) -> CauseParts:
        parts = self._models.one(self._parts, position)
        named = parts.coefficients
        table = (
            named.table
            if named and (named.names or (parts.regression and parts.regression.optimum.terms))
            else partial(self._incidence_table, [self.causes[position]])
        )
        return CauseParts(parts, table, _no_groups, partial(self._alone, position))

    @cached_property
    def _models(self) -> CoxCauses | SmoothCauses:
        sample, fits, optimum, _ = self._record
        each = [parts_of(fit) for fit in fits]
        rows = CauseRows.of(sample, [parts.sample for parts in each])
        if optimum is None:
            return CoxCauses.of(rows, fits)
        return SmoothCauses.of(rows, each, optimum, Sampling(self._for_sampling, 1, self._variables, each))

    def _assemble(self) -> Parts:
        parts = self._models.whole()
        return replace(parts, rows=replace(parts.fitted_rows, fit_again=self._again))

    def _again(self, sample: Sample) -> "CauseHazardsFit":
        """`sample` has the causes' covariates side by side."""
        causes, fits = self._models.causes, []
        for position, (parts, columns) in enumerate(zip(causes.each, causes.rows.columns, strict=True)):
            fit_again = parts.fitted_rows.fit_again
            assert fit_again
            lower, upper = ends_for_cause(sample, position)
            own = replace(sample, x=sample.x[:, columns], covariates=parts.sample.covariates, cause=None, causes=[])
            fits.append(fit_again(replace(own, lower=lower, upper=upper).with_seen_groups()))
        return combine(sample, fits, [])

    def _alone(self, position: int) -> Any:
        if self._record.sample.is_coupled:
            raise DataError(
                "With intervals or unknown causes, the causes are fitted together and none has a fit alone."
            )
        return self._record.fits[position]

    def _incidence_table(self, names: list[Any]) -> pd.DataFrame:
        sample = self._parts.sample
        if sample.covariates.columns:
            return pd.DataFrame()
        ages, columns = np.linspace(sample.entry.min(), sample.last.max(), 6)[1:], {}
        for name in names:
            columns[f"{name}: incidence" if len(names) > 1 else "incidence"] = self.cause(name).incidence(ages)
        return pd.DataFrame(columns, [f"age {age:.4g}" for age in ages])

    def _for_sampling(self) -> "CauseHazardsFit":
        """The fit that NUTS starts from. A cause's model may ask for another, as a spline without a penalty does."""
        sample, fits, _, notes = self._record
        starts = [start() if (start := parts_of(fit).sampling.start) else fit for fit in fits]
        is_same = all(new is old for new, old in zip(starts, fits, strict=True))
        return self if is_same else combine(sample, starts, notes)

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        causes, tables = self._models.causes, defaultdict(list)
        for cause, parts, entries in zip(self.causes, causes.each, causes.entries, strict=True):
            for name, table in parts.sampling.variables(draws[:, entries]).items():
                tables[name].append(table.add_prefix(f"{cause}: "))
        return {name: pd.concat(each, axis=1) for name, each in tables.items()}


def combine(sample: Sample, fits: list[Any], notes: list[str], mesh: Any = None) -> CauseHazardsFit:
    """The fit of all causes, from one of each."""
    each = [parts_of(fit) for fit in fits]
    likelihoods = [own for parts in each if (own := parts.fitted_rows.likelihood)]
    rows = CauseRows.of(sample, [parts.sample for parts in each])
    optimum = joint_optimum(rows, likelihoods, mesh) if likelihoods else None
    return CauseHazardsFit(CauseHazardsRecord(sample, fits, optimum, notes))


def _no_groups() -> NoReturn:
    raise DataError(
        "Gray's test compares groups without a model: leave out model=. Here, contrast compares incidences, and "
        "wald_tests the cause's hazards."
    )


register_fields("competing_model", core.CompetingHazards, "models units penalties sizes widths panels unknown_points")

"""The result of `competing_risks` with a model for each cause, at the maximum of the likelihood of all.

Each cause is first fitted with the others as censoring. With exact times and known causes those fits are that maximum.
Otherwise they give the models, their penalties and a start, and the causes are then fitted together.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from scipy.linalg import block_diag

from jaxsurv.core import CompetingHazards, Model, Solution
from jaxsurv.core.causes.intervals import log_incidence, panel_edges
from jaxsurv.core.likelihood import take
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.splines.hazard import SplineKernel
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
from jaxsurv.parts import Parts, Result, Sampling, parts_of
from jaxsurv.results.competing import CauseParts, CompetingFit, count_by_cause
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, robust_notes, summarize
from jaxsurv.saving.schema import register_fields, saved_as

_DRIFT = 0.05  # the most that the quadrature may move an estimate, in standard errors
_MOST_PANELS = 128
_MANY_ROWS = 20_000  # from here on, it pays to try the fewest panels
_PROBED_ROWS = 4096


def _joint_optimum(rows: CauseRows, each: list[Likelihood], mesh: Mesh | None) -> Optimum[CompetingHazards]:
    """The maximum for all causes, from each one's own."""
    sample = rows.sample
    optima = [cause.optimum for cause in each]
    apart = _side_by_side(sample, optima)
    if not sample.is_coupled:
        if not sample.robust:
            return apart
        scores = np.hstack([cause.all_scores()[at] for cause, at in zip(each, rows.rows, strict=True)])
        return apart._replace(meat=sandwich_filling(sample, [(slice(None), scores)]))
    problem = Problem.of(sample, mesh, "competing_risks", apart.scaling)
    estimate = apart.estimate
    model = _refined(apart.model, estimate, problem)
    solved = None
    solver = problem.solver(model)
    while model is not solved:
        solution = solver.solve(model, 1.0, estimate)
        _require_settled(solution, apart)
        estimate = np.asarray(solution.params)
        solved = model
        model = _refined(model, estimate, problem)
    if any(map(_has_shape, model.models)):
        solution = take(without_bounds(take(solution, None)), 0)
    optimum = solver.optimum(model, solution, 1)._replace(df=apart.df, units=apart.units)
    if apart.covariance is None:
        return optimum
    stretch = block_diag(*(widening(cause.precision, _covariance(cause)) for cause in optima))
    root = stretch @ covariance_root(optimum.precision)
    return optimum._replace(covariance=root @ root.T)


def _has_shape(model: Model) -> bool:
    """Whether it is a spline hazard that must rise or fall."""
    return isinstance(model, Regression) and isinstance(model.kernel, SplineKernel) and bool(model.kernel.shape)


def _side_by_side(sample: Sample, optima: list[Optimum]) -> Optimum[CompetingHazards]:
    """The causes' own maxima as one, with no covariance between them."""
    first = optima[0]
    scalings = [cause.scaling for cause in optima]
    model = CompetingHazards(
        tuple(cause.model for cause in optima),
        np.array([scaling.unit for scaling in scalings]) / first.scaling.unit,
        np.array([cause.penalty for cause in optima], float),
        tuple(len(cause.estimate) for cause in optima),
        tuple(scaling.matrix.shape[1] for scaling in scalings),
        4 if sample.bounded.sum() > _MANY_ROWS else 8,
        bool(np.any(sample.exact & (sample.cause == UNKNOWN_CAUSE))),
    )
    is_widened = any(cause.covariance is not None or cause.terms for cause in optima)
    covariance = block_diag(*map(_covariance, optima)) if is_widened else None
    return first._replace(
        model=model,
        scaling=Scaling.side_by_side(scalings),
        penalty=1.0,
        meat=None,
        terms=(),
        components=(),
        notes=(),
        covariance=covariance,
        loglik=sum(cause.loglik for cause in optima),
        penalized_loglik=sum(cause.penalized_loglik for cause in optima),
        edf=sum(cause.edf for cause in optima),
        df=min(cause.df for cause in optima),  # the more cautious, as for the units
        units=min(cause.units for cause in optima),
        estimate=np.concatenate([cause.estimate for cause in optima]),
        free=np.concatenate([cause.free for cause in optima]),
        precision=block_diag(*(cause.precision for cause in optima)),
        information=block_diag(*(cause.information for cause in optima)),
    )


def _covariance(optimum: Optimum) -> np.ndarray:
    return inverse(optimum.precision) if optimum.covariance is None else optimum.covariance


def _refined(model: CompetingHazards, estimate: np.ndarray, problem: Problem) -> CompetingHazards:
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
        ModelCurves(each, np.asarray(params)[None], x, scaling.unit * float(unit))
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
        model = replace(model, panels=2 * model.panels)
        coarse = fine


def _require_settled(solution: Solution, apart: Optimum) -> None:
    """Raise if the solver failed, or if the joint likelihood is flat where the causes' own ones curved."""
    reason = failure(solution.status)
    root = covariance_root(apart.precision)
    hessian = solution.penalized.hessian + np.diag(np.where(solution.free, 0, np.diag(apart.precision)))
    if reason or np.linalg.eigvalsh(root.T @ hessian @ root).min() < 1e-6:
        raise ConvergenceError(
            f"The joint likelihood has no maximum ({reason or 'it is flat'}). The likely cause "
            "is that the intervals are too wide, or the known causes too few, to tell the causes' hazards apart. Merge "
            "causes, or use a simpler model: a spline with penalty=0 needs fewer knots, or its default penalty."
        )


class CauseHazardsRecord(NamedTuple):
    sample: Sample  # under all causes' terms together
    fits: list[Any]  # a `CoxFit` or a `LikelihoodFit` for each cause, with the others as censoring
    optimum: Optimum[CompetingHazards] | None  # of the likelihood of all causes; Cox's models have none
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
        notes = [*notes, *robust_notes(sample)]
        for cause in self._causes:
            regression = parts_of(cause).regression
            if regression and regression.optimum.has_chosen_terms:
                notes.append(f"fit.cause({cause.name!r}).summary() shows that cause's penalized terms.")
                break
        return summarize(self._parts, facts, table, notes)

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
        causes = self._models.causes
        fits = []
        for position, (parts, columns) in enumerate(zip(causes.each, causes.rows.columns, strict=True)):
            fit_again = parts.fitted_rows.fit_again
            assert fit_again
            lower, upper = ends_for_cause(sample, position)
            of_cause = replace(
                sample, x=sample.x[:, columns], covariates=parts.sample.covariates, cause=None, causes=[]
            )
            fits.append(fit_again(replace(of_cause, lower=lower, upper=upper).with_seen_groups()))
        return combine(sample, fits, [])

    def _alone(self, position: int) -> Fit:
        if self._record.sample.is_coupled:
            raise DataError(
                "With intervals or unknown causes, the causes are fitted together and none has a fit alone."
            )
        return self._record.fits[position]

    def _incidence_table(self, names: list[Any]) -> pd.DataFrame:
        sample = self._parts.sample
        if sample.covariates.columns:
            return pd.DataFrame()
        ages = np.linspace(sample.entry.min(), sample.last.max(), 6)[1:]
        columns = {}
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
        causes = self._models.causes
        tables = defaultdict(list)
        for cause, parts, entries in zip(self.causes, causes.each, causes.entries, strict=True):
            for name, table in parts.sampling.variables(draws[:, entries]).items():
                tables[name].append(table.add_prefix(f"{cause}: "))
        return {name: pd.concat(each, axis=1) for name, each in tables.items()}


def combine(sample: Sample, fits: Sequence[Result], notes: list[str], mesh: Mesh | None = None) -> CauseHazardsFit:
    """The fit of all causes, from one of each."""
    each = [parts_of(fit) for fit in fits]
    likelihoods = [parts.fitted_rows.likelihood for parts in each if parts.fitted_rows.likelihood]
    rows = CauseRows.of(sample, [parts.sample for parts in each])
    optimum = _joint_optimum(rows, likelihoods, mesh) if likelihoods else None
    return CauseHazardsFit(CauseHazardsRecord(sample, list(fits), optimum, notes))


def _no_groups() -> NoReturn:
    raise DataError(
        "Gray's test compares groups without a model: leave out model=. Here, contrast compares incidences, and "
        "wald_tests the cause's hazards."
    )


register_fields("competing_model", CompetingHazards, "models units penalties sizes widths panels unknown_points")

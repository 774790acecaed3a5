"""What the regressions share: their terms and cautions, what few failures call for, and what the AFT models add."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.core.regression.kernels import Regression
from jaxsurv.curves.family import CurveFamily
from jaxsurv.errors import ConvergenceError, DataError, first_few, warn
from jaxsurv.estimators.background import small_excess
from jaxsurv.estimators.crowded import FEW_COLUMNS, unshrunk_columns
from jaxsurv.fit.problem import Optimum, Problem
from jaxsurv.fit.variance import inverse
from jaxsurv.formula.cautions import levels_of, outlier_notes
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import TIE, Response
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.terms import REGRESSION_TERMS
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.fieller import LooseScale
from jaxsurv.limits.held import Held
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.profile import Profile, needs_profile
from jaxsurv.parts import Parts
from jaxsurv.questions.parameters import other_coefficients
from jaxsurv.results.fit import likelihood_parts

COX_TAKES = (*REGRESSION_TERMS, "repeated events", "events at 0")
LIKELIHOOD_TAKES = (*REGRESSION_TERMS, "repeated events", "truncated_at")
_EVENTS_FOR_EACH_COLUMN = 5
_TRUNCATED_TOO_EARLY = "Truncated data fix the scale only if the failures thin out before the truncation."


def with_cautions(problem: Problem, optimum: Optimum, *cautions: str) -> Optimum:
    """Give the fit's notes and these cautions as one warning, and keep them for the summary."""
    columns = unshrunk_columns(problem)
    events = problem.sample.counts @ problem.sample.failed
    notes = [*optimum.notes, *cautions, *small_excess(problem.sample, optimum.edf)]
    if columns > FEW_COLUMNS and events < _EVENTS_FOR_EACH_COLUMN * columns:
        notes.append(
            f"There are only {events:.3g} events for {columns} columns, so the estimates are too extreme and will "
            "predict new units badly. Pass shrink=True, or use fewer terms."
        )
    spreads = dict(zip(problem.scaling.kept.tolist(), problem.scaling.spread, strict=True))
    said = notes + outlier_notes(problem.sample, spreads)  # these name rows, so they are not saved
    if said:
        warn("\n".join(said))
    return optimum._replace(notes=tuple(notes))


def regression_coefficients(likelihood: Likelihood, ratio: str) -> Coefficients:
    optimum = likelihood.optimum
    named = Coefficients.of_design(likelihood.sample, optimum.scaling, optimum.estimate, likelihood.covariance, ratio)
    named = replace(named, df=likelihood.df, leverage=optimum.leverage, loose_scales=LooseScale.of(optimum))
    return named.under_weak_prior(Held.of(likelihood, named.matrix))


def regression_family(title: str, likelihood: Likelihood, **options: Any) -> CurveFamily:
    fitted = likelihood.fitted
    options |= {"row_cost": fitted.optimum.model.row_cost, "features": fitted.features, "latent": fitted.latent()}
    return CurveFamily(title, fitted.curves, True, **options)


def regression_parts(likelihood: Likelihood, family: CurveFamily, ratio: str, **more: Any) -> Parts:
    """`more` is as for `likelihood_parts`."""
    return likelihood_parts(
        likelihood, family, regression_coefficients(likelihood, ratio), regression=likelihood.fitted, **more
    )


def with_profile(parts: Parts) -> Parts:
    """The same parts, with likelihood-ratio limits in place of normal ones where those would not cover."""
    likelihood = parts.fitted_rows.likelihood
    if not (likelihood and isinstance(parts.uncertainty, Normal) and needs_profile(likelihood)):
        return parts
    profile = Profile(likelihood, parts.uncertainty)
    coefficients = parts.coefficients
    if coefficients is not None:
        coefficients = replace(coefficients, own_limits=profile.linear_limits)
    return replace(parts, uncertainty=profile, coefficients=coefficients)


def limits_method(parts: Parts) -> str:
    """The method behind the limits, in words for the summary."""
    likelihood = parts.fitted_rows.likelihood
    if likelihood and needs_profile(likelihood):
        why = "few" if parts.sample.truncation is None else "truncated"
        return f"likelihood ratio, as failures are {why}; se and z are Wald's"
    method = "Wald, from the sandwich" if parts.sample.robust else "Wald"
    if parts.regression and parts.regression.optimum.has_chosen_terms:
        method += "; allowing for the choice of penalties"
    return method + of_loose_scale(parts)


def of_loose_scale(parts: Parts) -> str:
    """What a summary adds to the method behind its limits."""
    is_loose = parts.coefficients and parts.coefficients.loose_scales
    return "; Fieller's for the ratios and their p-values, as the scale is loose" if is_loose else ""


def too_few_failures(likelihood: Likelihood) -> list[str]:
    """A note, if there are under two failures for each parameter after the first."""
    sample, optimum = likelihood.sample, likelihood.optimum
    failures = sample.counts @ sample.failed
    size = round(optimum.edf) if optimum.has_chosen_terms else len(optimum.estimate)
    if optimum.is_partial or failures >= 2 * size - 1:
        return []
    verb, noun = ("is", "failure") if failures == 1 else ("are", "failures")
    return [
        f"There {verb} only {failures:.3g} {noun} for {size} "
        "parameters, so the estimates are rough and their limits may not cover. Use a model with fewer, such as "
        "parametric_aft with fewer terms or family='exponential', or pool the data with those of similar units."
    ]


def prepare_aft(
    formula: str | Response,
    data: Any,
    weights: str | ArrayLike | None,
    robust: bool | None,
    scale: str | None,
    cure: str | None = None,
    background: object = None,
) -> Sample:
    """Strata are categories of the scale."""
    more = {}
    for option, predictor, side in (("scale", "log_scale", scale), ("cure", "cure", cure)):
        if not isinstance(side, str | None):
            raise DataError(f"{option} must be a right-hand side, such as 'sex' or '1', not {side!r}.")
        text = (side or "").strip().removeprefix("~")
        if text:
            more[predictor] = text
    return prepare(
        formula,
        data,
        weights,
        robust=robust,
        more=more,
        takes=LIKELIHOOD_TAKES,
        strata_as_scale=True,
        background=background,
    )


def aft_table(likelihood: Likelihood, location: Coefficients) -> pd.DataFrame:
    others = [named.table() for named in other_coefficients(likelihood.fitted, location)]
    return pd.concat([location.table(), *others]) if others else location.table()


def require_maximum(sample: Sample, optimum: Optimum[Regression], reason: str) -> None:
    """Raise if the solver failed for `reason`, or stopped only because the likelihood went flat."""
    layout = optimum.model.layout
    is_finite = np.isfinite(optimum.precision).all()
    covariance = inverse(optimum.precision) * min(1, sample.row_weights.mean()) if is_finite else None
    scale = 1.0
    flat = np.zeros(1, bool)
    if "log_scale" in layout.names:
        entries, columns = layout.params["log_scale"], layout.columns["log_scale"]
        rows = sample.x if columns.stop > columns.start else sample.x[:1]
        design = np.column_stack([np.ones(len(rows)), optimum.scaling.apply(rows).x[:, columns]])
        collapsed = design @ optimum.estimate[entries] < np.log(TIE)
        if collapsed.any():
            raise ConvergenceError(
                "The likelihood has no maximum: it grows for ever as the spread of the lifetimes"
                f"{_where(sample, collapsed)} shrinks to 0. The model can pass exactly through every failure there, "
                "and no unit is known to have outlived that age. More failures are needed, fewer terms or strata, "
                "or shrink=True; parametric_aft with family='exponential' has no spread to estimate."
            )
        scale = np.exp(optimum.estimate[entries.start])
        if covariance is not None:
            flat = ~(((design @ covariance[entries, entries]) * design).sum(axis=1) < 100**2)
    if covariance is not None and not (reason or flat.any()) and covariance[0, 0] < (100 * scale) ** 2:
        return
    raise ConvergenceError(
        f"The likelihood has no maximum ({reason or 'it is flat where the solver stopped'}). The likely cause is "
        f"that the data do not fix the location or the spread of the lifetimes{_where(sample, flat)}: too few distinct "
        "event times, intervals that all overlap, only left censoring, or entries too late to show the start of life. "
        + (_TRUNCATED_TOO_EARLY if sample.truncation is not None else "turnbull shows what the data do say.")
    )


def _where(sample: Sample, rows: np.ndarray) -> str:
    """The strata, or the categories of the scale, that these distinct rows fill."""
    if rows.all() or not rows.any():
        return ""
    names = [name for name, members in levels_of(sample, sample.covariates.designs[1]).items() if rows[members].all()]
    return f" with {first_few(names)}" if names else " of some units"

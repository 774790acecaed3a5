"""What the four regressions share: their terms, their cautions, and the parts of their results."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.data.cautions import outlier_notes
from jaxsurv.data.formula_terms import REGRESSION_TERMS
from jaxsurv.engine.problem import Optimum, Problem
from jaxsurv.engine.scaling import plain_columns
from jaxsurv.errors import warn
from jaxsurv.parts import Parts
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.results.likelihood_fit import likelihood_parts
from jaxsurv.uncertainty.around_maximum import Likelihood
from jaxsurv.uncertainty.coefficients import Coefficients

COX_TAKES = (*REGRESSION_TERMS, "repeated events", "events at 0")
LIKELIHOOD_TAKES = (*REGRESSION_TERMS, "repeated events", "truncated_at")
_EVENTS_FOR_EACH_COLUMN, _FEW_COLUMNS = 5, 3


def with_cautions(problem: Problem, optimum: Optimum, *cautions: str) -> Optimum:
    """Give the fit's notes and these cautions as one warning, and keep them for the summary."""
    columns = np.isin(plain_columns(problem.sample), problem.scaling.kept).sum()
    events = problem.sample.counts @ problem.sample.failed
    notes = [*optimum.notes, *cautions]
    if not problem.shrink and columns > _FEW_COLUMNS and events < _EVENTS_FOR_EACH_COLUMN * columns:
        notes.append(
            f"There are only {events:.3g} events for {columns} columns, so the estimates are too extreme and will "
            "predict new units badly. Pass shrink=True, or use fewer terms."
        )
    spreads = dict(zip(problem.scaling.kept.tolist(), problem.scaling.spread, strict=True))
    if said := notes + outlier_notes(problem.sample, spreads):  # these name rows, so they are not saved
        warn("\n".join(said))
    return optimum._replace(notes=tuple(notes))


def regression_coefficients(likelihood: Likelihood, ratio: str) -> Coefficients:
    optimum = likelihood.optimum
    named = Coefficients.of_design(likelihood.sample, optimum.scaling, optimum.estimate, likelihood.covariance, ratio)
    return replace(named, df=likelihood.df)


def regression_family(title: str, likelihood: Likelihood, **options: Any) -> CurveFamily:
    model, size = likelihood.optimum.model, len(likelihood.optimum.estimate)
    latent = None if model.effects is None else model.effects.one_error(size)
    options |= {"row_cost": model.row_cost, "features": likelihood.fitted.features, "latent": latent}
    return CurveFamily(title, likelihood.fitted.curves, True, **options)


def regression_parts(likelihood: Likelihood, family: CurveFamily, ratio: str, **more: Any) -> Parts:
    """`more` is as for `likelihood_parts`."""
    return likelihood_parts(
        likelihood, family, regression_coefficients(likelihood, ratio), regression=likelihood.fitted, **more
    )

"""What a regression's terms do: the effect of one column, those of a frailty's groups, and their sum."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.data.covariates import Covariates
from jaxsurv.data.evaluation import columns_in
from jaxsurv.data.expressions import restore_names
from jaxsurv.data.formula_terms import parse
from jaxsurv.engine.penalized_terms import coefficient_matrix
from jaxsurv.errors import DataError, first_few, suggest, warn
from jaxsurv.parts import Parts
from jaxsurv.prediction.fitted import FittedModel
from jaxsurv.questions.term_tests import term_table
from jaxsurv.runtime.compiling import on_host

LIMITS = ["estimate", "lower", "upper"]


def regression_of(parts: Parts, what: str) -> FittedModel:
    if parts.regression is None or parts.family.as_units:
        if parts.study.causes and parts.coefficients and parts.family.cause is None:
            raise DataError(f"Each cause has its own {what}: ask fit.cause(name).")
        raise DataError(
            f"This result ({parts.family.title}) has no {what}. cox, spline_hazard, parametric_aft and mixture_aft do."
        )
    return parts.regression


def terms(parts: Parts, level: float) -> pd.DataFrame:
    level = caps.require_between("level", level, 0, 1)
    regression = regression_of(parts, "terms")
    assert parts.coefficients
    return term_table(regression, parts.study.formula, parts.coefficients, level)


def columns_by_term(covariates: Covariates) -> dict[str, list[str]]:
    """The data's columns that each of the main terms reads."""
    design = covariates.designs[0]
    syntax = parse(design.text)
    trees = {
        restore_names(":".join(f.expr for f in term.factors)): [
            syntax.factors[f.expr] for f in term.factors if f.expr in syntax.factors
        ]
        for term in syntax.formula
    }
    return {term: columns_in(own, design.functions) for term, own in trees.items() if own}


def typical_row(covariates: Covariates) -> pd.DataFrame:
    rows = pd.DataFrame(covariates.profiles or None, index=None if covariates.profiles else [0])
    return rows.iloc[[(len(rows) - 1) // 2]].reset_index(drop=True)


def effect(parts: Parts, column: str, values: Any, versus: Any, newdata: Any, level: float) -> pd.DataFrame:
    regression = regression_of(parts, "effects")
    covariates = regression.covariates
    scaling = regression.optimum.scaling
    layout = regression.optimum.model.layout
    if column in covariates.optional_columns:
        raise DataError(f"{column} names the groups of a frailty. random_effects({column!r}) gives their effects.")
    if column not in covariates.columns:
        raise DataError(f"The fit has no covariate {column!r}. {suggest(str(column), covariates.columns)}")
    if any(column in part.columns for part in [*covariates.designs[1:], *filter(None, [covariates.strata])]):
        raise DataError(
            f"{column} also acts on the strata, the scale or the cure, so no one ratio describes it. "
            "contrast(..., ratio=True) compares two predictions."
        )
    row, values = typical_row(covariates), list(np.atleast_1d(np.asarray(values, object)))
    given = pd.DataFrame() if newdata is None else covariates.frame(newdata)
    if len(given) > 1 or np.ndim(versus):
        raise DataError("An effect is against one value, versus, and for one row of newdata.")
    row = row.assign(**{str(name): list(given[name]) for name in given})
    terms = {term: own for term, own in columns_by_term(covariates).items() if column in own}
    if others := [
        name for name in row if name != column and name not in given and any(name in own for own in terms.values())
    ]:
        settings = first_few([f"{name} = {row[name].iloc[0]}" for name in others])
        warn(f"The effect of {column} depends on other columns, and is given for {settings}. Set them with newdata=.")
    if set(terms) & set(covariates.varying):
        warn(
            f"The effect of {column} changes with time, and this is its mean. "
            "contrast('hazard', ..., ratio=True) gives it at any age."
        )
    versus = row[column].iloc[0] if versus is None else versus
    x = covariates.encode(
        row.iloc[[0] * (len(values) + 1)].reset_index(drop=True).assign(**{column: [*values, versus]})
    )
    if np.isnan(x).any():
        raise DataError("values, versus or newdata has a missing value.")
    change = x[:-1] - x[-1]
    with np.errstate(over="ignore"):
        ratios = np.exp(parts.linear(change @ coefficient_matrix(scaling, layout), covariates.offset(change), level))
    return pd.DataFrame(ratios.T, pd.Index(values, name=column), LIMITS)


def random_effects(parts: Parts, column: str | None, level: float) -> pd.DataFrame:
    regression = regression_of(parts, "random effects")
    groups, effects = regression.covariates.groups, regression.optimum.model.effects
    if groups is None:
        raise DataError("The formula has no frailty(), so there are no random effects.")
    if groups.labels.empty:
        raise DataError("The file was saved with rows=False, which leaves out the effects of the groups.")
    if column not in (None, groups.name, *groups.columns):
        raise DataError(f"The fit's frailty is that of {groups.name!r}, not of {column!r}.")
    blocks = caps.blocks(len(groups.labels), max(len(parts.estimates[0]), parts.uncertainty.size(None, False)))
    maps = (on_host()(effects.linear)(np.arange(block.start, block.stop)) for block in blocks)
    return pd.DataFrame(
        np.hstack([parts.linear(matrix, offset, level) for matrix, offset in maps]).T, groups.labels, LIMITS
    )


def linear_predictor(parts: Parts, newdata: Any) -> np.ndarray:
    regression = regression_of(parts, "linear predictor")
    covariates, scaling, model = regression.covariates, regression.optimum.scaling, regression.optimum.model
    x, params = covariates.encode(covariates.frame(newdata)), parts.estimates.mean(axis=0)[parts.entries]
    coef = coefficient_matrix(scaling, model.layout) @ params[: model.layout.size]
    total = x @ coef + covariates.offset(x)
    if model.layout.intercepts:
        total += params[0] + np.log(scaling.unit) - scaling.centre @ coef - covariates.offset(scaling.centre)
    if covariates.groups and len(known := np.flatnonzero((covariates.group(x) >= 0) & ~np.isnan(total))):
        total[known] += on_host()(model.effects.of)(params, covariates.group(x)[known])
    return total

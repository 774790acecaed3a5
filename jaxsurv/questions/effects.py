"""What a regression's terms do: their tests, the effect of one column, and those of a frailty's groups."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.curves.model import FittedModel
from jaxsurv.errors import DataError, first_few, suggest, unheard, warn
from jaxsurv.fit.terms import coefficient_matrix
from jaxsurv.fit.variance import inverse
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.design import Design
from jaxsurv.formula.evaluation import columns_in
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import restore_names
from jaxsurv.formula.terms import parse_terms
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.parts import Parts
from jaxsurv.questions.groups import components_by_term, group_effects, random_term_rows, require_random_terms
from jaxsurv.questions.term_tests import term_test
from jaxsurv.runtime.compiling import on_host

LIMITS = ["estimate", "lower", "upper"]

_GRID = 2001  # values of a column, among which those of the fitted rows are looked up


def term_table(parts: Parts, regression: FittedModel, named: Coefficients, level: float) -> pd.DataFrame:
    covariates, design, optimum = regression.covariates, regression.covariates.designs[0], regression.optimum
    if named.term_table is not None:
        table = named.term_table.copy()
        if covariates.groups:
            table.update(random_term_rows(regression, level)[["sd_lower", "sd_upper"]])
        return table
    layout, size, scaling = optimum.model.layout, optimum.model.layout.size, optimum.scaling
    covariance = inverse(optimum.precision[:size, :size])
    shares = covariance @ optimum.information[:size, :size]
    main, slopes = layout.columns[layout.names[0]], layout.slopes(layout.names[0])
    kept, coefficients = scaling.kept[main], coefficient_matrix(scaling, layout)
    to_parts = _to_components(design, kept) @ scaling.matrix[kept, main]
    by_column = pd.Series(np.diag(to_parts @ shares[slopes, slopes] @ np.linalg.inv(to_parts)), kept)
    wald = named.term_p_values()
    likelihood = parts.rows.likelihood if parts.rows else None

    def tested(name: str, edf: float, straight: np.ndarray = coefficients[:0]) -> tuple[float, float]:
        penalties = [each for each in optimum.terms if each.name == name]
        return edf, term_test(optimum, likelihood, straight, penalties)

    rows = {}
    for term, columns in design.terms.items():
        fitted = np.intersect1d(columns, kept)
        edf = by_column[fitted].sum()
        is_written = re.search(rf"[~+]\s*{re.escape(term)}\s*($|[+*])", parts.study.formula)
        if term in design.smooths:
            _, p_value = tested(term, edf, coefficients[np.intersect1d(design.smooths[term], kept)])
            # A basis that was made for the best of many peaks and steps flatters it, so take Bonferroni's bound.
            rows[term] = edf, np.minimum(p_value * design.smooth_states[term].get("tried", 1), 1)
        elif len(fitted) and (term not in covariates.varying or is_written):
            rows[term] = edf, wald[term]
        for walk in (each for each in optimum.terms if each.name == f"tv({term})"):
            rows[walk.name] = tested(walk.name, edf + np.trace(walk.root @ shares @ np.linalg.pinv(walk.root)))
    for name in (each.name for each in optimum.terms if each.name in design.ridges):
        columns = [at for term in design.ridges[name] for at in design.terms[term]]
        rows[name] = tested(name, by_column[np.intersect1d(columns, kept)].sum())
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), ["edf", "p_value"], float)
    if covariates.groups:
        table = pd.concat([table, random_term_rows(regression, level)]).astype(float)
        table.index = pd.Index(list(table.index), name="term")
    return table


def _to_components(design: Design, kept: np.ndarray) -> np.ndarray:
    """Maps the coefficients of the `kept` columns to as many numbers, which no origin moves from term to term."""
    matrix = np.eye(len(kept))
    for term, components in design.components.items():
        own = np.isin(kept, design.terms.get(term, []))
        if 0 < own.sum() == len(components) == len(design.terms[term]):
            matrix[own] = components[:, kept]
    return matrix if np.linalg.slogdet(matrix)[0] else np.eye(len(kept))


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
    return term_table(parts, regression, parts.coefficients, level)


def columns_by_term(covariates: Covariates) -> dict[str, list[str]]:
    """The data's columns that each of the main terms reads."""
    design = covariates.designs[0]
    syntax = parse_terms(design.text)
    trees = {
        restore_names(":".join(f.expr for f in term.factors)): [
            syntax.factors[f.expr] for f in term.factors if f.expr in syntax.factors
        ]
        for term in syntax.formula
    }
    return {term: columns_in(factors, design.functions) for term, factors in trees.items() if factors}


def typical_row(covariates: Covariates) -> pd.DataFrame:
    rows = pd.DataFrame(covariates.profiles or None, index=None if covariates.profiles else [0])
    return rows.iloc[[(len(rows) - 1) // 2]].reset_index(drop=True)


class Compared(NamedTuple):
    """The two sides of an effect.

    Attributes:
        labels: The values that are compared, under their column's name.
        rows: The covariates with each of them.
        reference: Those with the value to compare them with.
        held: The other columns that the user did not set, which have typical values.
    """

    labels: pd.Index
    rows: pd.DataFrame
    reference: pd.DataFrame
    held: list[str]

    @classmethod
    def read(cls, covariates: Covariates, column: str, values: Any, versus: Any, newdata: Any) -> "Compared":
        if column in covariates.optional_columns:
            raise DataError(f"{column} names the groups of a frailty. random_effects({column!r}) gives their effects.")
        if column not in covariates.columns:
            raise DataError(f"The fit has no covariate {column!r}. {suggest(str(column), covariates.columns)}")
        values = list(np.atleast_1d(np.asarray(values, object)))
        given = pd.DataFrame() if newdata is None else covariates.frame(newdata)
        if len(given) > 1 or np.ndim(versus):
            raise DataError("An effect is against one value, versus, and for one row of newdata.")
        row = typical_row(covariates).assign(**{str(name): list(given[name]) for name in given})
        versus = row[column].iloc[0] if versus is None else versus
        both = row.iloc[[0] * (len(values) + 1)].reset_index(drop=True).assign(**{column: [*values, versus]})
        with unheard():  # whoever uses the rows will warn of them
            if np.isnan(covariates.encode(both)).any():
                raise DataError("values, versus or newdata has a missing value.")
        held = [name for name in row if name != column and name not in given]
        return cls(pd.Index(values, name=column), both.iloc[:-1], both.iloc[-1:], held)

    def warn_of_dependence(self, involved: set[str]) -> None:
        if others := [name for name in self.held if name in involved]:
            settings = first_few([f"{name} = {self.reference[name].iloc[0]}" for name in others])
            warn(
                f"The effect of {self.labels.name} depends on other columns, and is given for {settings}. Set them "
                "with newdata=."
            )


def effect(parts: Parts, column: str, values: Any, versus: Any, newdata: Any, level: float) -> pd.DataFrame:
    regression = regression_of(parts, "effects")
    covariates = regression.covariates
    scaling = regression.optimum.scaling
    layout = regression.optimum.model.layout
    compared = Compared.read(covariates, column, values, versus, newdata)
    if covariates.background and column not in covariates.of_excess().columns:
        raise DataError(
            f"{column} acts only through the life table. contrast(..., ratio=True) compares two predictions."
        )
    if any(column in part.columns for part in [*covariates.designs[1:], *filter(None, [covariates.strata])]):
        raise DataError(
            f"{column} also acts on the strata, the scale or the cure, so no one ratio describes it. "
            "Pass time= for the hazard ratio at one age."
        )
    terms = {term: read for term, read in columns_by_term(covariates).items() if column in read}
    compared.warn_of_dependence({name for read in terms.values() for name in read})
    if set(terms) & set(covariates.varying):
        warn(
            f"The effect of {column} changes with time, and this is its mean over the events. "
            "Pass time= for the ratio at one age."
        )
    x = covariates.encode(pd.concat([compared.rows, compared.reference], ignore_index=True))
    change = x - x[-1]
    matrix, offset = regression.with_known_effects(change @ coefficient_matrix(scaling, layout), x)
    offset = offset + covariates.offset(change)
    with np.errstate(over="ignore"):
        ratios = np.exp(parts.linear(matrix[:-1] - matrix[-1], offset[:-1] - offset[-1], level))
    return pd.DataFrame(ratios.T, compared.labels, LIMITS)


def random_effects(parts: Parts, column: str | None, level: float) -> pd.DataFrame:
    return group_effects(parts, regression_of(parts, "random effects"), column, level)


def variance_components(parts: Parts, level: float) -> pd.DataFrame:
    level = caps.require_between("level", level, 0, 1)
    regression = regression_of(parts, "variance components")
    require_random_terms(regression)
    return pd.concat(components_by_term(regression, level))


def linear_predictor(parts: Parts, newdata: Any) -> np.ndarray:
    regression = regression_of(parts, "linear predictor")
    covariates, scaling, model = regression.covariates, regression.optimum.scaling, regression.optimum.model
    x = covariates.encode(covariates.frame(newdata))
    params = parts.estimates.mean(axis=0)[parts.entries]
    coef = coefficient_matrix(scaling, model.layout) @ params[: model.layout.size]
    total = x @ coef + covariates.offset(x)
    if model.layout.intercepts:
        total += params[0] + np.log(scaling.unit) - scaling.centre @ coef - covariates.offset(scaling.centre)
    if covariates.groups:
        known = np.flatnonzero((covariates.group(x) >= 0).any(axis=1) & ~np.isnan(total))
        for block in caps.blocks(len(known), 4 * len(params)):
            total[known[block]] += on_host()(model.known_shift)(params, scaling.apply(x[known[block]]))
    return total


def column_values(sample: Sample, column: str) -> np.ndarray | None:
    """Those of the distinct rows; None if no term tells them apart, as one that cuts the column into classes."""
    covariates = sample.covariates
    if column not in covariates.ranges:
        return None
    low, high = covariates.ranges[column]
    if (smoothed := sample.design.smooth_arguments(sample.x).get(column)) is not None:
        return smoothed.clip(low, high)
    sets = _columns_reading_only(sample, column)
    if not sets:
        return None
    grid = np.linspace(low, high, _GRID)
    if low > 0 and high > 10 * low:
        grid = np.union1d(grid, np.geomspace(low, high, _GRID))
    try:
        with unheard():
            encoded = covariates.encode(typical_row(covariates).iloc[np.zeros(len(grid), int)].assign(**{column: grid}))
    except DataError:  # values between the data's have no meaning, as for the codes of categories
        return None
    curve, rows = (np.column_stack([x[:, at].sum(axis=1) for at in sets]) for x in (encoded, sample.x))
    for along, values in zip(curve.T, rows.T, strict=True):
        for sign in (1, -1):
            if (sign * np.diff(along) > 0).all():
                return np.interp(sign * values, sign * along, grid)
    from scipy.spatial import KDTree  # which is slow to import, and seldom needed

    # A basis has no column that follows the values throughout, but its columns together make a path.
    tree = KDTree(curve[::2])
    if (np.abs(2 * tree.query(curve)[1] - np.arange(len(grid))) > 4).any():
        return None
    nearest = KDTree(curve).query(rows)[1]
    tangent = np.gradient(curve, grid, axis=0)[nearest]
    beyond = ((rows - curve[nearest]) * tangent).sum(axis=1) / np.maximum((tangent**2).sum(axis=1), 1e-300)
    return (grid[nearest] + beyond).clip(low, high)


def against_terms(sample: Sample, names: list[str], bases: dict[str, list[str]]) -> dict[str, np.ndarray]:
    """What to plot the distinct rows against: the columns of `x` with these `names`, and each smooth's argument.

    The columns of one of the `bases` give way to the data's column behind them.
    """
    design, by_term = sample.design, columns_by_term(sample.covariates)
    against = {name: sample.x[:, design.names.index(name)] for name in names}
    for term, basis in bases.items():
        column = by_term[term][0]
        values = column_values(sample, column)
        if values is not None:
            against = {name: each for name, each in against.items() if name not in basis} | {column: values}
    return against | design.smooth_arguments(sample.x)


def _columns_reading_only(sample: Sample, column: str) -> list[np.ndarray]:
    """Sets of columns of `x` whose sums depend on this column alone. The curves of `s(x, by=g)` add up to one."""
    smooths = sample.design.smooths
    sets = []
    for term, read in columns_by_term(sample.covariates).items():
        is_curve = term in smooths and smooths[term].shape[1] == 1
        if is_curve and read[0] == column and len(read) == (2 if len(smooths[term]) > 1 else 1):
            sets.append(smooths[term][:, 0])
        elif read == [column]:
            sets += [np.array([at]) for at in sample.design.terms[term]]
    return sets

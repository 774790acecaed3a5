"""Each term of a regression: its effective degrees of freedom, and a test of it."""

import re

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from jaxsurv.engine.matrices import inverse, square_root
from jaxsurv.engine.penalized_terms import Term, coefficient_matrix
from jaxsurv.engine.problem import Optimum
from jaxsurv.prediction.fitted import FittedModel
from jaxsurv.runtime.compiling import on_host
from jaxsurv.uncertainty.bands import normal_critical
from jaxsurv.uncertainty.coefficients import Coefficients

_BENDS = 2.0  # the degrees of freedom on which a test looks for a penalized departure


def term_table(regression: FittedModel, formula: str, named: Coefficients, level: float) -> pd.DataFrame:
    covariates, design, optimum = regression.covariates, regression.covariates.designs[0], regression.optimum
    if named.term_table is not None:
        table = named.term_table.copy()
        if optimum.sd_profile:
            limits = optimum.sd_profile.limits(float(normal_critical(level)))
            table.loc[table.index[-1], ["sd_lower", "sd_upper"]] = limits
        return table
    layout, size, scaling = optimum.model.layout, optimum.model.layout.size, optimum.scaling
    covariance = inverse(optimum.precision[:size, :size])
    shares = covariance @ optimum.information[:size, :size]
    main, slopes = layout.columns[layout.names[0]], layout.slopes(layout.names[0])
    kept, coefficients = scaling.kept[main], coefficient_matrix(scaling, layout)
    to_user = scaling.matrix[kept, main]
    by_column = pd.Series(np.diag(to_user @ shares[slopes, slopes] @ np.linalg.inv(to_user)), kept)
    wald, rows = named.wald_tests()["p_value"], {}
    for term, columns in design.terms.items():
        if not len(own := np.intersect1d(columns, kept)):
            continue
        edf = by_column[own].sum()
        if term in design.smooths:
            straight = coefficients[np.intersect1d(design.smooths[term][:, 0], kept)]
            rows[term] = (
                edf,
                _score_test(optimum, covariance, straight, [each for each in optimum.terms if each.name == term]),
            )
        elif term not in covariates.varying or re.search(rf"[~+]\s*{re.escape(term)}\s*($|[+*])", formula):
            rows[term] = edf, wald[term]
        for walk in (each for each in optimum.terms if each.name == f"tv({term})"):
            rows[walk.name] = (
                edf + np.trace(walk.root @ shares @ walk.root.T),
                _score_test(optimum, covariance, coefficients[:0], [walk]),
            )
    table = pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="term", dtype=object), ["edf", "p_value"], float
    )
    if covariates.groups:
        table = table.assign(sd=np.nan, sd_lower=np.nan, sd_upper=np.nan)
        edf, *others = _frailty(optimum, level)
        table.loc[f"frailty({covariates.groups.name})"] = [np.nan if covariates.groups.labels.empty else edf, *others]
    return table


def _frailty(optimum: Optimum, level: float) -> list[float]:
    """The test is the likelihood ratio, of which half the distribution is at 0."""
    effects, profile = optimum.model.effects, optimum.sd_profile
    shrinkage, size = effects.shrinkage(effects.sd), len(effects.estimate)
    slopes = effects.slopes * shrinkage[:, None]
    fixed = np.arange(size) != optimum.model.layout.size
    variances = shrinkage + (
        (slopes[:, fixed] @ inverse(optimum.precision[:size, :size][np.ix_(fixed, fixed)] / optimum.unit_weight))
        * slopes[:, fixed]
    ).sum(axis=1)
    edf = float((1 - variances / effects.sd**2).sum()) if effects.sd else 0.0
    root = np.sqrt(2 * max(profile.values.max() - profile.at_zero, 0))
    return [edf, float(ndtr(-root)) if effects.sd else 1.0, effects.sd, *profile.limits(float(normal_critical(level)))]


def _score_test(optimum: Optimum, covariance: np.ndarray, straight: np.ndarray, terms: list[Term]) -> float:
    """That some unpenalized coefficients and some penalized terms are all 0.

    The scores are weighted by a penalty fixed beforehand, so the choice of the fit's own does not bias the test.
    """
    size, weight = len(covariance), optimum.unit_weight
    with on_host():
        roots = [term.root * optimum.model.prior_units(optimum.estimate[:size]) for term in terms]
    picks = np.vstack([straight, *roots])
    own = np.r_[np.zeros(len(straight)), np.repeat([weight / term.sd**2 for term in terms], list(map(len, roots)))]
    held = inverse(picks @ covariance @ picks.T)
    scores, response = held @ picks @ optimum.estimate[:size], held @ picks @ covariance
    others = (optimum.precision - optimum.information)[:size, :size] - (picks.T * own) @ picks
    noise = weight * optimum.information if optimum.meat is None else optimum.meat
    spread = square_root(response @ (noise[:size, :size] + weight * others) @ response.T)
    information = square_root(held - np.diag(own))
    information, is_penalized = information @ information, np.diag(own > 0)
    strengths = np.linalg.eigvalsh(information[np.ix_(own > 0, own > 0)]).clip(1e-12)
    penalties = np.geomspace(1e-9, 1, 100) * strengths.max()
    wanted = min(_BENDS * len(terms), len(strengths) / 2 + 0.5)
    penalty = penalties[np.abs((strengths / (strengths + penalties[:, None])).sum(axis=1) - wanted).argmin()]
    form = inverse(information + penalty * is_penalized)
    # The statistic is a weighted sum of chi-squares, matched here by three moments.
    first, second, third = (np.sum(np.linalg.eigvalsh(spread @ form @ spread).clip(0) ** power) for power in (1, 2, 3))
    df = second**3 / third**2
    return float(chdtrc(df, max((scores @ form @ scores - first) * np.sqrt(df / second) + df, 0)))

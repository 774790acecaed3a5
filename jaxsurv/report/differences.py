"""Whether groups age alike, and what else makes a difference to the failure rate."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxsurv.errors import unheard
from jaxsurv.parts import parts_of
from jaxsurv.questions.effects import LIMITS, columns_by_term
from jaxsurv.report.models import ENOUGH, Models
from jaxsurv.report.page import Block, PageTable, Section, with_limits
from jaxsurv.report.plan import Plan, listed, number, p_value

_MOST_VALUES = 12
_SHARED = " The spline lets each group's differ as far as its failures show, so a group with few stays near the others."


def differences(models: Models, plan: Plan) -> Section:
    covariates, fit = models.study.covariates, models.main
    tests, terms = fit.terms()["p_value"].dropna(), columns_by_term(parts_of(fit).study.covariates)
    named = parts_of(fit).coefficients
    if models.ageing_p and named and not set(named.terms) <= set(tests.index):
        tests = tests.combine_first(named.term_p_values())  # the means of tv() too
    differing = [name for name, p in models.ageing_p.items() if p < 1 - plan.level]
    claims, unclear, tables = [], [], []
    for name in covariates.needed:
        held = [term for term, columns in terms.items() if name in columns]
        p_values = tests[tests.index.isin(held)]
        if p_values.empty or name == covariates.length:
            continue
        ratios = _ratios(models, name, plan)
        tables.append(ratios)
        if len(held) > 1:  # a term that is crossed with another is tested where that is 0, which may be nowhere
            estimate, lower, upper = np.log(ratios[LIMITS][1:].to_numpy().T)
            z = np.abs(estimate).clip(1e-9) / (upper - lower).clip(1e-9) * 2 * ndtri((1 + plan.level) / 2)
            p_values = pd.Series([*p_values, 2 * ndtr(-z.max()) * len(z)])
        # If groups were merged for their few failures, those that are left were picked from many.
        picked_from = (
            1 + covariates.table[name].nunique() - models.table[name].nunique() if name in covariates.factors else 1
        )
        p = min(1, p_values.min() * len(p_values) * picked_from)
        known = ratios[ratios["is_known"]]
        if name in differing:
            known = known[known["label"].isin(_old_enough(models, name))]
        # The test may owe its result to a group with too few failures to be named.
        is_theirs = ratios["is_known"].all() or ((known[LIMITS[1]] > 1) | (known[LIMITS[2]] < 1)).any()
        if p < 1 - plan.level and len(known) > 1 and is_theirs:
            mean = ", on average over the ages" if name in differing else ""
            claims.append(f"{_claim(models, name, known)}{mean} ({p_value(p)}).")
        elif p < 1 - plan.level and name not in differing:
            claims.append(f"The failure rate differs by {name} ({p_value(p)}).")
        elif name not in differing:
            unclear.append(f"{name} ({p_value(p)})")
    if unclear:
        claims.append(f"The records show no clear effect of {listed(unclear, 'or')}.")

    ageing = _ageing(models, differing)
    blocks: list[Block] = [ageing + (_SHARED if models.ageing_p else ""), " ".join(claims)]
    if tables:
        both = pd.concat(tables)
        table = {"Column": both["name"], "Value": both["label"], **with_limits("Ratio", both[LIMITS])}
        what = "The failure rate, averaged over the ages" if models.name == "spline" else "The length of life"
        caption = f"{what}, other things equal, against the row with a ratio of 1 and with {plan.percent} limits."
        if set(both["name"]) - set(covariates.factors):
            caption += " A measurement is shown at its quartiles, or at its extremes if those are one value."
        blocks.append(PageTable("Effects", pd.DataFrame(table), caption))
    elif not ageing:
        blocks.append("The records have too few failures to tell.")
    finding = " ".join([ageing, *claims] if differing else claims)
    return Section("What makes a difference?", blocks, [finding] if finding else [])


def _old_enough(models: Models, name: str) -> pd.Index:
    """The groups that have reached the ages of most failures. The mean ratio of any other is much extrapolated."""
    study = models.study
    late = np.quantile(study.exits, 0.75, weights=study.rows["weight"] * study.failed, method="inverted_cdf")
    oldest = study.exits.groupby(models.table[name]).max()
    return oldest.index[oldest >= late]


def _ageing(models: Models, differing: list[str]) -> str:
    if not models.factor:
        return ""
    if not models.ageing_p:
        if models.ages_differ:
            return f"As the formula asks, the pattern of ageing may differ by {models.factor}."
        why = "As the formula asks" if models.name == "spline" else "Without the spline"
        return f"{why}, all groups of {models.factor} share one pattern of ageing."
    named = [f"{name} ({p_value(models.ageing_p[name])})" for name in differing or models.ageing_p]
    if differing:
        return f"The pattern of ageing differs by {listed(named)}."
    return f"The pattern of ageing does not clearly differ by {listed(named, 'or')}."


def _claim(models: Models, name: str, ratios: pd.DataFrame) -> str:
    """The highest of the ratios against the lowest."""
    (least, low), *_, (most, high) = ratios.sort_values("estimate")[["estimate", "label"]].to_numpy()
    times = f"{number(float(f'{most / least:.2g}')) if most < 100 * least else 'over 100'} times"
    verb = f"fails {times} as often as" if models.name == "spline" else f"lasts {times} as long as"
    if name not in models.study.covariates.factors:
        return f"At {name} {high} a unit {verb} at {low}"
    return f"{'A unit with' if high.startswith(f'{name} ') else f'By {name},'} {high} {verb} {low}"


def _ratios(models: Models, name: str, plan: Plan) -> pd.DataFrame:
    """The effects of a column's groups or quartiles against the first, and which can be named in a finding."""
    rows, values = models.study.rows, models.table[name][models.study.rows.index]
    if values.dtype.kind == "f":
        shown = np.quantile(values, [0.25, 0.75], weights=rows["weight"], method="inverted_cdf")
        shown = shown if np.ptp(shown) else np.array([values.min(), values.max()])
        labels, is_known = [f"{value:.6g}" for value in shown], np.ones(2, bool)
    else:
        failures = (rows["weight"] * models.study.failed).groupby(values, observed=True).sum().nlargest(_MOST_VALUES)
        shown = failures.index.to_numpy()
        labels = list(map(str, failures.index))
        is_known = failures.to_numpy() >= ENOUGH
    others = models.profiles[:1].drop(columns=name)
    with unheard():  # that the ratio is a mean over the ages, as the caption says
        ratios = models.main.effect(
            name, list(shown), shown[0], newdata=others if others.size else None, level=plan.level
        )
    ratios.iloc[0, 1:] = np.nan
    return ratios.reset_index(drop=True).assign(name=name, label=labels, is_known=is_known)

"""Whether the groups differ, and which measurements matter."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxsurv.parts import parts_of
from jaxsurv.questions.effects import LIMITS, columns_by_term
from jaxsurv.report.page import Block, Section, Table, with_limits
from jaxsurv.report.plan import Plan
from jaxsurv.report.report_fits import ENOUGH, Models
from jaxsurv.report.words import listed, number, p_value

_MOST_VALUES = 12


def differences(models: Models, plan: Plan) -> Section:
    covariates, fit = models.study.covariates, models.main
    tests, terms = fit.terms()["p_value"].dropna(), columns_by_term(parts_of(fit).study.covariates)
    claims, unclear, tables = [], [], []
    for name in covariates.needed:
        held = [term for term, columns in terms.items() if name in columns]
        own = tests[tests.index.isin([*held, *(f"tv({term})" for term in held)])]
        if own.empty or name == covariates.length or (name == models.factor and models.ages_differ):
            continue
        tables.append(ratios := _ratios(models, name, plan))
        if len(held) > 1:  # a term that is crossed with another is tested where that is 0, which may be nowhere
            estimate, lower, upper = np.log(ratios[LIMITS][1:].to_numpy().T)
            z = np.abs(estimate).clip(1e-9) / (upper - lower).clip(1e-9) * 2 * ndtri((1 + plan.level) / 2)
            own = pd.Series([*own, 2 * ndtr(-z.max()) * len(z)])
        # Groups were merged for their few failures, so those that are left were picked from many.
        picked_from = (
            1 + covariates.table[name].nunique() - models.table[name].nunique() if name in covariates.factors else 1
        )
        p, known = min(1, own.min() * len(own) * picked_from), ratios[ratios["is_known"]]
        if p < 1 - plan.level and len(known) > 1:
            claims.append(f"{_claim(models, name, known)} ({p_value(p)}).")
        elif p >= 1 - plan.level:
            unclear.append(f"{name} ({p_value(p)})")
    claims += [f"The records show no clear effect of {listed(unclear, 'or')}."] if unclear else []

    ageing, is_tested = _ageing(models), not np.isnan(models.ageing_p)
    blocks: list[Block] = [ageing, " ".join(claims)]
    if tables:
        both = pd.concat(tables)
        table = {"Column": both["name"], "Value": both["label"], **with_limits("Ratio", both[LIMITS])}
        what = "The failure rate at one age" if models.name == "spline" else "The length of life"
        caption = f"{what}, other things equal, against the row with a ratio of 1 and with {plan.percent} limits."
        caption += " A measurement is shown at its quartiles." * bool(set(both["name"]) - set(covariates.factors))
        blocks.append(Table("Effects", pd.DataFrame(table), caption))
    elif not ageing:
        blocks.append("The records have too few failures to tell.")
    finding = " ".join([ageing] * (is_tested and models.ages_differ) + claims)
    return Section("What makes a difference?", blocks, [finding] * bool(finding))


def _ageing(models: Models) -> str:
    if not models.factor:
        return ""
    if np.isnan(models.ageing_p):
        if models.ages_differ:
            return f"As the formula asks, the pattern of ageing may differ by {models.factor}."
        return f"Whether ageing differs by {models.factor} could not be tested, so all groups share one pattern."
    verdict, outcome = (
        ("differs", "each has its own") if models.ages_differ else ("does not clearly differ", "all share one")
    )
    return f"The pattern of ageing {verdict} by {models.factor} ({p_value(models.ageing_p)}), so {outcome}."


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
    ratios = models.main.effect(name, list(shown), shown[0], newdata=others if others.size else None, level=plan.level)
    ratios.iloc[0, 1:] = np.nan
    return ratios.reset_index(drop=True).assign(name=name, label=labels, is_known=is_known)

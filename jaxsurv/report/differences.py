"""Whether the groups differ, and which measurements matter."""

import numpy as np
import pandas as pd

from jaxsurv.parts import parts_of
from jaxsurv.questions.effects import columns_by_term
from jaxsurv.report.models import ENOUGH, Models
from jaxsurv.report.page import Block, Section, Table, with_limits
from jaxsurv.report.plan import Plan
from jaxsurv.report.words import listed, number, p_value


def differences(models: Models, plan: Plan) -> Section:
    covariates, fit = models.study.covariates, models.main
    findings, blocks, tables, claims, unclear = [], list[Block](), [], [], []
    if not np.isnan(models.ageing_p) and models.ages_differ:
        findings.append(
            f"The pattern of ageing differs by {models.factor} ({p_value(models.ageing_p)}), so each has its own."
        )
    elif not np.isnan(models.ageing_p):
        evidence = p_value(models.ageing_p)
        blocks.append(
            f"The pattern of ageing does not clearly differ by {models.factor} ({evidence}), so all share one."
        )
    elif models.factor:
        how = "As the formula asks, each has its own" if models.ages_differ else "It was not tested, and all share one"
        blocks.append(f"Does the pattern of ageing differ by {models.factor}? {how}.")

    tests, terms = fit.terms()["p_value"].dropna(), columns_by_term(parts_of(fit).sample.covariates)
    for name in covariates.needed:
        held = [term for term, columns in terms.items() if name in columns]
        own = tests[tests.index.isin([*held, *(f"tv({term})" for term in held)])]
        if own.empty or name == covariates.length or (name == models.factor and models.ages_differ):
            continue
        tables.append(ratios := _ratios(models, name, plan))
        p, known = min(1, own.min() * len(own)), ratios[ratios["is_known"]]
        if p >= 1 - plan.level or len(known) < 2:
            unclear.append(f"{name} ({p_value(p)})")
            continue
        high, low = known.loc[known["estimate"].idxmax()], known.loc[known["estimate"].idxmin()]
        ratio = high["estimate"] / low["estimate"]
        times = f"{number(float(f'{ratio:.2g}')) if ratio < 100 else 'over 100'} times"
        claim = f"fails {times} as often" if models.name == "spline" else f"lasts {times} as long"
        claims.append(f"{high['label']} {claim} as {low['label']} ({p_value(p)})")
    findings += [f"Other things equal, {'; '.join(claims)}."] if claims else []
    findings += [f"The records show no clear effect of {listed(unclear, 'or')}."] if unclear else []
    if tables:
        both = pd.concat(tables)
        what = "Failure rate at the same age" if models.name == "spline" else "Length of life"
        table = {"For": both["label"].to_numpy(), **with_limits("Ratio", both[["estimate", "lower", "upper"]])}
        caption = f"{what}, against the row with a ratio of 1, with {plan.percent} limits."
        caption += " A measurement is shown at its quartiles." * (not set(covariates.needed) <= set(covariates.factors))
        blocks.append(Table("Effects", pd.DataFrame(table), caption))
    blocks = (
        [" ".join(findings), *blocks] if findings or blocks else ["Too few of the groups have enough failures to tell."]
    )
    return Section("What makes a difference?", blocks, [" ".join(findings)] * bool(findings))


def _ratios(models: Models, name: str, plan: Plan) -> pd.DataFrame:
    """The effects of a column's groups, or of its quartiles, against the first; and which can be named in a finding."""
    study, values = models.study, models.table[name][models.study.rows.index]
    if values.dtype.kind == "f":
        shown = np.quantile(values, [0.25, 0.75], weights=study.rows["weight"], method="inverted_cdf")
        shown = shown if np.ptp(shown) else np.array([values.min(), values.max()])
        labels, is_known = [f"{name} {value:.4g}" for value in shown], np.ones(2, bool)
    else:
        failures = (
            (study.rows["weight"] * study.failed).groupby(values, observed=True).sum().sort_values(ascending=False)
        )
        shown, labels, is_known = failures.index, list(map(str, failures.index)), failures.to_numpy() >= ENOUGH
    others = models.profiles[:1].drop(columns=name)
    ratios = models.main.effect(
        name, list(shown), shown[0], newdata=others if len(others.columns) else None, level=plan.level
    )
    ratios.iloc[0, 1:] = np.nan
    return ratios.reset_index(drop=True).assign(label=labels, is_known=is_known)

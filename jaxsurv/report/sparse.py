"""What can be said of a fleet with too few failures for a model."""

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from jaxsurv.report.advice import SHOWN, unit_table
from jaxsurv.report.page import PageTable, Section
from jaxsurv.report.plan import Plan, count, number
from jaxsurv.report.study import Study

_SHAPES = {1: "failures at random", 2: "mild wear", 4: "strong wear"}


def bounds(study: Study, plan: Plan) -> Section:
    """Exact limits under assumed Weibull shapes. Failures are then a Poisson process in age to the shape's power."""
    from scipy.stats import nbinom

    units, serving = study.rows, study.serving
    seen, scale = study.failures, study.last_age
    entry, age, now = units["entry"] / scale, units["lower"] / scale, serving["age"].clip(lower=0) / scale
    total = serving["weight"].sum()
    most = gammaincinv(seen + 1, plan.level)
    lives, counts = [], []
    for shape in _SHAPES:
        past = max(units["weight"] @ (age**shape - entry**shape), 1e-100)
        coming = serving["weight"] @ ((now + plan.counted(serving["age"]) / scale) ** shape - now**shape)
        lives.append(scale * (-np.log(0.9) * past / most) ** (1 / shape))
        counts.append(
            min(
                nbinom.ppf(plan.level, seen + 1, max(past / (past + coming), 1e-9)),
                np.inf if study.is_repaired else total,
            )
        )
    table = {
        "If the shape is": [f"{shape} ({meaning})" for shape, meaning in _SHAPES.items()],
        f"B10 is at least, {plan.unit}": lives,
        f"Failures in {plan.ahead}, at most": counts,
    }
    service = f"{number(units['weight'] @ (units['lower'] - units['entry']))} {plan.unit} of service"
    failures = f"only {count(seen, 'failure')}" if seen else "no failures"
    findings = [
        f"The records show {failures} in {service}. That cannot tell how long the units last, or if they wear out.",
        f"If failures come at random, expect at most {number(counts[0])} among the {count(total, 'unit')} "
        f"in {plan.ahead}. Under strong wear there could be up to {number(counts[-1])}.",
        f"Nothing is known of ages above {plan.span(scale)}, the oldest in the records.",
    ]
    known = (
        "Service without failure does set limits, once a pattern of ageing is assumed. The table gives them for three "
        "Weibull shapes. Take the shape from experience with similar units: these records cannot supply it."
    )
    unknown = (
        "These records cannot give the shape, the scale, an expected number of failures, a difference between groups "
        "or a replacement age. Make the report again after a few more failures."
    )
    caption = f"One-sided {plan.percent} limits. B10 is the age by which one unit in ten has failed."
    return Section(
        "What can and cannot be known", [known, PageTable("Limits", pd.DataFrame(table), caption), unknown], findings
    )


def oldest(study: Study, plan: Plan) -> Section:
    serving = study.serving.sort_values("age", ascending=False, kind="stable")
    table = PageTable("Units", unit_table(study, serving.index, plan), shown=SHOWN)
    return Section("The oldest units", ["If the units do wear out, these are the most at risk.", table])

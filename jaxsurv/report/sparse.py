"""What can be said of a fleet with too few failures for a model."""

from dataclasses import replace

import pandas as pd

from jaxsurv.errors import unheard
from jaxsurv.estimators.no_failures import NoFailuresFit, NoFailuresRecord
from jaxsurv.formula.preparing import prepare
from jaxsurv.report.advice import SHOWN, unit_table
from jaxsurv.report.models import Models
from jaxsurv.report.outlook import age_limit, counted_units, nothing_to_forecast
from jaxsurv.report.page import PageTable, Section
from jaxsurv.report.plan import Plan, count, number
from jaxsurv.report.study import Study

_SHAPES = {1: "failures at random", 2: "mild wear", 4: "strong wear"}


def bounds(study: Study, plan: Plan) -> Section:
    """Exact one-sided limits, from a Weibull of each assumed shape."""
    units, serving = study.rows, study.serving
    seen, scale = study.failures, study.last_age
    has_units = plan.counted(serving["age"]).any()
    one_sided = replace(plan, level=max(2 * plan.level - 1, 1e-6))
    alike = Models(study, pd.DataFrame(index=units.index.append(study.planned.index)), None)
    with unheard():
        sample = prepare("Interval(_lower, _upper, entry=_entry) ~ 1", alike.data, "_weight", robust=False)
    lives, counts = [], []
    for shape in _SHAPES:
        with unheard():  # the section says what they would
            fit = NoFailuresFit(NoFailuresRecord(sample, shape))
            lives.append(fit.band("quantile", [0.1], level=one_sided.level)[1].item())
            most = 0.0
            if has_units:
                forecast = alike.forecast_by(
                    fit, plan.horizons[-1:], alike.serving, one_sided, repair=study.is_repaired
                )
                most = forecast.table["upper"].item()
        counts.append(most)
    table = {
        "If the shape is": [f"{shape} ({meaning})" for shape, meaning in _SHAPES.items()],
        f"B10 is at least, {plan.unit}": lives,
        f"Failures in {plan.ahead}, at most": counts,
    }
    service = f"{number(units['weight'] @ (units['lower'] - units['entry']))} {plan.unit} of service"
    failures = f"only {count(seen, 'failure')}" if seen else "no failures"
    worst = max(counts)
    wear = f"Under {list(_SHAPES.values())[counts.index(worst)]} there could be up to {number(worst)}."
    coming = (
        f"If failures come at random, expect at most {number(counts[0])} in {plan.ahead} among the "
        f"{counted_units(study, plan)}. {wear if worst > counts[0] else 'Wear would not raise that.'}{age_limit(plan)}"
    )
    findings = [
        f"The records show {failures} in {service}. That cannot tell how long the units last, or if they wear out.",
        coming if has_units else nothing_to_forecast(study),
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
    caption = f"Exact one-sided {plan.percent} limits. B10 is the age by which one unit in ten has failed."
    caption += age_limit(plan)
    return Section(
        "What can and cannot be known", [known, PageTable("Limits", pd.DataFrame(table), caption), unknown], findings
    )


def oldest(study: Study, plan: Plan) -> Section:
    """By their risk under mild wear. Near an age limit, that falls again with the time that is left."""
    ages, counted = study.serving["age"].clip(lower=0), plan.counted(study.serving["age"])
    risks = (counted * (2 * ages + counted))[counted > 0].sort_values(ascending=False, kind="stable")
    table = PageTable("Units", unit_table(study, risks.index, plan), shown=SHOWN)
    opening = f"If the units do wear out, these are the most at risk.{age_limit(plan)}"
    return Section("The units still covered" if plan.until else "The oldest units", [opening, table])

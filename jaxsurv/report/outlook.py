"""What is to come: failures by period and group, and the units most at risk."""

import numpy as np
import pandas as pd

from jaxsurv.report.figures import draw_periods, picture
from jaxsurv.report.models import Models, noting
from jaxsurv.report.page import Block, Figure, Section, Table, with_limits
from jaxsurv.report.plan import Plan
from jaxsurv.report.study import Study
from jaxsurv.report.words import about, count, listed, number, percent
from jaxsurv.results.forecast import Forecast

_APART = 1.25  # the ratio of two forecasts from which they disagree
_MOST_AT_RISK = 15
_COUNTS = ["expected", "lower", "upper"]


def failures(study: Study, models: Models, forecast: Forecast, plan: Plan, cautions: list[str]) -> Section:
    names, options = plan.periods(plan.horizons), {"level": plan.level, "seed": plan.seed}
    table = {
        plan.period_name: names,
        **with_limits("Failures", forecast.periods),
        **with_limits("Total", forecast.table),
    }
    caption = f"Expected failures among the units now in service, with {plan.percent} ranges."
    with noting(cautions, "The forecast with replacement"):
        renewed = models.fits[models.name_for_new_units].forecast(plan.horizons, replace=True, **options)
        table |= with_limits("Failures if replaced", renewed.periods) | with_limits("Total if replaced", renewed.table)
        caption += f" The last two columns add the failures of their replacements ({models.name_for_new_units} model)."

    figures: list[Figure] = []
    totals = {models.name: forecast.table.iloc[-1]}
    compared = f"Failures in {plan.ahead}, by each model."
    for name in list(models.fits)[1:]:
        doubts: list[str] = []
        with noting(doubts, f"The {name} model's forecast"):
            totals[name] = models.fits[name].forecast(plan.horizons[-1], **options).table.iloc[-1]
        if name not in totals:
            cautions += doubts
        elif doubts:
            compared += f" The {name}'s range may be too narrow."
    each = pd.DataFrame(totals).T
    with picture(figures, "Failures in each period.", "Failures to expect", xlabel=plan.period_name) as ax:
        draw_periods(ax, names, forecast.periods, plan)
    with picture(figures, compared, "Do the models agree?", xlabel="Model") as ax:
        draw_periods(ax, list(each.index), each, plan)

    findings = [_headline(study, forecast, plan)]
    if each["expected"].max() > _APART * each["expected"].min():
        counts = listed(f"{about(expected)} ({name})" for name, expected in each["expected"].items())
        findings.append(f"The models disagree: for {plan.ahead} they expect {counts}. Plan for the whole span.")
    ranking = forecast.ranking
    older = ranking[ranking["age"] + plan.horizons[-1] > study.last_age]
    share = older["units"] @ older.iloc[:, -1] / max(forecast.table["expected"].iloc[-1], 1e-300)
    reach = len(older) and (
        f"Within {plan.ahead}, {count(older['units'].sum(), 'unit')} will pass age {number(study.last_age)}, where "
        f"the data end. They make up {percent(share)} of the expected failures, and their risk is extrapolated."
    )
    opening = (
        "Each range allows for chance and for what the records leave unknown about the model. The forecast assumes "
        "that units go on ageing as they have, and that none is taken out before it fails."
    )
    blocks: list[Block] = [opening, figures, Table("Forecast", pd.DataFrame(table), caption), reach or ""]
    if forecast.groups is not None:
        last = forecast.groups.xs(plan.horizons[-1], level=1).sort_values("expected", ascending=False)
        by_group = {f"By {study.group_name}": last.index, "In service": last["units"].to_numpy()}
        first = forecast.groups.xs(plan.horizons[0], level=1).loc[last.index]
        blocks.append(Table("Forecast by group", pd.DataFrame(by_group | near_and_far(first, last, plan))))
    return Section("Failures to expect", blocks, findings + [str(reach)] * int(share > 0.25))


def near_and_far(first: pd.DataFrame, last: pd.DataFrame, plan: Plan) -> dict[str, np.ndarray]:
    """The columns for failures by the first horizon and by the last."""
    near = with_limits(f"Failures in {plan.span(plan.horizons[0])}", first[_COUNTS])
    return near | with_limits(f"Failures in {plan.span(plan.horizons[-1])}", last[_COUNTS])


def most_at_risk(study: Study, forecast: Forecast, plan: Plan) -> Section:
    ranking = forecast.ranking
    risks = {f"Risk in {plan.span(plan.horizons[at])}": ranking.iloc[:, 2:].iloc[:, at] for at in (0, -1)}
    table = unit_table(study, ranking.index, plan).assign(**risks)
    opening = f"The units in service, by their chance of failing in {plan.ahead}. It rests on their ages"
    opening += " and covariates." if study.covariates is not None else ", and not on their condition."
    top, risk = table.iloc[:3, 0], ranking.iloc[0, -1]
    finding = f"Most at risk: {listed(top)}. The first has a {percent(risk)} chance of failing in {plan.ahead}."
    finding = finding.replace("risk: ", "risk: rows ", study.id_name == "Row")
    return Section("Units most at risk", [opening, Table("Units", table, "", tuple(risks), _MOST_AT_RISK)], [finding])


def unit_table(study: Study, labels: pd.Index, plan: Plan) -> pd.DataFrame:
    """Some units by their own identifiers, with their groups and ages."""
    units = study.units.loc[labels]
    table = units[["id"]].astype(object).set_axis([study.id_name], axis=1)
    if "group" in units and study.group_name != study.id_name:
        table[study.group_name] = units["group"]
    if (study.units["weight"] != 1).any():
        table["Units in the row"] = units["weight"]
    return table.assign(**{f"Age, {plan.unit}": units["lower"]})


def _headline(study: Study, forecast: Forecast, plan: Plan) -> str:
    def expect(at: int, verb: str) -> str:
        expected, lower, upper = forecast.table.iloc[at]
        return f"about {about(expected)}{verb} in {plan.next(plan.horizons[at])} ({number(lower)} to {number(upper)})"

    later = f", and {expect(-1, '')}" if len(plan.horizons) > 1 else ""
    return f"Of the {count(study.in_service, 'unit')} in service, expect {expect(0, ' to fail')}{later}."

"""What is to come: failures by period, group and mode, the units most at risk, and when to replace them."""

import numpy as np
import pandas as pd

from jaxsurv.plotting.fleets import plot_costs
from jaxsurv.report.figures import draw_periods, picture
from jaxsurv.report.lives import MOST_PANELS
from jaxsurv.report.models import Models, noting
from jaxsurv.report.page import Block, Figure, Section, Table, about, count, listed, number, percent, with_limits
from jaxsurv.report.plan import Plan
from jaxsurv.report.study import Study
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


def replacement(study: Study, models: Models, plan: Plan) -> Section:
    assert plan.costs
    name, rows = models.name_for_new_units, models.profiles
    options = {"planned_cost": plan.costs.planned, "failure_cost": plan.costs.failure, "level": plan.level}
    fit = models.fits[name]
    best = fit.replacement_age(rows, **options, seed=plan.seed)
    table = {"For": rows.index, **with_limits("Best age", best.iloc[:, :3])}
    table |= {f"Cost per unit and {plan.one}": best["cost_rate"].to_numpy(), "Saving": best["saving"].to_numpy()}
    if models.terms in ("1", "group"):
        serving = study.units[study.units["in_service"]]
        due = best["age"].iloc[0] if models.terms == "1" else models.data["group"][serving.index].map(best["age"])
        overdue = serving["weight"] * (serving["lower"] >= due)
        table["Older now"] = [overdue.sum()] if models.terms == "1" else _by_group(overdue, models)

    figures: list[Figure] = []
    ages = np.linspace(0, max(study.last_age, 1.3 * best["age"].replace(np.inf, 0).max()), 101)[1:]
    bands = np.array(fit.replacement_cost(ages, rows.head(MOST_PANELS), **options, seed=plan.seed))
    labels = {"xlabel": f"Age at replacement, {plan.unit}", "ylabel": f"Cost per unit and {plan.one}"}
    with picture(
        figures, "Where a curve is flat, the exact age matters little.", "Cost in the long run", **labels
    ) as ax:
        plot_costs(ages, bands, best.head(MOST_PANELS), study.last_age, ax)

    opening = (
        f"A planned replacement costs {number(plan.costs.planned)}, and one after a failure "
        f"{number(plan.costs.failure)} in all. The best age gives the least cost in the long run, by the {name} model "
        "and without discounting."
    )
    caption = (
        f"Ages are in {plan.unit}, with {plan.percent} limits; ∞ means running to failure, against which the saving is "
        "counted."
    )
    blocks: list[Block] = [opening, figures, Table("Replacement", pd.DataFrame(table), caption, ("Saving",))]
    finding = _advice(best, study, plan)
    if overdue := sum(table.get("Older now", [])):
        finding += f" Already past that age: {count(overdue, 'unit')} in service."
    return Section("When to replace", blocks, [finding])


def _by_group(values: pd.Series, models: Models) -> np.ndarray:
    return values.groupby(models.data["group"]).sum().reindex(models.profiles.index, fill_value=0).to_numpy()


def _headline(study: Study, forecast: Forecast, plan: Plan) -> str:
    def expect(at: int, verb: str) -> str:
        expected, lower, upper = forecast.table.iloc[at]
        return f"about {about(expected)}{verb} in {plan.next(plan.horizons[at])} ({number(lower)} to {number(upper)})"

    later = f", and {expect(-1, '')}" if len(plan.horizons) > 1 else ""
    return f"Of the {count(study.in_service, 'unit')} in service, expect {expect(0, ' to fail')}{later}."


def _advice(best: pd.DataFrame, study: Study, plan: Plan) -> str:
    paying = best[np.isfinite(best["age"])]
    if paying.empty:
        return "At these costs it does not pay to replace working units: run them to failure."
    ages = listed(f"{about(age)} {plan.unit}{f' ({name})' * (len(best) > 1)}" for name, age in paying["age"].items())
    savings = " to ".join(dict.fromkeys(map(percent, (paying["saving"].min(), paying["saving"].max()))))
    advice = f"Replacing working units at age {ages} would cost {savings} less than running them to failure."
    if np.isinf(paying["age_upper"]).any():
        advice += " The records cannot rule out that it never pays."
    return advice + " That is past the ages in the data, so it is a guess." * bool(paying["age"].max() > study.last_age)

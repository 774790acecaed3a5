"""Which units to look at first: those most at risk or, with a length, a renewal list."""

import numpy as np
import pandas as pd

from jaxsurv.report.outlook import expected_of
from jaxsurv.report.page import Section, Table
from jaxsurv.report.plan import Plan
from jaxsurv.report.report_fits import Models
from jaxsurv.report.study import Study
from jaxsurv.report.words import about, count, length_heading, listed, number, percent
from jaxsurv.results.forecast import Forecast

SHOWN = 15
WORST = 0.05  # the share of the length that a finding is about
_STANDS_OUT = 1.5  # times the mean risk


def most_at_risk(models: Models, forecast: Forecast, plan: Plan) -> Section:
    study, ranking, expected = models.study, forecast.ranking, expected_of(forecast)
    what = "Failures" if study.is_repaired else "Risk"
    columns = {
        f"{what} in {plan.span(plan.horizons[end])}": ranking.iloc[:, -len(plan.horizons) :].iloc[:, end]
        for end in (0, -1)
    }
    table = unit_table(study, ranking.index, plan).assign(**columns)
    measure = "expected failures" if study.is_repaired else "chance of failing"
    opening = f"The units by their {measure} in {plan.ahead}."
    is_top = expected >= expected.iloc[0] * (1 - 1e-9)
    ids = table.iloc[:3, 0].astype(str).drop_duplicates()
    kind = "rows " if study.id_name == "Row" else f"{study.id_name} " * bool(ids.str.isdigit().all())
    risk = f"can expect {about(expected.iloc[0])} failures in {plan.ahead}"
    if not study.is_repaired:
        risk = f"will fail in {plan.ahead} with a probability of {percent(min(expected.iloc[0], 0.999))}"
    first = "The first" if ranking["units"].iloc[0] == 1 else "A unit of the first"
    finding = f"Most at risk: {kind}{listed(ids)}. {first} {risk}."
    if is_top.sum() > 3:
        finding = f"The highest risk is shared by {count(ranking['units'] @ is_top, 'unit')}. Each {risk}."
    if expected.iloc[0] < _STANDS_OUT * np.average(expected, weights=ranking["units"]):
        finding = "No unit stands out as much more at risk than the others."
    shown = Table("Units", table, "", () if study.is_repaired else tuple(columns), SHOWN)
    return Section(
        "Units most at risk", [f"{opening} {_basis(study)}", shown], [finding] * bool(ranking["age"].iloc[0] > 0)
    )


def by_rate(study: Study, forecast: Forecast) -> pd.DataFrame:
    """The rows from the most failures for their length to the least: `expected` and `length` in all, and `running`."""
    units = forecast.ranking["units"]
    rows = pd.DataFrame({"expected": expected_of(forecast), "length": study.covariates.lengths[units.index]})
    rows = rows.mul(units, axis=0).iloc[np.argsort(-rows["expected"] / rows["length"], kind="stable")]
    return rows.assign(running=rows["length"].cumsum())


def worst(rows: pd.DataFrame) -> pd.DataFrame:
    """The first of the rows `by_rate`, which make up a small share of the length."""
    return rows[: np.searchsorted(rows["running"], WORST * rows["length"].sum()) + 1]


def renewal_list(models: Models, forecast: Forecast, plan: Plan) -> Section:
    study, unit = models.study, models.study.covariates.length_unit
    rows = by_rate(study, forecast)
    shares = rows["expected"].cumsum() / max(rows["expected"].sum(), 1e-300)
    table = unit_table(study, rows.index, plan)
    table[study.covariates.length] = study.covariates.table[study.covariates.length]
    table[f"Failures in {plan.span(plan.horizons[-1])}"] = rows["expected"]
    table[plan.rate(unit).capitalize()] = rows["expected"] / rows["length"] / plan.horizons[-1]
    table[length_heading("Running length", unit)], table["Running share of failures"] = rows["running"], shares
    first = worst(rows)
    length = first["length"].sum()
    amount = {"km": f" ({number(length)} km)", "mile": f" ({count(length, 'mile')})"}.get(unit, "")
    finding = (
        f"The renewal list's first {count(forecast.ranking['units'][first.index].sum(), 'unit')} make up "
        f"{percent(length / rows['length'].sum())} of the length{amount}, and {percent(shares[first.index[-1]])} of "
        "the failures to expect."
    )
    opening = (
        f"The units by the failures to expect in {plan.ahead} for their length. Go down the list until the running "
        f"length uses up the budget. {_basis(study)}"
    )
    return Section(
        "Renewal list", [opening, Table("Units", table, "", ("Running share of failures",), SHOWN)], [finding]
    )


def unit_table(study: Study, labels: pd.Index, plan: Plan) -> pd.DataFrame:
    """Some units by their own identifiers, with their groups and ages."""
    units, covariates = study.serving.loc[labels], study.covariates
    table = units[["id"]].astype(object).set_axis([study.id_name], axis=1)
    for name in [name for name in covariates.needed if name not in (study.id_name, covariates.length)][:2]:
        table[name] = covariates.table[name]
    if (units["weight"] != 1).any():
        table["Units in the row"] = units["weight"]
    table[f"Age, {plan.unit}"] = units["age"]
    return table.assign(**{"Failures so far": units["failures"]}) if study.is_repaired else table


def _basis(study: Study) -> str:
    known = ["age", *study.covariates.needed, *["past failures"] * study.has_repeats]
    return f"The order rests on their {listed(known)}, and not on their condition or the cost of a failure."

"""What to do: which units to look at first, and when to replace working ones."""

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, first_few, heard, warn
from jaxsurv.plotting.reliability import plot_costs
from jaxsurv.report.figures import MOST_GROUPS, picture
from jaxsurv.report.lives import typical_unit, unseen_youth
from jaxsurv.report.models import Models
from jaxsurv.report.outlook import expected_of
from jaxsurv.report.page import Block, Figure, PageTable, Section, with_limits
from jaxsurv.report.plan import FAR, Plan, about, about_age, count, length_heading, listed, number, percent
from jaxsurv.report.study import Study
from jaxsurv.results.forecast import Forecast

SHOWN = 15
_WORST = 0.05  # the share of the length that a finding is about
_STUBS = 0.1  # the share of the length that lies in units too short to be a job by themselves
_STANDS_OUT = 1.5  # times the mean risk
_WORTH_IT = 0.05  # the least saving that is advised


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
    kind = ""
    if study.id_name in ("Row", "Line"):
        kind = f"{study.id_name.lower()}s "
    elif ids.str.isdigit().all():
        kind = f"{study.id_name} "
    risk = f"can expect {about(expected.iloc[0])} failures in {plan.ahead}"
    if not study.is_repaired:
        risk = f"will fail in {plan.ahead} with a probability of {percent(min(expected.iloc[0], 0.999))}"
    first = "The first" if ranking["units"].iloc[0] == 1 else "A unit of the first"
    finding = f"Most at risk: {kind}{listed(ids)}. {first} {risk}."
    if is_top.sum() > 3:
        finding = f"The highest risk is shared by {count(ranking['units'] @ is_top, 'unit')}. Each {risk}."
    if expected.iloc[0] < _STANDS_OUT * np.average(expected, weights=ranking["units"]):
        finding = "No unit stands out as much more at risk than the others."
    shown = PageTable("Units", table, "", () if study.is_repaired else tuple(columns), SHOWN)
    findings = [finding] if ranking["age"].iloc[0] > 0 else []
    return Section("Units most at risk", [f"{opening} {_basis(models)}", shown], findings)


def by_rate(study: Study, forecast: Forecast) -> pd.DataFrame:
    """The rows from the most failures for their length to the least: `expected` and `length` in all, and `running`.

    Those of unknown length have no rank, and come last.
    """
    units, covariates = forecast.ranking["units"], study.covariates
    lengths = covariates.lengths.mask(covariates.gaps[covariates.length])
    rows = pd.DataFrame({"expected": expected_of(forecast), "length": lengths[units.index]})
    rates = (rows["expected"] / rows["length"].clip(lower=_shortest_job(study))).fillna(-1)
    rows = rows.mul(units, axis=0).iloc[np.argsort(-rates, kind="stable")]
    return rows.assign(running=rows["length"].cumsum())


def _shortest_job(study: Study) -> float:
    """The length that a shorter unit is ranked by, since any renewal has a fixed cost."""
    lengths = study.covariates.lengths[study.serving.index]
    return float(np.quantile(lengths, _STUBS, weights=lengths * study.serving["weight"], method="inverted_cdf"))


def worst(rows: pd.DataFrame) -> pd.DataFrame:
    """The first of the rows `by_rate`, which make up a small share of the length."""
    return rows[: np.searchsorted(rows["running"], _WORST * rows["length"].sum()) + 1]


def renewal_list(models: Models, forecast: Forecast, plan: Plan) -> Section:
    study, unit = models.study, models.study.covariates.length_unit
    assert study.covariates.length
    rows = by_rate(study, forecast)
    shares = rows["expected"].cumsum() / max(rows["expected"].sum(), 1e-300)
    table = unit_table(study, rows.index, plan)
    table[study.covariates.length] = study.covariates.shown(study.covariates.length)
    table[f"Failures in {plan.span(plan.horizons[-1])}"] = rows["expected"]
    factor, per = plan.rate(unit, study.rate)
    table[per.capitalize()] = factor * rows["expected"] / rows["length"] / plan.horizons[-1]
    table[length_heading("Running length", unit)] = rows["running"]
    table["Running share of failures"] = shares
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
        f"length uses up the budget. {_basis(models)}"
    )
    if (is_unranked := rows["length"].isna()).any():
        unranked = rows[is_unranked]
        ids = first_few(list(study.serving["id"][unranked.index].astype(str)), 3)
        note = (
            f" It cannot rank {count(forecast.ranking['units'][unranked.index].sum(), 'unit')} without a length, with "
            f"about {about(unranked['expected'].sum())} failures to expect, and has them last: {ids}."
        )
        finding, opening = finding + note, opening + note
    lengths = study.covariates.lengths[rows.index]
    if lengths.min() < (shortest := _shortest_job(study)):
        written = study.covariates.table[study.covariates.length][(lengths == shortest).idxmax()]
        opening += (
            f" Any renewal has a fixed cost, so a unit whose {study.covariates.length} is under {number(written)} is "
            "ranked as if it were that long."
        )
    return Section(
        "Renewal list", [opening, PageTable("Units", table, "", ("Running share of failures",), SHOWN)], [finding]
    )


def unit_table(study: Study, labels: pd.Index, plan: Plan) -> pd.DataFrame:
    """Some units by their own identifiers, with their groups and ages."""
    units, covariates = study.serving.loc[labels], study.covariates
    table = units[["id"]].astype(object).set_axis([study.id_name], axis=1)
    for name in [name for name in covariates.needed if name not in (study.id_name, covariates.length)][:2]:
        table[name] = covariates.shown(name)
    if (units["weight"] != 1).any():
        table["Units in the row"] = units["weight"]
    table[f"Age, {plan.unit}"] = units["age"]
    return table.assign(**{"Failures so far": units["failures"]}) if study.is_repaired else table


def _basis(models: Models) -> str:
    study = models.study
    known = ["age", *study.covariates.needed]
    if models.lots and "lot" not in known:
        known.append("lot")
    if study.has_repeats:
        known.append("past failures")
    return f"The order rests on their {listed(known)}, and not on their condition or the cost of a failure."


def replacement(models: Models, plan: Plan) -> Section:
    assert plan.costs
    if not models.for_new_units:
        raise DataError("No unit was seen from new, and no model that covers all ages fits the records.")
    study, name = models.study, models.for_new_units[0]
    last, oldest = study.last_age, models.groups["last"]
    planned, failed = plan.costs.planned, plan.costs.failure
    (fit, rows), typical = models.over_lots(models.fits[name]), typical_unit(models)
    with heard() as messages:
        best = fit.replacement_age(rows, planned_cost=planned, failure_cost=failed, level=plan.level, seed=plan.seed)
    for message in messages:
        if "lies past the data" not in message:  # the finding says so
            warn(message)
    table = {models.heading: rows.index, **with_limits("Best age", best.iloc[:, :3])}
    is_guess = np.isfinite(best["age"]) & (best["age"] > oldest)
    table[f"Cost per unit and {plan.one}"] = best["cost_rate"].mask(is_guess)
    table["Saving"] = best["saving"].mask(is_guess)
    if not typical:
        serving = study.units[study.units["in_service"]]
        labels = models.labels[serving.index]
        overdue = serving["weight"] * (serving["age"] >= labels.map(best["age"]).astype(float))
        table["Older now"] = overdue.groupby(labels).sum().reindex(rows.index, fill_value=0)

    figures: list[Figure] = []
    ages = np.union1d(np.linspace(0, last, 61)[1:], oldest)
    bands = np.array(
        fit.replacement_cost(ages, rows, planned_cost=planned, failure_cost=failed, level=plan.level, seed=plan.seed)
    )
    labels = {"xlabel": f"Age at replacement, {plan.unit}", "ylabel": f"Cost per unit and {plan.one}"}
    caption = "Where a curve is flat, the exact age matters little."
    with picture(figures, caption, "Cost in the long run", **labels) as ax:
        plot_costs(ages, bands[:, :MOST_GROUPS], best[:MOST_GROUPS], last, ax, "no gain")

    failure = "a repair" if study.is_repaired else "one after a failure"
    opening = (
        f"A planned replacement costs {number(planned)}, and {failure} {number(failed)} in all. "
        f"The best age gives the least cost in the long run, by the {name} model and without discounting."
    )
    rival = f"keeping them to age {about_age(last)}" if study.is_repaired else "running them to failure"
    caption = f"Ages are in {plan.unit}, with {plan.percent} limits. The saving is against {rival}."
    if is_guess.any():
        caption += " A best age past the group's oldest is a guess, and is given no cost or saving."
    if typical:
        caption += f" Each row is for {typical}."
    shown = PageTable(
        "Replacement",
        pd.DataFrame(table),
        caption,
        ("Saving",),
        most={"Best age": (1 if study.is_repaired else FAR) * oldest.to_numpy()},
    )
    blocks: list[Block] = [opening, figures, shown]
    whose = f" That is for {typical or 'an average unit'}." if typical or study.is_repaired else ""
    if study.has_repeats:
        whose += " One that fails often may be worth replacing sooner."
    whose += unseen_youth(models, name)

    rates = np.where(ages <= oldest.to_numpy()[:, None], bands[0], np.inf)
    savings = 1 - rates.min(axis=1) * (1 - best["saving"]) / best["cost_rate"]
    within = pd.DataFrame(  # the best of the ages that each group's records reach
        {
            "age": best["age"].mask(is_guess, ages[rates.argmin(axis=1)]),
            "saving": best["saving"].mask(is_guess, savings),
        }
    )
    pays = within["saving"] >= _WORTH_IT
    small = f"no age within the records saves as much as {percent(_WORTH_IT)}"
    if not pays.any():
        finding = f"At these costs the records give no reason to replace working units: {small}.{whose}"
        return Section("When to replace", blocks, [finding])

    def for_groups(chosen: pd.Series) -> str:
        return f" for {listed(best.index[chosen])}" if len(best) > 1 else ""

    def gain(chosen: pd.Series, verb: str) -> str:
        due = listed(
            f"{about_age(age)} {plan.unit}" + (f" ({label})" if len(best) > 1 else "")
            for label, age in within["age"][chosen].items()
        )
        span = " to ".join(dict.fromkeys(map(percent, within["saving"][chosen].agg(["min", "max"]))))
        return f"working units at age {due} {verb} cost {span} less than {rival}."

    is_named = pays & models.well_known
    is_advised, is_late = is_named & ~is_guess, is_named & is_guess
    is_sure = np.isfinite(best["age_upper"]) | (bands[1, :, -1] > bands[2].min(axis=1))
    sentences = []
    if is_advised.any():
        sentences.append(f"Replacing {gain(is_advised, 'would' if is_sure[is_advised].any() else 'might')}")
        if not typical and is_sure[is_advised].all() and (overdue := table["Older now"][is_advised].sum()):
            sentences.append(f"Already past that age: {count(overdue, 'unit')} in service.")
    if is_late.any():
        sentences.append(
            f"The best age to replace seems to lie past the records{for_groups(is_late)}. Within them, replacing "
            f"{gain(is_late, 'might')}"
        )
    if (is_unsure := is_named & ~is_sure).any():
        sentences.append(f"The records cannot rule out that it never pays{for_groups(is_unsure)}.")
    if not is_named.any():
        sentences.append(f"There are too few failures to tell if replacing working units pays{for_groups(pays)}.")
    if len(others := best.index[~pays & models.well_known]):
        sentences.append(f"For {listed(others)}, {small}.")
    return Section("When to replace", blocks, [" ".join(sentences) + whose])

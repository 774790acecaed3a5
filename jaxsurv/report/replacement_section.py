"""When to replace working units."""

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, heard, warn
from jaxsurv.plotting.forecasts_and_costs import plot_costs
from jaxsurv.report.figures import MOST_GROUPS, picture
from jaxsurv.report.lives import typical_unit
from jaxsurv.report.page import Block, Figure, Section, Table, with_limits
from jaxsurv.report.plan import FAR, Plan
from jaxsurv.report.report_fits import Models
from jaxsurv.report.words import about, count, listed, number, percent

_WORTH_IT = 0.05  # the least saving that is advised


def replacement(models: Models, plan: Plan) -> Section:
    assert plan.costs
    if not models.for_new_units:
        raise DataError("No unit was seen from new, and no model that covers all ages fits the records.")
    study, name, rows, last = models.study, models.for_new_units[0], models.profiles, models.study.last_age
    options = {"planned_cost": plan.costs.planned, "failure_cost": plan.costs.failure, "level": plan.level}
    fit, typical = models.fits[name], typical_unit(models)
    with heard() as messages:
        best = fit.replacement_age(rows, **options, seed=plan.seed)
    for message in messages:
        if "lies past the data" not in message:  # such an age is not advised
            warn(message)
    is_advised = (best["saving"] >= _WORTH_IT) & (best["age"] <= models.groups["last"]) & models.well_known
    table = {models.heading: rows.index, **with_limits("Best age", best.iloc[:, :3])}
    table |= {f"Cost per unit and {plan.one}": best["cost_rate"], "Saving": best["saving"]}
    if not typical:
        serving, labels = study.serving, models.labels[study.serving.index]
        overdue = serving["weight"] * (serving["age"] >= labels.map(best["age"]).astype(float))
        table["Older now"] = overdue.groupby(labels).sum().reindex(rows.index, fill_value=0)

    figures: list[Figure] = []
    ages, drawn = np.linspace(0, last, 61)[1:], best[:MOST_GROUPS]
    bands = np.array(fit.replacement_cost(ages, rows[:MOST_GROUPS], **options, seed=plan.seed))
    labels = {"xlabel": f"Age at replacement, {plan.unit}", "ylabel": f"Cost per unit and {plan.one}"}
    caption = "Where a curve is flat, the exact age matters little."
    with picture(figures, caption, "Cost in the long run", **labels) as ax:
        plot_costs(ages, bands, drawn.assign(age=drawn["age"].where(drawn["age"] <= last, np.inf)), last, ax, "no gain")

    failure = "a repair" if study.is_repaired else "one after a failure"
    opening = (
        f"A planned replacement costs {number(plan.costs.planned)}, and {failure} {number(plan.costs.failure)} in all. "
        f"The best age gives the least cost in the long run, by the {name} model and without discounting."
    )
    rival = f"keeping them to age {about(last)}" if study.is_repaired else "running them to failure"
    caption = f"Ages are in {plan.unit}, with {plan.percent} limits. The saving is against {rival}."
    caption += f" Each row is for {typical}." * bool(typical)
    shown = Table(
        "Replacement",
        pd.DataFrame(table),
        caption,
        ("Saving",),
        most={"Best age": (1 if study.is_repaired else FAR) * last},
    )
    blocks: list[Block] = [opening, figures, shown]
    small = f"no age within the records saves as much as {percent(_WORTH_IT)}"
    whose = f" That is for {typical or 'an average unit'}." if typical or study.is_repaired else ""
    whose += " One that fails often may be worth replacing sooner." * study.has_repeats
    if not is_advised.any():
        finding = f"At these costs the records give no reason to replace working units: {small}.{whose}"
        return Section("When to replace", blocks, [finding])

    advised = best[is_advised]
    due = listed(f"{about(age)} {plan.unit}{f' ({label})' * (len(best) > 1)}" for label, age in advised["age"].items())
    savings = " to ".join(dict.fromkeys(map(percent, (advised["saving"].min(), advised["saving"].max()))))
    rises = pd.Series(bands[1, :, -1] > bands[2].min(axis=1), drawn.index).reindex(advised.index, fill_value=False)
    is_sure = np.isfinite(advised["age_upper"]) | rises
    verb = "would" if is_sure.any() else "might"
    finding = f"Replacing working units at age {due} {verb} cost {savings} less than {rival}."
    if len(unsure := advised.index[~is_sure]):
        finding += f" The records cannot rule out that it never pays{f' for {listed(unsure)}' * (len(best) > 1)}."
    elif not typical and (overdue := table["Older now"][is_advised].sum()):
        finding += f" Already past that age: {count(overdue, 'unit')} in service."
    if len(others := best.index[~is_advised & models.well_known]):
        finding += f" For {listed(others)}, {small}."
    return Section("When to replace", blocks, [finding + whose])

"""When to replace working units."""

import numpy as np
import pandas as pd

from jaxsurv.plotting.fleets import plot_costs
from jaxsurv.report.figures import picture
from jaxsurv.report.lives import MOST_PANELS
from jaxsurv.report.models import Models
from jaxsurv.report.page import Block, Figure, Section, Table, with_limits
from jaxsurv.report.plan import Plan
from jaxsurv.report.study import Study
from jaxsurv.report.words import about, count, listed, number, percent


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
    _, lower, upper = bands[..., : max(1, (ages <= study.last_age).sum())]
    finding = _advice(best, study, plan, cost_rises=bool((lower[:, -1] > upper.min(axis=1)).mean() > 0.5))
    if overdue := sum(table.get("Older now", [])):
        finding += f" Already past that age: {count(overdue, 'unit')} in service."
    return Section("When to replace", blocks, [finding])


def _by_group(values: pd.Series, models: Models) -> np.ndarray:
    return values.groupby(models.data["group"]).sum().reindex(models.profiles.index, fill_value=0).to_numpy()


def _advice(best: pd.DataFrame, study: Study, plan: Plan, cost_rises: bool) -> str:
    """`cost_rises` says whether waiting until the oldest age in the data is clearly dearer, for most groups."""
    paying = best[np.isfinite(best["age"])]
    if paying.empty:
        return "At these costs it does not pay to replace working units: run them to failure."
    ages = listed(f"{about(age)} {plan.unit}{f' ({name})' * (len(best) > 1)}" for name, age in paying["age"].items())
    savings = " to ".join(dict.fromkeys(map(percent, (paying["saving"].min(), paying["saving"].max()))))
    advice = f"Replacing working units at age {ages} would cost {savings} less than running them to failure."
    if np.isinf(paying["age_upper"]).any():
        advice += (
            " The saving could vanish if failures became rarer again past the ages in the data."
            if cost_rises
            else " The records cannot rule out that it never pays."
        )
    return advice + " That is past the ages in the data, so it is a guess." * bool(paying["age"].max() > study.last_age)

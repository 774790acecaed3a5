"""How often units fail that are repaired: by group, by age, and from one unit to another."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxsurv.parts import parts_of
from jaxsurv.report.figures import MOST_GROUPS, draw_rates, picture
from jaxsurv.report.lives import trend
from jaxsurv.report.page import Figure, Section, Table
from jaxsurv.report.plan import Plan
from jaxsurv.report.report_fits import Models
from jaxsurv.report.words import number

_BANDS = 10
_MOST_ROWS = 1000  # of a group, for which the model's mean is worked out


def rates(models: Models, plan: Plan) -> Section:
    study, groups = models.study, models.groups
    rows = study.rows.assign(exit=study.exits, failed=study.failed, length=study.covariates.lengths)
    by_age = {label: _by_age(models, rows[models.labels[rows.index] == label]) for label in groups.index[:MOST_GROUPS]}
    figures: list[Figure] = []
    caption = f"The points are the records, and the lines the {models.name} model for the same units."
    labels = {"xlabel": f"Age, {plan.unit}", "ylabel": f"Failures {plan.rate(study.covariates.length_unit)}"}
    with picture(figures, caption, "Failure rate by age", **labels) as ax:
        draw_rates(ax, by_age)

    service = (rows["weight"] * rows["length"] * (rows["exit"] - rows["entry"])).groupby(models.labels).sum()
    table = {models.heading: groups.index, "Units": groups["units"], "Failures": groups["failures"]}
    table[plan.rate(study.covariates.length_unit).capitalize()] = groups["failures"] / service[groups.index]
    opening = "A repair is taken to leave a unit as old as it was."
    findings = [trend(models, plan)] if "Weibull" in models.fits else []
    frailty = models.main.terms(plan.level).filter(["frailty(_subject)", f"frailty({study.id_name})"], axis=0)
    if len(frailty) and frailty["p_value"].iloc[0] < 1 - plan.level:
        times = number(round(np.exp(ndtri(0.9) * frailty["sd"].iloc[0]), 1))
        findings.append(
            "A unit that has failed is likelier to fail again: of units that look alike, one in ten fails at least "
            f"{times} times as often as the middle one. The ranking allows for that."
        )
    elif len(frailty):
        opening += " The records do not show that a unit which has failed is likelier to fail again."
    return Section("How often they fail", [opening, *findings, figures, Table("Rates", pd.DataFrame(table))], findings)


def _by_age(models: Models, rows: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """The middles of some bands of age, and in them the model's rate and that of the records."""
    edges = np.linspace(rows["entry"].min(), rows["exit"].max(), min(_BANDS, max(3, rows["failed"].sum() // 5)) + 1)
    reached = np.clip(edges, rows[["entry"]].to_numpy(), rows[["exit"]].to_numpy())
    service = (rows["weight"] * rows["length"]).to_numpy()[:, None] * np.diff(reached)
    failures = np.histogram(rows["exit"], edges, weights=rows["weight"] * rows["failed"])[0]
    parts, some = parts_of(models.main), slice(None, None, 1 + len(rows) // _MOST_ROWS)
    covariates = parts.study.covariates
    curves = parts.family.curves(
        parts.estimates, covariates.encode(models.table.loc[rows.index[some], covariates.columns])
    )
    cumulative = curves.expected_events(np.zeros((1, 1, 1)), reached[None, some])[0]
    expected = rows["weight"].to_numpy()[some] @ np.diff(cumulative)
    is_seen = service[some].sum(axis=0) > 0.01 * service[some].sum()
    middles = (edges[1:] + edges[:-1]) / 2
    return (
        middles[is_seen],
        expected[is_seen] / service[some].sum(axis=0)[is_seen],
        failures[is_seen] / service.sum(axis=0)[is_seen],
    )

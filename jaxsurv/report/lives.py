"""How long units last that fail once: the models beside the records, the Weibull's figures and the B-lives."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.errors import unheard
from jaxsurv.parts import parts_of
from jaxsurv.plotting.curve_bands import Chart, Curve
from jaxsurv.plotting.probability import plot_probability
from jaxsurv.report.figures import MOST_GROUPS, draw_models, draw_rates, picture
from jaxsurv.report.page import Block, Figure, Section, Table, with_limits
from jaxsurv.report.plan import FAR, NEAR, Plan
from jaxsurv.report.report_fits import Models
from jaxsurv.report.words import about, listed, number, percent
from jaxsurv.results.plots.curve_plots import chart
from jaxsurv.results.plots.overlay import turnbull_overlay

B_LIVES = {"B1": 0.01, "B10": 0.1, "B50": 0.5}
_PANELS = 4


def curves(models: Models, plan: Plan) -> Section:
    groups, rows = models.groups, models.profiles
    figures: list[Figure] = []
    for label, last in groups["last"][:_PANELS].items():
        ages = np.linspace(0, last + np.clip(plan.horizons[-1], 0.15 * last, last), 121)[1:]
        with unheard():  # the figure marks where the data end
            each = {name: Curve(name, fit.survival(ages, rows.loc[[label]])[0]) for name, fit in models.fits.items()}
        each[models.name] = _chart(models, models.name, [label], ages, plan.level).curves[0]
        caption = f"The share that have failed by each age, with {plan.percent} limits."
        with picture(figures, caption, str(label), xlabel=f"Age, {plan.unit}", ylabel="Failed, %") as ax:
            draw_models(ax, ages, each, last)
    ages = np.linspace(groups["first"], groups["last"], 61)[2:].T
    rates: dict[str, tuple[np.ndarray, ...]] = {
        label: (own, models.main.hazard(own, rows.loc[[label]])[0])
        for label, own in zip(groups.index[:MOST_GROUPS], ages, strict=False)
    }
    caption = "How often units of each age fail. A rising curve means that they wear out."
    with picture(figures, caption, "Failure rate", xlabel=f"Age, {plan.unit}", ylabel=f"Per unit and {plan.one}") as ax:
        draw_rates(ax, rates)
    if "Weibull" in models.fits:
        ages = np.geomspace(models.study.exits[models.study.failed].min() / 1.3, models.study.last_age, 100)
        lines = _chart(models, "Weibull", list(rates), ages, plan.level if len(rows) == 1 else None)
        caption = "Weibull lives fall on a straight line. The points are the records, and the lines the fit."
        with picture(figures, caption, "Weibull paper", xlabel=f"Age, {plan.unit}") as ax:
            plot_probability(replace(lines, data_end=None), "weibull", ax)
            ax.legend(frameon=False, fontsize="small", loc="upper left")

    opening = (
        "A model that strays from the records describes them badly. The Weibull has a fixed form, and any other "
        f"follows the data. The forecasts use the {models.name}. In the shaded part, past the oldest age in the "
        "records, every curve is a guess."
    )
    if rejected := [f"the {name}" for name in models.fits if name not in models.accepted]:
        opening += f" No forecast or life comes from {listed(rejected, 'or')}, since another model fits far better."
    if typical := typical_unit(models):
        opening += f" The models are drawn for {typical}, and the records for all units, so they may differ a little."
    if len(groups) > _PANELS:
        opening += f" Of the {len(groups)} groups, those with the most failures to come are drawn."
    return Section("The models beside the records", [opening, figures])


def typical_unit(models: Models) -> str:
    """Words for the covariates that a group's figures assume, or none if there are no others."""
    covariates = models.study.covariates
    others = [
        name for name in dict.fromkeys([*covariates.needed, covariates.length]) if name not in (None, models.factor)
    ]
    others = [name for name in others if models.table[name].nunique() > 1]
    shared = models.profiles.filter(others).drop_duplicates()
    if others and shared.shape == (1, len(others)) and len(others) <= 3:
        values = {
            name: f"{value:.4g}" if isinstance(value, float) else str(value) for name, value in shared.iloc[0].items()
        }
        return f"a unit with {listed(f'{name} ' + value.removeprefix(f'{name} ') for name, value in values.items())}"
    return f"a unit of typical {listed(others) if len(others) <= 4 else 'covariates'}" if others else ""


def b_lives(models: Models, plan: Plan) -> Section:
    """The Weibull's figures. If it fits badly, the B-lives are those of a better model."""
    rows, last, names = models.profiles, models.study.last_age, models.for_new_units
    best = "Weibull" if "Weibull" in names else next(iter(names), None)
    table = {models.heading: rows.index, "Units": models.groups["units"], "Failures": models.groups["failures"]}
    if best == "Weibull":
        usual = models.fits[best].parameters(rows, level=plan.level)
        table |= with_limits("Shape", usual.filter(like="shape")) | with_limits("Scale", usual.filter(like="scale"))
        opening = (
            "A shape above 1 means wear, 1 means failures at random, and below 1 means early failures. The scale is "
            "the age by which 63% have failed."
        )
        finding = trend(models, plan)
    else:
        opening = "No Weibull describes these records, so there is no one shape."
        opening += f" The B-lives are the {best}'s." if best else " No unit was seen from new, so there are no B-lives."
        finding = f"No single Weibull fits these records.{_free_trend(models, plan)}"
    caption = ""
    if best:
        lives = np.array(models.fits[best].band("quantile", list(B_LIVES.values()), rows, level=plan.level))
        for at, name in enumerate(B_LIVES):
            table |= with_limits(name, lives[..., at])
        finding += _tenth(lives[..., 1], models, plan)
        caption = (
            f"Ages are in {plan.unit}, with {plan.percent} limits. B1, B10 and B50 are the ages by which 1%, 10% and "
            f"50% have failed. The records end at age {number(last)}, and later ages are extrapolated."
        )
        caption += f" Each row is for {typical_unit(models)}." * bool(typical_unit(models))
    covered = ""
    if best and plan.until and plan.until <= NEAR * last:
        shares = np.array(models.fits[best].band("incidence", [plan.until], rows, level=plan.level))
        table |= with_limits(covered := f"Failed by {number(plan.until)}", shares)
        span = " to ".join(dict.fromkeys(map(percent, np.sort(shares[0, models.well_known, 0])[[0, -1]])))
        finding += f" Within {plan.span(plan.until)}, {span} of new units fail."
    most = dict.fromkeys(["Scale", *B_LIVES], FAR * last)
    blocks: list[Block] = [opening, Table("Lives", pd.DataFrame(table), caption, (covered,), most=most)]
    return Section("Shape, scale and B-lives", blocks, [finding])


def trend(models: Models, plan: Plan) -> str:
    """What the Weibull's shapes say of ageing."""
    shapes = models.fits["Weibull"].parameters(models.profiles, level=plan.level)
    kinds = np.select(
        [shapes["shape_lower"] > 1, shapes["shape_upper"] < 1],
        ["grow with age", "become rarer with age"],
        "show no clear trend with age",
    )
    if not models.ages_differ:
        wear = "The units wear out: failures" if kinds[0].startswith("grow") else "Failures"
        return f"{wear} {kinds[0]} (Weibull shape {number(shapes['shape'].iloc[0])})."
    known = shapes.assign(kind=kinds)[shapes.index.isin(models.table.get("_ageing", models.labels))]
    parts = [
        f"{kind} for {listed(f'{label} (shape {number(shape)})' for label, shape in own['shape'].items())}"
        for kind, own in known.groupby("kind", sort=False)
    ]
    return f"Failures {'. They '.join(parts)}."


def _free_trend(models: Models, plan: Plan) -> str:
    """Whether the failure rate of young and of old units is clearly above its lowest, as a sentence or nothing."""
    study, label = models.study, models.groups.index[0]
    failed = study.failed & ((models.labels[study.rows.index] == label) | (not models.ages_differ))
    shares, weights = np.linspace(0.02, 0.9, 45), study.rows["weight"][failed]
    ages = np.quantile(study.exits[failed], shares, weights=weights, method="inverted_cdf")
    rate, lower, upper = (part[0] for part in models.main.band("hazard", ages, models.profiles[:1], level=plan.level))
    least, whose = rate.argmin(), f" of {label}" * models.ages_differ
    falls, rises = lower[[0, -1]] > upper[least]
    if falls and rises:
        return f" Some units{whose} fail early. Failures are rarest near age {about(ages[least])}, and then grow."
    if falls:
        return f" Young units{whose} fail more often than older ones."
    return f" Old units{whose} fail more often than younger ones." if rises else ""


def _tenth(b10: np.ndarray, models: Models, plan: Plan) -> str:
    """Sentences on the B10 lives that lie within their groups' records. `b10` has them and their limits."""
    groups = models.groups.assign(age=b10[0], lower=b10[1], upper=b10[2])[models.well_known]
    is_late = ~(groups["age"] <= NEAR * groups["last"])
    is_early = NEAR * groups["age"] < (groups["first"] if models.ages_differ else groups["first"].min())
    seen, typical = groups[~is_late & ~is_early].sort_values("age"), typical_unit(models)
    spell = about if seen["age"].min() >= 10 else number
    ages = [f"{spell(age)} {plan.unit} ({label})" for label, age in seen["age"].items()]
    if len(models.groups) == len(seen) == 1:
        age, lower, upper = seen.iloc[0][["age", "lower", "upper"]]
        span = (
            f"{spell(lower)} to {spell(upper)}" if upper <= FAR * seen["last"].iloc[0] else f"at least {spell(lower)}"
        )
        ages = [f"{spell(age)} {plan.unit} ({span})"]
    text = ""
    if ages:
        lives = listed(ages) if len(ages) <= 3 else f"between {ages[0]} and {ages[-1]}"
        text = f" The B10 life, by which one in ten has failed, is {lives}{f', for {typical}' * bool(typical)}."
    if is_late.any() and not plan.until:
        whose = f" of {listed(groups.index[is_late])}" * bool(models.factor)
        text += f" Fewer than one unit in ten{whose} fails within the ages that the records cover."
    return text


def _chart(models: Models, name: str, labels: list[str], ages: np.ndarray, level: float | None) -> Chart:
    """A model's survival for some groups, each with the nonparametric estimate from all its rows."""
    parts, rows = parts_of(models.fits[name]), models.profiles.loc[labels]
    with unheard():
        plain = chart(parts, "survival", rows, ages, None, level, False, overlay=False)
    sample, drawn = parts.sample, []
    for label, x, curve in zip(labels, sample.covariates.encode(rows), plain.curves, strict=True):
        own = np.unique(sample.positions[models.labels[sample.labels] == label])
        overlay = turnbull_overlay(parts, x, 0, ages[-1], own) if sample.truncation is None else None
        drawn.append(curve._replace(label=label[:40], overlay=overlay))
    return replace(plain, curves=drawn, assumed="")
